//! The database folder: its locks, and the commit that changes its files atomically.
//!
//! A layer is a folder that mirrors the database's. In it, an empty file stands for a file that is absent.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind as Io};
use std::path::{Path, PathBuf};

use super::names::{FORMAT, INTERNAL_FOLDER};
use crate::catalog::format::Format;
use crate::{Error, ErrorKind, Result};

/// The transaction that writes holds this lock exclusively.
pub(super) const WRITER: &str = "writer.lock";
/// All open readers share this lock, so that a commit knows whether anyone needs what it replaces.
pub(super) const READERS: &str = "readers.lock";
/// This lock is shared during each read, and exclusive while a commit moves files.
const FILES: &str = "files.lock";
/// The layer of a transaction that is committed, but whose files have not all moved.
const JOURNAL: &str = "journal";
/// Numbered layers with what each commit replaced.
const REPLACED: &str = "replaced";

const IGNORED: &str = "# Only the format and the definitions of collections belong under version control.\n\
                       /*\n!/.gitignore\n!/format\n!/collections/\n/collections/_*\n";

pub(super) struct Folder {
    pub root: PathBuf,
    syncs: bool,
}

/// Adds the path to an I/O error.
pub(super) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T>;

    /// Like `at`, but returns `None` for a missing file.
    fn found_at(self, path: &Path) -> Result<Option<T>>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::from(error).context(path.display()))
    }

    fn found_at(self, path: &Path) -> Result<Option<T>> {
        match self {
            Err(error) if matches!(error.kind(), Io::NotFound | Io::NotADirectory) => Ok(None),
            other => other.at(path).map(Some),
        }
    }
}

/// Calls `visit` with each entry of a folder, which may be missing.
pub(super) fn list(folder: &Path, mut visit: impl FnMut(&str, &fs::DirEntry) -> Result<()>) -> Result<()> {
    for entry in fs::read_dir(folder).found_at(folder)?.into_iter().flatten() {
        let entry = entry.at(folder)?;
        visit(&entry.file_name().to_string_lossy(), &entry)?;
    }
    Ok(())
}

/// Runs `create`, and again after making the folders above `path` if they were missing.
pub(super) fn with_parent_folders(path: &Path, create: impl Fn() -> io::Result<()>) -> Result<()> {
    match (create(), path.parent()) {
        (Err(error), Some(parent)) if error.kind() == Io::NotFound => {
            fs::create_dir_all(parent).and_then(|()| create())
        }
        (other, _) => other,
    }
    .at(path)
}

/// Calls `visit` with the relative path of each file of a layer, and `leave` with that of each folder after its files.
pub(super) fn walk(
    layer: &Path,
    inside: &Path,
    visit: &mut dyn FnMut(&Path) -> Result<()>,
    leave: &mut dyn FnMut(&Path) -> Result<()>,
) -> Result<()> {
    list(&layer.join(inside), |name, entry| {
        if entry.file_type().at(layer)?.is_dir() {
            walk(layer, &inside.join(name), visit, leave)
        } else {
            visit(&inside.join(name))
        }
    })?;
    leave(inside)
}

pub(super) fn clear(folder: &Path) -> Result<()> {
    fs::remove_dir_all(folder).found_at(folder).map(drop)
}

impl Folder {
    pub fn open(root: PathBuf, syncs: bool, create: bool) -> Result<Self> {
        match fs::metadata(&root).found_at(&root)? {
            Some(found) if !found.is_dir() => {
                return Err(Error::new(ErrorKind::NotADatabase, "it is not a folder"));
            }
            None if !create => return Err(Error::new(ErrorKind::NotFound, "there is no such folder")),
            _ => {}
        }
        let folder = Self { root, syncs };
        let format = folder.internal_path(FORMAT);
        if !format.exists() {
            fs::create_dir_all(folder.internal_path("")).at(&folder.root)?;
            let lock = folder.lock_file(FILES)?;
            lock.lock().at(&folder.root)?;
            let ignore = folder.internal_path(".gitignore");
            let draft = folder.internal_path("format.new");
            if !format.exists() {
                fs::write(&ignore, IGNORED)
                    .and_then(|()| fs::write(&draft, format!("{}\n", Format::One)))
                    .at(&draft)?;
                folder.sync(&draft)?;
                fs::rename(&draft, &format).at(&format)?;
                format.ancestors().skip(1).take(3).try_for_each(|above| folder.sync(above))?;
            }
        }
        Format::of(String::from_utf8_lossy(&fs::read(&format).at(&format)?).trim().parse().ok())?;
        Ok(folder)
    }

