//! Work on a whole database: opening, backups, copies, checks, migrations and sweeps.

mod backup;
pub(crate) mod check;
pub(crate) mod copy;
pub(crate) mod migrations;
mod open;
mod restore;
mod storage;
pub(crate) mod sweep;

pub use backup::Backup;
pub use restore::Restored;
