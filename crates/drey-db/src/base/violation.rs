use std::fmt;

use serde::Serialize;

/// What is wrong with one field of a document.
///
/// ```
/// use drey::Schema;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.set_schema(&Schema::new(json!({"properties": {"pages": {"minimum": 1}}}))?).await?;
///
/// let error = books.insert(json!({"pages": 0})).await.unwrap_err();
/// let violation = &error.violations()[0];
/// assert_eq!((&*violation.field, &*violation.message), ("pages", "must be at least 1"));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// The dotted path of the field. It is empty for the document as a whole.
    pub field: String,
    /// What is wrong, worded to follow the field's name: `is required`.
    pub message: String,
    #[serde(skip)]
    rule: Option<(&'static str, String)>,
}

impl Violation {
    /// Creates a violation at the dotted path `field`.
    pub fn new(field: impl ToString, message: impl Into<String>) -> Self {
        Self { field: field.to_string(), message: message.into(), rule: None }
    }

    /// Names the rule that is broken, and its limit if it has one, so that the message can be translated.
    pub fn breaking(self, rule: &'static str, limit: impl ToString) -> Self {
        Self { rule: Some((rule, limit.to_string())), ..self }
    }

    /// Returns the name of the broken rule, such as `min-characters`, and its limit.
    pub fn rule(&self) -> Option<(&'static str, &str)> {
        self.rule.as_ref().map(|(rule, limit)| (*rule, &**limit))
    }
}

impl PartialEq for Violation {
    fn eq(&self, other: &Self) -> bool {
        (&self.field, &self.message) == (&other.field, &other.message)
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.field.as_str() {
            "" => write!(f, "the document {}", self.message),
            field => write!(f, "`{}` {}", crate::base::error::abridged(field).escape_debug(), self.message),
        }
    }
}
