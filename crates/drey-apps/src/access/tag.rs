//! What an `ETag` says about a document.
//!
//! A revision alone repeats: after a delete and a create, and after a restore. So a tag also holds a hash of the id and
//! of the time of the write. It is made of what the caller sees, and so reveals no hidden field.

use std::fmt::{self, Write};

use drey_db::RawDocument;
use drey_query::compiled::Json;
use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The times that a tag can be made of. The second serves a caller from whom the first is hidden.
const TIMES: [&str; 2] = ["_updated_at", "_created_at"];
/// The suffix of a tag in JSON:API, so that a cache does not confuse the two formats.
pub(crate) const JSON_API_SUFFIX: &str = "-jsonapi";

/// One version of one document, written as `REVISION-HASH`. A client may also write a bare `REVISION`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tag {
    pub revision: u64,
    hash: Option<u64>,
}

/// The fields that tags are made of.
#[derive(Default)]
struct Stamps {
    id: Value,
    revision: Value,
    times: [Value; 2],
}

impl Stamps {
    fn of(document: &RawDocument) -> Self {
        Self::from_the_end(document).unwrap_or_else(|| Self::from_fields(document.json()))
    }

    /// The store puts the revision and the times last, so most documents need not be scanned for them.
    fn from_the_end(document: &RawDocument) -> Option<Self> {
        const LONGEST_END: usize = 128;
        let text = document.as_str();
        let end = &text[text.floor_char_boundary(text.len().saturating_sub(LONGEST_END))..];
        let fields = &end[end.find(",\"_rev\":")? + 1..];
        // With no other closing brace after them, these fields are at the top level.
        if fields.find('}') != Some(fields.len() - 1) {
            return None;
        }
        let stamps = Self::from_fields(Json::new(["{", fields].concat().as_bytes()));
        let id = document.json().field(b"\"_id\"")?.to_value();
        (!stamps.times.contains(&Value::Null)).then_some(Self { id, ..stamps })
    }

    fn from_fields(document: Json<'_>) -> Self {
        let mut stamps = Self::default();
        for (name, value) in document.fields().filter(|(name, _)| name.quoted().starts_with(b"\"_")) {
            let slot = match &*name.text() {
                "_id" => &mut stamps.id,
                "_rev" => &mut stamps.revision,
                name => match TIMES.iter().position(|time| *time == name) {
                    Some(at) => &mut stamps.times[at],
                    None => continue,
                },
            };
            *slot = value.to_value();
        }
        stamps
    }

    /// Returns a hash for each of the times. One that a hook has reworded would never match the stored one, and is left
    /// out.
    fn hashes(&self) -> impl Iterator<Item = u64> {
        let is_as_stored =
            |time: &&str| time.len() == "2026-01-02T03:04:05.000000Z".len() && time.ends_with('Z');
        let id = match &self.id {
            Value::Null => None,
            Value::String(id) => Some(xxh3_64(id.as_bytes())),
            id => Some(!xxh3_64(id.to_string().as_bytes())),
        };
        (0..).zip(&self.times).filter_map(move |(at, time)| {
            Some(xxh3_64_with_seed(time.as_str().filter(is_as_stored)?.as_bytes(), id? ^ at))
        })
    }

    fn tag(&self) -> Option<Tag> {
        Some(Tag { revision: self.revision.as_u64()?, hash: self.hashes().next() })
    }
}

impl Tag {
    /// Returns the tag of a document, unless it has no revision.
    pub fn of(document: &RawDocument) -> Option<Self> {
        Stamps::of(document).tag()
    }

    /// Like [`of`](Self::of), for a parsed document. One without a revision has the revision 0.
    #[cfg(feature = "admin")]
    pub fn of_value(document: &Value) -> Self {
        let id = document["_id"].clone();
        let revision = document["_rev"].clone();
        Stamps { id, revision, times: TIMES.map(|name| document[name].clone()) }.tag().unwrap_or_default()
    }

    /// Returns the tag that any document at this revision matches.
    pub fn bare(revision: u64) -> Self {
        Self { revision, hash: None }
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let Some((revision, hash)) = text.split_once('-') else { return text.parse().ok().map(Self::bare) };
        Some(Self { revision: revision.parse().ok()?, hash: Some(u64::from_str_radix(hash, 16).ok()?) })
    }

    /// Reads a strong `ETag` of either format, with its quotes.
    pub fn parse_header(text: &str) -> Option<Self> {
        Self::parse(text.strip_prefix('"')?.strip_suffix('"')?.trim_end_matches(JSON_API_SUFFIX))
    }

    /// Returns the `ETag` for plain JSON, or with a `suffix` for another format.
    pub fn header(self, suffix: &str) -> String {
        // The capacity avoids reallocation.
        let mut header = String::with_capacity(48);
        _ = write!(header, "\"{self}{suffix}\"");
        header
    }

    /// Returns whether `document` is the version of one of `tags`.
    pub fn any_matches(tags: &[Self], document: &RawDocument) -> bool {
        if tags.is_empty() {
            return false;
        }
        let stamps = Stamps::of(document);
        let revision = stamps.revision.as_u64().unwrap_or_default();
        let hashes = Vec::from_iter(stamps.hashes());
        tags.iter().any(|tag| tag.revision == revision && tag.hash.is_none_or(|hash| hashes.contains(&hash)))
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.revision)?;
        self.hash.map_or(Ok(()), |hash| write!(f, "-{hash:016x}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_of_a_document_gives_the_same_tag_as_a_scan() {
        let stamps = r#""_rev":3,"_created_at":"2026-01-02T03:04:05.000000Z","_updated_at":"2026-01-03T03:04:05.000000Z""#;
        for (text, is_quick) in [
            (format!(r#"{{"_id":"a","text":"{}",{stamps}}}"#, "é".repeat(200)), true),
            (format!(r#"{{"_id":"a","_rev":1,"inner":{{"n":1,{stamps}}}}}"#), false),
            (format!(r#"{{"_id":"a",{stamps},"later":{{}}}}"#), false),
            (r#"{"_id":7,"_updated_at":"2026-01-03T03:04:05.000000Z","_rev":3}"#.to_owned(), false),
        ] {
            let document = RawDocument::from_stored(text);
            assert_eq!(Stamps::from_the_end(&document).is_some(), is_quick, "{document}");
            assert_eq!(Tag::of(&document), Stamps::from_fields(document.json()).tag(), "{document}");
        }
    }
}
