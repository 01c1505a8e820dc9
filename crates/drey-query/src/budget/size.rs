//! The memory that JSON takes once it is parsed, which can be over a hundred times its text.

use serde_json::Value;

use crate::json::string_end;

const ELEMENT: usize = size_of::<Value>();
/// A field is a hash, a name and a value, and has a slot in the hash table.
const FIELD: usize = size_of::<(u64, String, Value)>() + 16;
/// What the allocator adds to a small block.
const BLOCK: usize = 16;
/// The parser gives up before this depth.
const DEEPEST: usize = 130;

/// A list doubles as it grows. The unused end of a long one is never touched, but it is copied as it grows.
fn list_bytes(length: usize, item: usize) -> usize {
    match length {
        0 => 0,
        1..=1024 => BLOCK + length.next_power_of_two().max(4) * item,
        _ => length.saturating_mul(item + item / 2),
    }
}

/// About the bytes that the tree of `text` takes. The text may be malformed.
pub fn tree_bytes(text: &[u8]) -> usize {
    // The commas so far in each open container.
    let (mut commas, mut depth, mut bytes, mut at) = ([0usize; DEEPEST], 0, ELEMENT, 0);
    while let Some(&byte) = text.get(at) {
        at += 1;
        match byte {
            b'"' => {
                let end = string_end(text, at - 1);
                bytes += end - at + BLOCK;
                at = end;
            }
            b',' => commas[depth] += 1,
            b'[' | b'{' if matches!(text.get(at), Some(b']' | b'}')) => at += 1,
            b'[' | b'{' if depth + 1 == DEEPEST => break,
            b'[' | b'{' => {
                depth += 1;
                commas[depth] = 0;
            }
            b']' | b'}' if depth > 0 => {
                bytes += list_bytes(commas[depth] + 1, if byte == b']' { ELEMENT } else { FIELD });
                depth -= 1;
            }
            _ => {}
        }
    }
    // The parser builds most of a container before it finds that its end is missing.
    bytes + commas[1..=depth].iter().map(|commas| list_bytes(commas + 1, FIELD)).sum::<usize>()
}

/// About the bytes that `value` takes.
pub fn value_bytes(value: &Value) -> usize {
    ELEMENT + heap_bytes(value)
}

fn heap_bytes(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len() + BLOCK,
        Value::Array(elements) => {
            list_bytes(elements.len(), ELEMENT) + elements.iter().map(heap_bytes).sum::<usize>()
        }
        Value::Object(fields) => {
            let inside = fields.iter().map(|(name, value)| name.len() + BLOCK + heap_bytes(value));
            list_bytes(fields.len(), FIELD) + inside.sum::<usize>()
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
            let (by_text, by_tree) = (tree_bytes(text.as_bytes()), value_bytes(&text.parse().unwrap()));
            assert!(by_text >= by_tree && by_text < by_tree + by_tree / 20, "{item}: {by_text}, {by_tree}");
        }
    }

    #[test]
    fn text_that_is_cut_off_counts_too() {
        let text = format!("[[{}", "0,".repeat(5000));
        assert!(tree_bytes(text.as_bytes()) > 5000 * ELEMENT);
    }
}
