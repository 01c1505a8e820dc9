use drey_query::RawDocument;
use drey_query::compiled::SYSTEM_FIELDS;
use serde_json::{Map, Value};

use crate::base::document::id_of;
use crate::base::error::display_id;
use crate::engine::{Batch, Change, Mode};
use crate::{Collection, Db, Error, ErrorKind, ImportMode, Result, Tx, files};

const CHUNK_DOCUMENTS: usize = 1000;
const CHUNK_BYTES: usize = 4 * 1024 * 1024;
/// The collections in which some engines keep their change log.
const CHANGE_LOG: [&str; 2] = ["_changes", "_counters"];
/// A target has these as soon as a program has started on it, so the source's documents are merged into them.
const MERGED: [&str; 2] = [crate::maintenance::migrations::APPLIED, "_settings"];

/// The progress of [`Db::copy_to`].
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let (source, target) = (Db::open("memory:").await?, Db::open("memory:").await?);
/// source.collection("books").insert(json!({"title": "Emma"})).await?;
///
/// let copy = source.copy_to(&target, |progress| {
///     println!("{}: {} of {}", progress.collection, progress.done, progress.total);
/// });
/// copy.await?;
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct CopyProgress<'a> {
    /// The collection that is being copied.
    pub collection: &'a str,
    /// What is being done to it.
    pub step: CopyStep,
    /// How many documents or indexes the step has finished.
    pub done: u64,
    /// How many documents or indexes the step has in total.
    pub total: u64,
}

/// One of the steps that each collection goes through.
///
/// ```
/// use drey::CopyStep;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let (source, target) = (Db::open("memory:").await?, Db::open("memory:").await?);
/// source.collection("books").insert(json!({"title": "Emma"})).await?;
///
/// let mut steps = Vec::new();
/// source.copy_to(&target, |progress| steps.push(progress.step)).await?;
/// assert!(steps.contains(&CopyStep::Verify));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CopyStep {
    /// Documents are written.
    Documents,
    /// Indexes are built.
    Indexes,
    /// The copy is read back and compared with the source.
    Verify,
}

/// What a copy, a backup or a restore transferred, not counting Drey's own collections.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let (source, target) = (Db::open("memory:").await?, Db::open("memory:").await?);
/// source.collection("books").insert(json!({"title": "Emma"})).await?;
///
/// let copied = source.copy_to(&target, |_| {}).await?;
/// assert_eq!((copied.collections, copied.documents), (1, 1));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Copied {
    /// The number of collections.
    pub collections: u64,
    /// The number of documents.
    pub documents: u64,
    /// The number of indexes.
    pub indexes: u64,
    /// The number of stored files.
    pub files: u64,
}

