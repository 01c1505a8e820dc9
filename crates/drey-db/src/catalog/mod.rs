//! What is stored about a collection: its definition, its indexes and its schema.

mod definition;
pub(crate) mod format;
pub(crate) mod index;
pub(crate) mod schema;

pub use definition::Definition;
