//! A single write in one statement, without `BEGIN`, a read of the catalog or `COMMIT`.
//!
//! It works from the tables as they were last seen, and from a row that it does not lock. The statement changes
//! nothing unless all of them are still at the versions that it saw.

use std::sync::Arc;

use drey_query::{Direction, Id, RawDocument};
use parking_lot::Mutex;

use super::Server;
use super::catalog::Table;
use super::errors::column;
use super::jsonb::document_from_server;
use super::session::Session;
use super::sql::Statement;
use super::write::{Versions, append_record, check_combinations, finish_statement, single_write_statement};
use crate::catalog::Definition;
use crate::engine::{BackendTransaction, Batch, KeyRange, Mode, Transaction, async_trait};
use crate::{Error, Result};

pub(super) struct Optimistic {
    server: Arc<Server>,
    session: Session,
    collection: String,
    table: Arc<Table>,
    /// The other tables whose definitions have been asked for.
    other_tables: Mutex<Vec<Arc<Table>>>,
    /// The one document that was asked for, with the version of its row if it has one.
    read: Mutex<Option<(Id, Option<String>)>>,
    write: Mutex<Option<Statement>>,
}

impl Optimistic {
    pub fn begin(server: &Arc<Server>, collection: &str) -> Option<Self> {
        let table = server.last_seen.lock().get(collection).cloned()?;
        if server.config.is_serializable() || table.definition.history.is_some() {
            return None;
        }
        Some(Self {
            server: server.clone(),
            session: Session::standalone(&server.pool, Mode::Write).ok()?,
            collection: collection.to_owned(),
            table,
            other_tables: Mutex::default(),
            read: Mutex::default(),
            write: Mutex::default(),
        })
    }

    fn require(&self, collection: &str, holds: bool) -> Result<()> {
        let is_simple = holds && collection == self.collection && self.write.lock().is_none();
        if is_simple { Ok(()) } else { Err(Error::needs_locks()) }
    }

    /// Returns a table as it was last seen, and makes the commit depend on that.
    fn table(&self, collection: &str) -> Result<Arc<Table>> {
        self.require(&self.collection, true)?;
        if collection == self.collection {
            return Ok(self.table.clone());
        }
        let table = self.server.last_seen.lock().get(collection).cloned().ok_or_else(Error::needs_locks)?;
        let mut others = self.other_tables.lock();
        if !others.iter().any(|other| Arc::ptr_eq(other, &table)) {
            others.push(table.clone());
        }
        Ok(table)
    }

    /// Makes the statement that the commit will run.
    fn prepare(&self, batch: &Batch, record: Option<&Batch>) -> Result<()> {
        let [change] = &batch.changes[..] else { return Err(Error::needs_locks()) };
        let (id, row) = self.read.lock().take().unwrap_or_else(|| (change.id.clone(), None));
        self.require(&batch.collection, id == change.id && row.is_some() == change.before.is_some())?;
        check_combinations(&self.table, change)?;
        let record_table = record.map(|record| self.table(&record.collection)).transpose()?;
        let mut tables = std::mem::take(&mut *self.other_tables.lock());
        tables.push(self.table.clone());
        let names = &self.server.names;
        let mut statement =
            single_write_statement(&self.table, change, Some(Versions { names, tables: &tables, row }));
        if let Some((table, record)) = record_table.zip(record) {
            append_record(&mut statement, &table, record);
        }
        finish_statement(&mut statement, names, batch, change.operation());
        if batch.is_logged() {
            statement.sql += " RETURNING 1";
        }
        *self.write.lock() = Some(statement);
        Ok(())
    }
}

#[async_trait]
impl Transaction for Optimistic {
    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        Ok(Some(self.table(collection)?.definition.clone()))
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        self.require(collection, self.read.lock().is_none())?;
        let mut statement = Statement::default();
        let key = statement.bytes(&id.key());
        statement.sql = format!("SELECT doc::text, xmin::text FROM {} WHERE id = {key}", self.table.name);
        let row = self.session.rows(statement).await?.pop();
        *self.read.lock() = Some((id.clone(), row.as_ref().map(|row| column(row, 1)).transpose()?));
        row.map(|row| column(&row, 0).map(document_from_server)).transpose()
    }

    async fn commit(&self) -> Result<()> {
        let statement = self.write.lock().take().ok_or_else(Error::needs_locks)?;
        if self.session.last_rows(statement).await?.is_empty() { Err(Error::needs_locks()) } else { Ok(()) }
    }

    fn rollback(&self) {
        self.session.rollback();
    }

    async fn collections(&self) -> Result<Vec<String>> {
        Err(Error::needs_locks())
    }

    async fn define(&self, _: &str, _: &Definition) -> Result<()> {
        Err(Error::needs_locks())
    }

    async fn remove(&self, _: &str) -> Result<()> {
        Err(Error::needs_locks())
    }

    async fn put(&self, _: &str, _: &Id, _: &RawDocument) -> Result<()> {
        Err(Error::needs_locks())
    }

    async fn delete(&self, _: &str, _: &Id) -> Result<()> {
        Err(Error::needs_locks())
    }

    async fn scan(&self, _: &str, _: &KeyRange, _: Direction) -> Result<Vec<RawDocument>> {
        Err(Error::needs_locks())
    }

    fn savepoint(&self) -> Result<()> {
        Err(Error::needs_locks())
    }

    fn release(&self) -> Result<()> {
        Err(Error::needs_locks())
    }

    fn undo(&self) {
        self.rollback();
    }
}

#[async_trait]
impl BackendTransaction for Optimistic {
    async fn write(&self, batch: Batch) -> Result<()> {
        self.prepare(&batch, None)
    }

    async fn write_with_record(&self, batch: Batch, record: Batch) -> Result<()> {
        self.prepare(&batch, Some(&record))
    }

    fn shares_writing(&self) -> bool {
        true
    }

    async fn lock(&self, _: &str, _: bool) -> Result<bool> {
        Err(Error::needs_locks())
    }
}
