//! Files that documents hold.
#![allow(unused)]

use crate::engine::Change;
use crate::{Db, Options, Result};

#[derive(Default)]
pub(crate) struct State;

impl State {
    /// `url` is that of the database, unless it runs on a user's own engine.
    pub fn new(url: Option<&str>, options: &Options) -> Self {
        Self
    }
}

/// The attachments that one write takes and lets go of.
#[derive(Default)]
pub(crate) struct Holds;

impl Holds {
    pub fn note(&mut self, position: Option<usize>, change: &Change) -> Result<()> {
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        true
    }

    /// Runs in the write's transaction, after its last change.
    pub async fn settle(self, tx: &Db, collection: &str, is_import: bool) -> Result<()> {
        Ok(())
    }
}

/// Runs in the transaction that drops `collection`, while its documents are still there.
pub(crate) async fn before_drop(tx: &Db, collection: &str) -> Result<()> {
    Ok(())
}

pub(crate) async fn after_rename(tx: &Db, from: &str, to: &str) -> Result<()> {
    Ok(())
}

/// Removes what has expired or is held no more, and answers how many files that was.
pub(crate) async fn sweep(db: &Db) -> Result<u64> {
    Ok(0)
}

/// A sentence for each fault, found by reading all content and all documents of the snapshot.
pub(crate) async fn check(snapshot: &Db) -> Result<Vec<String>> {
    Ok(Vec::new())
}

/// While this exists, no process removes content from the store.
pub(crate) struct Pin;

pub(crate) async fn pin(db: &Db) -> Result<Pin> {
    Ok(Pin)
}

/// Brings the files of a snapshot, with their records, into the store of a transaction that has the documents
/// already. Answers how many there are.
pub(crate) async fn copy(snapshot: &Db, target: &Db) -> Result<u64> {
    Ok(0)
}

/// Lets go of every file, as a restore does before it copies. Content goes only after the commit.
pub(crate) async fn clear(tx: &Db) -> Result<()> {
    Ok(())
}
