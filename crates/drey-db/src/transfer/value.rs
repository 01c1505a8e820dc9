use std::io::Read;

use drey_query::budget;
use serde_json::Value;

use super::encoding;
use super::text::{Fault, Text, unreadable};
use super::tree::Tree;
use crate::{Error, Result};

/// Reads exactly one JSON value of any type, from UTF-8, UTF-16 or UTF-32. A repeated key is rejected, because in a
/// query it would drop a condition. Error messages refer to the input as `name`. The value counts against the current
/// [`Budget`](crate::Budget) until that ends.
///
/// ```
/// let error = drey::transfer::read_json("the filter", "{pages: 1}".as_bytes()).unwrap_err();
/// assert_eq!(error.to_string(), "the filter, line 1, column 2: invalid JSON: key must be a string");
/// ```
pub fn read_json(name: &str, input: impl Read + Send) -> Result<Value> {
    let mut text = Text::of_utf8(encoding::to_utf8(input).map_err(|error| unreadable(name, &error))?);
    let failure = |Fault { kind, cause, place }| Error::new(kind, format!("{name}, {place}: {cause}"));
    if budget::is_metered() {
        budget::keep_tree(text.read_to_end().map_err(failure)?)?;
    }
    let mut read = || {
        text.peek()?;
        let (Tree::<true> { value, .. }, _) = text.value()?;
        text.peek()?.map_or(Ok(value), |_| Err(text.expected("nothing after the JSON value")))
    };
    read().map_err(failure)
}
