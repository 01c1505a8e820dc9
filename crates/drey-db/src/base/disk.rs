use std::path::Path;

use crate::Result;

/// Makes the name of a file that was just renamed survive a power cut.
pub(crate) fn sync_folder_of(file: &Path) -> Result<()> {
    // Elsewhere a folder cannot be opened.
    if let Some(folder) = file.parent().filter(|_| cfg!(unix)) {
        std::fs::File::open(folder)?.sync_all()?;
    }
    Ok(())
}
