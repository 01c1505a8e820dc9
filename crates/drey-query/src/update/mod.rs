mod apply;
mod parse;
pub(crate) mod slot;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

pub use apply::CompiledUpdate;

use crate::budget::{self, Purpose};
use crate::document::Document;
use crate::error::{Error, Result};
use crate::query_text;
use crate::value::to_value;

/// A change to a document: operators, a merge patch or a closure. Errors are reported when it is used.
///
/// ```
/// use drey::prelude::*;
///
/// let mut book = Document::from_value(json!({"stock": 3}))?;
/// Update::new().inc("stock", -1).push("tags", "sold").apply(&mut book)?;
/// Update::from(json!({"$set": {"price.eur": 12}})).apply(&mut book)?;
/// assert_eq!(book.to_string(), r#"{"stock":2,"tags":["sold"],"price":{"eur":12}}"#);
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Update {
    /// Runs before the operators.
    document_change: Option<DocumentChange>,
    operators: Vec<Value>,
    invalid: Option<Error>,
}

/// A change that is not tied to single paths.
#[derive(Clone)]
enum DocumentChange {
    Merge(Value),
    Replace(Value),
    Custom(Arc<dyn Fn(&mut Document) + Send + Sync>),
}

impl fmt::Debug for DocumentChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Merge(patch) => write!(f, "Merge({patch})"),
            Self::Replace(document) => write!(f, "Replace({document})"),
            Self::Custom(_) => f.write_str("<closure>"),
        }
    }
}

macro_rules! operators {
    ($($(#[$doc:meta])* $method:ident => $name:literal $(in $wrapper:literal)?;)*) => {$(
        $(#[$doc])*
        pub fn $method(self, path: &str, value: impl Serialize) -> Self {
            self.with($name, path, to_value(&value)$(.map(|value| json!({$wrapper: [value]})))?)
        }
    )*};
}

impl Update {
    /// Creates an update with no operators.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a JSON merge patch (RFC 7396): objects are merged, null removes a field, and anything else replaces it.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// let mut book = Document::from_value(json!({"price": {"eur": 12}, "draft": true}))?;
    /// Update::merge(json!({"price": {"usd": 14}, "draft": null})).apply(&mut book)?;
    /// assert_eq!(book.to_string(), r#"{"price":{"eur":12,"usd":14}}"#);
    /// # Ok::<(), drey::Error>(())
    /// ```
    pub fn merge(patch: impl Serialize) -> Self {
        Self::from_document_change(to_value(&patch).map(DocumentChange::Merge))
    }

    /// Replaces every field except `_id` and the system fields.
    pub fn replace(document: impl Serialize) -> Self {
        Self::from_document_change(to_value(&document).map(DocumentChange::Replace))
    }

    /// Lets `change` edit each document. It may run again if its transaction is retried.
    pub fn custom(change: impl Fn(&mut Document) + Send + Sync + 'static) -> Self {
        Self::from_document_change(Ok(DocumentChange::Custom(Arc::new(change))))
    }

    operators! {
        /// Sets a field.
        set => "$set";
        /// Sets a field only when an upsert inserts.
        set_on_insert => "$setOnInsert";
        /// Adds to a number. A missing field counts as zero.
        inc => "$inc";
        /// Multiplies a number. A missing field counts as zero.
        mul => "$mul";
        /// Sets a field to `value` if that is less than its current value, or if the field is missing.
        min => "$min";
        /// Sets a field to `value` if that is greater than its current value, or if the field is missing.
        max => "$max";
        /// Appends to an array.
        push => "$push" in "$each";
        /// Appends to an array unless it already contains the value.
        add_to_set => "$addToSet" in "$each";
    }

    /// Removes the elements that equal `value` from an array.
    pub fn pull(self, path: &str, value: impl Serialize) -> Self {
        self.pull_all(path, [value])
    }

    /// Removes the elements that equal one of `values` from an array.
    pub fn pull_all(self, path: &str, values: impl IntoIterator<Item = impl Serialize>) -> Self {
        self.with("$pullAll", path, values.into_iter().map(|value| to_value(&value)).collect())
    }

    /// Removes the elements that meet a JSON condition, such as `{"$lt": 5}`, from an array.
    pub fn pull_matching(self, path: &str, condition: Value) -> Self {
        self.with("$pull", path, Ok(condition))
    }

    /// Removes the first element of an array.
    pub fn pop_first(self, path: &str) -> Self {
        self.with("$pop", path, Ok(json!(-1)))
    }

    /// Removes the last element of an array.
    pub fn pop_last(self, path: &str) -> Self {
        self.with("$pop", path, Ok(json!(1)))
    }

    /// Removes a field.
    pub fn unset(self, path: &str) -> Self {
        self.with("$unset", path, Ok(json!(true)))
    }

    /// Moves a field.
    pub fn rename(self, from: &str, to: &str) -> Self {
        self.with("$rename", from, Ok(to.into()))
    }

    /// Adds the changes of `other`. Only one of the two can be a merge patch, a replacement or a closure.
    pub fn and(mut self, other: impl Into<Update>) -> Self {
        let other = other.into();
        let clash = (self.document_change.is_some() && other.document_change.is_some())
            .then(|| Error::query("an update takes one merge patch, replacement or closure"));
        self.operators.extend(other.operators);
        Self {
            document_change: self.document_change.or(other.document_change),
            invalid: self.invalid.or(other.invalid).or(clash),
            ..self
        }
    }

    /// Checks the update and prepares it for use on many documents.
    #[doc(hidden)]
    pub fn compile(&self) -> Result<CompiledUpdate> {
        budget::as_one(Purpose::Query, || parse::edit(self)).map_err(|error| error.in_query().of("update"))
    }

    /// Applies the update to one document. After an error, the document is unchanged.
    pub fn apply(&self, document: &mut Document) -> Result<()> {
        *document = self.compile()?.apply(document.clone())?;
        Ok(())
    }

    fn from_document_change(document_change: Result<DocumentChange>) -> Self {
        Self {
            invalid: document_change.as_ref().err().cloned(),
            document_change: document_change.ok(),
            operators: Vec::new(),
        }
    }

    fn with(mut self, operator: &str, path: &str, operand: Result<Value>) -> Self {
        match operand {
            Ok(operand) => {
                self.operators.push(Value::from_iter([(operator, Value::from_iter([(path, operand)]))]))
            }
            Err(error) => self.invalid = self.invalid.or(Some(error.within(path))),
        }
        self
    }
}

/// Creates an update from a JSON object of update operators.
impl From<Value> for Update {
    fn from(operators: Value) -> Self {
        Self { operators: vec![operators], ..Self::default() }
    }
}

impl From<&Value> for Update {
    fn from(operators: &Value) -> Self {
        operators.clone().into()
    }
}

impl From<&Update> for Update {
    fn from(update: &Update) -> Self {
        update.clone()
    }
}

/// Parses an update from the JSON text of its operators.
impl FromStr for Update {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        query_text::parse(text, "update").map(Self::from)
    }
}
