//! The files as one transaction sees them: through its layers, then the live ones.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use drey_query::compiled::{Kind, key};
use drey_query::{Direction, Id, RawDocument};
use tokio::sync::OwnedMutexGuard;

use super::folder::{self, AtPath, Folder, READERS, WRITER};
use super::{file, names};
use crate::base::names::digest;
use crate::base::wait;
use crate::catalog::Definition;
use crate::catalog::format::{Format, with_collection_name};
use crate::catalog::index::CompiledIndex;
use crate::engine::{KeyRange, LOG, StepLimit};
use crate::{Error, ErrorKind, Index, Result};

/// A folder has no order, so a scan lists it again after this many ids.
const LISTED_AT_ONCE: usize = 100_000;
/// Indentation can make a file much larger than its document.
const FILE_BYTES: u64 = 2 << 30;
const STAGED: &str = "staged";

pub(super) struct View {
    folder: Arc<Folder>,
    /// The first layer that has a file decides.
    layers: Vec<PathBuf>,
    listing: Option<FolderListing>,
    /// For a reader, the number of the next layer of replaced files.
    next_replaced: Option<u64>,
    // The file is unlocked before the next writer of this process gets its turn.
    _lock: File,
    _write_guard: Option<OwnedMutexGuard<()>>,
}

/// The file names of a collection for a range of ids.
struct FolderListing {
    collection: String,
    covers: KeyRange,
    names: BTreeMap<Vec<u8>, String>,
    /// The files that turned out to have an integer id, and need no second look as strings.
    numbered: HashSet<String>,
    unique: Vec<CompiledIndex>,
    /// For the digest of each unique key met so far, the file that has it.
    holders: HashMap<(usize, u128), String>,
}

impl View {
    pub fn for_reading(folder: Arc<Folder>) -> Result<Self> {
        let _read_lock = folder.lock_for_reading()?;
        let lock = folder.lock_file(READERS)?;
        lock.lock_shared().at(&folder.root)?;
        let next_replaced = Some(folder.next_replaced()?);
        Ok(Self { folder, layers: Vec::new(), listing: None, next_replaced, _lock: lock, _write_guard: None })
    }

    pub fn for_writing(
        folder: Arc<Folder>,
        write_guard: OwnedMutexGuard<()>,
        timeout: Duration,
    ) -> Result<Self> {
        let lock = wait::retry(timeout, || folder.try_lock_exclusive(WRITER))?;
        folder.lock_for_reading()?;
        folder::clear(&folder.internal_path(STAGED))?;
        let mut view = Self {
            folder,
            layers: Vec::new(),
            listing: None,
            next_replaced: None,
            _lock: lock,
            _write_guard: Some(write_guard),
        };
        view.savepoint().map(|()| view)
    }

