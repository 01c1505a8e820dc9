//! A sliding window over JSON text, which tracks its line and column.

use std::fmt;
use std::io::{self, Read};

use serde::de::{DeserializeOwned, IgnoredAny};

use crate::{Error, ErrorKind, limits};

const WINDOW_BYTES: usize = 256 * 1024;
/// Indentation and escapes make the text of a document longer than its stored form.
const MAX_VALUE_TEXT_BYTES: usize = 4 * limits::DOCUMENT_BYTES;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A line and a column, in characters, both counted from 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Position {
    pub line: u64,
    pub column: u64,
}

impl Position {
    fn after(self, text: &[u8]) -> Self {
        let characters = |text: &[u8]| text.iter().filter(|byte| **byte & 0xc0 != 0x80).count() as u64;
        match memchr::memrchr(b'\n', text) {
            Some(last) => Self {
                line: self.line + memchr::memchr_iter(b'\n', text).count() as u64,
                column: 1 + characters(&text[last + 1..]),
            },
            None => Self { line: self.line, column: self.column + characters(text) },
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

/// Why the text cannot be read.
pub(super) struct Fault {
    pub kind: ErrorKind,
    pub cause: String,
    pub place: Position,
}

pub(super) struct Text<'a> {
    input: Box<dyn Read + Send + 'a>,
    window: Vec<u8>,
    /// The first byte of `window` that has not been consumed.
    at: usize,
    place: Position,
    ended: bool,
    /// Whether reading the input has failed.
    failed: bool,
}

impl<'a> Text<'a> {
    pub fn of_utf8(input: Box<dyn Read + Send + 'a>) -> Self {
        Self {
            input,
            window: Vec::new(),
            at: 0,
            place: Position { line: 1, column: 1 },
            ended: false,
            failed: false,
        }
    }

    /// Returns the next byte after skipping whitespace and byte-order marks, which concatenated files have in the
    /// middle too.
    pub fn peek(&mut self) -> Result<Option<u8>, Fault> {
        loop {
            match self.rest() {
                rest if rest.len() < BYTE_ORDER_MARK.len() && !self.ended => self.read_more()?,
                [b' ' | b'\t' | b'\r' | b'\n', ..] => self.take(1),
                rest if rest.starts_with(BYTE_ORDER_MARK) => self.at += BYTE_ORDER_MARK.len(),
                rest => return Ok(rest.first().copied()),
            }
        }
    }

    pub fn take(&mut self, bytes: usize) {
        self.place = self.place.after(&self.rest()[..bytes]);
        self.at += bytes;
    }

    /// Parses the value that starts here, and returns it with its text.
    pub fn value<T: DeserializeOwned>(&mut self) -> Result<(T, &[u8]), Fault> {
        let (value, length) = loop {
            if let Some(parsed) = self.parse() {
                break parsed?;
            }
            self.widen()?;
            // Find the end without building a tree, which is many times larger than its text.
            while self.parse::<IgnoredAny>().is_none() {
                self.widen()?;
            }
        };
        self.take(length);
        Ok((value, &self.window[self.at - length..self.at]))
    }

    /// Returns all text that has not been consumed.
    pub fn read_to_end(&mut self) -> Result<&[u8], Fault> {
        while !self.ended {
            self.widen()?;
        }
        Ok(self.rest())
    }

    /// Returns an error that quotes the start of the remaining text.
    pub fn expected(&self, what: &str) -> Fault {
        let start = String::from_utf8_lossy(&self.rest()[..self.rest().len().min(120)]);
        let found = match start.lines().next() {
            Some(line) => {
                let shown = line.chars().take(30).map(|c| if c.is_control() { ' ' } else { c });
                format!("`{}`", shown.collect::<String>())
            }
            None => "the end of the text".to_owned(),
        };
        self.fault(ErrorKind::InvalidDocument, format!("expected {what}, found {found}"), 0)
    }

    fn rest(&self) -> &[u8] {
        &self.window[self.at..]
    }

    fn fault(&self, kind: ErrorKind, cause: String, offset: usize) -> Fault {
        Fault { kind, cause, place: self.place.after(&self.rest()[..offset]) }
    }

    fn widen(&mut self) -> Result<(), Fault> {
        if self.rest().len() < MAX_VALUE_TEXT_BYTES {
            return self.read_more();
        }
        let cause = format!(
            "a document may have {} bytes, and the text of this one goes on past {MAX_VALUE_TEXT_BYTES}",
            limits::DOCUMENT_BYTES
        );
        Err(self.fault(ErrorKind::TooLarge, cause, 0))
    }

    /// Doubles the buffered text, so that a long value is scanned only a few times.
    fn read_more(&mut self) -> Result<(), Fault> {
        self.window.drain(..std::mem::take(&mut self.at));
        let buffered = self.window.len();
        let wanted = buffered.max(WINDOW_BYTES).min(MAX_VALUE_TEXT_BYTES - buffered);
        match self.input.by_ref().take(wanted as u64).read_to_end(&mut self.window) {
            Ok(read) => self.ended = read < wanted,
            Err(error) => {
                self.failed = true;
                return Err(self.fault(kind_of(&error), error.to_string(), self.window.len()));
            }
        }
        Ok(())
    }

    /// Returns `None` if the result depends on text that has not been read yet.
    fn parse<T: DeserializeOwned>(&self) -> Option<Result<(T, usize), Fault>> {
        let rest = self.rest();
        let mut values = serde_json::Deserializer::from_slice(rest).into_iter();
        let (outcome, reached) = match values.next() {
            Some(Ok(value)) => (Ok(value), values.byte_offset()),
            Some(Err(error)) if error.is_eof() => (Err(Some(error)), rest.len()),
            Some(Err(error)) => {
                let reached = offset_of(&error, rest);
                (Err(Some(error)), reached)
            }
            None => (Err(None), rest.len()),
        };
        (self.ended || reached < rest.len()).then(|| match outcome {
            Ok(value) => Ok((value, reached)),
            Err(Some(error)) => Err(self.malformed(&error, reached)),
            Err(None) => Err(self.expected("JSON")),
        })
    }

    fn malformed(&self, error: &serde_json::Error, reached: usize) -> Fault {
        let invalid = |cause: String, offset| self.fault(ErrorKind::InvalidDocument, cause, offset);
        let text = self.rest();
        let damage = std::str::from_utf8(text).err();
        if let Some(damage) =
            damage.filter(|error| error.error_len().is_some() && error.valid_up_to() < reached)
        {
            let cause =
                format!("the byte 0x{:02X} is not UTF-8; save the text as UTF-8", text[damage.valid_up_to()]);
            return invalid(cause, damage.valid_up_to());
        }
        if error.is_eof() {
            let cause = format!("invalid JSON: the text ends inside the value that starts at {}", self.place);
            return invalid(cause, text.trim_ascii_end().len());
        }
        let message = error.to_string();
        let offset = reached.saturating_sub(1);
        match message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause) {
            "recursion limit exceeded" => {
                let cause = format!("objects and arrays may be nested {} levels deep", limits::DEPTH);
                self.fault(ErrorKind::TooLarge, cause, offset)
            }
            _ if [&b"NaN"[..], b"Infinity"].iter().any(|word| text[offset..].starts_with(word)) => {
                invalid("JSON has no NaN or Infinity; write null or a string".to_owned(), offset)
            }
            cause => invalid(format!("invalid JSON: {cause}"), offset),
        }
    }
}

#[cfg(feature = "formats")]
impl Text<'_> {
    pub fn place(&self) -> Position {
        self.place
    }

