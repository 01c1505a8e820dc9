//! Brings bytes into the store, and then into the database.
//!
//! An object gets a name that is never used again, so no removal can meet a new upload of the same bytes.
//! A marker stands in the store from before its first byte until its commit, for a sweep to find after a crash.

use std::sync::{Arc, Weak};
use std::time::Duration;

use serde_json::json;
use sha2::{Digest, Sha256};

use super::State;
use super::attachment::hex;
use super::location::Shelf;
use super::pin::age;
use super::records::{CONTENTS, Content, OBJECTS, Record, own};
use super::stores::{BLOCK_BYTES, Sink};
use crate::engine::Mode;
use crate::{Db, Error, ErrorKind, Result};

pub(super) const PENDING: &str = "pending";
/// An upload of another process that is not committed after this long counts as dead.
pub(super) const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Upload {
    db: Db,
    shelf: Shelf,
    object: String,
    /// `None` during a write, and so for good after one that failed or was dropped.
    sink: Option<Box<dyn Sink>>,
    block: Vec<u8>,
    hasher: Sha256,
    pub size: u64,
    /// Nothing is left for a sweep to look at.
    is_settled: bool,
}

pub(super) fn broken() -> Error {
    Error::new(ErrorKind::Misuse, "an earlier write to this file failed or was interrupted")
}

impl Upload {
    pub async fn start(db: &Db) -> Result<Self> {
        db.require_writable()?;
        let mut upload = Self {
            db: db.clone(),
            shelf: Shelf::chosen(db).await?,
            object: ulid::Ulid::generate().to_string(),
            sink: None,
            block: Vec::new(),
            hasher: Sha256::new(),
            size: 0,
            is_settled: false,
        };
        upload.shelf.touch(PENDING, &upload.object).await?;
        upload.sink = Some(upload.shelf.store.create(&upload.shelf.content_key(&upload.object)).await?);
        Ok(upload)
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        let mut sink = self.sink.take().ok_or_else(broken)?;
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

    /// Makes sure that no part of the content passes for the whole.
    pub fn spoil(&mut self) {
        self.sink = None;
    }

    pub fn sha256(&self) -> String {
        hex(&self.hasher.clone().finalize())
    }

    /// Stores `record`, whose content this is.
    pub async fn commit(mut self, record: &Record) -> Result<()> {
        let mut sink = self.sink.take().ok_or_else(broken)?;
        if !self.block.is_empty() {
            sink.write(std::mem::take(&mut self.block)).await?;
        }
        sink.finish().await?;

        let tx = self.db.begin_writing(Mode::Write).await?;
        let is_new = self.claim(&tx, &record.file.sha256).await?;
        record.insert(&tx).await?;
        let marker = self.shelf.key(PENDING, &self.object);
        if is_new && self.shelf.is_inside() {
            self.shelf.through(&tx).store.remove(&marker).await?;
        }
        tx.commit().await?;

        // The file is stored by now. What fails from here on is left to a sweep.
        self.is_settled = match is_new {
            false => self.shelf.remove(&self.object).await.is_ok(),
            true if self.shelf.is_inside() => true,
            true => !self.db.in_transaction() && self.shelf.store.remove(&marker).await.is_ok(),
        };
        Ok(())
    }

    /// Answers whether the object is needed, because no other has these bytes.
    async fn claim(&mut self, tx: &Db, sha256: &str) -> Result<bool> {
        let content =
            Content { sha256: sha256.into(), size: self.size, object: self.object.clone(), files: 1 };
        loop {
            if Content::share(tx, sha256).await? {
                return Ok(false);
            }
            match own(tx, CONTENTS).insert(&content).await {
                // Another upload of the same bytes came first.
                Err(error) if error.kind() == ErrorKind::DuplicateKey => {}
                inserted => break drop(inserted?),
            }
        }
        // A sweep takes the same id before it removes an object, and gives it up after the marker is gone.
        match own(tx, OBJECTS).insert(json!({"_id": self.object})).await {
            // Half the time, since the clocks of two machines may differ.
            Ok(_) if age(&self.object) < Some(ABANDONED_AFTER / 2) => Ok(true),
            Ok(_) if self.shelf.through(tx).names_in(PENDING).await?.contains(&self.object) => Ok(true),
            Err(error) if error.kind() != ErrorKind::DuplicateKey => Err(error),
            _ => Err(Error::new(
                ErrorKind::Storage,
                "the upload took so long that it was swept; store it again",
            )),
        }
    }

    pub async fn abort(mut self) -> Result<()> {
        self.sink = None;
        self.shelf.remove(&self.object).await?;
        self.is_settled = true;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.is_settled {
            let scope = self.db.context.scope.as_ref().map_or_else(Weak::new, Arc::downgrade);
            State::of(&self.db).suspects.lock().insert(std::mem::take(&mut self.object), scope);
        }
    }
}

impl Shelf {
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
