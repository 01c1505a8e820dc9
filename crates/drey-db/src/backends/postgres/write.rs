//! Stores a batch: one statement for each kind of change, with its entries in the change log.

use std::sync::Arc;

use drey_query::{Id, RawDocument};
use tokio_postgres::types::Type;

use super::catalog::Table;
use super::errors::server_error;
use super::sql::{Jsonb, Names, Statement};
use super::text::TextIndex;
use super::transaction::PgTransaction;
use crate::engine::{Batch, Change, Origin};
use crate::{Error, ErrorKind, Result};

/// In this order, unique keys are freed before they are taken.
const OPERATIONS: [&str; 3] = ["delete", "update", "insert"];

fn id_as_integer(id: &Id) -> Option<i64> {
    [Some(id.clone()), id.twin()]
        .into_iter()
        .find_map(|id| if let Some(Id::Int(int)) = id { Some(int) } else { None })
}

/// What a write that took no locks has seen.
pub(super) struct Versions<'a> {
    pub names: &'a Names,
    /// The tables whose definitions it has used. Each must still be at its [version](Table::version).
    pub tables: &'a [Arc<Table>],
    /// The transaction that wrote the row, if there is one.
    pub row: Option<String>,
}

/// Returns the columns `terms` and `terms_of`, from the text of a vector.
fn terms(table: &Table, vector: impl FnOnce(&TextIndex) -> String) -> String {
    match &table.text {
        Some(text) => format!("{0}::tsvector, CASE WHEN {0} IS NOT NULL THEN {1} END", vector(text), text.id),
        None => "NULL::tsvector, NULL::int8".to_owned(),
    }
}

/// Returns the values for the columns `doc`, `terms` and `terms_of`.
fn document_values(statement: &mut Statement, table: &Table, document: &RawDocument) -> String {
    let json = statement.add(Jsonb::of(document.as_str()), Type::JSONB);
    format!("{json}, {}", terms(table, |text| statement.add(text.vector(document), Type::TEXT)))
}

/// Adds the insert of `record` to a [`single_write_statement`]. It happens only if `batch` has its row.
pub(super) fn append_record(statement: &mut Statement, table: &Table, record: &Batch) {
    for (number, change) in record.changes.iter().enumerate() {
        let Some(document) = &change.after else { continue };
        let id = statement.bytes(&change.id.key());
        let values = document_values(statement, table, document);
        statement.sql += &format!(
            ", record{number} AS (INSERT INTO {} (id, doc, terms, terms_of) SELECT {id}, {values} FROM batch)",
            table.name
        );
    }
}

/// Finishes `statement` with the entries for the change log, if `batch` is logged.
pub(super) fn finish_statement(statement: &mut Statement, names: &Names, batch: &Batch, operation: &str) {
    if batch.is_logged() {
        append_log_entries(statement, names, &batch.collection, operation, &batch.origin);
    } else {
        statement.sql += " SELECT FROM batch";
    }
}

fn earlier_text(change: &Change) -> Option<String> {
    change.before.as_ref().map(|before| before.as_str().to_owned())
}

/// Like [`write_statement`], but cheaper to plan and to start. If `seen` is given and outdated, `batch` is empty.
pub(super) fn single_write_statement(
    table: &Table,
    change: &Change,
    seen: Option<Versions<'_>>,
) -> Statement {
    let mut statement = Statement::default();
    let name = &table.name;
    let id = statement.bytes(&change.id.key());
    let mut row = format!("id = {id}");
    let mut is_current = "true".to_owned();
    if let Some(seen) = seen {
        let catalog = seen.names.qualified("collections");
        let unchanged = seen.tables.iter().map(|table| {
            let version = statement.text(&table.version);
            format!("EXISTS (SELECT FROM {catalog} WHERE id = {} AND xmin::text = {version})", table.id)
        });
        is_current = unchanged.collect::<Vec<_>>().join(" AND ");
        // A statement that waited for the row could commit long after its caller has given up.
        if let Some(version) = seen.row.map(|version| statement.text(version)) {
            row = format!(
                "ctid = (SELECT ctid FROM {name} WHERE {row} AND xmin::text = {version} FOR NO KEY UPDATE SKIP LOCKED)"
            );
        }
    }
    let values = change.after.as_ref().map(|after| document_values(&mut statement, table, after));
    let action = match values {
        Some(values) if change.before.is_none() => {
            statement.has_one_plan = true;
            let twin = statement.add(id_as_integer(&change.id), Type::INT8);
            format!("INSERT INTO {name} (id, twin, doc, terms, terms_of) SELECT {id}, {twin}, {values} WHERE")
        }
        Some(values) => format!("UPDATE {name} SET (doc, terms, terms_of) = ({values}) WHERE {row} AND"),
        None => format!("DELETE FROM {name} WHERE {row} AND"),
    };
    let rev = statement.add(change.rev.cast_signed(), Type::INT8);
    let before = statement.add(earlier_text(change), Type::TEXT);
    statement.sql =
        format!("WITH batch AS ({action} {is_current} RETURNING id, {rev} AS rev, {before} AS before)");
    statement
}

