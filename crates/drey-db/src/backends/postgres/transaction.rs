use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use drey_query::compiled::{Stage, TextSearch};
use drey_query::{Direction, Id, RawDocument};
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio_postgres::types::Type;

use super::catalog::Table;
use super::errors::column;
use super::session::Session;
use super::sql::Statement;
use super::write::append_log_entries;
use super::{Server, read};
use crate::catalog::Definition;
use crate::engine::{
    BackendTransaction, Batch, Batches, Change, KeyRange, LogPage, Mode, Origin, Query, Ranked, Transaction,
    async_trait,
};
use crate::{Error, Explanation, Index, Result, RowLock};

pub(super) struct PgTransaction {
    pub server: Arc<Server>,
    pub session: Session,
    pub mode: Mode,
    /// The tables that this transaction has looked up.
    pub tables: Mutex<HashMap<String, Arc<Table>>>,
    savepoints: Mutex<Vec<String>>,
    names_given: AtomicU64,
    undone: AtomicU64,
    pub alters_catalog: AtomicBool,
}

/// Undoes a savepoint unless it was released.
struct Attempt<'a>(&'a PgTransaction, Option<String>);

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(name) = &self.1 {
            self.0.undo_to(name);
        }
    }
}

impl PgTransaction {
    pub fn begin(server: &Arc<Server>, mode: Mode) -> Result<Self> {
        Ok(Self::on(server, Session::of_mode(&server.pool, mode)?, mode))
    }

    pub fn on(server: &Arc<Server>, session: Session, mode: Mode) -> Self {
        Self {
            server: server.clone(),
            session,
            mode,
            tables: Mutex::default(),
            savepoints: Mutex::default(),
            names_given: AtomicU64::new(0),
            undone: AtomicU64::new(0),
            alters_catalog: AtomicBool::new(false),
        }
    }

    /// Returns a name that has never been used, so that a rollback cannot land on an older savepoint.
    pub fn fresh_name(&self, kind: &str) -> String {
        format!("{kind}_{}", self.names_given.fetch_add(1, SeqCst))
    }

    /// Returns how many savepoints have been undone.
    pub fn undone(&self) -> u64 {
        self.undone.load(SeqCst)
    }

    pub fn forget_tables(&self) {
        self.alters_catalog.store(true, SeqCst);
        self.tables.lock().clear();
        self.server.tables.lock().clear();
    }

    /// Runs `work` so that the transaction continues if it fails.
    pub async fn attempt<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let name = self.fresh_name("attempt");
        self.session.defer(format!("SAVEPOINT {name}"))?;
        let mut attempt = Attempt(self, Some(name));
        let done = work.await?;
        attempt.1.take().map_or(Ok(()), |name| self.session.defer(format!("RELEASE {name}"))).map(|()| done)
    }

    fn undo_to(&self, savepoint: &str) {
        self.undone.fetch_add(1, SeqCst);
        self.tables.lock().clear();
        self.session.undo(savepoint);
    }

    async fn store(&self, collection: &str, id: &Id, after: Option<&RawDocument>) -> Result<()> {
        let before = self.get(collection, id).await?;
        let rev = after.or(before.as_ref()).and_then(RawDocument::rev).unwrap_or(1);
        let changes = vec![Change { id: id.clone(), before, after: after.cloned(), rev }];
        let origin = Origin { at: crate::base::clock::now(), actor: None };
        self.write_batch(&Batch::new(collection.into(), changes, origin)).await
    }
}

#[async_trait]
impl Transaction for PgTransaction {
    async fn collections(&self) -> Result<Vec<String>> {
        let rows = self
            .session
            .rows(Statement::new(format!("SELECT name FROM {}", self.server.names.qualified("collections"))));
        rows.await?.iter().map(|row| column(row, 0)).collect()
    }

    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        Ok(self.table(collection).await?.map(|table| table.definition.clone()))
    }

    async fn define(&self, collection: &str, definition: &Definition) -> Result<()> {
        self.store_definition(&*self.ensure(collection).await?, definition).await
    }

    async fn remove(&self, collection: &str) -> Result<()> {
        self.drop_table(collection).await
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        let Some(table) = self.table(collection).await? else { return Ok(None) };
        let statement = read::by_id(&table.name, id, self.lock_clause(RowLock::Wait));
        Ok(read::documents(self.session.rows(statement).await?)?.pop())
    }

    async fn put(&self, collection: &str, id: &Id, document: &RawDocument) -> Result<()> {
        self.store(collection, id, Some(document)).await
    }

    async fn delete(&self, collection: &str, id: &Id) -> Result<()> {
        self.store(collection, id, None).await
    }

    async fn scan(&self, collection: &str, ids: &KeyRange, direction: Direction) -> Result<Vec<RawDocument>> {
        let Some(table) = self.table(collection).await? else { return Ok(Vec::new()) };
        let order = if direction == Direction::Ascending { "ASC" } else { "DESC" };
        let mut statement = Statement::default();
        let (start, end) = (statement.bytes(&ids.start), statement.bytes(&ids.end));
        statement.sql = format!(
            "SELECT doc::text FROM {} WHERE id >= {start} AND id < {end} ORDER BY id {order} LIMIT 100",
            table.name
        );
        read::documents(self.session.rows(statement).await?)
    }

    fn savepoint(&self) -> Result<()> {
        let name = self.fresh_name("level");
        self.session.defer(format!("SAVEPOINT {name}"))?;
        self.savepoints.lock().push(name);
        Ok(())
    }

    fn release(&self) -> Result<()> {
        let name = self.savepoints.lock().pop().ok_or_else(Error::ended)?;
        self.session.defer(format!("RELEASE {name}"))
    }

    fn undo(&self) {
        let name = self.savepoints.lock().pop();
        name.map_or_else(|| self.rollback(), |name| self.undo_to(&name));
    }

    async fn commit(&self) -> Result<()> {
        let committed = self.session.commit().await;
        if self.alters_catalog.load(SeqCst) {
            self.forget_tables();
        }
        committed
    }

    fn rollback(&self) {
        self.session.rollback();
    }
}

