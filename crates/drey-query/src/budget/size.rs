//! Estimates the memory of parsed JSON, which can be over a hundred times the size of its text.

use serde_json::Value;

use crate::json::string_end;

const ELEMENT_BYTES: usize = size_of::<Value>();
/// A field is a hash, a name and a value, and has a slot in the hash table.
const FIELD_BYTES: usize = size_of::<(u64, String, Value)>() + 16;
/// The allocator's overhead for a small block.
const BLOCK_OVERHEAD: usize = 16;
/// The JSON parser fails before this depth.
const MAX_DEPTH: usize = 130;

/// A list doubles as it grows. The unused end of a long list is never touched, but growing it needs a copy.
fn list_bytes(length: usize, item: usize) -> usize {
    match length {
        0 => 0,
        1..=1024 => BLOCK_OVERHEAD + length.next_power_of_two().max(4) * item,
        _ => length.saturating_mul(item + item / 2),
    }
}

/// Estimates the memory of the tree that `text` parses to. The text may be malformed.
pub fn tree_bytes(text: &[u8]) -> usize {
    // The commas so far in each open container.
    let mut commas = [0usize; MAX_DEPTH];
    let mut depth = 0;
    let mut bytes = ELEMENT_BYTES;
    let mut at = 0;
    while let Some(&byte) = text.get(at) {
        at += 1;
        match byte {
            b'"' => {
                let end = string_end(text, at - 1);
                bytes += end - at + BLOCK_OVERHEAD;
                at = end;
            }
            b',' => commas[depth] += 1,
            b'[' | b'{' if matches!(text.get(at), Some(b']' | b'}')) => at += 1,
            b'[' | b'{' if depth + 1 == MAX_DEPTH => break,
            b'[' | b'{' => {
                depth += 1;
                commas[depth] = 0;
            }
            b']' | b'}' if depth > 0 => {
                bytes +=
                    list_bytes(commas[depth] + 1, if byte == b']' { ELEMENT_BYTES } else { FIELD_BYTES });
                depth -= 1;
            }
            _ => {}
        }
    }
    // The parser builds most of a container before it finds that its end is missing.
    bytes + commas[1..=depth].iter().map(|commas| list_bytes(commas + 1, FIELD_BYTES)).sum::<usize>()
}

/// Estimates the memory that `value` uses.
pub fn value_bytes(value: &Value) -> usize {
    ELEMENT_BYTES + heap_bytes(value)
}

fn heap_bytes(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len() + BLOCK_OVERHEAD,
        Value::Array(elements) => {
            list_bytes(elements.len(), ELEMENT_BYTES) + elements.iter().map(heap_bytes).sum::<usize>()
        }
        Value::Object(fields) => {
            let inside = fields.iter().map(|(name, value)| name.len() + BLOCK_OVERHEAD + heap_bytes(value));
            list_bytes(fields.len(), FIELD_BYTES) + inside.sum::<usize>()
        }
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_tree_give_about_the_same_size() {
        for item in ["0", "[0]", "{}", r#"{"":0}"#, r#""a,[{b""#, r#"{"a":[1,{"b":"c"}],"d":null}"#] {
            let text = format!("[{}]", vec![item; 5000].join(","));
            let by_text = tree_bytes(text.as_bytes());
            let by_tree = value_bytes(&text.parse().unwrap());
            assert!(by_text >= by_tree && by_text < by_tree + by_tree / 20, "{item}: {by_text}, {by_tree}");
        }
    }

    #[test]
    fn text_that_is_cut_off_counts_too() {
        let text = format!("[[{}", "0,".repeat(5000));
        assert!(tree_bytes(text.as_bytes()) > 5000 * ELEMENT_BYTES);
    }
}