/// Returns the start of a statement that applies `changes`, and lists them as `batch`.
fn write_statement(table: &Table, operation: &str, changes: &[&Change]) -> Statement {
    if let [only] = changes
        && only.operation() == operation
    {
        return single_write_statement(table, only, None);
    }
    let mut statement = Statement::default();
    let name = &table.name;
    let each = || changes.iter().copied();
    let ids = statement.add(each().map(|change| change.id.key()).collect::<Vec<_>>(), Type::BYTEA_ARRAY);
    let action = if operation == "delete" {
        format!("DELETE FROM {name} WHERE id = ANY({ids})")
    } else {
        let documents = each().map(|change| change.after.as_ref().map(|after| Jsonb::of(after.as_str())));
        let vectors = each().map(|change| table.text.as_ref()?.vector(change.after.as_ref()?));
        // Unlike those after FROM, these rows are not first copied into a store of their own.
        let given = format!(
            "(SELECT unnest({ids}), unnest({}), unnest({}), unnest({})) given (id, twin, doc, terms)",
            statement
                .add(each().map(|change| id_as_integer(&change.id)).collect::<Vec<_>>(), Type::INT8_ARRAY),
            statement.add(documents.collect::<Vec<_>>(), Type::JSONB_ARRAY),
            statement.add(vectors.collect::<Vec<_>>(), Type::TEXT_ARRAY),
        );
        let terms = terms(table, |_| "given.terms".to_owned());
        if operation == "insert" {
            format!(
                "INSERT INTO {name} (id, twin, doc, terms, terms_of) SELECT id, twin, doc, {terms} FROM {given}"
            )
        } else {
            format!(
                "UPDATE {name} t SET (doc, terms, terms_of) = (given.doc, {terms}) FROM {given}
                 WHERE t.id = given.id AND t.id = ANY({ids})"
            )
        }
    };
    let revs =
        statement.add(each().map(|change| change.rev.cast_signed()).collect::<Vec<_>>(), Type::INT8_ARRAY);
    let before = statement.add(each().map(earlier_text).collect::<Vec<_>>(), Type::TEXT_ARRAY);
    // `batch` waits for `stored`, so that an insert is numbered in the log only once its id is its own.
    statement.sql = format!(
        "WITH stored AS ({action} RETURNING 1), batch (id, rev, before) AS (
             SELECT unnest({ids}), unnest({revs}), unnest({before}) WHERE (SELECT count(*) FROM stored) >= 0)"
    );
    statement
}

/// Finishes `statement` with an entry in the change log for each row of `batch`.
pub(super) fn append_log_entries(
    statement: &mut Statement,
    names: &Names,
    collection: &str,
    operation: &str,
    origin: &Origin,
) {
    let shared = [
        statement.text(&origin.at),
        statement.text(collection),
        statement.text(operation),
        statement.add(origin.actor.as_deref().map(str::to_owned), Type::TEXT),
    ];
    statement.sql += &format!(
        " INSERT INTO {} (at, collection, op, actor, id, rev, before) SELECT {}, id, rev, before FROM batch",
        names.qualified("changes"),
        shared.join(", ")
    );
}

