//! The real binary, run as a user runs it, and its server on loopback.

mod access;
mod backups;
mod batches;
mod commands;
mod copies;
mod encryption;
mod exports;
mod files;
mod imports;
mod jobs;
mod lifecycle;
mod lists;
mod over_time;
#[cfg(unix)]
mod project_build;
mod projects;
mod routes;
mod schemas;
mod server;
// The store's tests use the rest of it.
#[allow(dead_code)]
#[path = "../../../../tests/servers/postgres.rs"]
mod servers;
mod settings;
mod shell;
mod tables;
mod terminal;
mod types;
mod users;
mod workdir;
