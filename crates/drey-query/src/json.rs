//! Reads compact JSON text in place. Damaged text leads to wrong results, but never to a panic.

use std::borrow::Cow;

use memchr::memmem::Finder;
use serde_json::{Map, Value};

use crate::budget;
use crate::error::Result;
use crate::number::Number;

/// A value inside compact JSON text. Its end is found only when needed.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a> {
    /// From the first byte of the value to the end of the whole text.
    rest: &'a [u8],
    /// The value is the whole text, so its end is known.
    is_whole: bool,
}

/// The type of a JSON value, in sort order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum Kind {
    Null,
    Number,
    String,
    Object,
    Array,
    Bool,
}

impl Kind {
    /// Returns the type of `value`.
    pub fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Number(_) => Self::Number,
            Value::String(_) => Self::String,
            Value::Object(_) => Self::Object,
            Value::Array(_) => Self::Array,
            Value::Bool(_) => Self::Bool,
        }
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Null => "null",
            Self::Number => "a number",
            Self::String => "a string",
            Self::Object => "an object",
            Self::Array => "an array",
            Self::Bool => "a boolean",
        })
    }
}

impl<'a> Json<'a> {
    /// Wraps `text`, which must be a single value without whitespace, escaped the way `serde_json` escapes.
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text, is_whole: true }
    }

    fn at_start_of(rest: &'a [u8]) -> Self {
        Self { rest, is_whole: false }
    }

    /// Returns the type of the value.
    #[inline]
    pub fn kind(self) -> Kind {
        match self.rest.first() {
            Some(b'"') => Kind::String,
            Some(b'{') => Kind::Object,
            Some(b'[') => Kind::Array,
            Some(b't' | b'f') => Kind::Bool,
            Some(b'-' | b'0'..=b'9') => Kind::Number,
            _ => Kind::Null,
        }
    }

    /// Returns the JSON text of the value.
    pub fn bytes(self) -> &'a [u8] {
        &self.rest[..value_end(self.rest, 0)]
    }

    /// Returns the offset of the value in `outer`, which must contain it.
    pub(crate) fn offset_in(self, outer: Self) -> usize {
        outer.rest.len() - self.rest.len()
    }

    /// Returns an upper bound for the bytes that a scan of the value reads.
    #[inline]
    pub fn scan_cost(self) -> usize {
        self.rest.len()
    }

    /// Returns whether the value is `true`.
    pub fn is_true(self) -> bool {
        self.rest.first() == Some(&b't')
    }

    /// Returns the number, if the value is one.
    pub fn as_number(self) -> Option<Number> {
        (self.kind() == Kind::Number).then(|| Number::parse(self.rest)).flatten()
    }

    /// Returns the string, if the value is one.
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        self.as_utf8().map(|bytes| match bytes {
            Cow::Borrowed(bytes) => {
                std::str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
            }
            Cow::Owned(bytes) => Cow::Owned(String::from_utf8_lossy(&bytes).into_owned()),
        })
    }

    /// Returns the bytes of the string, if the value is one.
    pub(crate) fn as_utf8(self) -> Option<Cow<'a, [u8]>> {
        if self.kind() != Kind::String {
            return None;
        }
        let stop = quote_or_backslash(self.rest, 1);
        Some(if self.rest.get(stop) == Some(&b'\\') {
            Cow::Owned(serde_json::from_slice::<String>(self.bytes()).unwrap_or_default().into_bytes())
        } else {
            Cow::Borrowed(&self.rest[1..stop])
        })
    }

    /// Parses the value into a tree.
    pub fn to_value(self) -> Value {
        match self.kind() {
            Kind::Number => self.as_number().and_then(Number::to_value).unwrap_or_default(),
            Kind::String => self.as_str().map(Value::from).unwrap_or_default(),
            _ => serde_json::from_slice(self.bytes()).unwrap_or_default(),
        }
    }

    /// Like [`to_value`](Self::to_value), but fails if the tree exceeds the budget.
    pub fn try_to_value(self) -> Result<Value> {
        if matches!(self.kind(), Kind::String | Kind::Object | Kind::Array) && budget::is_metered() {
            budget::allocate_tree(self.bytes(), 1)?;
        }
        Ok(self.to_value())
    }

    /// Returns whether this text would parse to `value`.
    pub fn equals_value(self, value: &Value) -> bool {
        match value {
            _ if self.kind() != Kind::of(value) => false,
            Value::String(text) => self.as_utf8().is_some_and(|stored| *stored == *text.as_bytes()),
            Value::Array(elements) => {
                let mut stored = self.elements();
                elements
                    .iter()
                    .all(|element| stored.next().is_some_and(|stored| stored.equals_value(element)))
                    && stored.next().is_none()
            }
            Value::Object(fields) => Self::fields_equal(self.fields(), fields),
            scalar => serde_json::from_slice::<Value>(self.bytes()).is_ok_and(|stored| stored == *scalar),
        }
    }

    /// Returns whether `stored` are exactly `fields`, in any order.
    pub fn fields_equal(
        mut stored: impl Iterator<Item = (Name<'a>, Self)>,
        fields: &Map<String, Value>,
    ) -> bool {
        let agreeing = stored.try_fold(0, |count, (name, json)| {
            fields.get(&*name.text()).is_some_and(|value| json.equals_value(value)).then_some(count + 1)
        });
        agreeing == Some(fields.len())
    }

    /// Iterates over the elements of an array. Any other value has none.
    pub fn elements(self) -> Elements<'a> {
        Elements { text: if self.kind() == Kind::Array { self.rest } else { &[] }, at: 0 }
    }

    /// Iterates over the fields of an object. Any other value has none.
    pub fn fields(self) -> Fields<'a> {
        Fields { text: if self.kind() == Kind::Object { self.rest } else { &[] }, at: 0 }
    }

    /// Returns the field whose quoted and escaped name is `quoted_name`.
    #[inline]
    pub fn field(self, quoted_name: &[u8]) -> Option<Self> {
        self.fields().find(|(name, _)| name.0 == quoted_name).map(|(_, value)| value)
    }

    /// Like [`field`](Self::field). Searching for bytes is many times faster than stepping over values.
    #[inline]
    pub(crate) fn search_field(self, quoted_name: &Finder<'_>) -> Option<Self> {
        const MIN_SEARCH_BYTES: usize = 256;
        if self.is_whole && self.kind() == Kind::Object && self.rest.len() >= MIN_SEARCH_BYTES {
            let first = quoted_name.find(self.rest)?;
            if let Some(value) = self.outer_field(first, quoted_name.needle().len()) {
                return Some(value);
            }
        }
        self.field(quoted_name.needle())
    }

    /// Returns the value after the text at `at`, if that text is a field name in the outermost object.
    fn outer_field(self, at: usize, name_length: usize) -> Option<Self> {
        let (before, from_name) = self.rest.split_at(at);
        let value = from_name[name_length..].strip_prefix(b":")?;
        let (shorter, balance) = if at < from_name.len() { (before, 1) } else { (from_name, -1) };
        let is_outer = matches!(before.last(), Some(b',' | b'{')) && brace_balance(shorter) == Some(balance);
        is_outer.then(|| Self::at_start_of(value))
    }
}

