//! Infers the type of a column from all of its cells, and then reads each cell as that type.

use jiff::tz::TimeZone;
use serde_json::Value;

use super::dates::DateAndTime;
use super::numbers;
use super::row::{Cell, CellKind};
use crate::base::error::abridged;
use crate::transfer::read::size;
use crate::transfer::write::without_apostrophe;
use crate::transfer::{ColumnType, DateOrder, Decimal};

const DECIMALS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];
const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];
/// In a column of numbers, dates or booleans, these mean that there is no value.
const NULLS: [&str; 11] = ["NULL", "null", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "\\N", "-"];

/// The conventions that apply to the whole table.
#[derive(Clone, Default)]
pub(super) struct Conventions {
    pub decimal: Option<Decimal>,
    pub dates: Option<DateOrder>,
    pub zone: Option<TimeZone>,
}

/// Tracks which of two interpretations, such as decimal point or comma, the cells allow.
#[derive(Default)]
struct Interpretations {
    ruled_out: [bool; 2],
    /// A cell that the two interpretations read differently.
    differs: Option<String>,
}

impl Interpretations {
    fn observe<T: PartialEq>(&mut self, readings: &[Option<T>; 2], text: &str) {
        self.ruled_out = [0, 1].map(|candidate| self.ruled_out[candidate] || readings[candidate].is_none());
        if readings[0] != readings[1] {
            self.differs.get_or_insert_with(|| abridged(text));
        }
    }

    fn is_possible(&self) -> bool {
        self.ruled_out != [true; 2]
    }

    fn only_remaining<T: Copy>(&self, candidates: [T; 2]) -> Option<T> {
        (self.ruled_out[0] != self.ruled_out[1]).then(|| candidates[usize::from(self.ruled_out[0])])
    }

    /// Returns the interpretation to use, or the cell that leaves it ambiguous.
    fn choose<T: Copy>(&self, candidates: [T; 2], otherwise: Option<T>) -> Result<T, &str> {
        self.only_remaining(candidates)
            .or(otherwise)
            .map_or_else(|| self.differs.as_deref().map_or(Ok(candidates[0]), Err), Ok)
    }
}

/// What the cells of a column have in common so far.
#[derive(Default)]
pub(super) struct ColumnStats {
    values: u64,
    not_amounts: bool,
    /// Whether some number is not in brackets. Numbers in brackets may be labels instead of negative amounts.
    has_bare_number: bool,
    not_boolean: bool,
    not_json: bool,
    numbers: Interpretations,
    dates: Interpretations,
    has_times: bool,
    has_native_number: bool,
    has_native_text: bool,
    zoneless: Option<String>,
    null: Option<String>,
    /// How many cells are numbers or dates, and the line and text of the first that is neither.
    typed: u64,
    first_untyped: Option<(u64, String)>,
}

/// How the cells of a column are read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CellParser {
    /// Cells are kept exactly as they are, including empty ones.
    Verbatim,
    Text,
    Boolean,
    Json,
    Number(Option<Decimal>),
    Date {
        order: Option<DateOrder>,
        among_times: bool,
    },
    /// In Drey's own export, a string is quoted if it could be mistaken for another value.
    Exported,
}

fn boolean(text: &str, is_known: bool) -> Option<bool> {
    let words = [["false", "true"], ["no", "yes"], ["0", "1"], ["n", "y"], ["f", "t"]];
    let found = words[..if is_known { words.len() } else { 1 }]
        .iter()
        .flatten()
        .position(|word| text.eq_ignore_ascii_case(word));
    found.map(|position| position % 2 == 1)
}

fn container(text: &str) -> Option<Value> {
    // An exhausted budget fails the import at its next check.
    let is_container =
        text.starts_with(['[', '{']) && drey_query::budget::allocate_tree(text.as_bytes(), 1).is_ok();
    is_container.then(|| drey_query::compiled::parse_distinct(text).ok())?
}

