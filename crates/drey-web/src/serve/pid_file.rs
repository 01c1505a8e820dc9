//! A file that holds the id of the serving process.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Setup, SetupError};

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    pid_file: Option<PathBuf>,
}

pub(super) struct PidFile {
    path: Option<PathBuf>,
    held: Arc<Mutex<Option<LockedFile>>>,
}

/// The lock is released when the process ends, so a file that a crash left behind does not block the next start.
struct LockedFile {
    path: PathBuf,
    _locked: File,
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

impl PidFile {
    pub fn new(setup: &mut Setup) -> Self {
        let path = setup.settings::<Settings>("server").pid_file.map(|path| setup.path(path));
        let held = Arc::<Mutex<Option<LockedFile>>>::default();
        let released = held.clone();
        setup.on_stop(move |_| {
            released.lock().take();
            async { Ok(()) }
        });
        // Stop hooks run in reverse order, so moving this one to the front makes it run last.
        setup.parts.stops.rotate_right(1);
        Self { path, held }
    }

    pub fn write(self) -> Result<(), SetupError> {
        let Some(path) = self.path else { return Ok(()) };
        let write = || {
            let mut file = File::options().read(true).append(true).create(true).open(&path)?;
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::other("a server that is running holds it"),
                TryLockError::Error(error) => error,
            })?;
            let before = io::read_to_string(io::Read::take(&file, 64))?;
            if !before.trim().bytes().all(|byte| byte.is_ascii_digit()) {
                return Err(io::Error::other("it holds something else; choose another `server.pid_file`"));
            }
            file.set_len(0)?;
            writeln!(file, "{}", std::process::id()).map(|()| file)
        };
        let failed =
            |error| SetupError::new(format!("cannot write the PID file {}: {error}", path.display()));
        *self.held.lock() = Some(LockedFile { _locked: write().map_err(failed)?, path });
        Ok(())
    }
}
