//! Reads the JSON text of a query.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::error::{Error, Result, quoted};

pub(crate) fn parse(text: &str, subject: &'static str) -> Result<Value> {
    parse_distinct(text).map_err(|error| Error::query(format!("invalid JSON: {error}")).of(subject))
}

/// Parses JSON, and rejects an object that has the same key twice.
pub fn parse_distinct(text: &str) -> serde_json::Result<Value> {
    serde_json::from_str(text).and_then(|DistinctKeys| serde_json::from_str(text))
}

/// A [`Value`] keeps only the last of two equal keys, which would silently drop a condition.
struct DistinctKeys;

impl<'de> Deserialize<'de> for DistinctKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($scalar:ty)?)),*) => {$(
        fn $method<E>(self $(, _: $scalar)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for DistinctKeys {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Self, A::Error> {
        while let Some(Self) = elements.next_element()? {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut names = HashSet::new();
        while let Some(name) = entries.next_key::<String>()? {
            if let Some(name) = names.replace(name) {
                return Err(de::Error::custom(format!("duplicate key: {} is given twice", quoted(&name))));
            }
            entries.next_value::<Self>()?;
        }
        Ok(self)
    }
}
