//! Work on a whole database: opening, backups, copies, checks, migrations and sweeps.

mod backup;
pub(crate) mod check;
pub(crate) mod copy;
pub(crate) mod migrations;
mod restore;
pub(crate) mod sweep;
mod upkeep;

use std::path::Path;

pub use backup::Backup;
pub use restore::Restored;

use crate::Result;

/// Makes the name of a file that was just renamed survive a power cut.
pub(crate) fn sync_folder_of(file: &Path) -> Result<()> {
    // Elsewhere a folder cannot be opened.
    if let Some(folder) = file.parent().filter(|_| cfg!(unix)) {
        std::fs::File::open(folder)?.sync_all()?;
    }
    Ok(())
}
