//! Typed models: a struct is a collection. The `drey` crate has the derive macros, and its manual the guide.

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

/// A struct whose values are the documents of a collection. Derive it: the hidden items may change.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a model",
    note = "add `#[derive(Model)]` to `{Self}`"
)]
pub trait Model: Describe + Hooks + Serialize + DeserializeOwned {
    /// The name of the collection.
    const COLLECTION: &'static str;

    /// Whether the struct has hooks of its own, without which writes can go in batches.
    #[doc(hidden)]
    const HAS_HOOKS: bool;

    /// Adds what concerns the collection as a whole to the description of the struct.
    #[doc(hidden)]
    fn describe_collection(schema: &mut serde_json::Value);

    /// The paths of the fields, for filters, sorts and updates.
    fn fields() -> Self::Fields<Self> {
        Self::fields_at("")
    }

    /// The description of the collection.
    fn schema() -> Result<Schema> {
        let mut schema = Self::describe(&mut support::Describing::default());
        Self::describe_collection(&mut schema);
        Schema::new(schema).map_err(|error| error.context(std::any::type_name::<Self>()))
    }
}