    /// Runs a read while no commit moves files.
    pub fn with_read_lock<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let Some(next) = &mut self.next_replaced else { return read(self) };
        let _read_lock = self.folder.lock_for_reading()?;
        while self.folder.replaced(*next).exists() {
            self.layers.push(self.folder.replaced(*next));
            *next += 1;
        }
        read(self)
    }

    fn search_roots(&self) -> impl Iterator<Item = &PathBuf> {
        self.layers.iter().chain([&self.folder.root])
    }

    /// Returns the text of a file. `Some(None)` means that a layer marks the file as absent.
    fn read(&self, inside: &Path) -> Result<Option<Option<String>>> {
        for place in self.search_roots() {
            let path = place.join(inside);
            let Some(file) = File::open(&path).found_at(&path)? else { continue };
            let size = file.metadata().at(&path)?.len();
            if size > FILE_BYTES {
                return Err(file::corrupt_file(&path, 1, "the file is too large for a document"));
            } else if size == 0 && *place != self.folder.root {
                return Ok(Some(None));
            }
            let mut bytes = Vec::with_capacity(size as usize);
            file.take(FILE_BYTES).read_to_end(&mut bytes).at(&path)?;
            return file::text(&path, bytes).map(|text| Some(Some(text)));
        }
        Ok(None)
    }

    fn load(&self, collection: &str, name: &str) -> Result<Option<(Id, RawDocument, String)>> {
        let inside = names::documents_folder(collection).join(name);
        let Some(text) = self.read(&inside)?.flatten() else { return Ok(None) };
        let (id, document) = file::parse(&self.folder.root.join(inside), &text, collection.starts_with('_'))?;
        Ok(Some((id, document, text)))
    }

    /// Calls `visit` with the name of each JSON file that a folder has in any layer, perhaps more than once.
    fn each_file(&self, inside: &Path, mut visit: impl FnMut(&str, &str) -> Result<()>) -> Result<()> {
        self.search_roots().try_for_each(|place| {
            folder::list(&place.join(inside), |name, _| {
                names::stem(name).map_or(Ok(()), |stem| visit(name, stem))
            })
        })
    }

    pub fn collections(&mut self) -> Result<Vec<String>> {
        let mut candidates = BTreeSet::new();
        self.each_file(&names::definitions_folder(), |_, stem| {
            candidates.extend(names::decode(stem));
            Ok(())
        })?;
        folder::list(&self.folder.root, |name, entry| {
            let Some(collection) =
                names::decode(name).filter(|collection| crate::base::names::is_valid_name(collection))
            else {
                return Ok(());
            };
            let proper = names::encode(&collection);
            if proper != name && has_documents(&entry.path())? {
                let message = format!(
                    "{}: the folder of `{collection}` must be named {proper}",
                    entry.path().display()
                );
                return Err(Error::new(ErrorKind::Corrupt, message));
            }
            candidates.insert(collection);
            Ok(())
        })?;
        let exists = |name: String| match self.describe(&name) {
            Err(error) if error.kind() == ErrorKind::NewerFormat => Some(Ok(name)),
            found => found.map(|definition| definition.map(|_| name)).transpose(),
        };
        candidates.into_iter().filter_map(exists).collect()
    }

    /// Returns the definition of a collection. A folder of documents that was made by hand is a collection too.
    pub fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        let inside = names::definition_file(collection);
        match self.read(&inside)? {
            Some(Some(text)) => {
                let path = self.folder.root.join(inside);
                let stored =
                    serde_json::from_str(&text).map_err(|error| file::syntax_error(&path, &error))?;
                Definition::from_stored(stored)
                    .map(Some)
                    .map_err(|error| with_collection_name(collection, error).context(path.display()))
            }
            Some(None) => Ok(None),
            None => Ok(has_documents(&self.folder.root.join(names::documents_folder(collection)))?
                .then(Definition::default)),
        }
    }

    /// Stores a definition in the database's format, which is raised first if it has to be.
    pub fn define(&mut self, collection: &str, definition: &Definition) -> Result<()> {
        let format_file = Path::new(names::INTERNAL_FOLDER).join(names::FORMAT);
        let format =
            Format::of(self.read(&format_file)?.flatten().and_then(|text| text.trim().parse().ok()))?;
        let needed = definition.needed_format();
        if format < needed {
            self.stage(&format_file, &format!("{needed}\n"))?;
            // Every write that is logged reads the log's definition, so that one stops the first release everywhere.
            for name in self.collections()?.iter().map(String::as_str).chain([LOG]) {
                let other = self.describe(name)?.unwrap_or_default();
                self.stage(&names::definition_file(name), &file::pretty(&other.stored(needed)))?;
            }
        }
        self.stage(&names::definition_file(collection), &file::pretty(&definition.stored(format)))
    }

    pub fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        Ok(self
            .load(collection, &names::file_name(id))?
            .filter(|(found, ..)| found == id)
            .map(|(_, document, _)| document))
    }

    pub fn put(&mut self, collection: &str, id: &Id, document: &RawDocument) -> Result<()> {
        let name = names::file_name(id);
        if names::decode(&name).is_none()
            && self.load(collection, &name)?.is_some_and(|(holder, ..)| holder != *id)
        {
            return Err(Error::new(
                ErrorKind::Storage,
                format!("another long id already has the file name {name}"),
            ));
        }
        // A collection made by hand must outlast its last file.
        if self.read(&names::definition_file(collection))?.is_none() {
            self.define(collection, &Definition::default())?;
        }
        self.stage(&names::document_file(collection, id), &file::render(document)?)
    }

    /// Writes a file into the innermost layer. Empty text deletes it.
    pub fn stage(&mut self, inside: &Path, text: &str) -> Result<()> {
        let folder = inside.parent().map(Path::to_path_buf);
        self.listing.take_if(|listing| {
            [names::documents_folder(&listing.collection), names::definitions_folder()]
                .map(Some)
                .contains(&folder)
        });
        let path = self.layers.first().ok_or_else(Error::ended)?.join(inside);
        folder::with_parent_folders(&path, || fs::write(&path, text))
    }

    pub fn remove(&mut self, collection: &str) -> Result<()> {
        let documents = names::documents_folder(collection);
        let absent = self.layers.first().ok_or_else(Error::ended)?.join(&documents);
        self.each_file(&documents, |name, _| {
            folder::with_parent_folders(&absent.join(name), || fs::write(absent.join(name), ""))
        })?;
        self.stage(&names::definition_file(collection), "")
    }

    fn list(&self, collection: &str, ids: &KeyRange, direction: Direction) -> Result<FolderListing> {
        let mut covers = ids.clone();
        let mut listed = BTreeMap::new();
        self.each_file(&names::documents_folder(collection), |name, stem| {
            // A numeric name may stand for an integer id or a string id. The file says which when it is read.
            let id = match names::decode(stem).filter(|text| names::encode(text) == stem) {
                Some(text) => Some(Id::Str(text)),
                None => self.load(collection, name)?.map(|(id, ..)| id),
            };
            let keys = [id.as_ref().and_then(Id::twin), id].into_iter().flatten().map(|id| id.key());
            listed.extend(keys.filter(|key| covers.contains(key)).map(|key| (key, name.to_owned())));
            while listed.len() > LISTED_AT_ONCE {
                let farthest =
                    if direction == Direction::Ascending { listed.pop_last() } else { listed.pop_first() };
                farthest.inspect(|(key, _)| covers.skip_past(key, direction.reversed()));
            }
            Ok(())
        })?;
        let indexes = self.describe(collection)?.unwrap_or_default().indexes;
        let unique =
            indexes.iter().filter(|index| index.is_unique()).map(Index::compile).collect::<Result<_>>()?;
        Ok(FolderListing {
            collection: collection.to_owned(),
            covers,
            names: listed,
            numbered: HashSet::new(),
            unique,
            holders: HashMap::new(),
        })
    }

    pub fn scan(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
    ) -> Result<Vec<RawDocument>> {
        let mut ids = ids.clone();
        let mut found = Vec::new();
        let mut step_limit = StepLimit::IN_PLACE;
        while found.is_empty() && !ids.is_empty() {
            let begins = |covers: &KeyRange| match direction {
                Direction::Ascending => covers.contains(&ids.start),
                Direction::Descending => covers.start < ids.end && ids.end <= covers.end,
            };
            let kept = self
                .listing
                .take()
                .filter(|listing| listing.collection == collection && begins(&listing.covers));
            let mut listing = kept.map_or_else(|| self.list(collection, &ids, direction), Ok)?;
            let part = ids.intersect(&listing.covers);
            let mut names = listing.names.range(part.start.clone()..part.end.clone());
            while let Some((key, name)) =
                if direction == Direction::Ascending { names.next() } else { names.next_back() }
            {
                if listing.numbered.contains(name) && key[0] == key::tag(Kind::String) {
                    continue;
                }
                let Some((id, document, text)) = self.load(collection, name)? else { continue };
                if matches!(id, Id::Int(_)) {
                    listing.numbered.insert(name.clone());
                }
                if id.key() != *key {
                    continue;
                }
                self.check_unique(
                    (collection, name, &text),
                    &document,
                    &listing.unique,
                    &mut listing.holders,
                )?;
                step_limit.emit(text.len());
                found.push(document);
                if step_limit.is_spent() {
                    break;
                }
            }
            if direction == Direction::Ascending {
                ids.start = part.end
            } else {
                ids.end = part.start
            }
            self.listing = Some(listing);
        }
        Ok(found)
    }

    /// Reports a unique key that an edit by hand has put in two files.
    fn check_unique(
        &self,
        (collection, name, text): (&str, &str, &str),
        document: &RawDocument,
        unique: &[CompiledIndex],
        holders: &mut HashMap<(usize, u128), String>,
    ) -> Result<()> {
        for (number, compiled) in unique.iter().enumerate() {
            for key in compiled.exclusive_keys(document.json())? {
                let holder = holders.entry((number, digest(&key))).or_insert_with(|| name.to_owned());
                let Some((_, other, _)) = Some(&*holder)
                    .filter(|holder| *holder != name)
                    .map(|holder| self.load(collection, holder))
                    .transpose()?
                    .flatten()
                else {
                    continue;
                };
                if compiled.exclusive_keys(other.json())?.any(|held| held == key) {
                    let duplicate = compiled.duplicate(collection, document.json());
                    let path = self.folder.root.join(names::documents_folder(collection)).join(name);
                    let line = file::line_of(text, &duplicate.place().unwrap_or_default());
                    return Err(file::corrupt_file(&path, line, format!("{duplicate}, as in {holder}")));
                }
            }
        }
        Ok(())
    }

    pub fn savepoint(&mut self) -> Result<()> {
        self.layers.insert(0, self.folder.internal_path(STAGED).join(self.layers.len().to_string()));
        Ok(())
    }

    pub fn release(&mut self) -> Result<()> {
        let [inner, outer, ..] = &self.layers[..] else { return Err(Error::ended()) };
        let mut hand_over = |inside: &Path| {
            folder::with_parent_folders(&outer.join(inside), || {
                fs::rename(inner.join(inside), outer.join(inside))
            })
        };
        folder::walk(inner, Path::new(""), &mut hand_over, &mut |_| Ok(()))?;
        folder::clear(&self.layers.remove(0))
    }

    pub fn undo(&mut self) -> Result<()> {
        self.listing = None;
        if self.layers.len() < 2 { Err(Error::ended()) } else { folder::clear(&self.layers.remove(0)) }
    }

    pub fn commit(self) -> Result<()> {
        match &self.layers[..] {
            [layer] if self.next_replaced.is_none() && layer.exists() => self.folder.commit(layer),
            _ => Ok(()),
        }
    }
}

impl Drop for View {
    fn drop(&mut self) {
        if self.next_replaced.is_none() {
            // The next writer clears whatever this leaves.
            let _ = folder::clear(&self.folder.internal_path(STAGED));
        }
    }
}

fn has_documents(folder: &Path) -> Result<bool> {
    let mut entries = fs::read_dir(folder).found_at(folder)?.into_iter().flatten().flatten();
    Ok(entries.any(|entry| names::stem(&entry.file_name().to_string_lossy()).is_some()))
}
