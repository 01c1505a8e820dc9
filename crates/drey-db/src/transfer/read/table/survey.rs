//! The first reading of a table: finds its header and the type of each column, and sets its rows aside.

use super::column::{Conventions, Reading, Survey};
use super::header::{self, Place};
use super::row::{Mark, Row, Spool, Spooled};
use super::sniff::{SAMPLE_ROWS, header_position};
use crate::Result;
use crate::base::error::abridged;
use crate::transfer::Decimal;
use crate::transfer::read::Context;

pub(super) struct Surveyor<'a> {
    context: &'a Context,
    /// A workbook has none, and no short or long rows either.
    delimiter: Option<u8>,
    /// The first rows, until the header is found among them.
    sample: Vec<Row>,
    header: Option<Row>,
    surveys: Vec<Survey>,
    spool: Spool,
    rows: u64,
    /// The first line of each kind, and how many there are.
    short: Option<(u64, u64)>,
    repeated: Option<(u64, u64)>,
}

/// A table that is ready to be read.
pub(super) struct Surveyed {
    pub header: Row,
    pub columns: Vec<(Place, Reading)>,
    pub rows: Spooled,
}

fn tally(kind: &mut Option<(u64, u64)>, line: u64) {
    kind.get_or_insert((line, 0)).1 += 1;
}

/// The one value that there is among `values`.
fn unanimous<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
    values.next().filter(|first| values.all(|other| other == *first))
}

impl<'a> Surveyor<'a> {
    pub fn new(context: &'a Context, delimiter: Option<u8>) -> Result<Self> {
        let spool = Spool::new().map_err(context.unreadable())?;
        let header = (context.options.header_line == Some(0)).then(Row::default);
        Ok(Self {
            context,
            delimiter,
            sample: vec![],
            header,
            surveys: vec![],
            spool,
            rows: 0,
            short: None,
            repeated: None,
        })
    }

    pub fn take(&mut self, row: Row) -> Result<()> {
        if row.extent() == 0 || self.context.options.header_line.is_some_and(|line| row.line < line) {
            return Ok(());
        }
        let Some(header) = &self.header else {
            self.sample.push(row);
            let bytes: usize = self.sample.iter().map(|row| row.text.len()).sum();
            return if self.sample.len() < SAMPLE_ROWS && bytes < 1 << 20 {
                Ok(())
            } else {
                self.find_header()
            };
        };
        if header.len() > 1 && row.filled().eq(header.filled()) {
            tally(&mut self.repeated, row.line);
            return Ok(());
        } else if self.delimiter.is_none() || header.len() == 0 {
            self.surveys.resize_with(self.surveys.len().max(row.extent()), Survey::default);
        } else if row.len() < header.extent() {
            tally(&mut self.short, row.line);
        }
        if row.extent() <= self.surveys.len() {
            self.surveys.iter_mut().zip(row.cells()).for_each(|(survey, cell)| survey.note(cell, row.line));
        }
        self.rows += 1;
        self.spool.push(&row).map_err(self.context.unreadable())
    }

    fn find_header(&mut self) -> Result<()> {
        let at = if self.context.options.header_line.is_some() { 0 } else { header_position(&self.sample) };
        let mut rows = std::mem::take(&mut self.sample).into_iter();
        let titles: Vec<_> = rows.by_ref().take(at).filter(|row| !row.text.starts_with("sep=")).collect();
        let header = rows.next().unwrap_or_default();
        if let Some(title) = titles.first() {
            self.context.warn(format!(
                "line {} is taken for the header, and what stands above it, from {:?}, is left out; --header-line chooses another",
                header.line,
                abridged(title.text.trim())
            ));
        }
        self.surveys.resize_with(header.len(), Survey::default);
        self.header = Some(header);
        rows.try_for_each(|row| self.take(row))
    }

    pub fn finish(mut self, given: &Conventions) -> Result<Surveyed> {
        if self.header.is_none() {
            self.find_header()?;
        }
        let (context, options, header) =
            (self.context, &self.context.options, self.header.take().unwrap_or_default());
        for (kind, what) in [
            (self.short, "have fewer cells than the header"),
            (self.repeated, "repeat the header, and are left out"),
        ] {
            kind.inspect(|(line, count)| {
                context.warn(format!("{count} of the rows {what}; the first is on line {line}"))
            });
        }
        let is_export = matches!(self.delimiter, Some(b',' | b'\t'))
            && ["_id", "_rev"]
                .iter()
                .all(|name| header.cells().any(|cell| cell.text == *name && cell.mark == Mark::Plain));
        let places = header::places(&header, self.surveys.len(), is_export, |warning| context.warn(warning));
        if let Some((name, _)) =
            options.types.iter().find(|(name, _)| places.iter().all(|place| place.name != *name))
        {
            let names: Vec<_> = places.iter().map(|place| &*place.name).collect();
            return Err(context.refuse(format!(
                "a type is given for `{name}`, but the columns are {}",
                abridged(&names.join(", "))
            )));
        }
        let table = Conventions {
            decimal: given.decimal.or(unanimous(self.surveys.iter().filter_map(|it| it.proves().0))),
            dates: given.dates.or(unanimous(self.surveys.iter().filter_map(|it| it.proves().1))),
            zone: given.zone.clone(),
        };
        let reading = |(place, survey): (Place, &Survey)| {
            // Where commas part the cells, a dot is a decimal point.
            let point = (self.delimiter == Some(b',') && survey.doubts_a_dot()).then_some(Decimal::Point);
            let table = Conventions { decimal: table.decimal.or(point), ..table.clone() };
            let reading = match options.types.iter().rfind(|(name, _)| *name == place.name) {
                Some((_, kind)) => survey.given_type(*kind, given, &table),
                None if place.name == "_rev" => Reading::Number(None),
                None if options.keeps_text => Reading::Verbatim,
                None if is_export => Reading::Exported,
                None => match survey.decide(&place.name, given, &table) {
                    (reading, _) if place.name == "_id" && !matches!(reading, Reading::Number(_)) => {
                        Reading::Text
                    }
                    (reading, warning) => {
                        warning.into_iter().for_each(|warning| context.warn(warning));
                        reading
                    }
                },
            };
            (place, reading)
        };
        let columns: Vec<_> = places.into_iter().zip(&self.surveys).map(reading).collect();
        let (cells, is_typed) = (header.cells().zip(&columns), |it: Reading| {
            matches!(it, Reading::Number(_) | Reading::Date { .. })
        });
        let typed: Vec<_> =
            cells.map(|(cell, (_, reading))| (cell, *reading)).filter(|(_, it)| is_typed(*it)).collect();
        let fits =
            |(cell, reading): &(_, Reading)| matches!(reading.read(*cell, given.zone.as_ref()), Ok(Some(_)));
        if options.header_line.is_none() && !typed.is_empty() && typed.iter().all(fits) {
            context.warn(format!(
                "line {} is taken for the header, but looks like data; if it is, say --header-line 0",
                header.line
            ));
        }
        context.progress.start(self.rows);
        Ok(Surveyed { rows: self.spool.rewind().map_err(context.unreadable())?, header, columns })
    }
}