/// Counts opening minus closing braces outside strings. Returns `None` if `text` ends inside a string.
fn brace_balance(mut text: &[u8]) -> Option<isize> {
    let has_odd_quotes = |text| memchr::memchr_iter(b'"', text).count() % 2 == 1;
    let mut balance = 0;
    let mut in_string = false;
    while let Some(at) = memchr::memchr3(b'{', b'}', b'\\', text) {
        in_string ^= has_odd_quotes(&text[..at]);
        match text[at] {
            b'{' if !in_string => balance += 1,
            b'}' if !in_string => balance -= 1,
            _ => {}
        }
        text = text.get(at + if text[at] == b'\\' { 2 } else { 1 }..)?;
    }
    (in_string == has_odd_quotes(text)).then_some(balance)
}

/// The name of a field, as it is written in the JSON text.
#[derive(Clone, Copy, Debug)]
pub struct Name<'a>(&'a [u8]);

impl<'a> Name<'a> {
    /// Returns the name with its quotes and escapes.
    pub fn quoted(self) -> &'a [u8] {
        self.0
    }

    /// Returns the unescaped name.
    pub fn text(self) -> Cow<'a, str> {
        Json::new(self.0).as_str().unwrap_or_default()
    }
}

/// The elements of an array.
#[derive(Clone, Debug)]
pub struct Elements<'a> {
    text: &'a [u8],
    /// The start of the last element returned, or 0 before the first.
    at: usize,
}

impl<'a> Iterator for Elements<'a> {
    type Item = Json<'a>;

