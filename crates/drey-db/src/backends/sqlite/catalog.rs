//! The SQL behind [`CatalogTables`].

use std::sync::Arc;

use super::OrFail;
use super::connection::{KnownLayout, SqliteConnection};
use super::session::Session;
use crate::backends::keyed::CatalogTables;
use crate::catalog::{Definition, Layout};
use crate::{Error, Index, Result};

impl SqliteConnection {
    fn catalog(&self) -> String {
        format!("\"{}_collections\"", self.settings.namespace)
    }

    pub(super) fn create_index_table(&self, table: &str, index: &Index) -> Result<()> {
        let columns = if index.is_text() {
            "postings BLOB NOT NULL"
        } else {
            "split INTEGER NOT NULL, row INTEGER NOT NULL"
        };
        self.script(&format!("CREATE TABLE {table} (key BLOB PRIMARY KEY, {columns}) WITHOUT ROWID"))
    }
}

pub(super) fn layout(connection: &mut SqliteConnection, collection: &str) -> Result<Option<Arc<Layout>>> {
    let epoch = connection.epoch.get();
    if let Some(known) = connection.layouts.get(collection).filter(|known| known.epoch == epoch) {
        return Ok(Some(known.layout.clone()));
    }
    // It is read in each transaction, because another process may have changed it.
    let sql = format!("SELECT definition FROM {} WHERE name = ?1", connection.catalog());
    let Some(text) = connection.first(&sql, [collection], |row| row.get::<_, String>(0).or_fail())? else {
        return Ok(None);
    };
    if let Some(known) = connection.layouts.get_mut(collection).filter(|known| known.text == text) {
        known.epoch = epoch;
        return Ok(Some(known.layout.clone()));
    }
    let layout = Layout::new(Definition::parse(collection, &text)?)?;
    connection.layouts.insert(collection.to_owned(), KnownLayout { text, layout: layout.clone(), epoch });
    Ok(Some(layout))
}

impl CatalogTables for Session {
    fn collections(&mut self) -> Result<Vec<String>> {
        let connection = self.connection()?;
        let mut names = Vec::new();
        connection.each(&format!("SELECT name FROM {}", connection.catalog()), [], |row| {
            names.push(row.get(0).or_fail()?);
            Ok(true)
        })?;
        Ok(names)
    }

    fn layout(&mut self, collection: &str) -> Result<Option<Arc<Layout>>> {
        layout(self.connection()?, collection)
    }

    fn define(&mut self, collection: &str, definition: &Definition) -> Result<()> {
        let old = self.layout(collection)?;
        let connection = self.connection()?;
        connection.invalidate_layouts();
        if old.is_none() {
            connection.script(&format!(
                "CREATE TABLE {} (row INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, doc TEXT NOT NULL)",
                connection.table(collection, None)
            ))?;
        }
        let old = old.as_ref().map_or(&[][..], |layout| &layout.definition.indexes);
        let table = |index: &Index| connection.table(collection, Some(index.name())).to_string();
        for dropped in old.iter().filter(|index| !definition.indexes.contains(index)) {
            connection.script(&format!("DROP TABLE IF EXISTS {}", table(dropped)))?;
        }
        for added in definition.indexes.iter().filter(|index| !old.contains(index)) {
            connection.create_index_table(&table(added), added)?;
        }
        let sql = format!("INSERT OR REPLACE INTO {} VALUES (?1, ?2)", connection.catalog());
        connection.execute(&sql, [collection, &connection.definition_text(definition)?]).map(drop)
    }

    fn remove(&mut self, collection: &str) -> Result<()> {
        self.define(collection, &Definition::default())?;
        let connection = self.connection()?;
        connection.script(&format!("DROP TABLE {}", connection.table(collection, None)))?;
        connection
            .execute(&format!("DELETE FROM {} WHERE name = ?1", connection.catalog()), [collection])
            .map(drop)
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let layout = self.layout(from)?.ok_or_else(|| Error::no_collection(from))?;
        let connection = self.connection()?;
        connection.invalidate_layouts();
        for index in layout.definition.indexes.iter().map(|index| Some(index.name())).chain([None]) {
            connection.script(&format!(
                "ALTER TABLE {} RENAME TO {}",
                connection.table(from, index),
                connection.table(to, index)
            ))?;
        }
        connection
            .execute(&format!("UPDATE {} SET name = ?2 WHERE name = ?1", connection.catalog()), [from, to])
            .map(drop)
    }
}
