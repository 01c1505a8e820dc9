//! Runs queries and fetches their rows.

use std::sync::Arc;

use drey_query::compiled::{Condition, Stage};
use drey_query::{Id, RawDocument};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::Value;
use tokio_postgres::Row;

use super::catalog::Table;
use super::errors::{column, is_missing_table};
use super::jsonb::document_from_server;
use super::sql::filter::SqlWriter;
use super::sql::index::relation;
use super::sql::select::Select;
use super::sql::{Statement, group};
use super::transaction::PgTransaction;
use crate::engine::collector::{InputOrder, collect};
use crate::engine::{Batches, Hint, KeyRange, Mode, Query, bounds, defaults};
use crate::{Error, Explanation, Result, RowLock};

/// A result of no more rows than this is fetched without a cursor.
const FEW_ROWS: u64 = 32;
const FETCH_BYTES: usize = 1024 * 1024;

pub(super) fn by_id(table: &str, id: &Id, lock: &str) -> Statement {
    let mut statement = Statement::default();
    statement.sql = format!("SELECT doc::text FROM {table} WHERE id = {} {lock}", statement.bytes(&id.key()));
    statement
}

pub(super) fn documents(rows: Vec<Row>) -> Result<Vec<RawDocument>> {
    rows.iter().map(|row| column(row, 0).map(document_from_server)).collect()
}

/// Closes a cursor with the next statement.
struct Cursor(Arc<PgTransaction>, String, u64);

impl Drop for Cursor {
    fn drop(&mut self) {
        // An undone savepoint may have taken the cursor with it. Any that is left ends with the transaction.
        if self.0.undone() == self.2 {
            let _ = self.0.session.defer(format!("CLOSE {}", self.1));
        }
    }
}

