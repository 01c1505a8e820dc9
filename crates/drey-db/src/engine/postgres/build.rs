//! Builds an index while writers go on.

use std::sync::Arc;
use std::time::Duration;

use super::Server;
use super::catalog::{Table, build_lock};
use super::errors::column;
use super::pool::Pool;
use super::session::Session;
use super::sql::Statement;
use super::sql::index::Native;
use super::transaction::PgTransaction;
use crate::engine::{Mode, Transaction};
use crate::{ErrorKind, Index, Result};

/// A smaller table is indexed in a moment, while a concurrent build waits for every open snapshot.
const SMALL_TABLE_BYTES: i64 = 512 * 1024;
const KEYS_AT_ONCE: usize = 2000;
/// Shorter than the server's wait before it looks for a deadlock, so that it is the build that gives way.
const YIELD_AFTER: &str = "SET LOCAL lock_timeout = 100";
const PAUSE: Duration = Duration::from_millis(100);

/// Answers false if the index is better built in a transaction.
pub(super) async fn concurrently(server: Arc<Server>, collection: String, index: Index) -> Result<bool> {
    let look = PgTransaction::begin(&server, Mode::Snapshot)?;
    let Some(table) = look.read_table(&collection).await? else { return Ok(false) };
    if table.definition.has(&collection, &index)? {
        return Ok(true);
    }
    let size = format!("SELECT pg_table_size({}::regclass)", super::sql::literal(&table.name));
    if column::<i64>(&look.session.one(Statement::new(size)).await?, 0)? < SMALL_TABLE_BYTES {
        return Ok(false);
    }
    drop(look);
    let build = Build { pool: server.pool.beside(2)?, server, collection, table };
    // Polled, because a statement that waited for the lock would hold a snapshot that the build waits for.
    let claim = build.transaction()?;
    while !claim.lock(&build_lock(build.table.id, index.name()), false).await? {
        claim.session.script("SELECT".into()).await?;
        tokio::time::sleep(PAUSE).await;
    }
    let exists = claim.existing(&build.collection).await?.definition.has(&build.collection, &index)?;
    claim.session.script("SET LOCAL idle_in_transaction_session_timeout = 0".into()).await?;
    if exists {
        return Ok(true);
    }
    let built = build.run(&index).await;
    if built.is_err() {
        // If this fails too, the next node to open the database clears up.
        let _ = build
            .patiently(|tx| Box::pin(tx.drop_index_unless_ready(build.table.id, index.name().to_owned())))
            .await;
    }
    built.map(|()| true)
}

struct Build {
    server: Arc<Server>,
    pool: Pool,
    collection: String,
    table: Arc<Table>,
}

type Step<'a, T> = futures_util::future::BoxFuture<'a, Result<T>>;

impl Build {
    fn transaction(&self) -> Result<PgTransaction> {
        let begin = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL jit = off";
        Ok(PgTransaction::on(&self.server, Session::pooled(&self.pool, Some(begin.into()))?, Mode::LongWrite))
    }

    /// Runs `step` in a transaction, and again whenever it would keep writers queued behind a lock.
    async fn patiently<T>(&self, step: impl for<'a> Fn(&'a PgTransaction) -> Step<'a, T>) -> Result<T> {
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

    async fn run(&self, index: &Index) -> Result<()> {
        let native = self
            .patiently(|tx| {
                let (table, index) = (self.table.clone(), index.clone());
                Box::pin(async move { tx.reserve_index(&table, &index).await })
            })
            .await?;
        if index.is_unique()
            && let Err(error) = self.enter_keys(&native).await
        {
            let tx = PgTransaction::begin(&self.server, Mode::Snapshot)?;
            return Err(tx.explain_duplicate(&self.collection, &native, error).await);
        }
        self.fill_terms(&native).await?;
        let alone = Session::pooled(&self.pool, None)?;
        let analyze = format!("ANALYZE {}", self.table.name);
        for statement in
            native.create(&self.server.names, &self.table.name, true).into_iter().chain([analyze])
        {
            alone.script(statement).await?;
        }
        drop(alone);
        let tx = self.transaction()?;
        tx.lock(&format!("catalog:{}", self.collection), true).await?;
        let table = tx.existing(&self.collection).await?;
        if table.id != self.table.id {
            return Err(crate::Error::no_collection(&self.collection));
        }
        // Another text index may have been published meanwhile.
        table.definition.has(&self.collection, index)?;
        tx.publish_index(&table, &native).await?;
        tx.commit().await?;
        // For the rows that were written during the build.
        self.fill_terms(&native).await
    }

    async fn fill_terms(&self, native: &Native) -> Result<()> {
        let mut unfilled = native.as_text()?.map(|text| (text, Vec::new()));
        while let Some((text, after)) = unfilled {
            let tx = self.transaction()?;
            unfilled = tx.fill_terms(&self.table.name, &text, &after).await?.map(|last| (text, last));
            tx.commit().await?;
        }
        Ok(())
    }

    /// The triggers already keep the keys of new writes; this adds those of the older rows.
    async fn enter_keys(&self, native: &Native) -> Result<()> {
        let sql = format!(
            "WITH held AS (SELECT id, doc FROM {} WHERE id > $1 ORDER BY id LIMIT {KEYS_AT_ONCE} FOR SHARE),
             entered AS ({}) SELECT id FROM held ORDER BY id DESC LIMIT 1",
            self.table.name,
            native.enter_keys(&self.server.names, "held")
        );
        let mut after = Vec::new();
        loop {
            let last = self.patiently(|tx| {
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
    async fn drop_index_unless_ready(&self, table: i64, name: String) -> Result<()> {
        self.drop_indexes(&format!(
            "collection = {table} AND name = {} AND NOT ready",
            super::sql::literal(&name)
        ))
        .await
    }
}

/// Removes what is left of builds whose node died, since their triggers would go on refusing duplicates.
pub(super) async fn clear_abandoned(server: &Arc<Server>) -> Result<()> {
    let unfinished = format!(
        "SELECT collection, name FROM {} WHERE NOT ready AND NOT pg_is_in_recovery()",
        server.names.own("indexes")
    );
    let unfinished = Session::pooled(&server.pool, None)?.rows(Statement::new(unfinished)).await?;
    for row in unfinished {
        let (table, name): (i64, String) = (column(&row, 0)?, column(&row, 1)?);
        let tx = PgTransaction::begin(server, Mode::LongWrite)?;
        tx.session.defer(YIELD_AFTER.into())?;
        // A busy table, or a lack of rights, is no reason not to open: another node will get to it.
        if tx.lock(&build_lock(table, &name), false).await.unwrap_or(false)
            && tx.drop_index_unless_ready(table, name).await.is_ok()
        {
            tx.commit().await?;
        }
    }
    Ok(())
}
