//! CSV, TSV and workbooks. A table is read twice, because the type of a column depends on all of its cells.

mod column;
mod csv;
mod dates;
mod header;
mod numbers;
mod row;
pub(super) mod sniff;
mod survey;
mod xlsx;
mod xlsx_guard;

use std::io::BufReader;

use column::{Conventions, Reading};
use drey_query::Document;
use row::Row;
use serde_json::{Map, Value};
use survey::{Surveyed, Surveyor};

use super::detect::Input;
use super::{Context, Origin, Record, Source, size};
use crate::base::error::abridged;
use crate::transfer::text::kind_of;
use crate::{Error, ErrorKind, Result, limits};

/// As many as a spreadsheet has.
pub(in crate::transfer) const COLUMNS: usize = 16_384;
const ROW_BYTES: usize = 2 * limits::DOCUMENT_BYTES;
/// The delimiter of a table with one column: the unit separator, which no text has.
const NO_DELIMITER: u8 = 0x1f;

pub(super) struct Table {
    unread: Option<Unread>,
    surveyed: Option<Surveyed>,
    delimiter: Option<u8>,
    given: Conventions,
    context: Context,
}

enum Unread {
    Text(Input),
    Workbook(Box<xlsx::Sheet>),
}

impl Table {
    pub fn of_text(text: Input, delimiter: Option<u8>, context: &Context) -> Result<Self> {
        if context.options.sheet.is_some() {
            return Err(context.refuse("it is no workbook, and has no sheets"));
        }
        Self::new(Unread::Text(text), delimiter.or(Some(NO_DELIMITER)), context)
    }

    pub fn of_workbook(input: Input, context: &Context) -> Result<Self> {
        Self::new(Unread::Workbook(xlsx::Sheet::open(input, context)?.into()), None, context)
    }

    fn new(unread: Unread, delimiter: Option<u8>, context: &Context) -> Result<Self> {
        let options = &context.options;
        let zone = options.time_zone.as_ref().map(|name| {
            let unknown = || {
                context.refuse(format!(
                    "there is no time zone {name:?}; write it like UTC, +01:00 or Europe/Berlin"
                ))
            };
            dates::time_zone(name).ok_or_else(unknown)
        });
        let given = Conventions { decimal: options.decimal, dates: options.dates, zone: zone.transpose()? };
        Ok(Self { unread: Some(unread), surveyed: None, delimiter, given, context: context.clone() })
    }

    fn survey(&self, unread: Unread) -> Result<Surveyed> {
        let mut surveyor = Surveyor::new(&self.context, self.delimiter)?;
        match unread {
            Unread::Workbook(mut sheet) => sheet.each_row(&self.context, |row| surveyor.take(row))?,
            Unread::Text(text) => {
                let mut csv = csv::Csv::new(
                    BufReader::with_capacity(1 << 16, text),
                    self.delimiter.unwrap_or(NO_DELIMITER),
                );
                while let Some(row) = csv
                    .next()
                    .map_err(|it| Error::new(kind_of(&it), format!("{}: {it}", self.origin(csv.line))))?
                {
                    surveyor.take(row)?;
                }
            }
        }
        surveyor.finish(&self.given)
    }

    fn origin(&self, line: u64) -> Origin {
        let unit = if self.delimiter.is_some() { "line" } else { "row" };
        Origin { name: self.context.name.clone(), unit, line, document: None }
    }

    fn document(&self, table: &Surveyed, row: &Row, padding: &mut usize) -> Result<Document, String> {
        let (cells, columns) = (row.extent(), table.columns.len());
        if cells > columns {
            return Err(format!(
                "the row has {cells} cells, and the header {columns}; put a cell that holds the delimiter in quotes"
            ));
        }
        let mut document = Value::from(Map::new());
        for ((place, reading), cell) in table.columns.iter().zip(row.cells()) {
            let refuse = |cause| format!("{:?} in column `{}` {cause}", abridged(cell.text), place.name);
            let value = reading.read(cell, self.given.zone.as_ref()).map_err(refuse)?;
            let Some(value) =
                value.filter(|value| *value != "" || !(place.is_unnamed || place.name == "_id"))
            else {
                continue;
            };
            if !place.put(&mut document, value, padding) {
                return Err(refuse("would overwrite the value of another column"));
            } else if size::is_too_many(*padding) {
                return Err(size::too_large());
            }
        }
        Document::from_value(document).map_err(|error| error.to_string())
    }

    fn render(&self, row: &Row) -> Vec<u8> {
        row.render(self.delimiter.unwrap_or(b','))
    }
}

/// Whether the cells that hold JSON are too large for one document, which shows before they are parsed.
fn exceeds_document(table: &Surveyed, row: &Row) -> bool {
    let cells = table.columns.iter().zip(row.cells());
    let json = cells.filter(|((_, reading), _)| matches!(reading, Reading::Json | Reading::Exported));
    row.text.len() > limits::DOCUMENT_BYTES
        && size::is_too_many(json.map(|(_, cell)| size::least_bytes(cell.text.as_bytes())).sum())
}

impl Source for Table {
    fn record(&mut self, with_text: bool) -> Result<Option<Record>> {
        if let Some(unread) = self.unread.take() {
            self.surveyed = Some(self.survey(unread)?);
        }
        let row = self.surveyed.as_mut().map_or(Ok(None), |table| table.rows.next());
        let Some((row, table)) = row.map_err(self.context.unreadable())?.zip(self.surveyed.as_ref()) else {
            return Ok(None);
        };
        self.context.progress.advance(1);
        let origin = self.origin(row.line);
        let refusal = |kind, cause| Error::new(kind, format!("{origin}: {cause}"));
        let mut padding = 0;
        let document = if exceeds_document(table, &row) {
            Err(refusal(ErrorKind::TooLarge, size::too_large()))
        } else {
            self.document(table, &row, &mut padding)
                .map_err(|cause| refusal(ErrorKind::InvalidDocument, cause))
        };
        // Each document has its own copy of the names.
        let bytes = row.text.len() + 16 * row.len() + table.header.text.len() + padding;
        let text = if with_text { self.render(&row) } else { Vec::new() };
        Ok(Some(Record { document, origin, bytes, text }))
    }

    fn heading(&self) -> Vec<u8> {
        self.surveyed
            .as_ref()
            .filter(|it| it.header.len() > 0)
            .map(|it| self.render(&it.header))
            .unwrap_or_default()
    }
}
