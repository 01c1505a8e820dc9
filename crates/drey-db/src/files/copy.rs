//! The part that files have in a copy, a backup and a restore.

use futures_util::TryStreamExt;

use super::reader::Source;
use super::records::{CONTENTS, Content, HOLDS, RECORDS, Record, each, own, prepare};
use super::references::FileReference;
use super::upload::Upload;
use crate::engine::Mode;
use crate::{Db, Result};

/// Brings the files of a snapshot, with their records, into the store of a transaction that has the documents
/// already. Answers how many there are.
pub(crate) async fn copy(snapshot: &Db, target: &Db) -> Result<u64> {
    // The time that a large file takes must not count as the snapshot's idle time.
    let _busy = snapshot.context.reader(Mode::Snapshot).await?;
    let (mut records, mut count) = (each::<Record>(own(snapshot, RECORDS)), 0);
    if own(snapshot, RECORDS).exists().await? {
        prepare(target).await?;
    }
    let mut holds = each::<FileReference>(own(snapshot, HOLDS));
    while let Some(hold) = holds.try_next().await? {
        hold.add(target).await?;
    }
    while let Some(mut record) = records.try_next().await? {
        let is_held = record.is_held(target).await?;
        record.loose_until.take_if(|_| is_held);
        record.emptied = !record.is_visible();
        count += u64::from(!record.emptied);
        match Record::get(target, &record.file.id).await? {
            // An earlier copy brought it, and its documents may have gone since.
            Some(earlier) if !earlier.emptied => Record { emptied: false, ..record }.save(target).await?,
            earlier => {
                if earlier.is_some() {
                    own(target, RECORDS).delete(record.file.id.as_str()).await?;
                }
                if is_held || !record.emptied {
                    bring(snapshot, target, &record).await?;
                }
            }
        }
    }
    Ok(count)
}

async fn bring(snapshot: &Db, target: &Db, record: &Record) -> Result<()> {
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

/// Lets go of every file, as a restore does before it copies. Content goes only after the commit.
pub(crate) async fn clear(tx: &Db) -> Result<()> {
    let mut contents = each::<Content>(own(tx, CONTENTS));
    while let Some(content) = contents.try_next().await? {
        content.discard(tx).await?;
    }
    for name in [RECORDS, HOLDS] {
        while own(tx, name).all().limit(1000).purge().await? > 0 {}
    }
    Ok(())
}
