//! Collections and indexes: their rows in the catalog, and the relations behind them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio_postgres::Row;

use super::errors::column;
use super::sql::index::{PgIndex, drop_objects};
use super::sql::{Statement, identifier, literal};
use super::text::TextIndex;
use super::transaction::PgTransaction;
use crate::catalog::Definition;
use crate::engine::{BackendTransaction, Mode, defaults};
use crate::{Error, ErrorKind, Index, Result};

const CACHE_TIME: Duration = Duration::from_secs(1);

/// A collection that exists.
pub(super) struct Table {
    pub id: i64,
    /// The id of the transaction that wrote its row in the catalog. Every change to the table's definition rewrites
    /// that row.
    pub version: String,
    /// The table's name, quoted and with its schema.
    pub name: String,
    pub definition: Definition,
    /// The definition as it is stored.
    stored: String,
    pub indexes: Vec<PgIndex>,
    /// The text index, which is not in `indexes`.
    pub text: Option<TextIndex>,
}

pub(super) fn build_lock(table: i64, index: &str) -> String {
    format!("build:{table}:{index}")
}

/// Compiles the indexes of `definition` that the catalog's `rows` list as ready. The text index is returned apart.
fn built_indexes(definition: &Definition, rows: &[Row]) -> Result<(Vec<PgIndex>, Option<TextIndex>)> {
    let mut indexes = Vec::new();
    for row in rows {
        let name: Option<&str> = column(row, 3)?;
        if let Some(index) = definition.indexes.iter().find(|index| Some(index.name()) == name) {
            indexes.push(PgIndex::new(column(row, 2)?, index.compile()?));
        }
    }
    let text = indexes.extract_if(.., |pg_index| pg_index.compiled.index.is_text()).last();
    Ok((indexes, text.map(|pg_index| pg_index.as_text()).transpose()?.flatten()))
}

impl PgTransaction {
    /// Reads the catalog.
    pub async fn read_table(&self, collection: &str) -> Result<Option<Arc<Table>>> {
        let names = &self.server.names;
        let mut statement = Statement::default();
        let collections = names.qualified("collections");
        let indexes = names.qualified("indexes");
        let name = statement.text(collection);
        statement.sql = format!(
            "SELECT c.id, c.definition, i.id, i.name, c.xmin::text FROM {collections} c
             LEFT JOIN {indexes} i ON i.collection = c.id AND i.ready WHERE c.name = {name} ORDER BY i.id"
        );
        let rows = self.session.rows(statement).await?;
        let Some(first) = rows.first() else {
            self.server.last_seen.lock().remove(collection);
            return Ok(None);
        };
        let (id, stored, version): (i64, &str, &str) =
            (column(first, 0)?, column(first, 1)?, column(first, 4)?);
        // Parsing and compiling cost more than the query, so a table that has not changed is used again.
        let known = self.server.last_seen.lock().get(collection).cloned().filter(|known| {
            (known.id, &*known.stored, &*known.version) == (id, stored, version)
                && !self.alters_catalog.load(SeqCst)
        });
        let table = match known {
            Some(table) => table,
            None => {
                let definition = Definition::parse(collection, stored)?;
                let (indexes, text) = built_indexes(&definition, &rows)?;
                let name = names.table(collection);
                let stored = stored.to_owned();
                let version = version.to_owned();
                Arc::new(Table { id, version, name, definition, stored, indexes, text })
            }
        };
        // A transaction's own changes all have one version.
        if !self.alters_catalog.load(SeqCst) {
            self.server.last_seen.lock().insert(collection.to_owned(), table.clone());
        }
        self.tables.lock().insert(collection.to_owned(), table.clone());
        if self.mode == Mode::Read {
            self.server.tables.lock().insert(collection.to_owned(), (Instant::now(), table.clone()));
        }
        Ok(Some(table))
    }

    /// Returns the table as this transaction, or for a single query this node, last saw it.
    pub async fn table(&self, collection: &str) -> Result<Option<Arc<Table>>> {
        let own = self.tables.lock().get(collection).cloned();
        let known = own.or_else(|| {
            let recent = self.server.tables.lock().get(collection).cloned();
            recent
                .filter(|(read, _)| self.mode == Mode::Read && read.elapsed() < CACHE_TIME)
                .map(|(_, table)| table)
        });
        if known.is_some() { Ok(known) } else { self.read_table(collection).await }
    }

    /// Runs a change to the catalog.
    pub async fn alter(&self, script: String) -> Result<()> {
        self.forget_tables();
        self.session.script(script).await
    }

    pub async fn existing(&self, collection: &str) -> Result<Arc<Table>> {
        self.read_table(collection).await?.ok_or_else(|| Error::no_collection(collection))
    }

