//! The SQL behind [`CatalogTables`].

use std::sync::Arc;

use super::OrFail;
use super::connection::{KnownLayout, Link};
use super::session::Session;
use crate::backends::keyed::CatalogTables;
use crate::catalog::{Definition, Layout};
use crate::{Error, Index, Result};

impl Link {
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

pub(super) fn layout(link: &mut Link, collection: &str) -> Result<Option<Arc<Layout>>> {
    let epoch = link.epoch.get();
    if let Some(known) = link.layouts.get(collection).filter(|known| known.epoch == epoch) {
        return Ok(Some(known.layout.clone()));
    }
    // Read in each transaction, because another process may have changed it.
    let sql = format!("SELECT definition FROM {} WHERE name = ?1", link.catalog());
    let Some(text) = link.first(&sql, [collection], |row| row.get::<_, String>(0).or_fail())? else {
        return Ok(None);
    };
    if let Some(known) = link.layouts.get_mut(collection).filter(|known| known.text == text) {
        known.epoch = epoch;
        return Ok(Some(known.layout.clone()));
    }
    let layout = Layout::new(Definition::parse(collection, &text)?)?;
    link.layouts.insert(collection.to_owned(), KnownLayout { text, layout: layout.clone(), epoch });
    Ok(Some(layout))
}

impl CatalogTables for Session {
    fn collections(&mut self) -> Result<Vec<String>> {
        let (link, mut names) = (self.link()?, Vec::new());
        link.each(&format!("SELECT name FROM {}", link.catalog()), [], |row| {
            names.push(row.get(0).or_fail()?);
            Ok(true)
        })?;
        Ok(names)
    }

    fn layout(&mut self, collection: &str) -> Result<Option<Arc<Layout>>> {
        layout(self.link()?, collection)
    }

    fn define(&mut self, collection: &str, definition: &Definition) -> Result<()> {
        let old = self.layout(collection)?;
        let link = self.link()?;
        link.invalidate_layouts();
        if old.is_none() {
            link.script(&format!(
                "CREATE TABLE {} (row INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, doc TEXT NOT NULL)",
                link.table(collection, None)
            ))?;
        }
        let old = old.as_ref().map_or(&[][..], |layout| &layout.definition.indexes);
        let table = |index: &Index| link.table(collection, Some(index.name())).to_string();
        for dropped in old.iter().filter(|index| !definition.indexes.contains(index)) {
            link.script(&format!("DROP TABLE IF EXISTS {}", table(dropped)))?;
        }
        for added in definition.indexes.iter().filter(|index| !old.contains(index)) {
            link.create_index_table(&table(added), added)?;
        }
        let sql = format!("INSERT OR REPLACE INTO {} VALUES (?1, ?2)", link.catalog());
        link.execute(&sql, [collection, &link.definition_text(definition)?]).map(drop)
    }

    fn remove(&mut self, collection: &str) -> Result<()> {
        self.define(collection, &Definition::default())?;
        let link = self.link()?;
        link.script(&format!("DROP TABLE {}", link.table(collection, None)))?;
        link.execute(&format!("DELETE FROM {} WHERE name = ?1", link.catalog()), [collection]).map(drop)
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let layout = self.layout(from)?.ok_or_else(|| Error::no_collection(from))?;
        let link = self.link()?;
        link.invalidate_layouts();
        for index in layout.definition.indexes.iter().map(|index| Some(index.name())).chain([None]) {
            link.script(&format!(
                "ALTER TABLE {} RENAME TO {}",
                link.table(from, index),
                link.table(to, index)
            ))?;
        }
        link.execute(&format!("UPDATE {} SET name = ?2 WHERE name = ?1", link.catalog()), [from, to])
            .map(drop)
    }
}
