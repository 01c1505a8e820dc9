use std::any::type_name;
use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::budget;
use crate::document::Document;
use crate::error::{Error, ErrorKind, Result};
use crate::id::Id;
use crate::json::Json;

/// A document in its stored form, compact JSON text. It can be passed on without parsing.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// let raw = books.insert_raw(json!({"_id": 1, "title": "Emma"})).await?;
/// assert!(raw.as_str().starts_with(r#"{"_id":1,"title":"Emma""#));
/// assert_eq!(raw.parse()?["title"], "Emma");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawDocument(String);

impl RawDocument {
    /// Wraps text that came from [`as_str`](Self::as_str). Queries misread the same JSON in any other formatting, so
    /// parse text from elsewhere into a [`Document`] first.
    pub fn from_stored(text: String) -> Self {
        Self(text)
    }

    /// Like [`from_stored`](Self::from_stored), for bytes.
    pub fn from_stored_bytes(bytes: Vec<u8>) -> Result<Self> {
        String::from_utf8(bytes)
            .map(Self)
            .map_err(|error| Error::new(ErrorKind::Decode, format!("a stored document is damaged: {error}")))
    }

    /// Returns the JSON text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Converts the document into its JSON text.
    pub fn into_string(self) -> String {
        self.0
    }

    /// Returns a view of the document for the evaluator.
    #[doc(hidden)]
    pub fn json(&self) -> Json<'_> {
        Json::new(self.0.as_bytes())
    }

    /// Returns the `_id`. A row from a pipeline may have none.
    pub fn id(&self) -> Option<Id> {
        Id::from_json(self.json().field(b"\"_id\"")?)
    }

    /// Returns the revision, unless a projection has omitted it.
    pub fn rev(&self) -> Option<u64> {
        self.json().field(b"\"_rev\"")?.as_number()?.whole()?.try_into().ok()
    }

    /// Parses the text into a [`Document`].
    pub fn parse(&self) -> Result<Document> {
        self.decode()
    }

    /// Deserializes the document into a `T`. An error names the document and the field.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        // A struct is about as large as its text, but a tree is many times larger.
        if [type_name::<Document>(), type_name::<serde_json::Value>()].contains(&type_name::<T>()) {
            budget::allocate_tree(self.0.as_bytes(), 1)?;
        }
        serde_json::from_str(&self.0).map_err(|error| self.decode_error(&error))
    }

    fn decode_error(&self, error: &serde_json::Error) -> Error {
        let text = error.to_string();
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        let id = self.id().map(|id| format!(" {}", serde_json::Value::from(id))).unwrap_or_default();
        let mut decode_error = Error::new(ErrorKind::Decode, format!("document{id} does not fit: {cause}"));
        for part in self.path_to(error.column().saturating_sub(1)).iter().rev() {
            decode_error = decode_error.within(part);
        }
        decode_error
    }

    /// Returns the path of the innermost value that covers the byte at `offset`.
    fn path_to(&self, offset: usize) -> Vec<String> {
        let root = self.json();
        let covers = |value: Json<'_>| {
            offset.checked_sub(value.offset_in(root)).is_some_and(|inside| inside < value.bytes().len())
        };
        let mut path = Vec::new();
        let mut at = root;
        loop {
            let fields = at.fields().map(|(name, value)| (name.text().into_owned(), value));
            let elements = at.elements().enumerate().map(|(position, value)| (position.to_string(), value));
            let Some((part, inner)) = fields.chain(elements).find(|(_, value)| covers(*value)) else {
                return path;
            };
            path.push(part);
            at = inner;
        }
    }
}

impl From<&Document> for RawDocument {
    fn from(document: &Document) -> Self {
        // Serializing a tree of JSON values cannot fail.
        Self(serde_json::to_string(document).unwrap_or_default())
    }
}

impl fmt::Display for RawDocument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// With `serde_json`, the text is written unchanged.
impl Serialize for RawDocument {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_str::<&RawValue>(&self.0).map_err(serde::ser::Error::custom)?.serialize(serializer)
    }
}
