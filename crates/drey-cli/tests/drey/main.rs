//! The real binary, run as a user runs it, and its server on loopback.

mod access;
mod batches;
mod commands;
mod exports;
mod imports;
mod lifecycle;
mod lists;
mod routes;
mod server;
mod settings;
mod terminal;
mod workdir;
