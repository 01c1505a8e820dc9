use drey_query::Document;
use drey_query::compiled::SYSTEM_FIELDS;

use crate::error::shown;
use crate::{Collection, Db, Error, ErrorKind, ImportMode, Result};

const CHUNK_DOCUMENTS: usize = 1000;
const CHUNK_BYTES: usize = 4 * 1024 * 1024;

/// How far [`Db::copy_to`] has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct CopyProgress<'a> {
    /// The collection in hand.
    pub collection: &'a str,
    /// What is being done to it.
    pub step: CopyStep,
    /// How many documents, or indexes, the step has behind it.
    pub done: u64,
    /// How many it has in all.
    pub total: u64,
}

/// One of the steps that each collection goes through.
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

/// What [`Db::copy_to`] copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Copied {
    /// Collections.
    pub collections: u64,
    /// Documents.
    pub documents: u64,
    /// Indexes.
    pub indexes: u64,
}

impl Db {
    /// Copies every collection, as of one moment, with its indexes, schema, revisions and times, and
    /// the record of applied migrations. The copy is read
    /// back and compared before it is committed, so `target` gets all of it or nothing. It must have no
    /// collection of the same name. The change log is not copied: that of `target` records the inserts.
    pub async fn copy_to(&self, target: &Db, mut progress: impl FnMut(CopyProgress<'_>)) -> Result<Copied> {
        // The wait for the target's write lock must not count as the snapshot's idle time.
        let target = target.unchecked().begin().await?;
        let source = self.unchecked().snapshot().await?;
        let reader = source.reader(crate::engine::Mode::Snapshot).await?;
        let (names, taken) = (source.collections().await?, target.collections().await?);
        if let Some(name) = names.iter().find(|name| taken.contains(name)) {
            return Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("the target already has a collection `{name}`"),
            ));
        }
        let mut copied = Copied::default();
        for name in &names {
            let (from, to) = (source.collection(name), target.collection(name));
            let mut report =
                |step, done, total| progress(CopyProgress { collection: name, step, done, total });
            let step = copy_collection(&from, &to, &mut copied, &mut report).await;
            step.map_err(|error| error.at(None).context(format!("cannot copy `{name}`")))?;
        }
        // Last, so that no document is touched on its way, and no link creates a collection too early.
        for name in &names {
            if let Some(definition) = reader.tx.describe(name).await? {
                target.engine().define(name, &definition).await?;
            }
        }
        let [applied, recorded] =
            [&source, &target].map(|db| Collection::internal(db, crate::migrations::APPLIED));
        let applied = applied.all().all().await?;
        recorded.import(applied, ImportMode::Replace).await?;
        target.commit().await.map(|()| copied)
    }
}

async fn copy_collection(
    from: &Collection,
    to: &Collection,
    copied: &mut Copied,
    report: &mut impl FnMut(CopyStep, u64, u64),
) -> Result<()> {
    let (total, indexes) = (from.all().count().await?, from.indexes().await?);
    to.create().await?;
    let (mut documents, mut done) = (from.all().raw().stream(), 0);
    loop {
        report(CopyStep::Documents, done, total);
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while chunk.len() < CHUNK_DOCUMENTS && bytes < CHUNK_BYTES {
            let Some(document) = documents.next().await.transpose()? else { break };
            bytes += document.as_str().len();
            chunk.push(document.parse()?);
        }
        if chunk.is_empty() {
            break;
        }
        done += to.import(chunk, ImportMode::Insert).await?.inserted;
    }
    for (built, index) in (0..).zip(&indexes) {
        report(CopyStep::Indexes, built, indexes.len() as u64);
        to.create_index(index.clone()).await?;
    }
    if to.indexes().await? != indexes {
        return Err(Error::new(ErrorKind::Corrupt, "the indexes of the copy differ"));
    }
    verify(from, to, &mut |checked| report(CopyStep::Verify, checked, total)).await?;
    copied.collections += 1;
    copied.documents += done;
    copied.indexes += indexes.len() as u64;
    Ok(())
}

async fn verify(from: &Collection, to: &Collection, report: &mut impl FnMut(u64)) -> Result<()> {
    let (mut originals, mut copies) = (from.all().stream(), to.all().stream());
    for checked in 0u64.. {
        match (originals.next().await.transpose()?, copies.next().await.transpose()?) {
            (None, None) => {
                report(checked);
                break;
            }
            (Some(original), Some(copy)) if is_copy(&original, &copy) => {}
            (original, copy) => {
                let id = original.or(copy).and_then(|document| document.id()).map(|id| shown(&id));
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
fn is_copy(original: &Document, copy: &Document) -> bool {
    let (original, copy) = (original.fields(), copy.fields());
    original.iter().all(|(name, value)| copy.get(name) == Some(value))
        && copy.keys().all(|name| original.contains_key(name) || SYSTEM_FIELDS.contains(&name.as_str()))
}
