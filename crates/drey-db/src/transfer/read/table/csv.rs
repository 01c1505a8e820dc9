//! Splits text into rows and cells. Unlike a lenient parser, it rejects a stray quote that would join two rows.

use std::io::{self, BufRead};

use super::row::{CellKind, Row};
use super::{MAX_COLUMNS, MAX_ROW_BYTES};
use crate::transfer::encoding::invalid;

pub(super) struct Csv<R> {
    input: R,
    delimiter: u8,
    /// The line that the next byte is on, or after an error the line of the error.
    pub line: u64,
    cell: Vec<u8>,
    row_bytes: usize,
}

impl<R: BufRead> Csv<R> {
    pub fn new(input: R, delimiter: u8) -> Self {
        Self { input, delimiter, line: 1, cell: Vec::new(), row_bytes: 0 }
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.input.fill_buf()?.first().copied())
    }

    /// Appends to the cell until one of the three stop bytes. Consumes and returns that byte.
    fn read_until(&mut self, [a, b, c]: [u8; 3]) -> io::Result<Option<u8>> {
        loop {
            let buffer = self.input.fill_buf()?;
            let stop = memchr::memchr3(a, b, c, buffer).map(|at| (at, buffer[at]));
            let length = stop.map_or(buffer.len(), |(at, _)| at);
            self.cell.extend(&buffer[..length]);
            self.input.consume(length + usize::from(stop.is_some()));
            self.row_bytes += length + 1;
            if self.row_bytes > MAX_ROW_BYTES {
                return Err(invalid(&format!("a row may have {MAX_ROW_BYTES} bytes; is a quote left open?")));
            } else if stop.is_some() || length == 0 {
                return Ok(stop.map(|(_, byte)| byte));
            }
        }
    }

    /// Counts the line that `end` has ended, and returns whether `end` was the first half of CRLF.
    fn end_line(&mut self, end: u8) -> io::Result<bool> {
        self.line += 1;
        let is_pair = end == b'\r' && self.peek()? == Some(b'\n');
        self.input.consume(usize::from(is_pair));
        Ok(is_pair)
    }

    /// Reads the text inside quotes, and the closing quote.
    fn read_quoted(&mut self) -> io::Result<()> {
        loop {
            match self.read_until([b'"', b'\n', b'\r'])? {
                Some(b'"') if self.peek()? == Some(b'"') => {
                    self.input.consume(1);
                    self.cell.push(b'"');
                }
                Some(b'"') => return Ok(()),
                Some(end) => {
                    let is_pair = self.end_line(end)?;
                    self.cell.extend([end].into_iter().chain(is_pair.then_some(b'\n')));
                }
                None => return Err(invalid("the quote that opens here is never closed")),
            }
        }
    }

    /// Reads a cell, and returns its kind and the byte that ended it.
    fn read_cell(&mut self) -> io::Result<(CellKind, Option<u8>)> {
        let stops = [self.delimiter, b'\n', b'\r'];
        let line = self.line;
        self.cell.clear();
        while self.delimiter != b' ' && self.peek()? == Some(b' ') && self.cell.len() < 1000 {
            self.input.consume(1);
            self.cell.push(b' ');
        }
        if self.peek()? != Some(b'"') {
            return Ok((CellKind::Plain, self.read_until(stops)?));
        }
        self.input.consume(1);
        self.cell.clear();
        self.read_quoted().inspect_err(|error| {
            self.line = if error.to_string().contains("quote") { line } else { self.line }
        })?;
        let inside = self.cell.len();
        let end = self.read_until(stops)?;
        if self.cell[inside..].trim_ascii().is_empty() {
            self.cell.truncate(inside);
            return Ok((CellKind::Quoted, end));
        }
        let quoted = &self.cell[..inside];
        if quoted.ends_with(b"\\") || quoted.iter().any(|byte| stops.contains(byte) || *byte == b'"') {
            self.line = line;
            return Err(invalid(
                "text follows the closing quote of a cell that starts here; write a quote inside quotes as \"\"",
            ));
        }
        // The quotes are part of the text, as in `"Jaws" revisited`.
        self.cell.insert(inside, b'"');
        self.cell.insert(0, b'"');
        Ok((CellKind::Plain, end))
    }

    pub fn next(&mut self) -> io::Result<Option<Row>> {
        if self.peek()?.is_none() {
            return Ok(None);
        }
        let mut row = Row::at(self.line);
        self.row_bytes = 0;
        loop {
            let (kind, end) = self.read_cell()?;
            let text = String::from_utf8_lossy(&self.cell);
            // Concatenated files have a byte-order mark at the start of each part.
            row.push(if row.len() == 0 { text.trim_start_matches('\u{feff}') } else { &text }, kind);
            match end {
                _ if row.len() > MAX_COLUMNS => {
                    return Err(invalid(&format!("a table may have {MAX_COLUMNS} columns")));
                }
                Some(end) if end == self.delimiter => {}
                Some(end) => return self.end_line(end).map(|_| Some(row)),
                None => return Ok(Some(row)),
            }
        }
    }
}
