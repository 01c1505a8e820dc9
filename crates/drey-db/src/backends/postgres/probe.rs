//! Compares the entries of PostgreSQL's own indexes with the rows: it reads the keys from the table, and looks each of
//! them up in the index. That takes no extension, and no rights beyond those of a query.

use super::catalog::Table;
use super::errors::column;
use super::sql::index::{PgIndex, relation};
use super::sql::{Statement, literal};
use super::text::TextIndex;
use super::transaction::PgTransaction;
use crate::engine::Transaction;
use crate::{ErrorKind, Result};

/// A digest of a set of rows that does not depend on their order.
const DIGEST: &str = "ARRAY[count(*), sum(hashtext(ctid::text))]";
/// The server's test of containment takes quadratic time, so a larger document is looked up by its `_id` alone.
const PROBED_DOCUMENT_BYTES: usize = 64 * 1024;

const ONLY_B_TREES: &str = "SET LOCAL enable_bitmapscan = off";
/// A GIN index is partial, and a B-tree can serve its condition too. These costs make the narrower lookup win.
const PREFER_GIN: &str = "SET LOCAL enable_indexscan = off; SET LOCAL cpu_index_tuple_cost = 1000;
    SET LOCAL random_page_cost = 0; SET LOCAL seq_page_cost = 0; SET LOCAL cpu_operator_cost = 0";

/// A query that returns a row if an index differs from its table.
pub(super) struct Probe {
    /// The name of the index, without the namespace.
    relation: String,
    is_gin: bool,
    sql: String,
}

/// Returns the rows of `table`, read without any index.
fn heap(table: &str) -> String {
    format!("(SELECT ctid, * FROM {table} OFFSET 0) heap")
}

impl Probe {
    /// Compares, for each value of the `keys` of the rows that meet `filter`, those rows with the ones that `lookup`
    /// finds. `lookup` refers to the keys as `k0`, `k1` and so on.
    fn new(relation: String, table: &str, filter: &str, keys: &[String], lookup: &str) -> Self {
        let names: Vec<_> = (0..keys.len()).map(|n| format!("k{n}")).collect();
        let computed: String =
            keys.iter().zip(&names).map(|(key, name)| format!(", {key} AS {name}")).collect();
        let kept: String = names.iter().map(|name| format!(", {name}")).collect();
        let sql = format!(
            "SELECT FROM (
                 SELECT {DIGEST} AS digest{kept} FROM (SELECT ctid{computed} FROM {} WHERE {filter} OFFSET 0) listed
                 GROUP BY ({}) OFFSET 0
             ) wanted WHERE digest IS DISTINCT FROM (SELECT {DIGEST} FROM {table} WHERE {lookup})",
            heap(table),
            names.join(", ")
        );
        Self { is_gin: relation.ends_with("gin"), relation, sql }
    }

    /// Compares all the rows that meet `filter`, which shows entries under keys that no row has.
    fn of_all(relation: String, table: &str, filter: &str) -> Self {
        Self::new(relation, table, filter, &[], filter)
    }
}

impl PgTransaction {
    /// Returns the probes for the two indexes that every table has.
    pub fn id_probes(table: &Table) -> Vec<Probe> {
        let by = |column: &str| {
            let name = format!("c{}_{column}", table.id);
            let filter = format!("{column} IS NOT NULL");
            Probe::new(name, &table.name, &filter, &[column.to_owned()], &format!("{column} = k0"))
        };
        vec![by("id"), by("twin")]
    }

    pub fn text_probes(table: &str, text: &TextIndex) -> Vec<Probe> {
        let lookup = "terms @@ array_to_tsvector(ARRAY[k0])::text::tsquery";
        let terms = ["unnest(tsvector_to_array(terms))".to_owned()];
        vec![
            Probe::new(relation(text.id, "gin"), table, "true", &terms, lookup),
            Probe::of_all(relation(text.id, "btree"), table, &TextIndex::lacks_terms(text.id)),
        ]
    }

    pub fn index_probes(&self, table: &str, index: &PgIndex) -> Vec<Probe> {
        let names = &self.server.names;
        let (btree, gin) = (relation(index.id, "btree"), relation(index.id, "gin"));
        if index.fields().is_empty() {
            // Only a document itself contains all that it holds, since that includes its `_id`.
            let sql = format!(
                "SELECT FROM (
                     SELECT CASE WHEN octet_length(doc::text) <= {PROBED_DOCUMENT_BYTES} THEN doc
                         ELSE jsonb_build_object('_id', doc -> '_id') END AS content FROM {} OFFSET 0
                 ) wanted WHERE (SELECT count(*) FROM {table} WHERE doc @> content) = 0",
                heap(table)
            );
            return vec![Probe { relation: gin, is_gin: true, sql }];
        }
        let columns: Vec<_> = (0..index.fields().len()).map(|n| index.column(names, n).to_owned()).collect();
        let (plain, other) = (format!("{} IS NOT NULL", columns[0]), format!("{} IS NULL", columns[0]));
        let equal = columns.iter().enumerate().map(|(n, column)| format!("{column} = k{n}"));
        let equal = equal.collect::<Vec<_>>().join(" AND ");
        let mut probes = vec![
            Probe::new(btree.clone(), table, &plain, &columns, &equal),
            Probe::of_all(btree.clone(), table, &plain),
            Probe::of_all(btree, table, &other),
        ];
        probes.extend(index.gin_columns(names).iter().map(|keys| {
            let lookup = format!("{other} AND {keys} && ARRAY[k0]");
            Probe::new(gin.clone(), table, &other, &[format!("unnest({keys})")], &lookup)
        }));
        probes
    }

    /// Returns whether any of the probes finds a difference, or meets a damaged page.
    pub async fn any_differs(&self, probes: Vec<Probe>) -> Result<bool> {
        for probe in probes {
            // Undoing the savepoint resets the planner's settings, and lets the transaction continue after an error.
            self.savepoint()?;
            let outcome = self.differs(&probe).await;
            self.undo();
            match outcome {
                Ok(false) => {}
                Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
                _ => return Ok(true),
            }
        }
        Ok(false)
    }

    async fn differs(&self, probe: &Probe) -> Result<bool> {
        let names = &self.server.names;
        if probe.is_gin {
            // Each lookup would read the whole list of pending entries. Only the owner may merge it, on a primary.
            let merge = format!(
                "SELECT gin_clean_pending_list({}::regclass)",
                literal(&names.qualified(&probe.relation))
            );
            drop(self.attempt(self.session.rows(Statement::new(merge))).await);
        }
        let steering = if probe.is_gin { PREFER_GIN } else { ONLY_B_TREES };
        let settings = format!("SET LOCAL jit = off; SET LOCAL enable_seqscan = off; {steering}");
        self.session.script(settings).await?;
        let plan = self.session.rows(Statement::new(format!("EXPLAIN (COSTS OFF) {}", probe.sql))).await?;
        let lines = plan.iter().map(|row| column::<&str>(row, 0)).collect::<Result<Vec<_>>>()?;
        // The server ignores an index that has a duplicate, or that is newer than an open transaction. The probe would
        // then say nothing about it, and could read the whole table for each key.
        let name = names.unqualified(&probe.relation);
        let is_used = lines.iter().flat_map(|line| line.split([' ', '"'])).any(|word| word == name);
        Ok(is_used && self.finds(probe.sql.clone()).await?)
    }
}
