//! What every other layer uses: errors, options, URLs, names, the clock, the thread pool and the sorter.

pub(crate) mod attachment;
pub(crate) mod budget;
pub(crate) mod clock;
pub(crate) mod disk;
pub(crate) mod document;
pub(crate) mod enclosing;
pub(crate) mod error;
pub(crate) mod names;
pub(crate) mod options;
pub(crate) mod pool;
pub(crate) mod sorter;
pub(crate) mod url;
pub(crate) mod violation;
pub(crate) mod wait;
