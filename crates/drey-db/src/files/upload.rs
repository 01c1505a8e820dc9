//! Writes content to the store, and then records it in the database.
//!
//! An object's name is never reused, so a removal cannot collide with a new upload of the same bytes. A marker exists
//! in the store from before its first byte until its commit, so that a sweep can find it after a crash.

use std::sync::{Arc, Weak};
use std::time::Duration;

use serde_json::json;
use sha2::{Digest, Sha256};

use super::State;
use super::attachment::hex;
use super::location::FileStore;
use super::pin::age;
use super::records::{CONTENTS, Content, OBJECTS, Record, internal};
use super::stores::{BLOCK_BYTES, Sink};
use crate::engine::Mode;
use crate::{Db, Error, ErrorKind, Result};

pub(super) const PENDING: &str = "pending";
/// An upload of another process that is still uncommitted after this time counts as abandoned.
pub(super) const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Upload {
    db: Db,
    file_store: FileStore,
    object: String,
    /// `None` during a write, and therefore permanently after a write that failed or was dropped.
    sink: Option<Box<dyn Sink>>,
    block: Vec<u8>,
    hasher: Sha256,
    pub size: u64,
    /// Whether nothing is left for a sweep to clean up.
    is_cleaned_up: bool,
}

pub(super) fn earlier_write_failed() -> Error {
    Error::new(ErrorKind::Misuse, "an earlier write to this file failed or was interrupted")
}

impl Upload {
    pub async fn start(db: &Db) -> Result<Self> {
        db.require_writable()?;
        let mut upload = Self {
            db: db.clone(),
            file_store: FileStore::existing_or_configured(db).await?,
            object: ulid::Ulid::generate().to_string(),
            sink: None,
            block: Vec::new(),
            hasher: Sha256::new(),
            size: 0,
            is_cleaned_up: false,
        };
        upload.file_store.touch(PENDING, &upload.object).await?;
        upload.sink =
            Some(upload.file_store.store.create(&upload.file_store.content_key(&upload.object)).await?);
        Ok(upload)
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        let mut sink = self.sink.take().ok_or_else(earlier_write_failed)?;
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - self.block.len()));
            self.hasher.update(part);
            self.block.extend_from_slice(part);
            self.size += part.len() as u64;
            if self.block.len() == BLOCK_BYTES {
                sink.write(std::mem::replace(&mut self.block, Vec::with_capacity(BLOCK_BYTES))).await?;
            }
            bytes = rest;
        }
        self.sink = Some(sink);
        Ok(())
    }

    /// Prevents the upload from being committed, so that partial content is never taken for the whole.
    pub fn poison(&mut self) {
        self.sink = None;
    }

    pub fn sha256(&self) -> String {
        hex(&self.hasher.clone().finalize())
    }

    /// Finishes the upload, and stores `record` with this as its content.
    pub async fn commit(mut self, record: &Record) -> Result<()> {
        let mut sink = self.sink.take().ok_or_else(earlier_write_failed)?;
        if !self.block.is_empty() {
            sink.write(std::mem::take(&mut self.block)).await?;
        }
        sink.finish().await?;

        let tx = self.db.begin_writing(Mode::Write).await?;
        let is_new = self.claim(&tx, &record.file.sha256).await?;
        record.insert(&tx).await?;
        let marker = self.file_store.key(PENDING, &self.object);
        if is_new && self.file_store.is_in_database() {
            self.file_store.through(&tx).store.remove(&marker).await?;
        }
        tx.commit().await?;

        // The file is now stored. Anything that fails from here on is left to a sweep.
        self.is_cleaned_up = match is_new {
            false => self.file_store.remove(&self.object).await.is_ok(),
            true if self.file_store.is_in_database() => true,
            true => !self.db.in_transaction() && self.file_store.store.remove(&marker).await.is_ok(),
        };
        Ok(())
    }

    /// Returns whether the object is needed, which it is unless another object has the same bytes.
    async fn claim(&mut self, tx: &Db, sha256: &str) -> Result<bool> {
        let content =
            Content { sha256: sha256.into(), size: self.size, object: self.object.clone(), files: 1 };
        loop {
            if Content::share(tx, sha256).await? {
                return Ok(false);
            }
            match internal(tx, CONTENTS).insert(&content).await {
                // Another upload of the same bytes came first.
                Err(error) if error.kind() == ErrorKind::DuplicateKey => {}
                inserted => break drop(inserted?),
            }
        }
        // A sweep inserts the same id before it removes an object, and deletes it after the marker is gone.
        match internal(tx, OBJECTS).insert(json!({"_id": self.object})).await {
            // Use half the time, because the clocks of two machines may differ.
            Ok(_) if age(&self.object) < Some(ABANDONED_AFTER / 2) => Ok(true),
            Ok(_) if self.file_store.through(tx).names_in(PENDING).await?.contains(&self.object) => Ok(true),
            Err(error) if error.kind() != ErrorKind::DuplicateKey => Err(error),
            _ => Err(Error::new(
                ErrorKind::Storage,
                "the upload took so long that it was swept; store it again",
            )),
        }
    }

    pub async fn abort(mut self) -> Result<()> {
        self.sink = None;
        self.file_store.remove(&self.object).await?;
        self.is_cleaned_up = true;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.is_cleaned_up {
            let scope = self.db.context.scope.as_ref().map_or_else(Weak::new, Arc::downgrade);
            State::of(&self.db).possible_orphans.lock().insert(std::mem::take(&mut self.object), scope);
        }
    }
}

impl FileStore {
    pub async fn remove(&self, object: &str) -> Result<()> {
        self.store.remove(&self.content_key(object)).await?;
        self.store.remove(&self.key(PENDING, object)).await
    }
}

impl Db {
    /// Fails before any content reaches a store outside the database.
    fn require_writable(&self) -> Result<()> {
        if self.context.scope.as_ref().is_some_and(|scope| !scope.writable) {
            return Err(Error::new(ErrorKind::ReadOnly, "a snapshot cannot write"));
        }
        crate::transaction::check_not_enclosed(&self.context)
    }
}
