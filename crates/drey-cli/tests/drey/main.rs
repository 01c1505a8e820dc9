//! The real binary, run as a user runs it, and its server on loopback.

mod access;
mod backups;
mod batches;
#[allow(dead_code)]
#[path = "../../../drey/tests/web/browser.rs"]
mod browser;
mod chromium;
mod commands;
mod copies;
mod encryption;
mod exports;
mod files;
mod first_release;
mod imports;
mod jobs;
mod lifecycle;
mod lists;
mod over_time;
#[cfg(unix)]
mod project_build;
mod projects;
#[path = "../../../drey/tests/web/review.rs"]
mod review;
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
#[cfg(target_os = "linux")]
mod tutorials;
mod types;
mod users;
mod workdir;