impl PgTransaction {
    pub fn lock_clause(&self, lock: RowLock) -> &'static str {
        match lock {
            _ if !self.mode.writes() => "",
            RowLock::Wait => "FOR NO KEY UPDATE",
            RowLock::NoWait => "FOR NO KEY UPDATE NOWAIT",
            RowLock::SkipLocked => "FOR NO KEY UPDATE SKIP LOCKED",
            RowLock::KeepAlive => "FOR KEY SHARE",
        }
    }

    pub fn select<'a>(&'a self, table: &'a Table, query: &'a Query) -> Result<Select<'a>> {
        // Only a transaction of one query can be steered without affecting others.
        if self.mode == Mode::Read && matches!(query.hint, Hint::Index(_)) {
            self.session.defer("SET LOCAL enable_seqscan = off".into())?;
        }
        Ok(Select::new(SqlWriter::new(&self.server.names), table, query))
    }

    /// Returns whether a single query used a cached table that has since been dropped. It then finds nothing.
    fn finds_nothing(&self, error: &Error) -> bool {
        let gone = self.mode == Mode::Read && is_missing_table(error);
        if gone {
            self.forget_tables();
        }
        gone
    }

    pub fn rows(
        self: Arc<Self>,
        mut statement: Statement,
        few: bool,
    ) -> BoxStream<'static, Result<Vec<Row>>> {
        Box::pin(async_stream::try_stream! {
            if self.mode == Mode::Read {
                let mut batches = self.session.stream(statement)?;
                let mut is_long = false;
                while let Some(batch) = match batches.recv().await.unwrap_or_else(|| Err(Error::ended())) {
                    Err(error) if self.finds_nothing(&error) => None,
                    other => other?,
                } {
                    // The next rows may always be there, and then no time-out would get its turn.
                    if std::mem::replace(&mut is_long, true) {
                        tokio::task::yield_now().await;
                    }
                    yield batch.into_rows();
                }
            } else if few {
                yield self.session.rows(statement).await?;
            } else {
                // Other statements of the transaction can run between two fetches.
                let name = self.fresh_name("cursor");
                statement.sql = format!("DECLARE {name} NO SCROLL CURSOR FOR {}", statement.sql);
                let undone = self.undone();
                self.session.rows(statement).await?;
                let cursor = Cursor(self.clone(), name, undone);
                let mut wanted = FEW_ROWS as usize;
                loop {
                    let rows = self.session.rows(Statement::new(format!("FETCH {wanted} FROM {}", cursor.1))).await?;
                    let found = rows.len();
                    let bytes = rows.iter().map(Row::raw_size_bytes).sum::<usize>();
                    yield rows;
                    if found < wanted {
                        break;
                    }
                    wanted = (FETCH_BYTES * found / bytes.max(1)).clamp(1, found * 8);
                }
            }
        })
    }

    pub async fn start_find(self: Arc<Self>, query: Query) -> Result<Batches> {
        let Some(table) = self.table(&query.collection).await? else { return Ok(stream::empty().boxed()) };
        let select = self.select(&table, &query)?;
        let complete = select.is_complete();
        let sorted = select.order() == query.order.as_ref();
        let rest = Condition::all(select.rest.clone());
        let ids = bounds::id_ranges(&query.condition, &KeyRange::all());
        let few_ids = ids.len() as u64 <= FEW_ROWS
            && ids.iter().all(|range| *range == KeyRange::prefixed(&range.start));
        let few = few_ids || (complete && query.limit.is_some_and(|limit| limit <= FEW_ROWS));
        let statement = select.documents(self.lock_clause(query.lock));
        let refusable = self.mode.writes() && query.lock == RowLock::NoWait;
        let mut batches = self.clone().rows(statement, few).map(|rows| documents(rows?)).boxed();
        if !complete {
            let input_order = if sorted { InputOrder::Sorted } else { InputOrder::Partly(0) };
            batches = collect(Query { condition: rest, ..query.clone() }, input_order, batches);
        }
        if refusable {
            // A lock failure is an expected result here, and must not abort the transaction.
            return self.attempt(crate::engine::collector::read_to_end(batches, query.sort_memory)).await;
        }
        Ok(batches)
    }

    pub async fn count_matches(self: Arc<Self>, query: Query) -> Result<u64> {
        let Some(table) = self.table(&query.collection).await? else { return Ok(0) };
        let mut select = self.select(&table, &query)?;
        if !select.is_complete() || query.lock != RowLock::Wait {
            drop(select);
            return defaults::count(self.start_find(query).await?).await;
        }
        let limit = query.limit.map(|limit| format!("LIMIT {}", limit.min(1 << 60))).unwrap_or_default();
        let sql = format!("SELECT count(*) FROM (SELECT {} {limit}) matches", select.all_matches());
        match self.session.one(Statement { sql, ..select.writer.statement }).await {
            Err(error) if self.finds_nothing(&error) => Ok(0),
            row => Ok(column::<i64>(&row?, 0)?.unsigned_abs()),
        }
    }

    pub async fn start_group(
        self: Arc<Self>,
        query: &Query,
        stages: &[Stage],
    ) -> Result<Option<(usize, Batches)>> {
        let Some(table) = self.table(&query.collection).await? else { return Ok(None) };
        let Some((statement, covered, stage)) = group::statement(self.select(&table, query)?, query, stages)
        else {
            return Ok(None);
        };
        let stage = stage.clone();
        let results = self.rows(statement, false).and_then(move |rows| {
            std::future::ready(
                rows.iter().map(|row| group::row(&stage, &column::<Vec<_>>(row, 0)?)).collect(),
            )
        });
        Ok(Some((covered, results.boxed())))
    }

    /// Asks the server for its plan.
    pub async fn plan(&self, query: &Query) -> Result<Explanation> {
        let Some(table) = self.read_table(&query.collection).await? else {
            return Ok(Explanation::new([], false));
        };
        let select = self.select(&table, query)?;
        let complete = select.is_complete();
        let sorted = select.order() == query.order.as_ref();
        let mut statement = select.documents(self.lock_clause(query.lock));
        let sql = statement.sql.clone();
        statement.sql = format!("EXPLAIN (COSTS OFF) {sql}");
        let rows = self.session.rows(statement).await?;
        let plan = rows.iter().map(|row| column::<&str>(row, 0)).collect::<Result<Vec<_>>>()?;
        let names = &self.server.names;
        let mut used = Vec::new();
        for (number, line) in plan.iter().enumerate().filter(|(_, line)| line.contains("Index")) {
            let scans = |name: &str| line.split([' ', '"']).any(|word| word == names.unqualified(name));
            let narrows = plan.get(number + 1).is_some_and(|next| next.contains("Index Cond"));
            used.extend((scans(&format!("c{}_id", table.id)) && narrows).then(|| "_id".to_owned()));
            let own = table
                .indexes
                .iter()
                .filter(|index| ["btree", "gin"].iter().any(|suffix| scans(&relation(index.id, suffix))));
            used.extend(own.map(|index| index.compiled.index.name().to_owned()));
        }
        let sorts = !sorted || plan.iter().any(|line| line.trim_start_matches([' ', '-', '>']) == "Sort");
        let mut explanation = Explanation::new(used, sorts);
        explanation.details = Value::from_iter([
            ("in_server", Value::from(complete)),
            ("plan", plan.into()),
            ("sql", sql.into()),
        ]);
        Ok(explanation)
    }
}
