//! The bundled services. `cargo test -p drey --test services ::memory::` picks one engine.

#[macro_use]
#[allow(dead_code, reason = "the store's tests use the rest")]
#[path = "../../../../tests/sites.rs"]
mod sites;

mod jobs;
mod mail;
#[cfg(feature = "postgres")]
#[allow(dead_code, reason = "the store's tests use the rest")]
#[path = "../../../../tests/servers/postgres.rs"]
mod servers;
#[path = "../../../../tests/servers/smtp.rs"]
mod smtp;
mod support;
mod webhooks;
