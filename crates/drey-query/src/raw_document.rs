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

/// A document as the compact JSON text that is stored. Passing it on costs no parsing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawDocument(String);

impl RawDocument {
    /// Wraps text that came from [`as_str`](Self::as_str). Queries misread any other spelling of the
    /// same JSON, so take foreign text through a [`Document`].
    pub fn from_stored(text: String) -> Self {
        Self(text)
    }

    /// Like [`from_stored`](Self::from_stored), for bytes.
    pub fn from_stored_bytes(bytes: Vec<u8>) -> Result<Self> {
        String::from_utf8(bytes)
            .map(Self)
            .map_err(|error| Error::new(ErrorKind::Decode, format!("a stored document is damaged: {error}")))
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The JSON text.
    pub fn into_string(self) -> String {
        self.0
    }

    /// The document, for the evaluator.
    #[doc(hidden)]
    pub fn json(&self) -> Json<'_> {
        Json::new(self.0.as_bytes())
    }

    /// The `_id`. A row from a pipeline may have none.
    pub fn id(&self) -> Option<Id> {
        Id::from_json(self.json().field(b"\"_id\"")?)
    }

    /// The revision. A projection may have left it out.
    pub fn rev(&self) -> Option<u64> {
        self.json().field(b"\"_rev\"")?.as_number()?.whole()?.try_into().ok()
    }

    /// The document as a tree.
    pub fn parse(&self) -> Result<Document> {
        self.decode()
    }

    /// The document as a `T`. An error names the document and the field.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        // A struct is about as large as its text, but a tree is many times larger.
        if [type_name::<Document>(), type_name::<serde_json::Value>()].contains(&type_name::<T>()) {
            budget::allocate_tree(self.0.as_bytes(), 1)?;
        }
        serde_json::from_str(&self.0).map_err(|error| self.misfit(&error))
    }

    fn misfit(&self, error: &serde_json::Error) -> Error {
        let text = error.to_string();
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        let id = self.id().map(|id| format!(" {}", serde_json::Value::from(id))).unwrap_or_default();
        let mut misfit = Error::new(ErrorKind::Decode, format!("document{id} does not fit: {cause}"));
        for part in self.path_to(error.column().saturating_sub(1)).iter().rev() {
            misfit = misfit.within(part);
        }
        misfit
    }

    /// The path of the innermost value that covers the byte at `offset`.
    fn path_to(&self, offset: usize) -> Vec<String> {
        let root = self.json();
        let covers = |value: Json<'_>| {
            offset.checked_sub(value.offset_in(root)).is_some_and(|inside| inside < value.bytes().len())
        };
        let (mut path, mut at) = (Vec::new(), root);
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
        // A tree of JSON values has no way to fail to serialize.
        Self(serde_json::to_string(document).unwrap_or_default())
    }
}

impl fmt::Display for RawDocument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// With `serde_json`, the text is written as it is.
impl Serialize for RawDocument {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_str::<&RawValue>(&self.0).map_err(serde::ser::Error::custom)?.serialize(serializer)
    }
}
