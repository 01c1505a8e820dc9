//! The behaviour of the store. A test is written once, and `on_every_engine!` runs it on each engine, so
//! `cargo test -p drey-db ::memory::` picks one.

#[macro_use]
mod support;

mod collections;
mod conformance;
mod differential;
mod documents;
mod indexes;
mod interruptions;
mod modifying;
mod pages;
mod planner;
mod reading;
#[path = "../../../../tests/reference/mod.rs"]
mod reference;
mod sqlite;
mod transactions;
