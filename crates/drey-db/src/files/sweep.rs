//! Removal, in steps that can each be repeated after a crash: first the record, and after its commit the object.

use std::time::{Duration, Instant};

use drey_query::field;
use serde_json::{Value, json};

use super::State;
use super::location::{Setting, Shelf};
use super::pin::{age, is_pinned};
use super::records::{Content, OBJECTS, RECORDS, Record, own};
use super::upload::{ABANDONED_AFTER, PENDING};
use crate::engine::Mode;
use crate::{Db, ErrorKind, Result, RowLock};

/// How often an otherwise idle sweep asks a store outside the database for abandoned uploads.
const TIDY_EVERY: Duration = Duration::from_secs(3600);

/// Removes what has expired or is held no more, and answers how many files that was.
pub(crate) async fn sweep(db: &Db) -> Result<u64> {
    run(&db.primary(), false).await
}

pub(super) async fn run(db: &Db, is_thorough: bool) -> Result<u64> {
    let Some(setting) = Setting::recorded(db).await? else { return Ok(0) };
    let removed = retire_due(db).await?;
    if db.in_transaction() {
        return Ok(removed);
    }
    let state = State::of(db);
    let has_cause = is_thorough
        || setting.location == super::stores::INSIDE
        || !state.suspects.lock().is_empty()
        || state.last_tidied.lock().elapsed() > TIDY_EVERY;
    if has_cause || !trash(db).await?.is_empty() {
        let shelf = Shelf::of(db, setting).await?;
        *state.last_tidied.lock() = Instant::now();
        tidy(db, &shelf).await?;
        empty_trash(db, &shelf).await?;
    }
    Ok(removed)
}

async fn retire_due(db: &Db) -> Result<u64> {
    let (due, mut removed) = (field("due").lte(crate::base::clock::now()), 0);
    // A transaction for each file, so that a sweep holds no lock while it waits for another file's.
    while own(db, RECORDS).find(due.clone()).exists().await? {
        let tx = db.begin_writing(Mode::Write).await?;
        let free = own(&tx, RECORDS).find(due.clone()).sort("due").lock(RowLock::SkipLocked);
        let Some(record) = free.decode::<Record>().first().await?.filter(Record::is_due) else { break };
        removed += u64::from(!record.emptied);
        retire(&tx, record).await?;
        tx.commit().await?;
    }
    Ok(removed)
}

/// Takes a file away, whose record `tx` has locked.
pub(super) async fn retire(tx: &Db, record: Record) -> Result<()> {
    if !record.emptied {
        Content::release(tx, &record.file.sha256).await?;
    }
    if record.is_held(tx).await? {
        return Record { emptied: true, loose_until: None, ..record }.save(tx).await;
    }
    own(tx, RECORDS).delete(record.file.id).await.map(drop)
}

/// Settles the uploads whose markers are still there.
async fn tidy(db: &Db, shelf: &Shelf) -> Result<()> {
    let suspects = &State::of(db).suspects;
    let has_ended = |scope: &std::sync::Weak<crate::transaction::Scope>| {
        scope.upgrade().is_none_or(|scope| scope.check().is_err())
    };
    let ended: std::collections::BTreeSet<String> =
        suspects.lock().extract_if(|_, scope| has_ended(scope)).map(|(object, _)| object).collect();
    let marked = shelf.names_in(PENDING).await?;
    for object in marked.into_iter().filter(|it| !ended.contains(it)).chain(ended.iter().cloned()) {
        let Some(age) = age(&object) else { continue };
        if own(db, OBJECTS).get(object.as_str()).await?.is_some() {
            shelf.store.remove(&shelf.key(PENDING, &object)).await?;
        } else if age > ABANDONED_AFTER || ended.contains(&object) {
            // The upload's own commit takes this id too, so only one of the two succeeds.
            match own(db, OBJECTS).insert(json!({"_id": object, "trash": true})).await {
                Err(error) if error.kind() != ErrorKind::DuplicateKey => return Err(error),
                _ => {}
            }
        }
    }
    Ok(())
}

async fn trash(db: &Db) -> Result<Vec<crate::Id>> {
    own(db, OBJECTS).find(field("trash").eq(true)).unordered().limit(200).ids().await
}

async fn empty_trash(db: &Db, shelf: &Shelf) -> Result<()> {
    loop {
        // In this order: a snapshot whose pin comes later cannot need these objects.
        let objects = trash(db).await?;
        if objects.is_empty() || is_pinned(shelf).await? {
            return Ok(());
        }
        for object in objects {
            shelf.remove(Value::from(object.clone()).as_str().unwrap_or_default()).await?;
            own(db, OBJECTS).delete(object).await?;
        }
    }
}
