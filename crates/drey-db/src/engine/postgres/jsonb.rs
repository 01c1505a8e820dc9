//! Converts between Drey's stored text and the text of `jsonb`.

use std::borrow::Cow;

use drey_query::RawDocument;
use drey_query::compiled::{Json, SYSTEM_FIELDS};

use crate::Result;

/// Copies `text` without its spaces, and lets `respell` write each float.
fn rewrite(text: &str, mut respell: impl FnMut(f64) -> Option<String>) -> String {
    let (bytes, mut out) = (text.as_bytes(), String::with_capacity(text.len()));
    let (mut at, mut copied) = (0, 0);
    while let Some(&byte) = bytes.get(at) {
        let start = at;
        at += 1;
        let replacement = match byte {
            b' ' => Some(Cow::Borrowed("")),
            b'"' => {
                at = start + Json::new(&bytes[start..]).bytes().len();
                None
            }
            b'-' | b'0'..=b'9' => {
                at += bytes[at..]
                    .iter()
                    .take_while(|it| matches!(it, b'0'..=b'9' | b'.' | b'e' | b'+' | b'-'))
                    .count();
                let float = Some(&text[start..at]).filter(|number| number.contains(['.', 'e']));
                float.and_then(|number| respell(number.parse().ok()?)).map(Cow::Owned)
            }
            _ => None,
        };
        if let Some(replacement) = replacement {
            out.extend([&text[copied..start], &replacement]);
            copied = at;
        }
    }
    out + &text[copied..]
}

/// `jsonb` keeps numbers as decimals. A large float is written out exactly, with a point, so that it
/// compares rightly with large integers and comes back as a float.
pub(super) fn to_server(text: &str) -> String {
    const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;
    rewrite(text, |float| (float.abs() >= EXACT_INTEGERS).then(|| format!("{float:.1}")))
}

pub(super) fn value_from_server(text: &str) -> String {
    rewrite(text, |float| serde_json::Number::from_f64(float).map(|number| number.to_string()))
}

/// Puts `_id` first and the store's fields last, as the other engines have them.
pub(super) fn document_from_server(text: &str) -> Result<RawDocument> {
    let compact = value_from_server(text);
    let rank = |quoted: &[u8]| {
        let name = quoted.get(1..quoted.len() - 1).unwrap_or_default();
        let system = SYSTEM_FIELDS.iter().position(|field| field.as_bytes() == name);
        system.map_or(usize::from(name != b"_id"), |position| 2 + position)
    };
    let mut fields: Vec<_> =
        Json::new(compact.as_bytes()).fields().map(|(name, value)| (name.quoted(), value)).collect();
    fields.sort_by_key(|(name, _)| rank(name));
    let mut out = Vec::with_capacity(compact.len());
    out.push(b'{');
    for (name, value) in fields {
        for part in [if out.len() > 1 { &b","[..] } else { b"" }, name, b":", value.bytes()] {
            out.extend_from_slice(part);
        }
    }
    out.push(b'}');
    Ok(RawDocument::from_stored_bytes(out)?)
}
