//! Removes files in steps that can each be repeated after a crash: first the record, and after that commits, the
//! object.

use std::time::{Duration, Instant};

use drey_query::field;
use serde_json::{Value, json};

use super::State;
use super::location::{FileStore, Setting};
use super::pin::{age, is_pinned};
use super::records::{Content, OBJECTS, RECORDS, Record, internal};
use super::upload::{ABANDONED_AFTER, PENDING};
use crate::engine::Mode;
use crate::{Db, ErrorKind, Result, RowLock};

/// How often an otherwise idle sweep asks a store outside the database for abandoned uploads.
const CLEANUP_INTERVAL: Duration = Duration::from_secs(3600);

/// Removes the files that have expired or are no longer referred to, and returns their number.
pub(crate) async fn sweep(db: &Db) -> Result<u64> {
    run(&db.primary(), false).await
}

pub(super) async fn run(db: &Db, is_thorough: bool) -> Result<u64> {
    let Some(setting) = Setting::recorded(db).await? else { return Ok(0) };
    let removed = remove_due(db).await?;
    if db.in_transaction() {
        return Ok(removed);
    }
    let state = State::of(db);
    let needs_cleanup = is_thorough
        || setting.location == super::stores::IN_DATABASE
        || !state.possible_orphans.lock().is_empty()
        || state.last_cleanup.lock().elapsed() > CLEANUP_INTERVAL;
    if needs_cleanup || !trash(db).await?.is_empty() {
        let file_store = FileStore::of(db, setting).await?;
        *state.last_cleanup.lock() = Instant::now();
        clean_up_uploads(db, &file_store).await?;
        empty_trash(db, &file_store).await?;
    }
    Ok(removed)
}

async fn remove_due(db: &Db) -> Result<u64> {
    let due = field("due").lte(crate::base::clock::now());
    let mut removed = 0;
    // Each file gets its own transaction, so that a sweep holds no lock while it waits for another file's.
    while internal(db, RECORDS).find(due.clone()).exists().await? {
        let tx = db.begin_writing(Mode::Write).await?;
        let free = internal(&tx, RECORDS).find(due.clone()).sort("due").lock(RowLock::SkipLocked);
        let Some(record) = free.decode::<Record>().first().await?.filter(Record::is_due) else { break };
        removed += u64::from(!record.emptied);
        remove_file(&tx, record).await?;
        tx.commit().await?;
    }
    Ok(removed)
}

/// Removes a file whose record `tx` has locked.
pub(super) async fn remove_file(tx: &Db, record: Record) -> Result<()> {
    if !record.emptied {
        Content::release(tx, &record.file.sha256).await?;
    }
    if record.is_referenced(tx).await? {
        return Record { emptied: true, loose_until: None, ..record }.save(tx).await;
    }
    internal(tx, RECORDS).delete(record.file.id).await.map(drop)
}

/// Cleans up the uploads whose pending markers still exist.
async fn clean_up_uploads(db: &Db, file_store: &FileStore) -> Result<()> {
    let possible_orphans = &State::of(db).possible_orphans;
    let has_ended = |scope: &std::sync::Weak<crate::transaction::Scope>| {
        scope.upgrade().is_none_or(|scope| scope.check().is_err())
    };
    let ended: std::collections::BTreeSet<String> =
        possible_orphans.lock().extract_if(|_, scope| has_ended(scope)).map(|(object, _)| object).collect();
    let marked = file_store.names_in(PENDING).await?;
    for object in marked.into_iter().filter(|object| !ended.contains(object)).chain(ended.iter().cloned()) {
        let Some(age) = age(&object) else { continue };
        if internal(db, OBJECTS).get(object.as_str()).await?.is_some() {
            file_store.store.remove(&file_store.key(PENDING, &object)).await?;
        } else if age > ABANDONED_AFTER || ended.contains(&object) {
            // The upload's own commit also inserts this id, so only one of the two succeeds.
            match internal(db, OBJECTS).insert(json!({"_id": object, "trash": true})).await {
                Err(error) if error.kind() != ErrorKind::DuplicateKey => return Err(error),
                _ => {}
            }
        }
    }
    Ok(())
}

async fn trash(db: &Db) -> Result<Vec<crate::Id>> {
    internal(db, OBJECTS).find(field("trash").eq(true)).unordered().limit(200).ids().await
}

async fn empty_trash(db: &Db, file_store: &FileStore) -> Result<()> {
    loop {
        // List the trash before checking the pins: a snapshot that is pinned later cannot need these objects.
        let objects = trash(db).await?;
        if objects.is_empty() || is_pinned(file_store).await? {
            return Ok(());
        }
        for object in objects {
            file_store.remove(Value::from(object.clone()).as_str().unwrap_or_default()).await?;
            internal(db, OBJECTS).delete(object).await?;
        }
    }
}
