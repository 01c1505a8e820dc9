//! One row of a table, and the temporary file that holds the rows between the two passes.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

/// What the file says about a cell, apart from its text.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum CellKind {
    Plain,
    Quoted,
    /// A workbook's number, written as in JSON.
    Number,
    /// A workbook's string.
    Text,
}

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub text: &'a str,
    pub kind: CellKind,
}

#[derive(Clone, Default)]
pub(super) struct Row {
    pub line: u64,
    pub text: String,
    /// Where each cell ends in `text`.
    ends: Vec<(usize, CellKind)>,
}

impl Row {
    pub fn at(line: u64) -> Self {
        Self { line, ..Self::default() }
    }

    pub fn push(&mut self, text: &str, kind: CellKind) {
        self.text.push_str(text);
        self.ends.push((self.text.len(), kind));
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        let starts = [0].into_iter().chain(self.ends.iter().map(|(end, _)| *end));
        starts.zip(&self.ends).map(|(start, (end, kind))| Cell { text: &self.text[start..*end], kind: *kind })
    }

    /// Returns the cells that are not blank, with their positions.
    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells().map(|cell| cell.text.trim()).enumerate().filter(|(_, text)| !text.is_empty())
    }

    /// Returns the number of cells up to the last one that is not blank.
    pub fn extent(&self) -> usize {
        self.filled().last().map_or(0, |(position, _)| position + 1)
    }

    /// Formats the row as a line of CSV.
    pub fn render(&self, delimiter: u8) -> Vec<u8> {
        let cell = |cell: Cell<'_>| {
            let is_bare = cell.kind != CellKind::Quoted
                && !cell.text.contains(['"', '\r', '\n', char::from(delimiter)]);
            if is_bare {
                cell.text.into()
            } else {
                format!("\"{}\"", cell.text.replace('"', "\"\"")).into_bytes()
            }
        };
        [self.cells().map(cell).collect::<Vec<_>>().join(&delimiter), vec![b'\n']].concat()
    }
}

pub(super) struct Spool(BufWriter<File>);

impl Spool {
    pub fn new() -> io::Result<Self> {
        Ok(Self(BufWriter::with_capacity(1 << 16, tempfile::tempfile()?)))
    }

    pub fn push(&mut self, row: &Row) -> io::Result<()> {
        let ends = row.ends.iter().map(|(end, kind)| (*end as u64) << 2 | *kind as u64);
        [row.line, row.ends.len() as u64]
            .into_iter()
            .chain(ends)
            .try_for_each(|number| self.0.write_all(&number.to_le_bytes()))?;
        self.0.write_all(row.text.as_bytes())
    }

    pub fn rewind(self) -> io::Result<Spooled> {
        let mut file = self.0.into_inner()?;
        file.rewind().map(|()| Spooled(BufReader::with_capacity(1 << 16, file)))
    }
}

pub(super) struct Spooled(BufReader<File>);

impl Spooled {
    fn number(&mut self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.0.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
    }

    pub fn next(&mut self) -> io::Result<Option<Row>> {
        if self.0.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut row = Row::at(self.number()?);
        for _ in 0..self.number()? {
            let end = self.number()?;
            row.ends.push((
                (end >> 2) as usize,
                [CellKind::Plain, CellKind::Quoted, CellKind::Number, CellKind::Text][end as usize & 3],
            ));
        }
        self.0
            .by_ref()
            .take(row.ends.last().map_or(0, |(end, _)| *end as u64))
            .read_to_string(&mut row.text)?;
        Ok(Some(row))
    }
}