    pub async fn ensure(&self, collection: &str) -> Result<Arc<Table>> {
        if let Some(table) = self.table(collection).await? {
            return Ok(table);
        }
        self.lock(&format!("catalog:{collection}"), true).await?;
        if let Some(table) = self.read_table(collection).await? {
            return Ok(table);
        }
        let names = &self.server.names;
        let name = literal(collection);
        let definition = self.definition_literal(&Definition::default()).await?;
        let entry = format!(
            "INSERT INTO {} (name, definition) VALUES ({name}, {definition}) RETURNING id",
            names.qualified("collections")
        );
        let id: i64 = column(&self.session.one(Statement::new(entry)).await.map_err(created_meanwhile)?, 0)?;
        let own = |suffix: &str| identifier(&names.unqualified(&format!("c{id}_{suffix}")));
        // `twin` is the id read as an integer, if it is one, so that 7 and "7" collide.
        self.alter(format!(
            "CREATE TABLE {table} (id bytea CONSTRAINT {} PRIMARY KEY, twin bigint, doc jsonb NOT NULL,
                 terms tsvector, terms_of bigint);
             CREATE UNIQUE INDEX {} ON {table} (twin) WHERE twin IS NOT NULL",
            own("id"),
            own("twin"),
            table = names.table(collection),
        ))
        .await?;
        self.existing(collection).await
    }

    pub async fn store_definition(&self, table: &Table, definition: &Definition) -> Result<()> {
        let collections = self.server.names.qualified("collections");
        let text = self.definition_literal(definition).await?;
        self.alter(format!("UPDATE {collections} SET definition = {text} WHERE id = {}", table.id)).await
    }

    pub async fn drop_table(&self, collection: &str) -> Result<()> {
        let table = self.existing(collection).await?;
        self.alter(format!("DROP TABLE {}", table.name)).await?;
        self.drop_indexes(&format!("collection = {}", table.id)).await?;
        self.alter(format!(
            "DELETE FROM {} WHERE id = {}",
            self.server.names.qualified("collections"),
            table.id
        ))
        .await
    }

    pub async fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        let names = &self.server.names;
        let table = self.existing(from).await?;
        self.alter(format!(
            "ALTER TABLE {} RENAME TO {}; UPDATE {} SET name = {} WHERE id = {}",
            table.name,
            identifier(&names.unqualified_table(to)),
            names.qualified("collections"),
            literal(to),
            table.id
        ))
        .await
    }

    /// Removes the indexes whose catalog rows meet `which`, with their relations.
    pub async fn drop_indexes(&self, which: &str) -> Result<()> {
        let names = &self.server.names;
        let removed = format!("DELETE FROM {} WHERE {which} RETURNING id", names.qualified("indexes"));
        for row in self.session.rows(Statement::new(removed)).await? {
            self.alter(drop_objects(names, column(&row, 0)?)).await?;
        }
        Ok(())
    }

    pub async fn drop_index(&self, table: &Table, name: &str) -> Result<()> {
        self.drop_indexes(&format!("collection = {} AND name = {}", table.id, literal(name))).await
    }

    /// Adds an index to the catalog as not ready yet, replacing any that an interrupted build left.
    pub async fn reserve_index(&self, table: &Table, index: &Index) -> Result<PgIndex> {
        let names = &self.server.names;
        self.drop_index(table, index.name()).await?;
        let values = format!("{}, {}", table.id, literal(index.name()));
        let entry = format!(
            "INSERT INTO {} (collection, name) VALUES ({values}) RETURNING id",
            names.qualified("indexes")
        );
        let pg_index =
            PgIndex::new(column(&self.session.one(Statement::new(entry)).await?, 0)?, index.compile()?);
        if index.is_unique() {
            self.alter(pg_index.create_key_table(names, &table.name)).await?;
        }
        Ok(pg_index)
    }

    pub async fn publish_index(&self, table: &Table, pg_index: &PgIndex) -> Result<()> {
        let mut definition = table.definition.clone();
        definition.indexes.push(pg_index.compiled.index.clone());
        self.store_definition(table, &definition).await?;
        self.alter(format!(
            "UPDATE {} SET ready = true WHERE id = {}",
            self.server.names.qualified("indexes"),
            pg_index.id
        ))
        .await
    }

    /// Builds an index inside this transaction, which keeps writers waiting until it ends.
    pub async fn build_index(&self, collection: &str, index: &Index) -> Result<()> {
        let names = &self.server.names;
        let table = self.existing(collection).await?;
        if !self.lock(&build_lock(table.id, index.name()), false).await? {
            return Err(Error::new(
                ErrorKind::Busy,
                format!("the index `{}` is being built elsewhere", index.name()),
            ));
        }
        let pg_index = self.reserve_index(&table, index).await?;
        if index.is_unique() {
            let entered = self.attempt(self.session.script(pg_index.insert_keys(names, &table.name))).await;
            if let Err(error) = entered {
                return Err(self.explain_duplicate(collection, &pg_index, error).await);
            }
        }
        let mut unfilled = pg_index.as_text()?.map(|text| (text, Vec::new()));
        while let Some((text, after)) = unfilled {
            unfilled = self.fill_terms(&table.name, &text, &after).await?.map(|last| (text, last));
        }
        self.alter(pg_index.create(names, &table.name, false).join("; ")).await?;
        self.publish_index(&table, &pg_index).await?;
        // The planner knows nothing of a new expression until then. Statistics of an empty table mislead it.
        let has_rows = !self
            .session
            .rows(Statement::new(format!("SELECT FROM {} LIMIT 1", table.name)))
            .await?
            .is_empty();
        if has_rows { self.session.script(format!("ANALYZE {}", table.name)).await } else { Ok(()) }
    }

    /// Finds the documents that have a duplicate key, for the same message as on other engines.
    pub async fn explain_duplicate(&self, collection: &str, pg_index: &PgIndex, error: Error) -> Error {
        let about_data = super::errors::server_error(&error)
            .is_some_and(|error| matches!(&error.state.code()[..2], "21" | "22" | "23"));
        if !about_data {
            return error;
        }
        let name = pg_index.compiled.index.name();
        let passed = || {
            Error::new(
                ErrorKind::DuplicateKey,
                format!("duplicate key in the unique index `{name}` of `{collection}`"),
            )
        };
        defaults::check_unique(self, collection, &pg_index.compiled).await.err().unwrap_or_else(passed)
    }
}

/// A serializable transaction does not see a collection that was created after it began.
fn created_meanwhile(error: Error) -> Error {
    if error.kind() == ErrorKind::DuplicateKey { error.of_kind(ErrorKind::Serialization) } else { error }
}
