//! What is stored about a collection: its definition, its indexes and its schema.

mod definition;
pub(crate) mod format;
pub(crate) mod index;
mod layout;
pub(crate) mod schema;

pub use definition::Definition;
pub(crate) use layout::{Layout, PreparedKeys};
