//! Lays out documents as a table that fits the screen, with one line for each.

use std::collections::HashMap;

use anstyle::Style;
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::{FAINT, json, text};

const GAP: &str = "  ";
/// A column is left out rather than made narrower than this.
const MIN_COLUMN_WIDTH: usize = 16;
/// No screen shows more of one value, so no more is kept.
const CELL_CHARACTERS: usize = 300;
/// These columns are shown only if all the others fit in full.
const METADATA_FIELDS: [&str; 3] = ["_rev", "_created_at", "_updated_at"];

#[derive(Default)]
pub struct Table {
    columns: Vec<Column>,
    positions: HashMap<String, usize>,
    /// The cells of each row, by the position of their column.
    rows: Vec<HashMap<usize, Cell>>,
}

struct Column {
    position: usize,
    title: String,
    width: usize,
    only_numbers: bool,
}

impl Column {
    fn is_metadata(&self) -> bool {
        METADATA_FIELDS.contains(&self.title.as_str())
    }

    /// A truncated number or id would be mistaken for another one, so those columns need more width.
    fn min_width(&self) -> usize {
        match self.title.as_str() {
            _ if self.only_numbers => self.width.min(26),
            "_id" => self.width.min(36),
            _ => self.width.min(MIN_COLUMN_WIDTH),
        }
    }
}

struct Cell {
    text: String,
    style: Style,
}

impl Cell {
    fn new(text: &str, style: Style) -> Self {
        let end = text.char_indices().nth(CELL_CHARACTERS).map(|(end, _)| end);
        let text = end.map_or_else(|| text::escape(text), |end| text::escape(&text[..end]) + "…");
        Self { text, style }
    }

    fn padded(&self, column: &Column, width: usize) -> String {
        let text = text::shorten(&self.text, width);
        let style = self.style;
        let padding = " ".repeat(width.saturating_sub(text.width()));
        let (before, after) = if column.only_numbers { (&*padding, "") } else { ("", &*padding) };
        format!("{before}{style}{text}{style:#}{after}")
    }
}

impl Table {
    pub fn push(&mut self, row: &Value) {
        let mut cells = HashMap::new();
        for (name, value) in row.as_object().into_iter().flatten() {
            let position = *self.positions.entry(name.clone()).or_insert(self.columns.len());
            if position == self.columns.len() {
                let title = Cell::new(name, Style::new()).text;
                self.columns.push(Column { position, width: title.width(), title, only_numbers: true });
            }
            let cell = match value {
                Value::String(text) => Cell::new(text, Style::new()),
                other => Cell::new(&other.to_string(), json::style_of(other)),
            };
            let column = &mut self.columns[position];
            column.width = column.width.max(cell.text.width());
            column.only_numbers &= value.is_number() || value.is_null();
            cells.insert(position, cell);
        }
        self.rows.push(cells);
    }

    pub fn render(&self, screen: usize, footer: &str) -> String {
        let (shown, left_out) = self.layout(screen);
        let line = |cell: &dyn Fn(&Column, usize) -> String| {
            let cells: Vec<_> = shown.iter().map(|(column, width)| cell(column, *width)).collect();
            cells.join(GAP).trim_end().to_owned()
        };
        let mut lines = Vec::new();
        if !shown.is_empty() {
            lines.push(line(&|column, width| {
                Cell::new(&column.title, Style::new().bold()).padded(column, width)
            }));
            lines.push(line(&|_, width| format!("{FAINT}{}{FAINT:#}", "─".repeat(width))));
            lines.extend(self.rows.iter().map(|row| {
                line(&|column, width| {
                    row.get(&column.position).map_or(" ".repeat(width), |cell| cell.padded(column, width))
                })
            }));
        }
        lines.push(format!("{FAINT}{footer}{FAINT:#}"));
        if !left_out.is_empty() {
            let names = text::shorten(&format!("not shown: {}", left_out.join(", ")), screen);
            lines.push(format!("{FAINT}{names}{FAINT:#}"));
        }
        lines.join("\n")
    }

    /// Returns the columns that fit, with their widths, and the titles of the others.
    fn layout(&self, screen: usize) -> (Vec<(&Column, usize)>, Vec<&str>) {
        let (metadata, data): (Vec<_>, Vec<_>) = self.columns.iter().partition(|column| column.is_metadata());
        let mut shown = Vec::new();
        let mut left_out = Vec::new();
        let mut free_width = screen + GAP.len();
        for column in data {
            let width = column.min_width().min(screen);
            match free_width.checked_sub(width + GAP.len()).filter(|_| left_out.is_empty()) {
                Some(rest) => {
                    free_width = rest;
                    shown.push((column, width));
                }
                None => left_out.push(column.title.as_str()),
            }
        }
        while free_width > 0
            && let Some((_, width)) = shown
                .iter_mut()
                .filter(|(column, width)| *width < column.width)
                .min_by_key(|(_, width)| *width)
        {
            *width += 1;
            free_width -= 1;
        }
        let needed: usize = metadata.iter().map(|column| column.width + GAP.len()).sum();
        if left_out.is_empty() && needed <= free_width {
            shown.extend(metadata.into_iter().map(|column| (column, column.width)));
        } else {
            left_out.extend(metadata.into_iter().map(|column| column.title.as_str()));
        }
        (shown, left_out)
    }
}
