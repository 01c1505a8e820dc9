use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde_json::Value;

use super::extended;
use super::text::{Fault, Text, kind_of};
use super::tree::Tree;
use crate::{Document, Error, Result};

/// The documents in JSON text: an array of objects, JSON Lines, or objects one after another.
///
/// The text may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. The `$oid`, `$numberInt`,
/// `$numberLong` and `$numberDouble` wrappers of `mongoexport` become plain values. An error names the
/// input, the line and the document, and ends the iteration.
///
/// ```
/// use drey_db::transfer::Reader;
///
/// let mut reader = Reader::new("notes.jsonl", "{\"a\": 1}\n{\"a\": }\n".as_bytes())?;
/// assert_eq!(reader.next().unwrap()?["a"], 1);
/// assert_eq!(
///     reader.next().unwrap().unwrap_err().to_string(),
///     "notes.jsonl, line 2, column 7 (document 2): invalid JSON: expected value"
/// );
/// # Ok::<(), drey_db::Error>(())
/// ```
pub struct Reader {
    name: String,
    text: Text<'static>,
    state: State,
    documents: u64,
    warn: Box<dyn FnMut(&str) + Send>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    TopLevel,
    ArrayStart,
    AfterElement,
    AfterComma,
    Failed,
}

/// A document, and where it came from.
pub(super) struct Record {
    pub document: Document,
    pub origin: Origin,
    pub text_bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Origin {
    line: u64,
    number: u64,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {} (document {})", self.line, self.number)
    }
}

impl Reader {
    /// Reads `input`, which errors call `name`. Its first bytes are read at once.
    pub fn new(name: impl Into<String>, input: impl Read + Send + 'static) -> Result<Self> {
        let name = name.into();
        let text = Text::new(input).map_err(|error| unreadable(&name, &error))?;
        Ok(Self { name, text, state: State::TopLevel, documents: 0, warn: Box::new(|_| {}) })
    }

    /// Reads the file at `path`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let name = path.as_ref().display().to_string();
        let file = File::open(path).map_err(|error| unreadable(&name, &error))?;
        Self::new(name, file)
    }

    /// Tells `warn` of each document that repeats a key. JSON allows that, and the last value counts.
    pub fn on_warning(self, warn: impl FnMut(&str) + Send + 'static) -> Self {
        Self { warn: Box::new(warn), ..self }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn record(&mut self) -> Result<Option<Record>> {
        self.advance().map_err(|Fault { kind, cause, place }| {
            self.state = State::Failed;
            Error::new(kind, format!("{}, {place} (document {}): {cause}", self.name, self.documents + 1))
        })
    }

    fn advance(&mut self) -> Result<Option<Record>, Fault> {
        use State::{AfterComma, AfterElement, ArrayStart, Failed, TopLevel};
        while self.state != Failed {
            self.state = match (self.state, self.text.peek()?) {
                (TopLevel, None) => break,
                (TopLevel, Some(b'{')) => return self.document().map(Some),
                (ArrayStart | AfterComma, Some(b'{')) => {
                    self.state = AfterElement;
                    return self.document().map(Some);
                }
                (TopLevel, Some(b'[')) => ArrayStart,
                (ArrayStart | AfterElement, Some(b']')) => TopLevel,
                (AfterElement, Some(b',')) => AfterComma,
                (TopLevel, _) => return Err(self.text.expected("a JSON object or an array of objects")),
                (AfterElement, _) => return Err(self.text.expected("`,` or `]`")),
                (AfterComma, _) => return Err(self.text.expected("a JSON object after the comma")),
                _ => return Err(self.text.expected("a JSON object")),
            };
            self.text.take(1);
        }
        Ok(None)
    }

    fn document(&mut self) -> Result<Record, Fault> {
        let line = self.text.place().line;
        let (Tree::<false> { value, repetition }, text) = self.text.value()?;
        let Value::Object(mut fields) = value else { return Err(self.text.expected("a JSON object")) };
        extended::unwrap_all(&mut fields, text);
        self.documents += 1;
        let origin = Origin { line, number: self.documents };
        if let Some(repetition) = repetition {
            (self.warn)(&format!("{}, {origin}: {repetition}; its last value counts", self.name));
        }
        Ok(Record { document: fields.into(), origin, text_bytes: text.len() })
    }
}

impl Iterator for Reader {
    type Item = Result<Document>;

    fn next(&mut self) -> Option<Self::Item> {
        self.record().map(|record| record.map(|record| record.document)).transpose()
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Reads exactly one JSON value of any type, in the encodings and limits of a [`Reader`].
/// A repeated key is refused, since in a query it would drop a condition. Errors call the input `name`.
///
/// ```
/// let error = drey_db::transfer::read_json("the filter", "{pages: 1}".as_bytes()).unwrap_err();
/// assert_eq!(error.to_string(), "the filter, line 1, column 2: invalid JSON: key must be a string");
/// ```
pub fn read_json(name: &str, input: impl Read + Send) -> Result<Value> {
    let mut text = Text::new(input).map_err(|error| unreadable(name, &error))?;
    let mut read = || {
        text.peek()?;
        let (Tree::<true> { value, .. }, _) = text.value()?;
        text.peek()?.map_or(Ok(value), |_| Err(text.expected("nothing after the JSON value")))
    };
    read().map_err(|Fault { kind, cause, place }| Error::new(kind, format!("{name}, {place}: {cause}")))
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    Error::new(kind_of(error), format!("cannot read {name}: {error}"))
}
