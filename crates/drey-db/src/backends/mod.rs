//! The engines that come with Drey.

pub(crate) mod dir;
mod keyed;
pub(crate) mod memory;
mod offloaded;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
pub(crate) mod sqlite;
