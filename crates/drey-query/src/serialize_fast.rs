//! Serializes a value straight to its stored text, which is several times faster than building a tree first.

use std::io;

use serde::Serialize;
use serde_json::ser::{CharEscape, CompactFormatter, Formatter, Serializer};

use crate::{finite, limits};

/// With more keys in one object, the search for a duplicate would be slow.
const MAX_KEYS: usize = 64;
const NO_KEY: u64 = 0;

/// Returns the text that `value` would be stored as. Returns `None` if it needs the slow path: for a key that starts
/// with `$` or is repeated, or a value that would be rejected or normalized.
pub fn serialize_fast<T: Serialize + ?Sized>(value: &T) -> Option<String> {
    finite::check(value).ok()?;
    let formatter =
        CheckingFormatter { keys: Vec::with_capacity(32), open: Vec::with_capacity(8), key: None };
    let mut out = Serializer::with_formatter(Vec::with_capacity(512), formatter);
    value.serialize(&mut out).ok()?;
    String::from_utf8(out.into_inner()).ok()
}

struct CheckingFormatter {
    /// The hashes of the keys of the open objects. A collision only means falling back to the slow path.
    keys: Vec<u64>,
    /// For each open object or array, where its keys start.
    open: Vec<usize>,
    /// The hash of the key that is being written.
    key: Option<u64>,
}

fn require(condition: bool) -> io::Result<()> {
    if condition { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
}

impl CheckingFormatter {
    fn enter(&mut self) -> io::Result<()> {
        self.open.push(self.keys.len());
        require(self.open.len() < limits::DEPTH)
    }

    fn leave(&mut self) {
        self.keys.truncate(self.open.pop().unwrap_or_default());
    }
}

macro_rules! reject {
    ($($method:ident($kind:ty)),*) => {$(
        fn $method<W: ?Sized + io::Write>(&mut self, _: &mut W, _: $kind) -> io::Result<()> {
            require(false)
        }
    )*};
}

impl Formatter for CheckingFormatter {
    reject!(
        write_f32(f32),
        write_i128(i128),
        write_u128(u128),
        write_number_str(&str),
        write_raw_fragment(&str)
    );

    fn write_f64<W: ?Sized + io::Write>(&mut self, out: &mut W, float: f64) -> io::Result<()> {
        require(float != 0.0 || float.is_sign_positive())?;
        CompactFormatter.write_f64(out, float)
    }

    #[inline]
    fn write_string_fragment<W: ?Sized + io::Write>(&mut self, out: &mut W, text: &str) -> io::Result<()> {
        if let Some(hash) = &mut self.key {
            require(!text.starts_with('$'))?;
            *hash = text.bytes().fold(*hash, |hash, byte| hash.rotate_left(7) ^ u64::from(byte));
        }
        out.write_all(text.as_bytes())
    }

    fn write_char_escape<W: ?Sized + io::Write>(
        &mut self,
        out: &mut W,
        escape: CharEscape,
    ) -> io::Result<()> {
        require(!matches!(escape, CharEscape::AsciiControl(0)))?;
        CompactFormatter.write_char_escape(out, escape)
    }

    fn begin_array<W: ?Sized + io::Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.enter().and_then(|()| out.write_all(b"["))
    }

    fn end_array<W: ?Sized + io::Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.leave();
        out.write_all(b"]")
    }

    fn begin_object<W: ?Sized + io::Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.enter().and_then(|()| out.write_all(b"{"))
    }

    fn end_object<W: ?Sized + io::Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.leave();
        out.write_all(b"}")
    }

    #[inline]
    fn begin_object_key<W: ?Sized + io::Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.key = Some(NO_KEY);
        CompactFormatter.begin_object_key(out, first)
    }

    #[inline]
    fn end_object_key<W: ?Sized + io::Write>(&mut self, _: &mut W) -> io::Result<()> {
        // A numeric key is not written as text, and so has no hash.
        let key = self.key.take().unwrap_or(NO_KEY);
        let earlier = &self.keys[self.open.last().copied().unwrap_or_default()..];
        require(key != NO_KEY && earlier.len() < MAX_KEYS && !earlier.contains(&key))?;
        self.keys.push(key);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::json;
    use serde_json::value::RawValue;

    use super::*;
    use crate::Document;

    /// Returns whether the fast path was taken.
    fn agrees(value: impl Serialize) -> bool {
        let value = BTreeMap::from([("a", value)]);
        let by_tree = Document::encode(&value)
            .and_then(|mut document| document.normalize().map(|()| document.to_string()));
        serialize_fast(&value).inspect(|text| assert_eq!(Some(text), by_tree.as_ref().ok())).is_some()
    }

    #[test]
    fn it_gives_what_a_tree_would_or_nothing() {
        #[derive(Serialize)]
        struct Twice {
            b: u8,
            #[serde(flatten)]
            rest: BTreeMap<&'static str, u8>,
        }

        assert!(agrees(
            json!({"a": [1, -2, 0.0, 1.5, 1e300, u64::MAX, null, {"a": {}}], "b\n": "\"\u{1}ä$"})
        ));
        assert!(agrees(Twice { b: 1, rest: [("c", 2)].into() }) && agrees(('c', (), Ok::<_, ()>([1u8]))));
        let nested = |depth| (0..depth).fold(json!(1), |inner, _| json!([inner]));
        assert!(agrees(nested(limits::DEPTH - 2)));
        for is_fast in [
            agrees(Twice { b: 1, rest: [("b", 2)].into() }),
            agrees(nested(limits::DEPTH)),
            agrees(json!({"$date": 0})),
            agrees(json!({"\0": 1})),
            agrees("\0"),
            agrees(-0.0),
            agrees(0.1f32),
            agrees(f64::NAN),
            agrees(u128::MAX),
            agrees(BTreeMap::from([(1, 2)])),
            agrees(RawValue::from_string("[1, 2]".into()).unwrap()),
        ] {
            assert!(!is_fast);
        }
    }
}
