use std::fmt;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

/// Text that neither `Debug` nor the `config` command shows.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::settings::Secret;
///
/// let key: Secret = drey::serde_json::from_value(json!("open sesame")).unwrap();
/// assert_eq!(key.expose(), "open sesame");
/// assert!(!format!("{key:?}").contains("sesame"));
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(String);

pub(super) const HIDDEN: &str = "********";

impl Secret {
    /// Returns the secret text.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(if self.0.is_empty() { "" } else { HIDDEN })
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own message would repeat the value.
        match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Self(text)),
            _ => Err(D::Error::custom("expected a string in quotes")),
        }
    }
}

/// A length of time, written like `"90s"`, `"15m"`, `"12h"` or `"30d"`.
///
/// ```
/// use std::time::Duration;
///
/// use drey::web::settings::Span;
///
/// assert_eq!("15m".parse::<Span>().unwrap().0, Duration::from_secs(900));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    /// Creates a span of this many seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

/// Formats `amount` in the largest of `units` that divides it.
fn in_units(amount: u128, units: &[(&str, u128)]) -> String {
    let (name, size) = units
        .iter()
        .find(|(_, size)| amount > 0 && amount.is_multiple_of(*size))
        .unwrap_or(&units[units.len() - 1]);
    format!("{}{name}", amount / size)
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&in_units(
            self.0.as_millis(),
            &[("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)],
        ))
    }
}

impl std::str::FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        drey_db::engine::compiled::parse_duration(text).map(Self).map_err(|error| error.to_string())
    }
}

/// A number of bytes, written like `"512kB"`, `"10MB"` or `"17MiB"`.
///
/// ```
/// use drey::web::settings::Size;
///
/// assert_eq!("10MB".parse::<Size>().unwrap().0, 10_000_000);
/// assert_eq!("1KiB".parse::<Size>().unwrap().0, 1024);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

const BYTES: [(&str, u128); 7] = [
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("kB", 1000),
    ("B", 1),
];

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&in_units(self.0.into(), &BYTES))
    }
}

impl std::str::FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit = BYTES
            .iter()
            .find(|(name, size)| name.eq_ignore_ascii_case(unit.trim()) || (unit.is_empty() && *size == 1));
        let bytes = digits
            .parse::<u64>()
            .ok()
            .zip(unit)
            .and_then(|(count, (_, size))| count.checked_mul(*size as u64));
        bytes.map(Self).ok_or_else(|| format!("{text:?} is not a size; write it like 512kB or 10MB"))
    }
}

macro_rules! as_text {
    ($($name:ty),*) => {$(
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let given = Value::deserialize(deserializer)?;
                given.as_str().map_or_else(|| given.to_string(), str::to_owned).parse().map_err(D::Error::custom)
            }
        }
    )*};
}

as_text!(Span, Size);