impl Db {
    /// Copies every collection, as of one moment, with its indexes, schema, revisions and times, and with
    /// Drey's own records, such as applied migrations and history, and the files. The copy is read back and
    /// compared before it is committed, so `target` gets all of it or nothing. It must have no collection of
    /// the same name. The change log is not copied: that of `target` records the inserts.
    pub async fn copy_to(&self, target: &Db, mut progress: impl FnMut(CopyProgress<'_>)) -> Result<Copied> {
        let _pin = files::pin(self).await?;
        // The wait for the target's write lock must not count as the snapshot's idle time.
        let target = target.unchecked().begin().await?;
        let copied = copy_all(self, &target, &mut progress).await?;
        target.commit().await.map(|()| copied)
    }
}

/// Returns the users' collections, and then those of Drey's own that are copied unchanged.
pub(crate) async fn copied_collections(db: &Db) -> Result<Vec<String>> {
    let mut own = db.collections_with_prefix("_").await?;
    own.retain(|name| !CHANGE_LOG.contains(&name.as_str()) && !name.starts_with("_files"));
    Ok([db.collections().await?, own].concat())
}

/// Copies a snapshot of `source` into the unchecked transaction `target`.
pub(crate) async fn copy_all(
    source: &Db,
    target: &Tx,
    progress: &mut impl FnMut(CopyProgress<'_>),
) -> Result<Copied> {
    let source = source.unchecked().snapshot().await?;
    let reader = source.context.reader(Mode::Snapshot).await?;
    let names = copied_collections(&source).await?;
    let taken = copied_collections(target).await?;
    for name in names.iter().filter(|name| taken.contains(name) && !MERGED.contains(&name.as_str())) {
        let there = Collection::internal(target, name);
        if !there.target.is_internal() || there.all().limit(1).count().await? > 0 {
            let message = format!("the target already has a collection `{name}`");
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
    }
    let mut copied = Copied::default();
    for name in &names {
        let [from, to] = [&source, target].map(|db| collection(db, name));
        let mut report = |step, done, total| progress(CopyProgress { collection: name, step, done, total });
        let step = copy_collection(&from, &to, &mut copied, &mut report).await;
        step.map_err(|error| error.at(None).context(format!("cannot copy `{name}`")))?;
    }
    // Definitions come last, so that no schema changes a document, and no link creates a collection too early.
    for name in &names {
        if let Some(mut definition) = reader.tx.describe(name).await? {
            // One of Drey's own collections may have had other indexes in the target.
            definition.indexes = collection(target, name).indexes().await?;
            target.engine().define(name, &definition).await?;
        }
    }
    copied.files = files::copy(&source, target).await?;
    Ok(copied)
}

fn collection(db: &Db, name: &str) -> Collection {
    if name.starts_with('_') { Collection::internal(db, name) } else { db.collection(name) }
}

async fn copy_collection(
    from: &Collection,
    to: &Collection,
    copied: &mut Copied,
    report: &mut impl FnMut(CopyStep, u64, u64),
) -> Result<()> {
    let total = from.all().count().await?;
    let indexes = from.indexes().await?;
    let merges = !to.create().await?;
    let mut documents = from.all().raw().stream();
    let mut done = 0;
    loop {
        report(CopyStep::Documents, done, total);
        let mut chunk = Vec::new();
        let mut bytes = 0;
        while chunk.len() < CHUNK_DOCUMENTS && bytes < CHUNK_BYTES {
            let Some(document) = documents.next().await.transpose()? else { break };
            bytes += document.as_str().len();
            chunk.push(document);
        }
        if chunk.is_empty() {
            break;
        }
        done += chunk.len() as u64;
        if to.target.is_internal() {
            store_as_they_are(to, chunk, merges).await?;
        } else {
            let chunk = chunk.into_iter().map(|document| document.parse()).collect::<Result<_, _>>()?;
            to.import(chunk, ImportMode::Insert).await?;
        }
    }
    for (built, index) in (0..).zip(&indexes) {
        report(CopyStep::Indexes, built, indexes.len() as u64);
        to.create_index(index.clone()).await?;
    }
    if to.indexes().await? != indexes && !merges {
        return Err(Error::new(ErrorKind::Corrupt, "the indexes of the copy differ"));
    }
    verify(from, to, merges, &mut |checked| report(CopyStep::Verify, checked, total)).await?;
    if !to.target.is_internal() {
        copied.collections += 1;
        copied.documents += done;
        copied.indexes += indexes.len() as u64;
    }
    Ok(())
}

/// Stores documents without an import, because Drey's own documents may exceed its limits.
async fn store_as_they_are(to: &Collection, documents: Vec<RawDocument>, merges: bool) -> Result<()> {
    let tx = to.db.begin_writing(Mode::LongWrite).await?;
    let mut changes = Vec::new();
    for document in documents {
        let id = id_of(&document)?;
        let before = if merges { tx.engine().get(to.name(), &id).await? } else { None };
        changes.push(Change { id, before, rev: document.rev().unwrap_or(1), after: Some(document) });
    }
    tx.engine().write(Batch::new(to.name().into(), changes, tx.origin())).await?;
    tx.commit().await
}

async fn verify(
    from: &Collection,
    to: &Collection,
    merges: bool,
    report: &mut impl FnMut(u64),
) -> Result<()> {
    let (mut originals, mut copies) = (from.all().raw().stream(), to.all().raw().stream());
    for checked in 0u64.. {
        let original = originals.next().await.transpose()?;
        let mut copy = copies.next().await.transpose()?;
        while merges
            && copy.as_ref().is_some_and(|copy| copy.id() != original.as_ref().and_then(RawDocument::id))
        {
            copy = copies.next().await.transpose()?;
        }
        match (original, copy) {
            (None, None) => {
                report(checked);
                break;
            }
            (Some(original), Some(copy))
                if original == copy || is_copy(&original.decode()?, &copy.decode()?) => {}
            (original, copy) => {
                let id = original.or(copy).and_then(|document| document.id()).map(|id| display_id(&id));
                return Err(Error::new(
                    ErrorKind::Corrupt,
                    format!("the copy differs at document {}", id.unwrap_or_default()),
                ));
            }
        }
        if checked.is_multiple_of(CHUNK_DOCUMENTS as u64) {
            report(checked);
        }
    }
    Ok(())
}

/// A file written by hand may lack the store's fields, which its copy then has gained.
fn is_copy(original: &Map<String, Value>, copy: &Map<String, Value>) -> bool {
    original.iter().all(|(name, value)| copy.get(name) == Some(value))
        && copy.keys().all(|name| original.contains_key(name) || SYSTEM_FIELDS.contains(&name.as_str()))
}
