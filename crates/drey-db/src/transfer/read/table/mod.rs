//! Reads CSV, TSV and workbooks. A table is read twice, because the type of a column depends on all of its cells.

mod column;
mod csv;
mod dates;
mod first_pass;
mod header;
mod numbers;
mod row;
pub(super) mod sniff;
mod xlsx;
mod xlsx_guard;

use std::io::BufReader;

use column::{CellParser, Conventions};
use drey_query::Document;
use first_pass::{FirstPass, InferredTable};
use row::Row;
use serde_json::{Map, Value};

use super::detect::Input;
use super::{Context, Origin, Record, Source, size};
use crate::base::error::abridged;
use crate::transfer::text::kind_of;
use crate::{Error, ErrorKind, Result, limits};

/// The maximum number of columns, which is the same as in a spreadsheet.
pub(in crate::transfer) const MAX_COLUMNS: usize = 16_384;
const MAX_ROW_BYTES: usize = 2 * limits::DOCUMENT_BYTES;
/// The delimiter of a table with one column: the ASCII unit separator, which does not occur in text.
const NO_DELIMITER: u8 = 0x1f;

pub(super) struct Table {
    input: Option<TableInput>,
    inferred: Option<InferredTable>,
    delimiter: Option<u8>,
    given: Conventions,
    context: Context,
}

enum TableInput {
    Text(Input),
    Workbook(Box<xlsx::Sheet>),
}

impl Table {
    pub fn of_text(text: Input, delimiter: Option<u8>, context: &Context) -> Result<Self> {
        if context.options.sheet.is_some() {
            return Err(context.refuse("it is not a workbook, so it has no sheets"));
        }
        Self::new(TableInput::Text(text), delimiter.or(Some(NO_DELIMITER)), context)
    }

    pub fn of_workbook(input: Input, context: &Context) -> Result<Self> {
        Self::new(TableInput::Workbook(xlsx::Sheet::open(input, context)?.into()), None, context)
    }

    fn new(input: TableInput, delimiter: Option<u8>, context: &Context) -> Result<Self> {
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
        Ok(Self { input: Some(input), inferred: None, delimiter, given, context: context.clone() })
    }

    fn run_first_pass(&self, input: TableInput) -> Result<InferredTable> {
        let mut first_pass = FirstPass::new(&self.context, self.delimiter)?;
        match input {
            TableInput::Workbook(mut sheet) => sheet.each_row(&self.context, |row| first_pass.take(row))?,
            TableInput::Text(text) => {
                let mut csv = csv::Csv::new(
                    BufReader::with_capacity(1 << 16, text),
                    self.delimiter.unwrap_or(NO_DELIMITER),
                );
                while let Some(row) = csv.next().map_err(|error| {
                    Error::new(kind_of(&error), format!("{}: {error}", self.origin(csv.line)))
                })? {
                    first_pass.take(row)?;
                }
            }
        }
        first_pass.finish(&self.given)
    }

    fn origin(&self, line: u64) -> Origin {
        let unit = if self.delimiter.is_some() { "line" } else { "row" };
        Origin { name: self.context.name.clone(), unit, line, document: None }
    }

    fn document(&self, table: &InferredTable, row: &Row, padding: &mut usize) -> Result<Document, String> {
        let cells = row.extent();
        let columns = table.columns.len();
        if cells > columns {
            return Err(format!(
                "the row has {cells} cells, and the header {columns}; put a cell that holds the delimiter in quotes"
            ));
        }
        let mut document = Value::from(Map::new());
        for ((place, parser), cell) in table.columns.iter().zip(row.cells()) {
            let refuse = |cause| format!("{:?} in column `{}` {cause}", abridged(cell.text), place.name);
            let value = parser.read(cell, self.given.zone.as_ref()).map_err(refuse)?;
            let Some(value) =
                value.filter(|value| *value != "" || !(place.is_unnamed || place.name == "_id"))
            else {
                continue;
            };
            if !place.put(&mut document, value, padding) {
                return Err(refuse("would overwrite the value of another column"));
            } else if size::exceeds_limit(*padding) {
                return Err(size::too_large());
            }
        }
        Document::from_value(document).map_err(|error| error.to_string())
    }

    fn render(&self, row: &Row) -> Vec<u8> {
        row.render(self.delimiter.unwrap_or(b','))
    }
}

/// Returns whether the cells that hold JSON are too large for one document, without parsing them.
fn exceeds_document(table: &InferredTable, row: &Row) -> bool {
    let cells = table.columns.iter().zip(row.cells());
    let json = cells.filter(|((_, parser), _)| matches!(parser, CellParser::Json | CellParser::Exported));
    row.text.len() > limits::DOCUMENT_BYTES
        && size::exceeds_limit(json.map(|(_, cell)| size::min_stored_bytes(cell.text.as_bytes())).sum())
}

impl Source for Table {
    fn record(&mut self, with_text: bool) -> Result<Option<Record>> {
        if let Some(input) = self.input.take() {
            self.inferred = Some(self.run_first_pass(input)?);
        }
        let row = self.inferred.as_mut().map_or(Ok(None), |table| table.rows.next());
        let Some((row, table)) = row.map_err(self.context.unreadable())?.zip(self.inferred.as_ref()) else {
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
        // Each document has its own copy of the column names.
        let bytes = row.text.len() + 16 * row.len() + table.header.text.len() + padding;
        let text = if with_text { self.render(&row) } else { Vec::new() };
        Ok(Some(Record { document, origin, bytes, text }))
    }

    fn heading(&self) -> Vec<u8> {
        self.inferred
            .as_ref()
            .filter(|table| table.header.len() > 0)
            .map(|table| self.render(&table.header))
            .unwrap_or_default()
    }
}
