use std::fmt;
use std::ops::Index;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::error::{Error, ErrorKind, Result};
use crate::id::Id;
use crate::json::Kind;
use crate::path::{self, Path};
use crate::update::slot;
use crate::value::{self, BadDate};

/// A JSON object with dotted-path access.
///
/// ```
/// use drey::Document;
///
/// let mut book: Document = r#"{"authors": [{"name": "Ada"}]}"#.parse()?;
/// book.set("print.pages", 612)?;
/// assert_eq!(book["authors.0.name"], "Ada");
/// assert_eq!(book.get("print.year"), None);
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Document(Map<String, Value>);

impl Document {
    /// Creates an empty document.
    pub fn new() -> Self {
        Self::default()
    }

    /// Converts `value`, which must be an object, to a document.
    pub fn from_value(value: Value) -> Result<Self> {
        match value {
            Value::Object(fields) => Ok(Self(fields)),
            other => Err(Error::document(format!("a document is a JSON object, not {}", Kind::of(&other)))),
        }
    }

    /// Serializes `value` to a document.
    pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Self::from_value(value::to_value(value)?)
    }

    /// Deserializes the document into a `T`.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.0).map_err(|error| Error::new(ErrorKind::Decode, error.to_string()))
    }

    /// Returns the `_id`, if the document has one.
    pub fn id(&self) -> Option<Id> {
        Id::from_value(self.0.get("_id")?).ok()
    }

    /// Returns the revision, if the document has been stored. Revisions start at 1.
    pub fn rev(&self) -> Option<u64> {
        self.0.get("_rev")?.as_u64()
    }

    /// Returns the value at a dotted path. A number in the path is an index into an array.
    pub fn get(&self, path: &str) -> Option<&Value> {
        let mut parts = path.split('.');
        let first = self.0.get(parts.next()?)?;
        parts.try_fold(first, |value, part| match value {
            Value::Array(elements) => elements.get(path::position(part)?),
            other => other.get(part),
        })
    }

    /// Sets the value at a dotted path, and creates any missing parent objects.
    pub fn set(&mut self, path: &str, value: impl Serialize) -> Result<()> {
        let value = value::to_value(&value).map_err(|error| error.within(path))?;
        let mut padding = crate::limits::ARRAY_PADDING;
        *slot::create(&mut self.0, &Path::parse(path)?, &mut padding).map_err(|e| e.within(path))? = value;
        Ok(())
    }

    /// Removes and returns the value at a dotted path. An array element is replaced by null.
    pub fn remove(&mut self, path: &str) -> Option<Value> {
        slot::remove(&mut self.0, &Path::parse(path).ok()?)
    }

    /// Returns the top-level fields. Use this to reach a key that contains a dot.
    pub fn fields(&self) -> &Map<String, Value> {
        &self.0
    }

    /// Returns the top-level fields as a mutable map.
    pub fn fields_mut(&mut self) -> &mut Map<String, Value> {
        &mut self.0
    }

    /// Checks that the document can be stored, and turns each `{"$date": ...}` into a stored time.
    #[doc(hidden)]
    pub fn normalize(&mut self) -> Result<()> {
        value::normalize_fields(&mut self.0, 0, BadDate::Keep)
    }
}

/// Returns the value at a dotted path, or null if there is none.
impl Index<&str> for Document {
    type Output = Value;

    fn index(&self, path: &str) -> &Value {
        self.get(path).unwrap_or(&Value::Null)
    }
}

impl FromStr for Document {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parsed = serde_json::from_str(text);
        Self::from_value(parsed.map_err(|error| Error::document(format!("invalid JSON: {error}")))?)
    }
}

/// Writes compact JSON, or indented JSON with `{:#}`.
impl fmt::Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text =
            if f.alternate() { serde_json::to_string_pretty(self) } else { serde_json::to_string(self) };
        f.write_str(&text.map_err(|_| fmt::Error)?)
    }
}

impl From<Map<String, Value>> for Document {
    fn from(fields: Map<String, Value>) -> Self {
        Self(fields)
    }
}

impl From<Document> for Map<String, Value> {
    fn from(document: Document) -> Self {
        document.0
    }
}

impl From<Document> for Value {
    fn from(document: Document) -> Self {
        Self::Object(document.0)
    }
}
