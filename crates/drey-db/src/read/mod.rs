//! Runs queries, searches, pipelines and live queries in a context.

pub(crate) mod aggregate;
pub(crate) mod cursor;
pub(crate) mod documents;
pub(crate) mod expiry;
mod find;
pub(crate) mod search;
mod short_cursor;
pub(crate) mod spec;
pub(crate) mod watch;
