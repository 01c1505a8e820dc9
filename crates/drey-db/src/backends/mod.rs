//! The engines that come with Drey.

mod dir;
mod keyed;
mod memory;
mod offloaded;
mod open;
#[cfg(feature = "postgres")]
mod postgres;
pub(crate) mod sqlite;

pub(crate) use open::open;
