//! What is stored about a collection: its definition, its indexes and its schema.

pub(crate) mod index;
pub(crate) mod schema;
