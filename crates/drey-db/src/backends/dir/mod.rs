//! `dir://`: a readable file for each document. It implements no more than a user's engine does.
//!
//! The live files change only at a commit. Until then a transaction's files lie in layers under `.drey/`, and
//! what a commit replaces is kept in layers too, for as long as a reader may need it.

mod file;
mod folder;
mod names;
mod view;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drey_query::{Direction, Id, RawDocument};
use folder::Folder;
use view::View;

use super::offloaded::Offloaded;
use crate::base::url::{self, Url};
use crate::base::wait;
use crate::catalog::Definition;
use crate::engine::{Backend, BackendTransaction, KeyRange, Mode, Transaction, async_trait};
use crate::{Error, Options, Result};

pub(super) struct Directory {
    folder: Arc<Folder>,
    /// Queues this process's writers, which would otherwise poll the lock file.
    writer: Arc<tokio::sync::Mutex<()>>,
    lock_timeout: Duration,
    closed: AtomicBool,
}

impl Directory {
    pub async fn open(mut url: Url<'_>, options: &Options) -> Result<Self> {
        if url.location.is_empty() {
            return Err(url::invalid("a directory URL needs a path, as in dir://data"));
        }
        let given = PathBuf::from(url.location);
        let syncs = url.choice("sync", &[("full", true), ("off", false)])?;
        url.finish()?;
        let root = std::path::absolute(&given)?;
        let create = options.create;
        let folder = crate::base::pool::unblock(move || Folder::open(root, syncs, create)).await;
        let folder =
            folder.map_err(|error: Error| error.context(format!("cannot open {}", given.display())))?;
        Ok(Self {
            folder: Arc::new(folder),
            writer: Arc::default(),
            lock_timeout: options.lock_timeout,
            closed: AtomicBool::new(false),
        })
    }
}

#[async_trait]
impl Backend for Directory {
    fn name(&self) -> &str {
        "dir"
    }

    async fn begin(&self, mode: Mode) -> Result<Arc<dyn BackendTransaction>> {
        let folder = self.folder.clone();
        let timeout = self.lock_timeout;
        let write_guard =
            if mode.writes() { Some(wait::write_lock(&self.writer, timeout).await?) } else { None };
        if self.closed.load(Ordering::SeqCst) {
            return Err(Error::closed());
        }
        let view = crate::base::pool::unblock(move || match write_guard {
            Some(write_guard) => View::for_writing(folder, write_guard, timeout),
            None => View::for_reading(folder),
        });
        Ok(Arc::new(DirTransaction(Offloaded::new(view.await?))))
    }

    async fn close(&self) -> Result<()> {
        let _idle = wait::write_lock(&self.writer, self.lock_timeout).await?;
        self.closed.store(true, Ordering::SeqCst);
        Ok(())
    }
}

struct DirTransaction(Offloaded<View>);

#[async_trait]
impl Transaction for DirTransaction {
    async fn collections(&self) -> Result<Vec<String>> {
        self.0.read(|view| view.with_read_lock(View::collections)).await
    }

    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        let collection = collection.to_owned();
        self.0.read(move |view| view.with_read_lock(|view| view.describe(&collection))).await
    }

    async fn define(&self, collection: &str, definition: &Definition) -> Result<()> {
        let collection = collection.to_owned();
        let definition = definition.clone();
        self.0.write(move |view| view.define(&collection, &definition)).await
    }

    async fn remove(&self, collection: &str) -> Result<()> {
        let collection = collection.to_owned();
        self.0.write(move |view| view.remove(&collection)).await
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        let collection = collection.to_owned();
        let id = id.clone();
        self.0.read(move |view| view.with_read_lock(|view| view.get(&collection, &id))).await
    }

    async fn put(&self, collection: &str, id: &Id, document: &RawDocument) -> Result<()> {
        let collection = collection.to_owned();
        let id = id.clone();
        let document = document.clone();
        self.0.write(move |view| view.put(&collection, &id, &document)).await
    }

    async fn delete(&self, collection: &str, id: &Id) -> Result<()> {
        let path = names::document_file(collection, id);
        self.0.write(move |view| view.stage(&path, "")).await
    }

    async fn scan(&self, collection: &str, ids: &KeyRange, direction: Direction) -> Result<Vec<RawDocument>> {
        let collection = collection.to_owned();
        let ids = ids.clone();
        self.0.read(move |view| view.with_read_lock(|view| view.scan(&collection, &ids, direction))).await
    }

    fn savepoint(&self) -> Result<()> {
        self.0.with(View::savepoint)
    }

    fn release(&self) -> Result<()> {
        // Some of the files may have moved, so the savepoint can no longer be undone alone.
        self.0.with(View::release).inspect_err(|_| self.rollback())
    }

    fn undo(&self) {
        self.0.undo(View::undo);
    }

    async fn commit(&self) -> Result<()> {
        let view = self.0.end()?;
        crate::base::pool::unblock(move || view.commit()).await
    }

    fn rollback(&self) {
        drop(self.0.end());
    }
}

impl BackendTransaction for DirTransaction {}
