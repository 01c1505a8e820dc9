//! Converts between Drey's stored text and the text of `jsonb`.

use drey_query::RawDocument;
use drey_query::compiled::{Json, SYSTEM_FIELDS};

/// Appends `text` without its spaces, and lets `respell` write each float. `note_field` is told where in `out` each
/// field of an outermost object begins.
fn rewrite(
    text: &str,
    out: &mut String,
    mut respell: impl FnMut(f64) -> Option<String>,
    mut note_field: impl FnMut(usize),
) {
    let bytes = text.as_bytes();
    let mut at = 0;
    let mut copied = 0;
    let mut depth = 0;
    while let Some(&byte) = bytes.get(at) {
        let start = at;
        at += 1;
        match byte {
            b' ' => {
                out.push_str(&text[copied..start]);
                copied = at;
            }
            b'"' => {
                let before = bytes[..start].iter().rfind(|byte| **byte != b' ');
                if depth == 1 && before != Some(&b':') {
                    note_field(out.len() + start - copied);
                }
                at = start + Json::new(&bytes[start..]).bytes().len();
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            b'-' | b'0'..=b'9' => {
                let digits = |from: usize, also: &[u8]| {
                    from + bytes[from..]
                        .iter()
                        .take_while(|byte| byte.is_ascii_digit() || also.contains(byte))
                        .count()
                };
                at = digits(at, b"");
                if matches!(bytes.get(at), Some(b'.' | b'e')) {
                    at = digits(at, b".e+-");
                    if let Some(float) = text[start..at].parse().ok().and_then(&mut respell) {
                        out.extend([&text[copied..start], &float]);
                        copied = at;
                    }
                }
            }
            _ => {}
        }
    }
    out.push_str(&text[copied..]);
}

fn rewritten(text: &str, respell: impl FnMut(f64) -> Option<String>) -> String {
    let mut out = String::with_capacity(text.len());
    rewrite(text, &mut out, respell, |_| {});
    out
}

fn shortest(float: f64) -> Option<String> {
    serde_json::Number::from_f64(float).map(|number| number.to_string())
}

/// Converts stored text for the server. `jsonb` keeps numbers as decimals, so a large float is written out exactly,
/// with a point. It then compares correctly with large integers, and comes back as a float.
pub(super) fn to_server(text: &str) -> String {
    const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;
    rewritten(text, |float| (float.abs() >= EXACT_INTEGERS).then(|| format!("{float:.1}")))
}

pub(super) fn value_from_server(text: &str) -> String {
    rewritten(text, shortest)
}

/// Puts `_id` first and the store's fields last, as the other engines have them.
pub(super) fn document_from_server(text: &str) -> RawDocument {
    let mut compact = String::with_capacity(text.len());
    let mut starts = Vec::with_capacity(32);
    rewrite(text, &mut compact, shortest, |start| starts.push(start));
    let rank = |field: &&str| {
        let Some((name, _)) = field.strip_prefix("\"_").and_then(|rest| rest.split_once('"')) else {
            return 1;
        };
        let system = SYSTEM_FIELDS.iter().position(|field| field[1..] == *name);
        system.map_or(usize::from(name != "id"), |position| 2 + position)
    };
    // Each ends before a comma, or the closing brace.
    let ends = starts.iter().skip(1).copied().chain([compact.len()]);
    let mut fields: Vec<_> =
        starts.iter().zip(ends).filter_map(|(start, end)| compact.get(*start..end - 1)).collect();
    fields.sort_by_cached_key(rank);
    let mut out = String::with_capacity(compact.len());
    out.push('{');
    for (position, field) in fields.into_iter().enumerate() {
        out.extend([if position > 0 { "," } else { "" }, field]);
    }
    RawDocument::from_stored(out + "}")
}
