//! The public handles: `Db`, `Tx`, `Collection`, and the queries that a collection starts.

pub(crate) mod aggregate;
pub(crate) mod by_id;
pub(crate) mod collection;
pub(crate) mod db;
pub(crate) mod document_write;
pub(crate) mod expiry;
pub(crate) mod find;
pub(crate) mod history;
pub(crate) mod import;
pub(crate) mod schema;
pub(crate) mod transaction;
pub(crate) mod watch;
