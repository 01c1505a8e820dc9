//! Builds a [`Value`], and detects the repeated keys that its own parser drops silently.

use std::fmt;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::map::Entry;
use serde_json::{Map, Value};

use crate::base::error::abridged;

/// A repeated key is an error if `STRICT`. Otherwise its last value wins.
pub(super) struct Tree<const STRICT: bool> {
    pub value: Value,
    /// The warning about the first key that was repeated.
    #[cfg_attr(not(feature = "formats"), expect(dead_code, reason = "only an import warns"))]
    pub repetition: Option<String>,
}

impl<'de, const STRICT: bool> Deserialize<'de> for Tree<STRICT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut repetition = None;
        let value = Builder::<STRICT>(&mut repetition).deserialize(deserializer)?;
        Ok(Self { value, repetition })
    }
}

struct Builder<'a, const STRICT: bool>(&'a mut Option<String>);

impl<'de, const STRICT: bool> DeserializeSeed<'de> for Builder<'_, STRICT> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($method:ident($scalar:ty)),*) => {$(
        fn $method<E>(self, scalar: $scalar) -> Result<Value, E> {
            Ok(scalar.into())
        }
    )*};
}

impl<'de, const STRICT: bool> Visitor<'de> for Builder<'_, STRICT> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let mut elements = Vec::new();
        while let Some(element) = input.next_element_seed(Builder::<STRICT>(self.0))? {
            elements.push(element);
        }
        Ok(Value::Array(elements))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let mut fields = Map::new();
        while let Some(name) = input.next_key::<String>()? {
            let entry = fields.entry(name);
            if let Entry::Occupied(earlier) = &entry {
                let cause = || format!("the key {:?} is given twice", abridged(earlier.key()));
                if STRICT {
                    return Err(de::Error::custom(cause()));
                }
                self.0.get_or_insert_with(cause);
            }
            *entry.or_insert(Value::Null) = input.next_value_seed(Builder::<STRICT>(self.0))?;
        }
        Ok(Value::Object(fields))
    }
}
