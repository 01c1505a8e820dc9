//! Transactions and their scopes, and the [`Context`] that reads and writes run in.

mod begin;
mod collection;
mod context;
pub(crate) mod file_references;
mod guard;
pub(crate) mod log_size;
mod models;
mod reaper;
mod scope;

pub(crate) use collection::CollectionRef;
pub(crate) use context::{Context, Shared};
pub(crate) use guard::{Guard, OpenTransaction};
pub(crate) use models::{ModelCallbacks, RegisteredModel, Schemas, WriteEvent};
use reaper::Reaper;
pub(crate) use scope::{Reader, Scope, check_not_enclosed};
