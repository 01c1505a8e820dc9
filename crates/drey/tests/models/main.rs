//! The behaviour of typed models, on every engine.

// The store's tests use the rest of the shared modules.
#[macro_use]
#[allow(dead_code)]
#[path = "../../../../tests/sites.rs"]
mod sites;

mod api;
mod attachments;
mod blog;
mod compile_errors;
mod description;
mod helpers;
mod hooks;
mod links;
mod migrations;
mod operations;
mod over_time;
mod queries;
mod saving;
mod schemas;
#[cfg(feature = "postgres")]
#[allow(dead_code)]
#[path = "../../../../tests/servers/postgres.rs"]
mod servers;
mod soft_delete;
mod totals;
mod validation;
