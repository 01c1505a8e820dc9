//! Typed models, where a struct describes a collection. The `drey` crate has the derive macros, and its manual has a
//! guide.

mod changes;
mod clauses;
mod describe;
mod doc;
mod hooks;
mod link;
mod linking;
mod operations;
mod path;
mod query;
#[doc(hidden)]
pub mod support;
mod totals;

pub use clauses::{Assign, OrderBy, Where};
pub use describe::{Describe, List, Numeric, Operand, Text};
pub use doc::{Deletion, Doc};
pub use hooks::Hooks;
pub use link::Link;
pub use path::Path;
pub use query::{Paged, Query};
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use totals::{Columns, Groups, Total, count};

use crate::{Result, Schema};

/// A struct whose values are the documents of a collection. Always derive it, because its hidden items may change.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     #[drey(unique)]
///     title: String,
///     #[drey(min = 1)]
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// assert_eq!(Book::COLLECTION, "books");
/// assert!(db.query().filter(Book::fields().pages().gt(400)).exists().await?);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a model",
    note = "add `#[derive(Model)]` to `{Self}`"
)]
pub trait Model: Describe + Hooks + Serialize + DeserializeOwned {
    /// The name of the collection.
    const COLLECTION: &'static str;

    /// Whether the struct defines hooks. Without hooks, writes can be batched.
    #[doc(hidden)]
    const HAS_HOOKS: bool;

    /// Adds the settings for the whole collection to the schema of the struct.
    #[doc(hidden)]
    fn describe_collection(schema: &mut serde_json::Value);

    /// Returns the paths of the fields, for filters, sorts and updates.
    fn fields() -> Self::Fields<Self> {
        Self::fields_at("")
    }

    /// Returns the schema of the collection.
    fn schema() -> Result<Schema> {
        let mut schema = Self::describe(&mut support::Describing::default());
        Self::describe_collection(&mut schema);
        Schema::new(schema).map_err(|error| error.context(std::any::type_name::<Self>()))
    }
}