impl ColumnStats {
    pub fn observe(&mut self, cell: Cell<'_>, line: u64) {
        let text = cell.text.trim();
        if text.is_empty() {
            return;
        } else if NULLS.contains(&text) {
            self.null.get_or_insert_with(|| text.to_owned());
            return;
        }
        self.values += 1;
        self.has_native_number |= cell.kind == CellKind::Number;
        self.has_native_text |= cell.kind == CellKind::Text;
        self.not_boolean = self.not_boolean || boolean(text, false).is_none();
        // An oversized cell is not parsed. Its row is rejected later, whatever type the column gets.
        self.not_json =
            self.not_json || (!size::exceeds_document(text.as_bytes()) && container(text).is_none());
        self.not_amounts = self.not_amounts || !numbers::has_unit(text);
        self.has_bare_number |= !text.starts_with('(');
        if self.values > 100 && self.typed < self.values / 2 {
            return;
        }
        let number = |candidate| {
            if cell.kind == CellKind::Number {
                Some(Value::Null)
            } else {
                numbers::parse(text, candidate, false)
            }
        };
        let numbers = DECIMALS.map(number);
        let dates = ORDERS.map(|order| DateAndTime::parse(text, order));
        self.numbers.observe(&numbers, text);
        self.dates.observe(&dates, text);
        let date = dates[0].or(dates[1]);
        self.has_times |= date.is_some_and(DateAndTime::has_time);
        if date.is_some_and(DateAndTime::lacks_zone) {
            self.zoneless.get_or_insert_with(|| text.to_owned());
        }
        if date.is_some() || numbers.iter().any(Option::is_some) {
            self.typed += 1;
        } else if !numbers::looks_numeric(text) && !text.starts_with("=\"") {
            self.first_untyped.get_or_insert_with(|| (line, abridged(text)));
        }
    }

    /// Returns the conventions that this column alone proves for the table.
    pub fn proven_conventions(&self) -> (Option<Decimal>, Option<DateOrder>) {
        (self.numbers.only_remaining(DECIMALS), self.dates.only_remaining(ORDERS))
    }

    /// Returns whether the ambiguous number contains a dot.
    pub fn has_ambiguous_dot(&self) -> bool {
        self.numbers.differs.as_ref().is_some_and(|text| text.contains('.'))
    }

    /// Returns how to read a column whose type is given. `given` comes from the caller, and `table` adds what other
    /// columns prove.
    pub fn given_type(&self, kind: ColumnType, given: &Conventions, table: &Conventions) -> CellParser {
        match kind {
            ColumnType::Text => CellParser::Text,
            ColumnType::Boolean => CellParser::Boolean,
            ColumnType::Json => CellParser::Json,
            ColumnType::Number => {
                CellParser::Number(given.decimal.or(self.proven_conventions().0).or(table.decimal))
            }
            ColumnType::Date => CellParser::Date {
                order: given.dates.or(self.proven_conventions().1).or(table.dates),
                among_times: self.has_times,
            },
        }
    }

