//! Builds an index while writers continue.

use std::sync::Arc;
use std::time::Duration;

use super::Server;
use super::catalog::{Table, build_lock};
use super::errors::column;
use super::pool::Pool;
use super::session::Session;
use super::sql::Statement;
use super::sql::index::PgIndex;
use super::transaction::PgTransaction;
use crate::engine::{BackendTransaction, Mode, Transaction};
use crate::{ErrorKind, Index, Result};

/// A smaller table is indexed quickly in a transaction, whereas a concurrent build waits for every open snapshot.
const SMALL_TABLE_BYTES: i64 = 512 * 1024;
const KEYS_AT_ONCE: usize = 2000;
/// Shorter than the server's wait before it looks for a deadlock, so that it is the build that gives way.
const YIELD_AFTER: &str = "SET LOCAL lock_timeout = 100";
const PAUSE: Duration = Duration::from_millis(100);
const REPLACEMENT: &str = " (replacement)";

/// Builds an index concurrently. Returns false if it is better built in a transaction.
pub(super) async fn concurrently(
    server: Arc<Server>,
    collection: String,
    index: Index,
    replaces_text: bool,
) -> Result<bool> {
    let snapshot = PgTransaction::begin(&server, Mode::Snapshot)?;
    let Some(table) = snapshot.read_table(&collection).await? else { return Ok(false) };
    if table.definition.without_replaced_index(&index, replaces_text).has(&collection, &index)? {
        return Ok(true);
    }
    let size = format!("SELECT pg_table_size({}::regclass)", super::sql::literal(&table.name));
    if column::<i64>(&snapshot.session.one(Statement::new(size)).await?, 0)? < SMALL_TABLE_BYTES {
        return Ok(false);
    }
    drop(snapshot);
    let build = Build { pool: server.pool.separate(2)?, server, collection, table, replaces_text };
    // Until it is complete, a replacement cannot have the name that the old index may have.
    let name = format!("{}{}", index.name(), if replaces_text { REPLACEMENT } else { "" });
    // The lock is polled, because a statement that waited for it would hold a snapshot that the build waits for.
    let claim = build.transaction()?;
    while !claim.lock(&build_lock(build.table.id, &name), false).await? {
        claim.session.script("SELECT".into()).await?;
        tokio::time::sleep(PAUSE).await;
    }
    let exists = build.is_listed(&*claim.existing(&build.collection).await?, &index)?;
    claim.session.script("SET LOCAL idle_in_transaction_session_timeout = 0".into()).await?;
    if exists {
        return Ok(true);
    }
    let built = build.run(&index, &name).await;
    if built.is_err() {
        // If this fails too, the next node to open the database cleans up.
        let _ = build
            .retry_while_busy(|tx| Box::pin(tx.drop_index_unless_ready(build.table.id, name.clone())))
            .await;
    }
    built.map(|()| true)
}

struct Build {
    server: Arc<Server>,
    pool: Pool,
    collection: String,
    table: Arc<Table>,
    replaces_text: bool,
}

type Step<'a, T> = futures_util::future::BoxFuture<'a, Result<T>>;

impl Build {
    fn transaction(&self) -> Result<PgTransaction> {
        let begin = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL jit = off";
        Ok(PgTransaction::on(&self.server, Session::pooled(&self.pool, Some(begin.into()))?, Mode::LongWrite))
    }

