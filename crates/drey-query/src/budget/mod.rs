//! Counts time and memory against a budget.
//!
//! A [`Meter`] is a thread's current meter for as long as that thread works for it. Code at any depth then charges it
//! through the functions of this module, so it need not be passed as an argument. Without a current meter, these
//! functions do nothing.
//!
//! | the code | calls |
//! | --- | --- |
//! | runs a loop | [`work`] in each round |
//! | builds a value that is soon dropped | [`allocate`] before it |
//! | holds memory for a while | [`Reservation::grow`] |
//! | parses input that lives as long as the request | [`keep`] |
//!
//! A meter that has failed once stays failed. So a function that cannot return an error may stop early with a
//! meaningless result: the next check fails, and so does every commit.

mod current;
mod meter;
mod reservation;
mod size;

pub(crate) use current::fail_current;
pub use current::{
    Purpose, allocate, allocate_tree, allocate_value, announce_blocking, as_one, carry, check, current,
    failure, hold, is_metered, keep, keep_tree, measure, unmetered, work,
};
pub use meter::{CommitGuard, Meter, Supervisor, WriteTimer};
pub use reservation::Reservation;
pub use size::{tree_bytes, value_bytes};
