//! The version of the stored format, and the features that a definition can need.
//!
//! The first release ignores the members of a definition that it does not know, and would erase them. So a database
//! stays at format 1 until a definition first needs a feature. That write raises it to format 2, and rewrites every
//! definition in a form that the first release cannot read, which stops such a node even if it has the database open.
//!
//! To add something that an older node would misread, name it in [`KNOWN_FEATURES`], and put that name into
//! [`Definition::features`] in the write that first stores it. The engines do the rest.

use std::collections::BTreeSet;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::Definition;
use crate::{Error, ErrorKind, Result};

/// The features that this release has. `test` has no effect; the tests raise the format with it.
const KNOWN_FEATURES: [&str; 1] = ["test"];

/// What a node of the first release reports when it is stopped. It must hold no quotation mark.
pub(crate) const STOP_MESSAGE: &str = "the database now has format 2; use a newer Drey";

/// What the compact text of each definition starts with in format 2, and none does in format 1.
pub(crate) const FORMAT_2_START: &str = r#"{"format":"#;

/// The formats that this release reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Format {
    /// The format of the first release, and of each new database.
    One = 1,
    /// Definitions list the features that they need.
    Two = 2,
}

impl Format {
    /// Checks the number that a database states.
    pub fn of(number: Option<i64>) -> Result<Self> {
        match number {
            Some(1) => Ok(Self::One),
            Some(2) => Ok(Self::Two),
            Some(newer @ 3..) => Err(Error::new(
                ErrorKind::NewerFormat,
                format!("it has format {newer}, and this release reads formats 1 and 2; use a newer Drey"),
            )),
            _ => Err(Error::new(ErrorKind::NotADatabase, "it does not state a format that Drey knows")),
        }
    }
}

impl std::fmt::Display for Format {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", *self as u8)
    }
}

/// A definition as format 1 stores it. This is the derived form, under a name of its own.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Definition")]
struct Members {
    #[serde(default)]
    indexes: Vec<crate::Index>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    schema: Option<crate::Schema>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    referrers: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    expires: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    history: Option<u64>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    former_names: BTreeSet<String>,
    #[serde(skip)]
    features: BTreeSet<String>,
}

/// A definition, to be written in a given format.
pub(crate) struct Stored<'a>(&'a Definition, Format);

impl Serialize for Stored<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Wrapper<'a> {
            format: u8,
            features: &'a BTreeSet<String>,
            /// The first release expects a list here, and quotes this text in its error.
            indexes: &'static str,
            definition: Stored<'a>,
        }

        let Self(definition, format) = *self;
        if format == Format::One {
            return Members::serialize(definition, serializer);
        }
        let inner = Stored(definition, Format::One);
        Wrapper {
            format: format as u8,
            features: &definition.features,
            indexes: STOP_MESSAGE,
            definition: inner,
        }
        .serialize(serializer)
    }
}

/// Returns the text that turns a definition of format 1 into one of format 2, when `}` is put after it too.
pub(crate) fn format_2_prefix() -> String {
    format!(r#"{FORMAT_2_START}2,"features":[],"indexes":"{STOP_MESSAGE}","definition":"#)
}

impl Definition {
    /// Returns the oldest format that can hold this definition.
    pub(crate) fn needed_format(&self) -> Format {
        if self.features.is_empty() { Format::One } else { Format::Two }
    }

    /// Returns the definition for a database that has `format`.
    pub(crate) fn stored(&self, format: Format) -> Stored<'_> {
        Stored(self, format.max(self.needed_format()))
    }

    /// Returns the compact text for a database that has `format`.
    pub(crate) fn text(&self, format: Format) -> String {
        // Strings, lists and flags have no way to fail to serialize.
        serde_json::to_string(&self.stored(format)).unwrap_or_default()
    }

    pub(crate) fn parse(collection: &str, text: &str) -> Result<Self> {
        let stored = serde_json::from_str(text).map_err(damaged);
        stored.and_then(Self::from_stored).map_err(|error| with_collection_name(collection, error))
    }

    /// Reads a definition of either format. It is refused if it needs a feature that this release lacks.
    pub(crate) fn from_stored(mut stored: Value) -> Result<Self> {
        let Some(format) = stored.get("format") else { return Members::deserialize(stored).map_err(damaged) };
        Format::of(format.as_i64().filter(|number| *number >= 2)).map_err(|error| match error.kind() {
            ErrorKind::NewerFormat => error,
            _ => damaged(format!("{format} is not a valid format")),
        })?;
        // The features come first, because the members that they add may be unreadable here.
        let features = BTreeSet::<String>::deserialize(stored["features"].take()).map_err(damaged)?;
        if let Some(unknown) = features.iter().find(|feature| !KNOWN_FEATURES.contains(&feature.as_str())) {
            let message =
                format!("it needs the feature `{unknown}`, which this release lacks; use a newer Drey");
            return Err(Error::new(ErrorKind::NewerFormat, message));
        }
        Ok(Self { features, ..Members::deserialize(stored["definition"].take()).map_err(damaged)? })
    }
}

fn damaged(cause: impl ToString) -> Error {
    Error::new(ErrorKind::Corrupt, cause.to_string())
}

/// Adds the name of the collection to an error from reading its definition.
pub(crate) fn with_collection_name(collection: &str, error: Error) -> Error {
    match error.kind() {
        ErrorKind::NewerFormat => error.context(format!("cannot use `{collection}`")),
        _ => error.context(format!("the definition of `{collection}` is damaged")),
    }
}

/// A user's engine has no format number, so each of its definitions is written in the oldest format that can hold it.
impl Serialize for Definition {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.stored(Format::One).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Definition {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_stored(Value::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_prefix_gives_the_same_text_as_a_write_in_format_2() {
        let definition = Definition { indexes: vec!["a".into()], expires: true, ..Definition::default() };
        let raised = format!("{}{}}}", format_2_prefix(), definition.text(Format::One));
        assert_eq!(raised, definition.text(Format::Two));
        assert_eq!(Definition::parse("items", &raised).unwrap(), definition);
    }

    #[test]
    fn a_newer_definition_is_refused_before_its_members_are_read() {
        let refusal = |text| format!("{:?}", Definition::parse("items", text).unwrap_err());
        assert_eq!(
            refusal(r#"{"format":2,"features":["test","vectors"],"definition":{"indexes":[7]}}"#),
            "NewerFormat: cannot use `items`: it needs the feature `vectors`, which this release lacks; use a newer Drey"
        );
        assert!(refusal(r#"{"format":3}"#).starts_with("NewerFormat: cannot use `items`: it has format 3"));
        assert!(refusal(r#"{"format":"x"}"#).starts_with("Corrupt: the definition of `items` is damaged"));
        assert!(refusal(r#"{"format":2,"features":[]}"#).starts_with("Corrupt"));
    }
}