    #[inline]
    fn next(&mut self) -> Option<Json<'a>> {
        let separator = if self.at == 0 { 0 } else { value_end(self.text, self.at) };
        if !matches!(self.text.get(separator..separator + 2), Some([b'[' | b',', next]) if *next != b']') {
            *self = Self { text: &[], at: 0 };
            return None;
        }
        self.at = separator + 1;
        Some(Json::at_start_of(&self.text[self.at..]))
    }
}

/// The fields of an object.
#[derive(Clone, Debug)]
pub struct Fields<'a> {
    text: &'a [u8],
    /// The start of the last value returned, or 0 before the first.
    at: usize,
}

impl<'a> Iterator for Fields<'a> {
    type Item = (Name<'a>, Json<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let separator = if self.at == 0 { 0 } else { value_end(self.text, self.at) };
        if matches!(self.text.get(separator..separator + 2), Some([b'{' | b',', b'"'])) {
            let colon = string_end(self.text, separator + 1);
            if let Some(value) = self.text.get(colon + 1..) {
                self.at = colon + 1;
                return Some((Name(&self.text[separator + 1..colon]), Json::at_start_of(value)));
            }
        }
        *self = Self { text: &[], at: 0 };
        None
    }
}

/// Returns the position after the value that starts at `at`.
#[inline]
fn value_end(text: &[u8], mut at: usize) -> usize {
    match text.get(at) {
        Some(b'"') => string_end(text, at),
        Some(b'{' | b'[') => container_end(text, at),
        _ => {
            while !matches!(text.get(at), None | Some(b',' | b'}' | b']')) {
                at += 1;
            }
            at.min(text.len())
        }
    }
}

/// Returns the maximum nesting depth of objects and arrays in `text`.
pub(crate) fn depth(text: &[u8]) -> usize {
    let mut at = 0;
    let mut open = 0usize;
    let mut deepest = 0;
    while let Some(&byte) = text.get(at) {
        at = if byte == b'"' { string_end(text, at) } else { at + 1 };
        match byte {
            b'{' | b'[' => open += 1,
            b'}' | b']' => open = open.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(open);
    }
    deepest
}

fn container_end(text: &[u8], mut at: usize) -> usize {
    let mut depth = 0usize;
    while let Some(&byte) = text.get(at) {
        if byte == b'"' {
            at = string_end(text, at);
            continue;
        }
        at += 1;
        // Setting this bit folds square brackets into curly ones.
        match byte | 0x20 {
            b'{' => depth += 1,
            b'}' if depth <= 1 => break,
            b'}' => depth -= 1,
            _ => {}
        }
    }
    at
}

/// Returns the position after the string whose opening quote is at `at`.
#[inline]
pub(crate) fn string_end(text: &[u8], at: usize) -> usize {
    let mut at = at + 1;
    loop {
        at = quote_or_backslash(text, at);
        match text.get(at) {
            Some(b'\\') => at += 2,
            Some(_) => return at + 1,
            None => return text.len(),
        }
    }
}

/// Most strings are short, so testing eight bytes at a time finds their end sooner than a call to `memchr` would.
#[inline]
fn quote_or_backslash(text: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let zero_bytes = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7);
    for _ in 0..3 {
        let Some(chunk) = text.get(at..).and_then(<[u8]>::first_chunk) else { break };
        let word = u64::from_le_bytes(*chunk);
        let hits = zero_bytes(word ^ (ONES * u64::from(b'"'))) | zero_bytes(word ^ (ONES * u64::from(b'\\')));
        if hits != 0 {
            return at + hits.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    text.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)).map_or(text.len(), |found| at + found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_spells_just_what_it_parses_to() {
        let texts = r#"null true false 1 1.0 -1 18446744073709551615 1e300 "1" "" "a\"b" "\u00e4" "ä" [] [1] [1,2] [2,1]
            [[1]] {} {"a":1} {"a":null} {"a":1,"b":[{}]} {"b":[{}],"a":1} {"a":1,"b":[{"c":1}]} {"a\n":1}"#;
        let parsed = |text| serde_json::from_str::<Value>(text).unwrap();
        for one in texts.split_whitespace() {
            for other in texts.split_whitespace() {
                let equals_value = Json::new(one.as_bytes()).equals_value(&parsed(other));
                assert_eq!(equals_value, parsed(one) == parsed(other), "{one} and {other}");
            }
        }
    }
}
