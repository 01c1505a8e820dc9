//! Runs queries, searches, pipelines and live queries in a context.

pub(crate) mod cursor;
pub(crate) mod documents;
pub(crate) mod short_cursor;
pub(crate) mod stages;
