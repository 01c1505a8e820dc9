//! Turns a user's engine into a [`Backend`]. Everything that the public traits lack is then done by scans.

use std::sync::Arc;

use async_trait::async_trait;
use drey_query::{Direction, Id, RawDocument};

use super::{Backend, BackendTransaction, Engine, KeyRange, Mode, Transaction};
use crate::Result;
use crate::catalog::Definition;

pub(crate) struct Adapter<E>(pub E);

#[async_trait]
impl<E: Engine> Backend for Adapter<E> {
    fn name(&self) -> &str {
        self.0.name()
    }

    async fn begin(&self, mode: Mode) -> Result<Arc<dyn BackendTransaction>> {
        Ok(Arc::new(AdaptedTransaction(self.0.begin(mode).await?)))
    }

    async fn close(&self) -> Result<()> {
        self.0.close().await
    }
}

struct AdaptedTransaction(Arc<dyn Transaction>);

impl BackendTransaction for AdaptedTransaction {}

#[async_trait]
impl Transaction for AdaptedTransaction {
    async fn collections(&self) -> Result<Vec<String>> {
        self.0.collections().await
    }

    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        self.0.describe(collection).await
    }

    async fn define(&self, collection: &str, definition: &Definition) -> Result<()> {
        self.0.define(collection, definition).await
    }

    async fn remove(&self, collection: &str) -> Result<()> {
        self.0.remove(collection).await
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        self.0.get(collection, id).await
    }

    async fn put(&self, collection: &str, id: &Id, document: &RawDocument) -> Result<()> {
        self.0.put(collection, id, document).await
    }

    async fn delete(&self, collection: &str, id: &Id) -> Result<()> {
        self.0.delete(collection, id).await
    }

    async fn scan(&self, collection: &str, ids: &KeyRange, direction: Direction) -> Result<Vec<RawDocument>> {
        self.0.scan(collection, ids, direction).await
    }

    fn savepoint(&self) -> Result<()> {
        self.0.savepoint()
    }

    fn release(&self) -> Result<()> {
        self.0.release()
    }

    fn undo(&self) {
        self.0.undo();
    }

    async fn commit(&self) -> Result<()> {
        self.0.commit().await
    }

    fn rollback(&self) {
        self.0.rollback();
    }
}
