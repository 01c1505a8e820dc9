//! What a storage engine provides. Only someone who writes an engine needs this module.
//!
//! An engine implements [`Engine`] and [`Transaction`]: a catalog, documents by id, an ordered scan, and commit and
//! rollback. Drey builds queries, unique indexes and the change log on those.

mod adapter;
mod backend;
pub(crate) mod batch;
pub(crate) mod bounds;
pub(crate) mod collector;
mod contract;
mod default_log;
pub(crate) mod defaults;
pub(crate) mod faults;
pub(crate) mod log;
pub(crate) mod query;
pub(crate) mod range;
pub(crate) mod ranked;
mod step_limit;

pub(crate) use adapter::Adapter;
pub use async_trait::async_trait;
pub(crate) use backend::{Backend, BackendTransaction};
pub(crate) use batch::{Batch, Change, Origin};
pub(crate) use collector::drain;
pub use contract::{Engine, Mode, Transaction};
pub(crate) use default_log::LOG;
#[doc(hidden)]
pub use drey_query::compiled;
pub(crate) use log::{LogPage, LoggedChange};
pub(crate) use query::{Batches, Hint, Query};
pub use range::KeyRange;
pub(crate) use ranked::Ranked;
pub(crate) use step_limit::StepLimit;

pub use crate::catalog::Definition;
