use std::fmt;

use serde::Serialize;

/// What is wrong with one field of a document.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// The dotted path of the field. It is empty for the document as a whole.
    pub field: String,
    /// What is wrong, worded to follow the field's name: `is required`.
    pub message: String,
}

impl Violation {
    /// A violation at the dotted path `field`.
    pub fn new(field: impl ToString, message: impl Into<String>) -> Self {
        Self { field: field.to_string(), message: message.into() }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.field.as_str() {
            "" => write!(f, "the document {}", self.message),
            field => write!(f, "`{}` {}", crate::error::abridged(field).escape_debug(), self.message),
        }
    }
}