    /// Runs `step` in a transaction, and again whenever it would keep writers queued behind a lock.
    async fn retry_while_busy<T>(
        &self,
        step: impl for<'a> Fn(&'a PgTransaction) -> Step<'a, T>,
    ) -> Result<T> {
        let started = std::time::Instant::now();
        loop {
            let tx = self.transaction()?;
            tx.session.defer(YIELD_AFTER.into())?;
            match step(&tx).await {
                Ok(done) => return tx.commit().await.map(|()| done),
                Err(error) if error.kind() != ErrorKind::Busy => return Err(error),
                Err(error) if started.elapsed() > self.server.config.lock_timeout => return Err(error),
                Err(_) => drop(tx),
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    fn is_listed(&self, table: &Table, index: &Index) -> Result<bool> {
        table.definition.without_replaced_index(index, self.replaces_text).has(&self.collection, index)
    }

    async fn run(&self, index: &Index, name: &str) -> Result<()> {
        let pg_index = self
            .retry_while_busy(|tx| {
                let table = self.table.clone();
                let index = index.clone().named(name);
                Box::pin(async move { tx.reserve_index(&table, &index).await })
            })
            .await?;
        if index.is_unique()
            && let Err(error) = self.insert_keys(&pg_index).await
        {
            let tx = PgTransaction::begin(&self.server, Mode::Snapshot)?;
            return Err(tx.explain_duplicate(&self.collection, &pg_index, error).await);
        }
        self.fill_terms(&pg_index).await?;
        let alone = Session::pooled(&self.pool, None)?;
        let analyze = format!("ANALYZE {}", self.table.name);
        for statement in
            pg_index.create(&self.server.names, &self.table.name, true).into_iter().chain([analyze])
        {
            alone.script(statement).await?;
        }
        drop(alone);
        if self.replaces_text {
            // Dropping the old index needs the table for itself.
            self.retry_while_busy(|tx| {
                let collection = self.collection.clone();
                let index = index.clone();
                Box::pin(tx.replace_text_index(collection, self.table.id, pg_index.id, index))
            })
            .await?;
        } else {
            let tx = self.transaction()?;
            let table = tx.table_to_publish_in(&self.collection, self.table.id).await?;
            // Another text index may have been published meanwhile.
            self.is_listed(&table, index)?;
            tx.publish_index(&table, &pg_index).await?;
            tx.commit().await?;
        }
        // This fills in the rows that were written during the build.
        self.fill_terms(&pg_index).await
    }

    async fn fill_terms(&self, pg_index: &PgIndex) -> Result<()> {
        let mut unfilled = pg_index.as_text()?.map(|text| (text, Vec::new()));
        while let Some((text, after)) = unfilled {
            let tx = self.transaction()?;
            unfilled = tx.fill_terms(&self.table.name, &text, &after).await?.map(|last| (text, last));
            tx.commit().await?;
        }
        Ok(())
    }

    /// The triggers already keep the keys of new writes; this adds those of the older rows.
    async fn insert_keys(&self, pg_index: &PgIndex) -> Result<()> {
        let sql = format!(
            "WITH held AS (SELECT id, doc FROM {} WHERE id > $1 ORDER BY id LIMIT {KEYS_AT_ONCE} FOR SHARE),
             entered AS ({}) SELECT id FROM held ORDER BY id DESC LIMIT 1",
            self.table.name,
            pg_index.insert_keys(&self.server.names, "held")
        );
        let mut after = Vec::new();
        loop {
            let last = self.retry_while_busy(|tx| {
                let mut statement = Statement::new(&sql);
                statement.bytes(&after);
                Box::pin(tx.session.rows(statement))
            });
            let Some(row) = last.await?.pop() else { return Ok(()) };
            after = column(&row, 0)?;
        }
    }
}

impl PgTransaction {
    /// Locks the collection's catalog entry, and checks that it still stands for the table `id`.
    async fn table_to_publish_in(&self, collection: &str, id: i64) -> Result<Arc<Table>> {
        self.lock(&format!("catalog:{collection}"), true).await?;
        let table = self.existing(collection).await?;
        if table.id == id { Ok(table) } else { Err(crate::Error::no_collection(collection)) }
    }

    /// Publishes the index numbered `built` as `index`, in the place of any text index.
    async fn replace_text_index(
        &self,
        collection: String,
        table: i64,
        built: i64,
        index: Index,
    ) -> Result<()> {
        if let Some(old) = self.table_to_publish_in(&collection, table).await?.definition.text_index() {
            self.remove_index(&collection, old.name()).await?;
        }
        let table = self.existing(&collection).await?;
        let indexes = self.server.names.qualified("indexes");
        table.definition.has(&collection, &index)?;
        let name = super::sql::literal(index.name());
        self.alter(format!("UPDATE {indexes} SET name = {name} WHERE id = {built}")).await?;
        self.publish_index(&table, &PgIndex::new(built, index.compile()?)).await
    }

    async fn drop_index_unless_ready(&self, table: i64, name: String) -> Result<()> {
        self.drop_indexes(&format!(
            "collection = {table} AND name = {} AND NOT ready",
            super::sql::literal(&name)
        ))
        .await
    }
}

/// Removes what is left of builds whose node died, since their triggers would continue refusing duplicates.
pub(super) async fn clear_abandoned(server: &Arc<Server>) -> Result<()> {
    let unfinished = format!(
        "SELECT collection, name FROM {} WHERE NOT ready AND NOT pg_is_in_recovery()",
        server.names.qualified("indexes")
    );
    let unfinished = Session::pooled(&server.pool, None)?.rows(Statement::new(unfinished)).await?;
    for row in unfinished {
        let (table, name): (i64, String) = (column(&row, 0)?, column(&row, 1)?);
        let tx = PgTransaction::begin(server, Mode::LongWrite)?;
        tx.session.defer(YIELD_AFTER.into())?;
        // A busy table, or a lack of privileges, is no reason not to open. Another node will clean up.
        if tx.lock(&build_lock(table, &name), false).await.unwrap_or(false)
            && tx.drop_index_unless_ready(table, name).await.is_ok()
        {
            tx.commit().await?;
        }
    }
    Ok(())
}
