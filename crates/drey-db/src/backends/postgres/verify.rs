//! Checks what Drey derives from documents.

use super::errors::column;
use super::sql::index::relation;
use super::sql::{Statement, literal};
use super::transaction::PgTransaction;
use crate::Result;
use crate::engine::faults::{id_differs, index_differs};

impl PgTransaction {
    pub async fn finds(&self, sql: String) -> Result<bool> {
        Ok(!self.session.rows(Statement::new(sql + " LIMIT 1")).await?.is_empty())
    }

    async fn has_relations(&self, index: i64, suffixes: &[&str]) -> Result<bool> {
        for suffix in suffixes {
            let name = literal(&self.server.names.qualified(&relation(index, suffix)));
            let valid = format!(
                "SELECT FROM pg_index WHERE to_regclass({name}) IN (indexrelid, indrelid) AND indisvalid"
            );
            if !self.finds(valid).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub async fn faults(&self, collection: &str) -> Result<Vec<String>> {
        let names = &self.server.names;
        let mut faults = Vec::new();
        let Some(table) = self.table(collection).await? else { return Ok(faults) };
        let misplaced = format!(
            "SELECT id, (doc -> '_id')::text FROM {} WHERE id IS DISTINCT FROM {}(doc -> '_id') LIMIT {}",
            table.name,
            names.qualified("key"),
            crate::engine::faults::MAX_FAULTS
        );
        for row in self.session.rows(Statement::new(misplaced)).await? {
            faults.push(id_differs(column(&row, 0)?, column(&row, 1)?));
        }
        if self.any_differs(Self::id_probes(&table)).await? {
            faults.push(format!(
                "the primary key does not fit the documents; run `REINDEX TABLE {}`",
                table.name
            ));
        }
        for pg_index in &table.indexes {
            let index = &pg_index.compiled.index;
            let relations =
                [("gin", true), ("btree", !index.covers_all_paths()), ("keys", index.is_unique())];
            let relations: Vec<_> =
                relations.into_iter().filter(|(_, has)| *has).map(|(suffix, _)| suffix).collect();
            let wanted = pg_index.exclusive_keys(names, &table.name);
            let keys = names.qualified(&relation(pg_index.id, "keys"));
            let differs = format!(
                "SELECT FROM ({wanted}) w FULL JOIN {keys} k USING (hash, id) WHERE w.id IS NULL OR k.id IS NULL"
            );
            if !self.has_relations(pg_index.id, &relations).await?
                || (index.is_unique() && self.finds(differs).await?)
                || self.any_differs(self.index_probes(&table.name, pg_index)).await?
            {
                faults.push(index_differs(index.name()));
            }
        }
        if let Some(text) = &table.text
            && !(self.has_relations(text.id, &["gin", "btree"]).await?
                && self.has_right_terms(&table.name, text).await?
                && !self.any_differs(Self::text_probes(&table.name, text)).await?)
        {
            faults.push(index_differs(&text.name));
        }
        Ok(faults)
    }
}
