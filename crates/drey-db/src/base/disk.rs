use std::path::Path;

use crate::Result;

/// Syncs the folder that contains `file`, so that a rename of the file survives a power cut.
pub(crate) fn sync_folder_of(file: &Path) -> Result<()> {
    // Only Unix can open a folder.
    if let Some(folder) = file.parent().filter(|_| cfg!(unix)) {
        std::fs::File::open(folder)?.sync_all()?;
    }
    Ok(())
}
