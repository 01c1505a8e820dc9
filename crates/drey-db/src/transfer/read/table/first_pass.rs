//! The first pass over a table, which finds its header and the type of each column, and spools its rows to a file.

use super::column::{CellParser, ColumnStats, Conventions};
use super::header::{self, ColumnPath};
use super::row::{CellKind, Row, Spool, Spooled};
use super::sniff::{SAMPLE_ROWS, header_position};
use crate::Result;
use crate::base::error::abridged;
use crate::transfer::Decimal;
use crate::transfer::read::Context;

pub(super) struct FirstPass<'a> {
    context: &'a Context,
    /// A workbook has no delimiter, and its rows are never too short or too long.
    delimiter: Option<u8>,
    /// The first rows, until the header is found among them.
    sample: Vec<Row>,
    header: Option<Row>,
    column_stats: Vec<ColumnStats>,
    spool: Spool,
    rows: u64,
    /// The first line and the number of the rows that are too short, and of those that repeat the header.
    short: Option<(u64, u64)>,
    repeated: Option<(u64, u64)>,
}

/// A table that is ready to be read.
pub(super) struct InferredTable {
    pub header: Row,
    pub columns: Vec<(ColumnPath, CellParser)>,
    pub rows: Spooled,
}

fn count_row(kind: &mut Option<(u64, u64)>, line: u64) {
    kind.get_or_insert((line, 0)).1 += 1;
}

/// Returns the value if all of `values` are the same.
fn unanimous<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
    values.next().filter(|first| values.all(|other| other == *first))
}

impl<'a> FirstPass<'a> {
    pub fn new(context: &'a Context, delimiter: Option<u8>) -> Result<Self> {
        let spool = Spool::new().map_err(context.unreadable())?;
        let header = (context.options.header_line == Some(0)).then(Row::default);
        Ok(Self {
            context,
            delimiter,
            sample: vec![],
            header,
            column_stats: vec![],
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
            count_row(&mut self.repeated, row.line);
            return Ok(());
        } else if self.delimiter.is_none() || header.len() == 0 {
            self.column_stats.resize_with(self.column_stats.len().max(row.extent()), ColumnStats::default);
        } else if row.len() < header.extent() {
            count_row(&mut self.short, row.line);
        }
        if row.extent() <= self.column_stats.len() {
            self.column_stats
                .iter_mut()
                .zip(row.cells())
                .for_each(|(stats, cell)| stats.observe(cell, row.line));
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
        self.column_stats.resize_with(header.len(), ColumnStats::default);
        self.header = Some(header);
        rows.try_for_each(|row| self.take(row))
    }

    pub fn finish(mut self, given: &Conventions) -> Result<InferredTable> {
        if self.header.is_none() {
            self.find_header()?;
        }
        let context = self.context;
        let options = &self.context.options;
        let header = self.header.take().unwrap_or_default();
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
                .all(|name| header.cells().any(|cell| cell.text == *name && cell.kind == CellKind::Plain));
        let places =
            header::places(&header, self.column_stats.len(), is_export, |warning| context.warn(warning));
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
            decimal: given
                .decimal
                .or(unanimous(self.column_stats.iter().filter_map(|stats| stats.proven_conventions().0))),
            dates: given
                .dates
                .or(unanimous(self.column_stats.iter().filter_map(|stats| stats.proven_conventions().1))),
            zone: given.zone.clone(),
        };
        let parser = |(place, stats): (ColumnPath, &ColumnStats)| {
            // If commas separate the cells, a dot is a decimal point.
            let point = (self.delimiter == Some(b',') && stats.has_ambiguous_dot()).then_some(Decimal::Point);
            let table = Conventions { decimal: table.decimal.or(point), ..table.clone() };
            let parser = match options.types.iter().rfind(|(name, _)| *name == place.name) {
                Some((_, kind)) => stats.given_type(*kind, given, &table),
                None if place.name == "_rev" => CellParser::Number(None),
                None if options.keeps_text => CellParser::Verbatim,
                None if is_export => CellParser::Exported,
                None => match stats.decide(&place.name, given, &table) {
                    (parser, _) if place.name == "_id" && !matches!(parser, CellParser::Number(_)) => {
                        CellParser::Text
                    }
                    (parser, warning) => {
                        warning.into_iter().for_each(|warning| context.warn(warning));
                        parser
                    }
                },
            };
            (place, parser)
        };
        let columns: Vec<_> = places.into_iter().zip(&self.column_stats).map(parser).collect();
        let cells = header.cells().zip(&columns);
        let is_typed = |parser: CellParser| matches!(parser, CellParser::Number(_) | CellParser::Date { .. });
        let typed: Vec<_> = cells
            .map(|(cell, (_, parser))| (cell, *parser))
            .filter(|(_, parser)| is_typed(*parser))
            .collect();
        let fits =
            |(cell, parser): &(_, CellParser)| matches!(parser.read(*cell, given.zone.as_ref()), Ok(Some(_)));
        if options.header_line.is_none() && !typed.is_empty() && typed.iter().all(fits) {
            context.warn(format!(
                "line {} is taken for the header, but looks like data; if it is, say --header-line 0",
                header.line
            ));
        }
        context.progress.start(self.rows);
        Ok(InferredTable { rows: self.spool.rewind().map_err(context.unreadable())?, header, columns })
    }
}