    pub fn internal_path(&self, name: &str) -> PathBuf {
        self.root.join(INTERNAL_FOLDER).join(name)
    }

    pub fn lock_file(&self, name: &str) -> Result<File> {
        let path = self.internal_path(name);
        File::open(&path).or_else(|_| File::options().append(true).create(true).open(&path)).at(&path)
    }

    /// Takes a lock exclusively, or returns `None` if someone else has it.
    pub fn try_lock_exclusive(&self, name: &str) -> Result<Option<File>> {
        let file = self.lock_file(name)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).at(&self.internal_path(name)),
        }
    }

    /// Keeps commits from moving files, after finishing one that a crash cut short.
    pub fn lock_for_reading(&self) -> Result<File> {
        loop {
            let lock = self.lock_file(FILES)?;
            lock.lock_shared().at(&self.root)?;
            if !self.internal_path(JOURNAL).exists() {
                return Ok(lock);
            }
            lock.unlock().and_then(|()| lock.lock()).at(&self.root)?;
            self.apply_journal()?;
        }
    }

    pub fn replaced(&self, number: u64) -> PathBuf {
        self.internal_path(REPLACED).join(number.to_string())
    }

    /// Returns the number that the next commit gives to its layer of replaced files.
    pub fn next_replaced(&self) -> Result<u64> {
        let mut next = 0;
        list(&self.internal_path(REPLACED), |name, _| {
            next = next.max(name.parse().map_or(0, |number: u64| number + 1));
            Ok(())
        })?;
        Ok(next)
    }

    /// Commits a layer. The commit takes effect when the layer is renamed.
    pub fn commit(&self, layer: &Path) -> Result<()> {
        let sync = |inside: &Path| self.sync(&layer.join(inside));
        walk(layer, Path::new(""), &mut &sync, &mut &sync)?;
        let lock = self.lock_file(FILES)?;
        lock.lock().at(&self.root)?;
        fs::rename(layer, self.internal_path(JOURNAL)).at(layer)?;
        self.sync(&self.internal_path(""))?;
        self.apply_journal().map_err(|error| {
            error.context("the transaction is committed, and its files will be moved once this is fixed")
        })
    }

    /// Moves the journal's files into place. This can be repeated after a crash at any point.
    fn apply_journal(&self) -> Result<()> {
        let journal = self.internal_path(JOURNAL);
        let replaced = match self.try_lock_exclusive(READERS)? {
            Some(_no_readers) => clear(&self.internal_path(REPLACED)).map(|()| None)?,
            None => Some(self.replaced(self.next_replaced()?)),
        };
        let mut apply = |inside: &Path| {
            let new = journal.join(inside);
            let live = self.root.join(inside);
            if let Some(old) = replaced.as_ref().map(|layer| layer.join(inside)) {
                // Some file systems have no hard links.
                let keep = || fs::hard_link(&live, &old).or_else(|_| fs::copy(&live, &old).map(drop));
                with_parent_folders(&old, || if live.exists() { keep() } else { fs::write(&old, "") })?;
            }
            if fs::metadata(&new).at(&new)?.len() == 0 {
                return fs::remove_file(&live).found_at(&live).map(drop);
            }
            with_parent_folders(&live, || fs::rename(&new, &live))
        };
        let mut finish_folder = |inside: &Path| {
            let live = self.root.join(inside);
            // The folder of a collection is removed with its last file.
            if live.exists() && (inside == Path::new("") || fs::remove_dir(&live).is_err()) {
                self.sync(&live)
            } else {
                Ok(())
            }
        };
        walk(&journal, Path::new(""), &mut apply, &mut finish_folder)?;
        clear(&journal)
    }

    fn sync(&self, path: &Path) -> Result<()> {
        // Windows cannot open a folder, and flushes a file only through a handle that may write.
        if !self.syncs || (cfg!(windows) && path.is_dir()) {
            return Ok(());
        }
        File::options().read(true).write(cfg!(windows)).open(path).and_then(|file| file.sync_all()).at(path)
    }
}
