//! Checks what Drey derives from documents. The insides of the server's own indexes are for its `amcheck`.

use super::sql::index::relation;
use super::sql::{Statement, literal};
use super::transaction::PgTransaction;
use crate::Result;
use crate::engine::index_differs;

impl PgTransaction {
    async fn finds(&self, sql: String) -> Result<bool> {
        Ok(!self.session.rows(Statement::new(sql + " LIMIT 1")).await?.is_empty())
    }

    async fn has_relations(&self, index: i64, suffixes: &[&str]) -> Result<bool> {
        for suffix in suffixes {
            let name = literal(&self.server.names.own(&relation(index, suffix)));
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
        let (names, mut faults) = (&self.server.names, Vec::new());
        let Some(table) = self.table(collection).await? else { return Ok(faults) };
        if self
            .finds(format!("SELECT FROM {} WHERE id <> {}(doc -> '_id')", table.name, names.own("key")))
            .await?
        {
            faults.push("a document is stored under another id than its `_id`".to_owned());
        }
        for native in &table.indexes {
            let index = &native.maker.index;
            let relations =
                [("gin", true), ("btree", !index.covers_all_paths()), ("keys", index.is_unique())];
            let relations: Vec<_> =
                relations.into_iter().filter(|(_, has)| *has).map(|(suffix, _)| suffix).collect();
            let (wanted, keys) =
                (native.exclusive_keys(names, &table.name), names.own(&relation(native.id, "keys")));
            let differs = format!(
                "SELECT FROM ({wanted}) w FULL JOIN {keys} k USING (hash, id) WHERE w.id IS NULL OR k.id IS NULL"
            );
            if !self.has_relations(native.id, &relations).await?
                || (index.is_unique() && self.finds(differs).await?)
            {
                faults.push(index_differs(index.name()));
            }
        }
        if let Some(text) = &table.text
            && !(self.has_relations(text.id, &["gin", "btree"]).await?
                && self.has_right_terms(&table.name, text).await?)
        {
            faults.push(index_differs(&text.name));
        }
        Ok(faults)
    }
}
