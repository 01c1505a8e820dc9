//! Decides the type of a column from all of its cells, and then reads each cell as that.

use jiff::tz::TimeZone;
use serde_json::Value;

use super::dates::Moment;
use super::numbers;
use super::row::{Cell, Mark};
use crate::base::error::abridged;
use crate::transfer::read::size;
use crate::transfer::write::without_guard;
use crate::transfer::{ColumnType, DateOrder, Decimal};

const DECIMALS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];
const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];
/// Among numbers, dates or booleans these mean that there is no value.
const NULLS: [&str; 11] = ["NULL", "null", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "\\N", "-"];

/// What is known for the whole table.
#[derive(Clone, Default)]
pub(super) struct Conventions {
    pub decimal: Option<Decimal>,
    pub dates: Option<DateOrder>,
    pub zone: Option<TimeZone>,
}

/// Which of two ways to read them the cells allow.
#[derive(Default)]
struct Ways {
    ruled_out: [bool; 2],
    /// A cell that the two read differently.
    differs: Option<String>,
}

impl Ways {
    fn note<T: PartialEq>(&mut self, readings: &[Option<T>; 2], text: &str) {
        self.ruled_out = [0, 1].map(|way| self.ruled_out[way] || readings[way].is_none());
        if readings[0] != readings[1] {
            self.differs.get_or_insert_with(|| abridged(text));
        }
    }

    fn is_possible(&self) -> bool {
        self.ruled_out != [true; 2]
    }

    fn settled<T: Copy>(&self, ways: [T; 2]) -> Option<T> {
        (self.ruled_out[0] != self.ruled_out[1]).then(|| ways[usize::from(self.ruled_out[0])])
    }

    /// The way to take, or the cell that leaves it open.
    fn choose<T: Copy>(&self, ways: [T; 2], otherwise: Option<T>) -> Result<T, &str> {
        self.settled(ways).or(otherwise).map_or_else(|| self.differs.as_deref().map_or(Ok(ways[0]), Err), Ok)
    }
}

/// What the cells of a column have in common so far.
#[derive(Default)]
pub(super) struct Survey {
    values: u64,
    not_amounts: bool,
    /// A number is not in brackets, which might also number things.
    has_bare_number: bool,
    not_boolean: bool,
    not_json: bool,
    numbers: Ways,
    dates: Ways,
    has_times: bool,
    has_native_number: bool,
    has_native_text: bool,
    zoneless: Option<String>,
    null: Option<String>,
    /// How many cells are numbers or dates, and the line and text of the first other.
    typed: u64,
    stray: Option<(u64, String)>,
}

/// How the cells of a column are read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    /// As they are, empty ones too.
    Verbatim,
    Text,
    Boolean,
    Json,
    Number(Option<Decimal>),
    Date {
        order: Option<DateOrder>,
        among_times: bool,
    },
    /// In Drey's own export, a string is quoted where it would otherwise pass for another value.
    Exported,
}

fn boolean(text: &str, is_known: bool) -> Option<bool> {
    let words = [["false", "true"], ["no", "yes"], ["0", "1"], ["n", "y"], ["f", "t"]];
    let found = words[..if is_known { words.len() } else { 1 }]
        .iter()
        .flatten()
        .position(|it| text.eq_ignore_ascii_case(it));
    found.map(|position| position % 2 == 1)
}

fn container(text: &str) -> Option<Value> {
    // A spent budget fails the import at its next check.
    let is_container =
        text.starts_with(['[', '{']) && drey_query::budget::allocate_tree(text.as_bytes(), 1).is_ok();
    is_container.then(|| drey_query::compiled::parse_distinct(text).ok())?
}

impl Survey {
    pub fn note(&mut self, cell: Cell<'_>, line: u64) {
        let text = cell.text.trim();
        if text.is_empty() {
            return;
        } else if NULLS.contains(&text) {
            self.null.get_or_insert_with(|| text.to_owned());
            return;
        }
        self.values += 1;
        self.has_native_number |= cell.mark == Mark::Number;
        self.has_native_text |= cell.mark == Mark::Text;
        self.not_boolean = self.not_boolean || boolean(text, false).is_none();
        // A cell that is too large stays unparsed. Its row is refused later, whatever type the column gets.
        self.not_json =
            self.not_json || (!size::exceeds_document(text.as_bytes()) && container(text).is_none());
        self.not_amounts = self.not_amounts || !numbers::has_unit(text);
        self.has_bare_number |= !text.starts_with('(');
        if self.values > 100 && self.typed < self.values / 2 {
            return;
        }
        let number = |way| {
            if cell.mark == Mark::Number { Some(Value::Null) } else { numbers::parse(text, way, false) }
        };
        let (numbers, dates) = (DECIMALS.map(number), ORDERS.map(|order| Moment::parse(text, order)));
        self.numbers.note(&numbers, text);
        self.dates.note(&dates, text);
        let date = dates[0].or(dates[1]);
        self.has_times |= date.is_some_and(Moment::has_time);
        if date.is_some_and(Moment::lacks_zone) {
            self.zoneless.get_or_insert_with(|| text.to_owned());
        }
        if date.is_some() || numbers.iter().any(Option::is_some) {
            self.typed += 1;
        } else if !numbers::looks_numeric(text) && !text.starts_with("=\"") {
            self.stray.get_or_insert_with(|| (line, abridged(text)));
        }
    }

    /// What this column alone proves about the table.
    pub fn proves(&self) -> (Option<Decimal>, Option<DateOrder>) {
        (self.numbers.settled(DECIMALS), self.dates.settled(ORDERS))
    }

