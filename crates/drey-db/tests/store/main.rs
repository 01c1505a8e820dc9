//! The behaviour of the store. A test is written once, and `on_every_engine!` runs it on each engine, so
//! `cargo test -p drey-db ::memory::` picks one.

#[macro_use]
#[path = "../../../../tests/sites.rs"]
mod sites;

mod backups;
mod budgets;
mod checking;
mod collections;
mod concurrency;
mod conformance;
mod copying;
mod differential;
mod dir;
mod documents;
mod encryption;
mod expiry;
mod files;
mod formats;
mod history;
mod index_builds;
mod indexes;
mod interruptions;
mod log_size;
mod modifying;
mod pages;
mod planner;
#[cfg(feature = "postgres")]
mod postgres;
mod prepared_inserts;
mod processes;
mod reading;
#[path = "../../../../tests/reference/mod.rs"]
mod reference;
mod search;
#[cfg(feature = "postgres")]
#[allow(dead_code, reason = "the fault tests use the rest")]
#[path = "../../../../tests/servers/postgres.rs"]
mod servers;
mod sqlite;
mod support;
mod transactions;
mod watching;