    /// Like [`value`](Self::value), but skips a long value without building it if `is_refused` returns true for its
    /// text.
    pub fn value_unless<T: DeserializeOwned>(
        &mut self,
        is_refused: fn(&[u8]) -> bool,
    ) -> Result<(Option<T>, &[u8]), Fault> {
        if self.rest().len() <= 2 * WINDOW_BYTES
            && let Some(parsed) = self.parse()
        {
            let (value, length) = parsed?;
            self.take(length);
            return Ok((Some(value), &self.window[self.at - length..self.at]));
        }
        let length = loop {
            match self.parse::<IgnoredAny>() {
                Some(parsed) => break parsed.map_or(self.rest().len(), |(_, length)| length),
                None => self.widen()?,
            }
        };
        if is_refused(self.rest()) {
            return self.value::<IgnoredAny>().map(|(_, text)| (None, text));
        } else if let Err(refusal) =
            drey_query::budget::allocate_tree(&self.rest()[..length], 1).map_err(Error::from)
        {
            self.failed = true;
            return Err(self.fault(refusal.kind(), refusal.to_string(), 0));
        }
        self.value().map(|(value, text)| (Some(value), text))
    }

    pub fn has_failed(&self) -> bool {
        self.failed
    }

    /// Consumes the rest of this line, and further lines up to one that opens an object in its first column.
    pub fn take_until_next_object(&mut self) -> Result<Vec<u8>, Fault> {
        loop {
            let rest = self.rest();
            let next = memchr::memchr2_iter(b'\n', b'\r', rest).find(|at| rest.get(at + 1) == Some(&b'{'));
            if let Some(length) = next.or(self.ended.then_some(rest.len())) {
                let text = rest[..length].to_vec();
                self.take(length);
                return Ok(text);
            }
            self.widen()?;
        }
    }
}

pub(super) fn unreadable(name: &str, error: &io::Error) -> Error {
    Error::new(kind_of(error), format!("cannot read {name}: {error}"))
}

/// Returns the position after the byte at which `error` occurred.
fn offset_of(error: &serde_json::Error, text: &[u8]) -> usize {
    let line_break = error.line().checked_sub(2).and_then(|nth| memchr::memchr_iter(b'\n', text).nth(nth));
    (line_break.map_or(0, |at| at + 1) + error.column()).min(text.len())
}

pub(super) fn kind_of(error: &io::Error) -> ErrorKind {
    match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput | io::ErrorKind::UnexpectedEof => {
            ErrorKind::InvalidDocument
        }
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        _ => ErrorKind::of_io(error),
    }
}
