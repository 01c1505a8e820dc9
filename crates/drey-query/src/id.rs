use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::{Error, Result};
use crate::json::{Json, Kind};
use crate::number::Number;
use crate::{key, limits};

/// The `_id` of a document. Integers sort before strings.
///
/// ```
/// use drey::prelude::*;
///
/// let book = Document::from_value(json!({"_id": "emma"}))?;
/// assert_eq!(book.id(), Some(Id::from("emma")));
/// assert!(Id::from(7) < Id::from("1"));
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Id {
    /// An integer id.
    Int(i64),
    /// A string id.
    Str(String),
}

impl Id {
    /// Converts `value` to an id. Fails unless it is a string within the size limit or a signed 64-bit integer.
    pub fn from_value(value: &Value) -> Result<Self> {
        match value {
            Value::String(text) if text.len() > limits::ID_BYTES => Err(Error::too_large(format!(
                "an id may have {} bytes, and this one has {}",
                limits::ID_BYTES,
                text.len()
            ))),
            Value::String(text) => Ok(Self::Str(text.clone())),
            Value::Number(number) => number.as_i64().map(Self::Int).ok_or_else(|| {
                Error::document(format!("an id is a string or a signed 64-bit integer, not {number}"))
            }),
            other => {
                Err(Error::document(format!("an id is a string or an integer, not {}", Kind::of(other))))
            }
        }
        .map_err(|error| error.within("_id"))
    }

    pub(crate) fn from_json(json: Json<'_>) -> Option<Self> {
        match json.as_number() {
            Some(Number::Int(int)) => int.try_into().ok().map(Self::Int),
            _ => json.as_str().map(|text| Self::Str(text.into_owned())),
        }
    }

    /// Returns the id of the other type that is written the same way: `"7"` for `7`, and `7` for `"7"`. A collection
    /// never contains both.
    pub fn twin(&self) -> Option<Self> {
        match self {
            Self::Int(int) => Some(Self::Str(int.to_string())),
            Self::Str(text) => text.parse().ok().filter(|int: &i64| int.to_string() == *text).map(Self::Int),
        }
    }

    /// Returns a byte string that sorts in the same order as the id.
    pub fn key(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(32);
        match self {
            Self::Int(int) => key::push_number(&mut out, Number::Int(i128::from(*int))),
            Self::Str(text) => key::push_str(&mut out, text),
        }
        out
    }

    /// Decodes an id from its [`key`](Self::key).
    pub fn from_key(bytes: &[u8]) -> Option<Self> {
        let (&tag, body) = bytes.split_first()?;
        if tag == key::tag(Kind::String) {
            return std::str::from_utf8(body.strip_suffix(&[0])?).ok().map(Self::from);
        }
        let (bits, remainder) = body.split_first_chunk().filter(|_| tag == key::tag(Kind::Number))?;
        let bits = u64::from_be_bytes(*bits);
        let nearest = f64::from_bits(if bits >> 63 == 1 { bits ^ 1 << 63 } else { !bits });
        let remainder = (u16::from_be_bytes(remainder.try_into().ok()?) ^ 1 << 15).cast_signed();
        (nearest as i128)
            .checked_add(remainder.into())?
            .try_into()
            .ok()
            .map(Self::Int)
            .filter(|id| id.key() == bytes)
    }
}

/// Writes the id without quotes, as it appears in a URL.
impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(int) => int.fmt(f),
            Self::Str(text) => text.fmt(f),
        }
    }
}

macro_rules! id_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Id {
            fn from(id: $source) -> Self {
                Self::$variant(id.into())
            }
        }
    )*};
}

id_from!(i64 => Int, i32 => Int, u32 => Int, String => Str, &String => Str, &str => Str);

impl From<&Id> for Id {
    fn from(id: &Id) -> Self {
        id.clone()
    }
}

impl From<Id> for Value {
    fn from(id: Id) -> Self {
        match id {
            Id::Int(int) => int.into(),
            Id::Str(text) => text.into(),
        }
    }
}
