//! Handles files during a copy, a backup and a restore.

use futures_util::TryStreamExt;

use super::reader::Source;
use super::records::{
    CONTENTS, Content, RECORDS, REFERENCES, Record, ensure_collections, internal, stream_all,
};
use super::references::FileReference;
use super::upload::Upload;
use crate::engine::Mode;
use crate::{Db, Result};

/// Copies the files of a snapshot, with their records, into a transaction that already has the documents. Returns the
/// number of files.
pub(crate) async fn copy(snapshot: &Db, target: &Db) -> Result<u64> {
    // The time that a large file takes must not count as the snapshot's idle time.
    let _busy = snapshot.context.reader(Mode::Snapshot).await?;
    let mut records = stream_all::<Record>(internal(snapshot, RECORDS));
    let mut count = 0;
    if internal(snapshot, RECORDS).exists().await? {
        ensure_collections(target).await?;
    }
    let mut references = stream_all::<FileReference>(internal(snapshot, REFERENCES));
    while let Some(reference) = references.try_next().await? {
        reference.add(target).await?;
    }
    while let Some(mut record) = records.try_next().await? {
        let is_referenced = record.is_referenced(target).await?;
        record.loose_until.take_if(|_| is_referenced);
        record.emptied = !record.is_visible();
        count += u64::from(!record.emptied);
        match Record::get(target, &record.file.id).await? {
            // An earlier copy stored this file, and its documents may have been deleted since.
            Some(earlier) if !earlier.emptied => Record { emptied: false, ..record }.save(target).await?,
            earlier => {
                if earlier.is_some() {
                    internal(target, RECORDS).delete(record.file.id.as_str()).await?;
                }
                if is_referenced || !record.emptied {
                    copy_file(snapshot, target, &record).await?;
                }
            }
        }
    }
    Ok(count)
}

async fn copy_file(snapshot: &Db, target: &Db, record: &Record) -> Result<()> {
    if record.emptied || Content::share(target, &record.file.sha256).await? {
        return record.insert(target).await;
    }
    let mut reader = Source::of(snapshot, &record.file).await?.read(0..record.file.size);
    let mut upload = Upload::start(target).await?;
    while let Some(block) = reader.next().await {
        upload.write(&block?).await?;
    }
    upload.commit(record).await
}

/// Removes every file, as a restore does before it copies. The content is deleted only after the commit.
pub(crate) async fn clear(tx: &Db) -> Result<()> {
    let mut contents = stream_all::<Content>(internal(tx, CONTENTS));
    while let Some(content) = contents.try_next().await? {
        content.discard(tx).await?;
    }
    for name in [RECORDS, REFERENCES] {
        while internal(tx, name).all().limit(1000).purge().await? > 0 {}
    }
    Ok(())
}
