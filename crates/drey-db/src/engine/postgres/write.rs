//! Stores a batch: one statement for each kind of change, with its entries in the change log.

use drey_query::Id;
use tokio_postgres::types::Type;

use super::catalog::Table;
use super::errors::refusal;
use super::sql::{Jsonb, Statement};
use super::transaction::PgTransaction;
use crate::engine::{Batch, Change, Origin};
use crate::{Error, ErrorKind, Result};

/// In this order, unique keys are freed before they are taken.
const OPERATIONS: [&str; 3] = ["delete", "update", "insert"];

fn spelled_integer(id: &Id) -> Option<i64> {
    [Some(id.clone()), id.twin()]
        .into_iter()
        .find_map(|id| if let Some(Id::Int(int)) = id { Some(int) } else { None })
}

/// The statement that applies `changes`, as the relation `batch` and the common table `stored`.
fn storing(table: &Table, operation: &str, changes: &[&Change]) -> Statement {
    let mut statement = Statement::default();
    let documents = changes.iter().map(|change| change.after.as_ref().map(|after| Jsonb::of(after.as_str())));
    let before = changes.iter().map(|change| change.before.as_ref().map(|before| before.as_str().to_owned()));
    let ids =
        statement.add(changes.iter().map(|change| change.id.key()).collect::<Vec<_>>(), Type::BYTEA_ARRAY);
    let columns = [
        ids.clone(),
        statement.add(
            changes.iter().map(|change| spelled_integer(&change.id)).collect::<Vec<_>>(),
            Type::INT8_ARRAY,
        ),
        statement.add(documents.collect::<Vec<_>>(), Type::JSONB_ARRAY),
        statement
            .add(changes.iter().map(|change| change.rev.cast_signed()).collect::<Vec<_>>(), Type::INT8_ARRAY),
        statement.add(before.collect::<Vec<_>>(), Type::TEXT_ARRAY),
    ];
    let vectors = changes.iter().map(|change| table.text.as_ref()?.vector(change.after.as_ref()?));
    let vectors = statement.add(vectors.collect::<Vec<_>>(), Type::TEXT_ARRAY);
    let terms = match &table.text {
        Some(text) => {
            format!("given.terms::tsvector, CASE WHEN given.terms IS NOT NULL THEN {} END", text.id)
        }
        None => "NULL::tsvector, NULL::int8".to_owned(),
    };
    let table = &table.name;
    let action = match operation {
        "insert" => format!(
            "INSERT INTO {table} (id, twin, doc, terms, terms_of) SELECT id, twin, doc, {terms} FROM given"
        ),
        "update" => format!(
            "UPDATE {table} t SET (doc, terms, terms_of) = (given.doc, {terms}) FROM given
             WHERE t.id = given.id AND t.id = ANY({ids})"
        ),
        _ => format!("DELETE FROM {table} WHERE id = ANY({ids})"),
    };
    // `batch` waits for `stored`, so that an insert is numbered in the log only once its id is its own.
    statement.sql = format!(
        "WITH given (id, twin, doc, rev, before, terms) AS (SELECT * FROM unnest({}, {vectors})),
         stored AS ({action} RETURNING 1), batch AS (SELECT * FROM given WHERE (SELECT count(*) FROM stored) >= 0)",
        columns.join(", ")
    );
    statement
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

    async fn apply(&self, table: &Table, batch: &Batch) -> Result<()> {
        batch.changes.iter().try_for_each(|change| check_combinations(table, change))?;
        for operation in OPERATIONS {
            let changes: Vec<_> =
                batch.changes.iter().filter(|change| change.operation() == operation).collect();
            if !changes.is_empty() {
                let mut statement = storing(table, operation, &changes);
                if batch.is_logged() {
                    self.log(statement, &batch.collection, operation, &batch.origin).await?;
                } else {
                    statement.sql += " SELECT";
                    self.session.rows(statement).await?;
                }
            }
        }
        Ok(())
    }

    /// Finishes `statement` with an entry in the change log for each row of `batch`, and runs it.
    pub async fn log(
        &self,
        mut statement: Statement,
        collection: &str,
        operation: &str,
        origin: &Origin,
    ) -> Result<()> {
        let shared = [
            statement.text(&origin.at),
            statement.text(collection),
            statement.text(operation),
            statement.add(origin.actor.as_deref().map(str::to_owned), Type::TEXT),
        ];
        statement.sql += &format!(
            " INSERT INTO {} (at, collection, op, actor, id, rev, before) SELECT {}, id, rev, before FROM batch",
            self.server.names.own("changes"),
            shared.join(", ")
        );
        self.session.rows(statement).await.map(drop)
    }

    /// Frees the old keys, then inserts the new states one by one to see which is the first to fail.
    async fn first_fault(&self, table: &Table, batch: &Batch) -> Result<()> {
        let run = |operation, changes: &[&Change]| {
            let mut statement = storing(table, operation, changes);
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

    /// Words a refused `change` as the other engines do.
    fn fault(&self, table: &Table, collection: &str, change: &Change, error: Error) -> Error {
        let names = &self.server.names;
        let constraint = refusal(&error).map_or("", |refusal| &refusal.constraint);
        let index = table.indexes.iter().find(|index| index.constraint(names) == constraint);
        match (index, &change.after, change.id.twin()) {
            (Some(index), Some(after), _) => index.maker.duplicate(collection, after.json()),
            (_, _, Some(twin)) if constraint == names.bare(&format!("c{}_twin", table.id)) => {
                Error::duplicate_id(collection, &twin)
            }
            _ if constraint == names.bare(&format!("c{}_id", table.id)) => {
                Error::duplicate_id(collection, &change.id)
            }
            _ => error,
        }
    }
}

fn check_combinations(table: &Table, change: &Change) -> Result<()> {
    let Some(after) = &change.after else { return Ok(()) };
    let mut compound =
        table.indexes.iter().map(|it| &it.maker).filter(|it| it.index.is_unique() && it.fields.len() > 1);
    compound.try_for_each(|maker| maker.keys(after.json()).map(drop))
}
