use std::cmp::Ordering;

use serde_json::Value;

/// A JSON number: an exact integer in the range of `i64` or `u64`, or a finite float.
#[derive(Clone, Copy, Debug)]
pub enum Number {
    /// Written without a fraction or an exponent.
    Int(i128),
    /// Any other number.
    Float(f64),
}

const INTEGERS: std::ops::RangeInclusive<i128> = i64::MIN as i128..=u64::MAX as i128;

/// Not inlined, because converting 128 bits calls into the runtime, and the compiler would hoist that into hot paths.
#[inline(never)]
fn nearest_float(int: i128) -> f64 {
    int as f64
}

impl Number {
    /// Returns the number in `value`, if it is one.
    pub fn of(value: &Value) -> Option<Self> {
        let number = value.as_number()?;
        number.as_i128().map(Self::Int).or_else(|| number.as_f64().map(Self::Float))
    }

    /// Reads the number at the start of `text`.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let start = usize::from(text.first() == Some(&b'-'));
        let mut end = start;
        let mut magnitude = 0u64;
        while let Some(digit @ b'0'..=b'9') = text.get(end) {
            magnitude = magnitude.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
            end += 1;
        }
        let whole = !matches!(text.get(end), Some(b'.' | b'e' | b'E'));
        if whole && (1..=19).contains(&(end - start)) {
            let int = if start == 1 { -i128::from(magnitude) } else { i128::from(magnitude) };
            return Some(Self::widen(int));
        }
        while matches!(text.get(end), Some(b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-')) {
            end += 1;
        }
        let text = std::str::from_utf8(&text[..end]).ok()?;
        match text.parse() {
            Ok(int) if whole => Some(Self::widen(int)),
            _ => text.parse().ok().filter(|float: &f64| float.is_finite()).map(Self::Float),
        }
    }

    /// Returns `int` itself if it can be stored, and the nearest float otherwise.
    pub fn widen(int: i128) -> Self {
        if INTEGERS.contains(&int) { Self::Int(int) } else { Self::Float(nearest_float(int)) }
    }

    /// Returns the nearest float.
    pub fn as_f64(self) -> f64 {
        match self {
            Self::Int(int) => nearest_float(int),
            Self::Float(float) => float,
        }
    }

    /// Returns the integer part, if it fits an `i64` or a `u64`.
    pub fn truncated(self) -> Option<i128> {
        let int = match self {
            Self::Int(int) => int,
            Self::Float(float) => float as i128,
        };
        INTEGERS.contains(&int).then_some(int)
    }

    /// Returns the value as an integer if it has no fraction: `2` and `2.0`, but not `2.5`.
    pub(crate) fn whole(self) -> Option<i128> {
        self.truncated().filter(|int| Self::Int(*int) == self)
    }

    /// Returns the JSON value, unless the number is out of range.
    pub fn to_value(self) -> Option<Value> {
        match self {
            Self::Int(int) => serde_json::Number::from_i128(int),
            // Adding zero turns -0.0, which not every engine keeps, into 0.0.
            Self::Float(float) => serde_json::Number::from_f64(float + 0.0),
        }
        .map(Value::Number)
    }

    /// Applies an arithmetic operation, which is exact for two integers. Returns `None` if the result cannot be stored.
    pub(crate) fn combine(
        self,
        other: Self,
        ints: fn(i128, i128) -> Option<i128>,
        floats: fn(f64, f64) -> f64,
    ) -> Option<Value> {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => Self::Int(ints(a, b)?),
            _ => Self::Float(floats(self.as_f64(), other.as_f64())),
        }
        .to_value()
    }
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        let floats = |a: f64, b: f64| a.partial_cmp(&b).unwrap_or(Ordering::Equal);
        match (*self, *other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(&b),
            (Self::Float(a), Self::Float(b)) => floats(a, b),
            // Rounding keeps order, so only a tie needs the exact comparison.
            (Self::Int(a), Self::Float(b)) => floats(nearest_float(a), b).then_with(|| a.cmp(&(b as i128))),
            (Self::Float(_), Self::Int(_)) => other.cmp(self).reverse(),
        }
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Number {}
