//! Folders of files that are embedded in the program or read from the disk.

use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use axum::body::Bytes;
use walkdir::{DirEntry, WalkDir};

/// Embeds a [`Folder`], whose path is relative to the crate's `Cargo.toml`.
///
/// In development and in debug builds the files are read from the disk, as long as the folder exists. Cargo notices a
/// changed file but not a new one; for that, print `cargo::rerun-if-changed=FOLDER` in `build.rs`.
#[macro_export]
macro_rules! folder {
    ($path:literal) => {
        $crate::Folder::__embedded($crate::__embed_folder!($path))
    };
}

type Embedded = &'static [(&'static str, &'static [u8])];

/// Templates, translations or static files. [`folder!`](crate::folder) embeds one in the program. Files and folders
/// whose names start with a dot are left out.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Folder;
///
/// fn setup(app: &mut Setup) {
///     // Serves the file `htmx.min.js` of this folder at /static/htmx/htmx.min.js.
///     app.static_files(Folder::on_disk("node_modules/htmx.org/dist").under("htmx"));
/// }
/// ```
#[derive(Clone)]
pub struct Folder {
    origin: Origin,
    /// This is empty, or ends with a slash.
    prefix: String,
}

#[derive(Clone)]
enum Origin {
    Embedded(&'static str, Embedded),
    Disk(PathBuf),
    /// One file, with the label that error messages use for it.
    Single {
        name: String,
        label: String,
        bytes: Bytes,
    },
}

#[derive(Clone)]
pub(super) enum Content {
    Memory(Bytes),
    Disk(PathBuf),
}

pub(super) struct File {
    pub name: String,
    /// The name that error messages use for the file.
    pub label: String,
    pub content: Content,
}

impl Folder {
    #[doc(hidden)]
    pub fn __embedded((path, files): (&'static str, Embedded)) -> Self {
        Self { origin: Origin::Embedded(path, files), prefix: String::new() }
    }

    /// Refers to a folder on the disk, which must exist when the program runs.
    pub fn on_disk(path: impl Into<PathBuf>) -> Self {
        Self { origin: Origin::Disk(path.into()), prefix: String::new() }
    }

    /// Puts `prefix` and a slash before the name of each file.
    pub fn under(self, prefix: &str) -> Self {
        let parts = prefix.split('/').filter(|part| !part.is_empty());
        Self { prefix: parts.flat_map(|part| [part, "/"]).chain([&*self.prefix]).collect(), ..self }
    }

    pub(super) fn single(app: &str, name: &str, bytes: Bytes) -> Self {
        let label = format!("`{name}` of the app `{app}`");
        let name = name.to_owned();
        Self { origin: Origin::Single { name, label, bytes }, prefix: String::new() }
    }

    fn path(&self) -> Option<&Path> {
        match &self.origin {
            Origin::Embedded(path, _) => Some(Path::new(path)).filter(|path| path.is_dir()),
            Origin::Disk(path) => Some(path),
            Origin::Single { .. } => None,
        }
    }

    pub(super) fn files(&self, is_development: bool, faults: &mut Vec<String>) -> Vec<File> {
        let file =
            |name: &str, label, content| File { name: format!("{}{name}", self.prefix), label, content };
        let prefers_disk = is_development || cfg!(debug_assertions);
        let root = match &self.origin {
            Origin::Single { name, label, bytes } => {
                return vec![file(name, label.clone(), Content::Memory(bytes.clone()))];
            }
            Origin::Embedded(path, _) if prefers_disk && self.path().is_some() => Path::new(path),
            Origin::Embedded(path, files) => {
                let embedded = |&(name, bytes): &(&str, &'static [u8])| {
                    file(name, format!("{path}/{name}"), Content::Memory(Bytes::from_static(bytes)))
                };
                return files.iter().map(embedded).collect();
            }
            Origin::Disk(path) if path.is_dir() => path,
            Origin::Disk(path) => {
                faults.push(format!("there is no folder {}", path.display()));
                return Vec::new();
            }
        };
        let on_disk = |entry: DirEntry| {
            let name = entry.path().strip_prefix(root).unwrap_or(entry.path()).to_string_lossy();
            let name = name.replace(std::path::MAIN_SEPARATOR, "/");
            file(&name, entry.path().display().to_string(), Content::Disk(entry.into_path()))
        };
        walk(root)
            .filter_map(|entry| entry.map_err(|error| faults.push(error.to_string())).ok())
            .map(on_disk)
            .collect()
    }

    /// Hashes the path, size and modification time of each file.
    pub(super) fn fingerprint(&self, hasher: &mut impl Hasher) {
        for entry in self.path().into_iter().flat_map(walk).flatten() {
            (entry.path(), entry.metadata().ok().map(|metadata| (metadata.len(), metadata.modified().ok())))
                .hash(hasher);
        }
    }
}

fn walk(root: &Path) -> impl Iterator<Item = walkdir::Result<DirEntry>> {
    let entries = WalkDir::new(root).min_depth(1).follow_links(true).sort_by_file_name().into_iter();
    entries
        .filter_entry(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .filter(|entry| entry.as_ref().map_or(true, |entry| entry.file_type().is_file()))
}

impl Content {
    pub fn read(&self) -> io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.clone()),
            Self::Disk(path) => std::fs::read(path).map(Bytes::from),
        }
    }
}

impl File {
    /// Whether this is a backup or metadata file that an editor or a file manager left behind.
    pub fn is_junk(&self) -> bool {
        ["~", "#", ".bak", ".orig", "Thumbs.db", "desktop.ini"].iter().any(|end| self.name.ends_with(end))
    }

    /// Returns the text without a byte-order mark, and with Unix line endings.
    pub fn text(&self) -> Result<String, String> {
        let bytes = self.content.read().map_err(|error| format!("cannot read {}: {error}", self.label))?;
        let bytes = from_utf16(&bytes).map_or(bytes, Bytes::from);
        let refuse = |at: usize| {
            let line = bytes[..at].iter().filter(|byte| **byte == b'\n').count() + 1;
            format!("{}, line {line}: this is not UTF-8; save the file in that encoding", self.label)
        };
        // UTF-16 without a byte-order mark would parse as UTF-8 with a zero after each letter.
        let text = match std::str::from_utf8(&bytes) {
            Ok(text) => text.find('\0').map_or(Ok(text), |at| Err(refuse(at)))?,
            Err(error) => return Err(refuse(error.valid_up_to())),
        };
        Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
    }
}

/// Decodes the bytes if a byte-order mark says that they are UTF-16.
fn from_utf16(bytes: &[u8]) -> Option<String> {
    let (unit, pairs): (fn([u8; 2]) -> u16, _) = match bytes.as_chunks() {
        ([[0xff, 0xfe], pairs @ ..], []) => (u16::from_le_bytes, pairs),
        ([[0xfe, 0xff], pairs @ ..], []) => (u16::from_be_bytes, pairs),
        _ => return None,
    };
    char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect()
}

impl fmt::Display for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.origin {
            Origin::Embedded(path, _) => f.write_str(path),
            Origin::Disk(path) => write!(f, "{}", path.display()),
            Origin::Single { label, .. } => f.write_str(label),
        }
    }
}

impl fmt::Debug for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Folder({self})")
    }
}
