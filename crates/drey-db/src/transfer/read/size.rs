//! Detects an oversized document from its JSON text, because its tree can need fifty times as many bytes as the text.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::limits::DOCUMENT_BYTES;

/// Allows for what is not stored or not counted: `_rev`, the two timestamps, and the envelope of a file in a folder.
const ALLOWANCE: usize = 4096;

/// Returns the message for a document that is too large.
pub(super) fn too_large() -> String {
    format!("a document may have {DOCUMENT_BYTES} bytes as compact JSON, and this one has more")
}

/// Returns whether the value at the start of `text` is certain to be too large for a document, however it is formatted.
pub(super) fn exceeds_document(text: &[u8]) -> bool {
    text.len() > DOCUMENT_BYTES && exceeds_limit(min_stored_bytes(text))
}

pub(super) fn exceeds_limit(bytes: usize) -> bool {
    bytes > DOCUMENT_BYTES + ALLOWANCE
}

/// Returns a lower bound for the stored size of the value at the start of `text`. The count stops at a syntax error,
/// and soon after the size limit of a document.
pub(super) fn min_stored_bytes(text: &[u8]) -> usize {
    let mut bytes = 0;
    // The parser that follows reports what is wrong with the text.
    let _ = Counter(&mut bytes).deserialize(&mut serde_json::Deserializer::from_slice(text));
    bytes
}

struct Counter<'a>(&'a mut usize);

/// The role that a value could have in a wrapper, such as `{"$numberInt": "1"}`.
#[derive(Clone, Copy)]
enum Part {
    /// A string that names a wrapper.
    Name(Wrapper),
    /// Any other string.
    Text {
        length: usize,
        is_number: bool,
    },
    Other,
}

#[derive(Clone, Copy)]
enum Wrapper {
    Number,
    ObjectId,
    Date,
}

impl Counter<'_> {
    fn add<E: de::Error>(&mut self, bytes: usize) -> Result<Part, E> {
        *self.0 += bytes;
        // The count shrinks when a wrapper closes, so allow some extra here.
        if *self.0 > DOCUMENT_BYTES + 2 * ALLOWANCE { Err(E::custom("too large")) } else { Ok(Part::Other) }
    }
}

impl<'de> DeserializeSeed<'de> for Counter<'_> {
    type Value = Part;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Part, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Counter<'_> {
    type Value = Part;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E: de::Error>(mut self) -> Result<Part, E> {
        self.add("null".len())
    }

    fn visit_bool<E: de::Error>(mut self, truth: bool) -> Result<Part, E> {
        self.add(if truth { "true" } else { "false" }.len())
    }

    fn visit_u64<E: de::Error>(mut self, number: u64) -> Result<Part, E> {
        self.add(1 + number.checked_ilog10().unwrap_or(0) as usize)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Part, E> {
        self.visit_u64(number.unsigned_abs())
    }

    fn visit_f64<E: de::Error>(mut self, _: f64) -> Result<Part, E> {
        self.add(1)
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<Part, E> {
        self.add::<E>(text.len() + 2)?;
        Ok(match text {
            "$numberInt" | "$numberLong" | "$numberDouble" | "$numberDecimal" => Part::Name(Wrapper::Number),
            "$oid" => Part::Name(Wrapper::ObjectId),
            "$date" => Part::Name(Wrapper::Date),
            _ => Part::Text { length: text.len(), is_number: text.parse::<f64>().is_ok() },
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut input: A) -> Result<Part, A::Error> {
        self.add::<A::Error>(1)?;
        let mut is_empty = true;
        while input.next_element_seed(Counter(self.0))?.is_some() {
            // A comma, or the closing bracket.
            self.add::<A::Error>(1)?;
            is_empty = false;
        }
        self.add(is_empty.into())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut input: A) -> Result<Part, A::Error> {
        let start = *self.0;
        let mut fields = 0;
        let mut last = (Part::Other, Part::Other);
        self.add::<A::Error>(1)?;
        while let Some(name) = input.next_key_seed(Counter(self.0))? {
            last = (name, input.next_value_seed(Counter(self.0))?);
            // The colon, and a comma or the closing brace.
            self.add::<A::Error>(2)?;
            fields += 1;
        }
        let unwrapped = match last {
            _ if fields != 1 => return self.add(usize::from(fields == 0)),
            (Part::Name(Wrapper::Number), Part::Text { is_number: true, .. }) => 1,
            (Part::Name(Wrapper::ObjectId), Part::Text { length: 24, .. }) => 26,
            (Part::Name(Wrapper::Date), Part::Text { length: 20.., .. }) => 22,
            _ => return Ok(Part::Other),
        };
        *self.0 = start + unwrapped;
        Ok(Part::Other)
    }
}

#[cfg(test)]
mod tests {
    use super::min_stored_bytes;

    #[test]
    fn the_count_is_that_of_the_stored_text_or_less() {
        for (text, stored) in [
            (
                r#" { "a" : [ 10 , [ ] , { } , null , false ] , "b" : "x" } , "#,
                r#"{"a":[10,[],{},null,false],"b":"x"}"#,
            ),
            (r#"["\u0041\u0042"]"#, r#"["AB"]"#),
            (r#"[{"$numberInt":"7"},{"$numberInt":"x"}]"#, r#"[7,{"$numberInt":"x"}]"#),
            (r#"{"$oid":"0123456789abcdef01234567"}"#, r#""0123456789abcdef01234567""#),
            (r#"{"$date":"2020-01-01T00:00:00.000000000+00:00"}"#, r#""2020-01-01T00:00:00Z""#),
        ] {
            assert_eq!(min_stored_bytes(text.as_bytes()), stored.len(), "{text}");
        }
    }
}