    /// Whether the only doubt is over a dot.
    pub fn doubts_a_dot(&self) -> bool {
        self.numbers.differs.as_ref().is_some_and(|text| text.contains('.'))
    }

    /// `given` is what the caller has said, and `table` adds what other columns prove.
    pub fn given_type(&self, kind: ColumnType, given: &Conventions, table: &Conventions) -> Reading {
        match kind {
            ColumnType::Text => Reading::Text,
            ColumnType::Boolean => Reading::Boolean,
            ColumnType::Json => Reading::Json,
            ColumnType::Number => Reading::Number(given.decimal.or(self.proves().0).or(table.decimal)),
            ColumnType::Date => Reading::Date {
                order: given.dates.or(self.proves().1).or(table.dates),
                among_times: self.has_times,
            },
        }
    }

    /// How to read the column, and what the caller should know about that.
    pub fn decide(&self, name: &str, given: &Conventions, table: &Conventions) -> (Reading, Option<String>) {
        let stays = |why: String| (Reading::Text, Some(format!("column `{name}` stays text, since {why}")));
        let by_type = format!("--type '{name}=number'");
        let contradicts = given.decimal.zip(self.proves().0).is_some_and(|(a, b)| a != b)
            || given.dates.zip(self.proves().1).is_some_and(|(a, b)| a != b);
        let reading = match () {
            () if self.values == 0 => return (Reading::Text, None),
            () if !self.not_boolean => Reading::Boolean,
            () if !self.not_json => Reading::Json,
            () if !self.not_amounts => return stays("its numbers have a unit".to_owned()),
            () if !self.has_bare_number => return (Reading::Text, None),
            () if contradicts => return stays("it is not written as --decimal or --dates says".to_owned()),
            () if self.numbers.is_possible() && self.has_native_text && !self.has_native_number => {
                return stays(format!("the workbook has its numbers as text; {by_type} converts them"));
            }
            () if self.numbers.is_possible() => match self.numbers.choose(DECIMALS, table.decimal) {
                Ok(decimal) => Reading::Number(Some(decimal)),
                Err(text) => {
                    return stays(format!(
                        "{text:?} can be read two ways; settle it with --decimal point or --decimal comma"
                    ));
                }
            },
            () if self.dates.is_possible() => {
                match (self.dates.choose(ORDERS, table.dates), &self.zoneless) {
                    (Err(text), _) => {
                        return stays(format!(
                            "{text:?} can be read two ways; settle it with --dates dmy or --dates mdy"
                        ));
                    }
                    (_, Some(text)) if table.zone.is_none() => {
                        return stays(format!(
                            "{text:?} has no time zone; settle it with --timezone, such as UTC"
                        ));
                    }
                    (Ok(order), _) => Reading::Date { order: Some(order), among_times: self.has_times },
                }
            }
            () => {
                return match &self.stray {
                    Some((line, text)) if 2 * self.typed >= self.values => {
                        stays(format!("it has {text:?} on line {line}, among numbers or dates"))
                    }
                    None if self.typed == self.values => {
                        stays("its numbers or dates are written in more than one way".to_owned())
                    }
                    _ => (Reading::Text, None),
                };
            }
        };
        (reading, self.null.as_ref().map(|null| format!("in column `{name}`, {null:?} is read as null")))
    }
}

/// The one value that the given way, or else either way, reads.
fn agreed<W: Copy, T: PartialEq>(
    way: Option<W>,
    ways: [W; 2],
    read: impl Fn(W) -> Option<T>,
) -> Result<Option<T>, ()> {
    match way.map_or(ways, |way| [way; 2]).map(read) {
        [Some(one), Some(other)] if one != other => Err(()),
        [one, other] => Ok(one.or(other)),
    }
}

impl Reading {
    /// The value of a cell, unless it has none. An error is worded to follow the cell's text.
    pub fn read(self, cell: Cell<'_>, zone: Option<&TimeZone>) -> Result<Option<Value>, &'static str> {
        let text = cell.text.trim();
        let kept = if cell.mark == Mark::Quoted { cell.text } else { text };
        Ok(Some(match self {
            Self::Verbatim => cell.text.into(),
            Self::Exported if cell.mark == Mark::Quoted => {
                container(kept).unwrap_or_else(|| without_guard(kept, true).into())
            }
            _ if text.is_empty() => return Ok(None),
            Self::Exported => serde_json::from_str(text).unwrap_or_else(|_| without_guard(text, true).into()),
            // `="007"` is how people keep a spreadsheet from dropping the zeros.
            Self::Text => kept
                .strip_prefix("=\"")
                .and_then(|it| it.strip_suffix('"'))
                .filter(|it| !it.contains('"'))
                .unwrap_or(without_guard(kept, false))
                .into(),
            _ if NULLS.contains(&text) => Value::Null,
            Self::Boolean => boolean(text, true).ok_or("is not true or false")?.into(),
            Self::Json => drey_query::compiled::parse_distinct(text).map_err(|_| "is not JSON")?,
            Self::Number(_) if cell.mark == Mark::Number => {
                serde_json::from_str(text).map_err(|_| "is not a number")?
            }
            Self::Number(decimal) => agreed(decimal, DECIMALS, |decimal| numbers::parse(text, decimal, true))
                .map_err(|()| "can be read two ways; settle it with --decimal")?
                .ok_or("is not a number")?,
            Self::Date { order, among_times } => agreed(order, ORDERS, |order| Moment::parse(text, order))
                .map_err(|()| "can be read two ways; settle it with --dates")?
                .ok_or("is not a date")?
                .stored(zone, among_times)?
                .into(),
        }))
    }
}