#[async_trait]
impl BackendTransaction for PgTransaction {
    async fn write(&self, batch: Batch) -> Result<()> {
        self.write_batch(&batch).await
    }

    async fn write_with_record(&self, batch: Batch, record: Batch) -> Result<()> {
        self.write_batch_with_record(&batch, &record).await
    }

    async fn log_event(
        &self,
        collection: &str,
        event: &str,
        to: Option<&str>,
        origin: &Origin,
    ) -> Result<()> {
        let mut statement = Statement::default();
        let to = statement.add(to.map(|name| Id::from(name).key()), Type::BYTEA);
        statement.sql = format!("WITH batch (id, rev, before) AS (SELECT {to}, NULL::int8, NULL::text)");
        append_log_entries(&mut statement, &self.server.names, collection, event, origin);
        self.session.rows(statement).await.map(drop)
    }

    async fn log_end(&self) -> Result<String> {
        self.log_position().await
    }

    async fn read_log(self: Arc<Self>, collection: &str, after: &str) -> Result<Option<LogPage>> {
        self.log_page(collection, after).await
    }

    async fn trim_log(&self, before: &str, keep: u64, through: u64) -> Result<u64> {
        self.trim(before, keep, through).await
    }

    async fn log_overflow(&self, bytes: u64) -> Result<Option<u64>> {
        self.overflow(bytes).await
    }

    async fn erase_from_log(&self, id: &Id, collections: &[String]) -> Result<()> {
        self.erase_states(id, collections).await
    }

    fn search(self: Arc<Self>, query: Query, search: Arc<TextSearch>) -> Ranked {
        stream::once(self.start_search(query, search)).try_flatten().boxed()
    }

    async fn check(&self, collection: &str) -> Result<Vec<String>> {
        self.faults(collection).await
    }

    fn find(self: Arc<Self>, query: Query) -> Batches {
        stream::once(self.start_find(query)).try_flatten().boxed()
    }

    async fn count(self: Arc<Self>, query: Query) -> Result<u64> {
        self.count_matches(query).await
    }

    async fn aggregate(self: Arc<Self>, query: &Query, stages: &[Stage]) -> Result<Option<(usize, Batches)>> {
        self.start_group(query, stages).await
    }

    async fn explain(&self, query: &Query) -> Result<Explanation> {
        self.plan(query).await
    }

    async fn size(&self, collection: &str) -> Result<(u64, u64)> {
        let Some(table) = self.table(collection).await? else { return Ok((0, 0)) };
        let sql = format!("SELECT count(*), coalesce(sum(pg_column_size(doc)), 0)::int8 FROM {}", table.name);
        let row = self.session.one(Statement::new(sql)).await?;
        Ok((column::<i64>(&row, 0)?.unsigned_abs(), column::<i64>(&row, 1)?.unsigned_abs()))
    }

    async fn add_index(&self, collection: &str, index: &Index) -> Result<()> {
        self.build_index(collection, index).await
    }

    async fn remove_index(&self, collection: &str, name: &str) -> Result<()> {
        let table = self.existing(collection).await?;
        let mut definition = table.definition.clone();
        definition.indexes.retain(|index| index.name() != name);
        self.store_definition(&table, &definition).await?;
        self.drop_index(&table, name).await
    }

    async fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.rename_table(from, to).await
    }

    fn shares_writing(&self) -> bool {
        true
    }

    async fn lock(&self, name: &str, wait: bool) -> Result<bool> {
        // Whoever held the lock may have changed the catalog.
        self.tables.lock().clear();
        column(&self.session.one(self.server.names.lock(name, wait)).await?, 0)
    }
}