impl PgTransaction {
    pub async fn write_batch(&self, batch: &Batch) -> Result<()> {
        let table = self.ensure(&batch.collection).await?;
        if let [only] = &batch.changes[..] {
            let written = self.apply(&table, batch).await;
            return written.map_err(|error| self.fault(&table, &batch.collection, only, error).at(0));
        }
        match self.attempt(self.apply(&table, batch)).await {
            Err(error) if matches!(error.kind(), ErrorKind::DuplicateKey | ErrorKind::TooLarge) => {
                let replay =
                    async { Err::<(), _>(self.first_fault(&table, batch).await.err().unwrap_or(error)) };
                self.attempt(replay).await
            }
            other => other,
        }
    }

    /// Stores a single change and its record in one statement.
    pub async fn write_batch_with_record(&self, batch: &Batch, record: &Batch) -> Result<()> {
        let [change] = &batch.changes[..] else {
            self.write_batch(batch).await?;
            return self.write_batch(record).await.map_err(|error| error.at(None));
        };
        let table = self.ensure(&batch.collection).await?;
        check_combinations(&table, change).map_err(|error| error.at(0))?;
        let mut statement = single_write_statement(&table, change, None);
        append_record(&mut statement, &*self.ensure(&record.collection).await?, record);
        finish_statement(&mut statement, &self.server.names, batch, change.operation());
        let written = self.session.rows(statement).await;
        written.map(drop).map_err(|error| self.fault(&table, &batch.collection, change, error).at(0))
    }

    async fn apply(&self, table: &Table, batch: &Batch) -> Result<()> {
        batch.changes.iter().try_for_each(|change| check_combinations(table, change))?;
        for operation in OPERATIONS {
            let changes: Vec<_> =
                batch.changes.iter().filter(|change| change.operation() == operation).collect();
            if !changes.is_empty() {
                let mut statement = write_statement(table, operation, &changes);
                finish_statement(&mut statement, &self.server.names, batch, operation);
                self.session.rows(statement).await?;
            }
        }
        Ok(())
    }

    /// Frees the old keys, then inserts the new states one by one to see which is the first to fail.
    async fn first_fault(&self, table: &Table, batch: &Batch) -> Result<()> {
        let run = |operation, changes: &[&Change]| {
            let mut statement = write_statement(table, operation, changes);
            statement.sql += " SELECT";
            self.session.rows(statement)
        };
        run("delete", &batch.changes.iter().filter(|change| change.before.is_some()).collect::<Vec<_>>())
            .await?;
        for (position, change) in
            batch.changes.iter().enumerate().filter(|(_, change)| change.after.is_some())
        {
            check_combinations(table, change).map_err(|error| error.at(position))?;
            run("insert", &[change])
                .await
                .map_err(|error| self.fault(table, &batch.collection, change, error).at(position))?;
        }
        Ok(())
    }

    /// Gives a refused `change` the same error as the other engines do.
    fn fault(&self, table: &Table, collection: &str, change: &Change, error: Error) -> Error {
        let names = &self.server.names;
        let constraint = server_error(&error).map_or("", |server_error| &server_error.constraint);
        let index = table.indexes.iter().find(|index| index.constraint(names) == constraint);
        match (index, &change.after, change.id.twin()) {
            (Some(index), Some(after), _) => index.compiled.duplicate(collection, after.json()),
            (_, _, Some(twin)) if constraint == names.unqualified(&format!("c{}_twin", table.id)) => {
                Error::duplicate_id(collection, &twin)
            }
            _ if constraint == names.unqualified(&format!("c{}_id", table.id)) => {
                Error::duplicate_id(collection, &change.id)
            }
            _ => error,
        }
    }
}

pub(super) fn check_combinations(table: &Table, change: &Change) -> Result<()> {
    let Some(after) = &change.after else { return Ok(()) };
    let mut compound = table
        .indexes
        .iter()
        .map(|index| &index.compiled)
        .filter(|compiled| compiled.index.is_unique() && compiled.fields.len() > 1);
    compound.try_for_each(|compiled| compiled.keys(after.json()).map(drop))
}