    /// Returns how to read the column, and a warning for the caller if there is one.
    pub fn decide(
        &self,
        name: &str,
        given: &Conventions,
        table: &Conventions,
    ) -> (CellParser, Option<String>) {
        let stays_text =
            |why: String| (CellParser::Text, Some(format!("column `{name}` stays text, since {why}")));
        let by_type = format!("--type '{name}=number'");
        let contradicts = given.decimal.zip(self.proven_conventions().0).is_some_and(|(a, b)| a != b)
            || given.dates.zip(self.proven_conventions().1).is_some_and(|(a, b)| a != b);
        let parser = match () {
            () if self.values == 0 => return (CellParser::Text, None),
            () if !self.not_boolean => CellParser::Boolean,
            () if !self.not_json => CellParser::Json,
            () if !self.not_amounts => return stays_text("its numbers have a unit".to_owned()),
            () if !self.has_bare_number => return (CellParser::Text, None),
            () if contradicts => {
                return stays_text("it is not written as --decimal or --dates says".to_owned());
            }
            () if self.numbers.is_possible() && self.has_native_text && !self.has_native_number => {
                return stays_text(format!("the workbook has its numbers as text; {by_type} converts them"));
            }
            () if self.numbers.is_possible() => match self.numbers.choose(DECIMALS, table.decimal) {
                Ok(decimal) => CellParser::Number(Some(decimal)),
                Err(text) => {
                    return stays_text(format!(
                        "{text:?} can be read two ways; settle it with --decimal point or --decimal comma"
                    ));
                }
            },
            () if self.dates.is_possible() => {
                match (self.dates.choose(ORDERS, table.dates), &self.zoneless) {
                    (Err(text), _) => {
                        return stays_text(format!(
                            "{text:?} can be read two ways; settle it with --dates dmy or --dates mdy"
                        ));
                    }
                    (_, Some(text)) if table.zone.is_none() => {
                        return stays_text(format!(
                            "{text:?} has no time zone; settle it with --timezone, such as UTC"
                        ));
                    }
                    (Ok(order), _) => CellParser::Date { order: Some(order), among_times: self.has_times },
                }
            }
            () => {
                return match &self.first_untyped {
                    Some((line, text)) if 2 * self.typed >= self.values => {
                        stays_text(format!("it has {text:?} on line {line}, among numbers or dates"))
                    }
                    None if self.typed == self.values => {
                        stays_text("its numbers or dates are written in more than one way".to_owned())
                    }
                    _ => (CellParser::Text, None),
                };
            }
        };
        (parser, self.null.as_ref().map(|null| format!("in column `{name}`, {null:?} is read as null")))
    }
}

/// Reads a value with the given interpretation, or else with both. Fails if both succeed with different values.
fn read_unambiguously<W: Copy, T: PartialEq>(
    candidate: Option<W>,
    candidates: [W; 2],
    read: impl Fn(W) -> Option<T>,
) -> Result<Option<T>, ()> {
    match candidate.map_or(candidates, |candidate| [candidate; 2]).map(read) {
        [Some(one), Some(other)] if one != other => Err(()),
        [one, other] => Ok(one.or(other)),
    }
}

impl CellParser {
    /// Returns the value of a cell, if it has one. An error is worded to follow the cell's text.
    pub fn read(self, cell: Cell<'_>, zone: Option<&TimeZone>) -> Result<Option<Value>, &'static str> {
        let text = cell.text.trim();
        let kept = if cell.kind == CellKind::Quoted { cell.text } else { text };
        Ok(Some(match self {
            Self::Verbatim => cell.text.into(),
            Self::Exported if cell.kind == CellKind::Quoted => {
                container(kept).unwrap_or_else(|| without_apostrophe(kept, true).into())
            }
            _ if text.is_empty() => return Ok(None),
            Self::Exported => {
                serde_json::from_str(text).unwrap_or_else(|_| without_apostrophe(text, true).into())
            }
            // People write `="007"` to stop a spreadsheet from dropping the zeros.
            Self::Text => kept
                .strip_prefix("=\"")
                .and_then(|rest| rest.strip_suffix('"'))
                .filter(|inner| !inner.contains('"'))
                .unwrap_or(without_apostrophe(kept, false))
                .into(),
            _ if NULLS.contains(&text) => Value::Null,
            Self::Boolean => boolean(text, true).ok_or("is not true or false")?.into(),
            Self::Json => drey_query::compiled::parse_distinct(text).map_err(|_| "is not JSON")?,
            Self::Number(_) if cell.kind == CellKind::Number => {
                serde_json::from_str(text).map_err(|_| "is not a number")?
            }
            Self::Number(decimal) => {
                read_unambiguously(decimal, DECIMALS, |decimal| numbers::parse(text, decimal, true))
                    .map_err(|()| "can be read two ways; settle it with --decimal")?
                    .ok_or("is not a number")?
            }
            Self::Date { order, among_times } => {
                read_unambiguously(order, ORDERS, |order| DateAndTime::parse(text, order))
                    .map_err(|()| "can be read two ways; settle it with --dates")?
                    .ok_or("is not a date")?
                    .stored(zone, among_times)?
                    .into()
            }
        }))
    }
}
