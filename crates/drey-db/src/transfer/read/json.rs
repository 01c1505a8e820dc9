//! Reads an array of objects, JSON Lines, or concatenated objects.

use serde_json::Value;

use super::detect::Input;
use super::{Context, Origin, Record, Source, extended_json, size};
use crate::transfer::text::{Fault, Text};
use crate::transfer::tree::Tree;
use crate::{Error, ErrorKind, Result};

pub(super) struct Json {
    text: Text<'static>,
    state: State,
    documents: u64,
    context: Context,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    TopLevel,
    ArrayStart,
    AfterElement,
    AfterComma,
}

impl Json {
    pub fn new(text: Input, context: Context) -> Self {
        Self { text: Text::of_utf8(text), state: State::TopLevel, documents: 0, context }
    }

    fn error(&self, Fault { kind, cause, place }: Fault) -> Error {
        Error::new(kind, format!("{}, {place} (document {}): {cause}", self.context.name, self.documents + 1))
    }

    /// Moves to the start of the next record, and returns whether there is one.
    fn seek(&mut self) -> Result<bool, Fault> {
        use State::{AfterComma, AfterElement, ArrayStart, TopLevel};
        loop {
            self.state = match (self.state, self.text.peek()?) {
                (TopLevel, None) => return Ok(false),
                (TopLevel, Some(b'[')) => ArrayStart,
                (ArrayStart | AfterElement, Some(b']')) => TopLevel,
                (AfterElement, Some(b',')) => AfterComma,
                (AfterElement, _) => return Err(self.text.expected("`,` or `]`")),
                (AfterComma, None | Some(b']')) => {
                    return Err(self.text.expected("a JSON object after the comma"));
                }
                _ => return Ok(true),
            };
            self.text.take(1);
        }
    }

    fn document(&mut self, origin: &Origin, with_text: bool) -> Result<Record, Fault> {
        if self.text.peek()? != Some(b'{') {
            let also = if self.state == State::TopLevel { " or an array of objects" } else { "" };
            return Err(self.text.expected(&format!("a JSON object{also}")));
        }
        let (tree, text) = self.text.value_unless(size::exceeds_document)?;
        let kept = if with_text { text.to_vec() } else { Vec::new() };
        let Some(Tree::<false> { value, repetition }) = tree else {
            let document = Err(Error::new(ErrorKind::TooLarge, format!("{origin}: {}", size::too_large())));
            return Ok(Record { document, origin: origin.clone(), bytes: text.len(), text: kept });
        };
        let Value::Object(mut fields) = value else { return Err(self.text.expected("a JSON object")) };
        extended_json::unwrap_all(&mut fields, text);
        if let Some(repetition) = repetition {
            self.context.warnings.lock().push(format!("{origin}: {repetition}; its last value counts"));
        }
        Ok(Record { document: Ok(fields.into()), origin: origin.clone(), bytes: text.len(), text: kept })
    }

    /// Skips the bad record that starts here, and returns its text. Inside an array, it must be well-formed to find its
    /// end.
    fn skip_record(&mut self) -> Result<Vec<u8>, Fault> {
        if self.state == State::TopLevel {
            return self.text.take_until_next_object();
        }
        self.text.value::<serde::de::IgnoredAny>().map(|(_, text)| text.to_vec())
    }
}

impl Source for Json {
    fn record(&mut self, with_text: bool) -> Result<Option<Record>> {
        if !self.seek().map_err(|fault| self.error(fault))? {
            return Ok(None);
        }
        let name = self.context.name.clone();
        let line = self.text.place().line;
        let origin = Origin { name, unit: "line", line, document: Some(self.documents + 1) };
        let record = match self.document(&origin, with_text) {
            Ok(record) => record,
            Err(fault) if with_text && !self.text.has_failed() => {
                let error = self.error(fault);
                let text = self
                    .skip_record()
                    .map_err(|_| error.clone().context("cannot skip a record whose end is unclear"))?;
                Record { document: Err(error), origin, bytes: text.len(), text }
            }
            Err(fault) => return Err(self.error(fault)),
        };
        self.documents += 1;
        if self.state != State::TopLevel {
            self.state = State::AfterElement;
        }
        Ok(Some(record))
    }
}
