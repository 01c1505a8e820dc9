use std::fmt;

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde_json::json;

use crate::{Collection, Db, Error, ErrorKind, Result, Tx};

/// A document for each applied migration, with its name as the id and its place in the order as `step`.
pub(crate) const APPLIED: &str = "_migrations";

type Work = Box<dyn Fn(Db) -> BoxFuture<'static, Result<()>> + Send + Sync>;

fn boxed<F: Future<Output = Result<()>> + Send + 'static>(
    work: impl Fn(Db) -> F + Send + Sync + 'static,
) -> Work {
    Box::new(move |tx| Box::pin(work(tx)))
}

/// Named changes to the data, in order. Each runs once, in a transaction of its own, on an
/// [unchecked](Db::unchecked) handle: the documents that it meets need not fit today's models.
///
/// ```
/// # use drey::{Db, Migrations, Update};
/// # drey::block_on(async {
/// # let db = Db::open("memory:").await?;
/// let rename = |from, to| move |tx: Db| async move {
///     tx.collection("books").all().update(Update::new().rename(from, to)).await.map(drop)
/// };
/// let migrations = Migrations::new().reversible("name the title", rename("name", "title"), rename("title", "name"));
/// assert_eq!(migrations.run(&db).await?, ["name the title"]);
/// assert!(migrations.run(&db).await?.is_empty());
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Default)]
pub struct Migrations(Vec<Migration>);

struct Migration {
    name: String,
    up: Work,
    down: Option<Work>,
}

/// The status of one migration.
///
/// ```
/// use drey::Migrations;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let migrations = Migrations::new().then("add the settings", |tx: Db| async move {
///     tx.collection("settings").insert(json!({"currency": "EUR"})).await.map(drop)
/// });
/// assert!(migrations.status(&db).await?[0].applied_at.is_none());
/// migrations.run(&db).await?;
/// assert!(migrations.status(&db).await?[0].applied_at.is_some());
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MigrationStatus {
    /// The migration's name.
    pub name: String,
    /// When it was applied, unless it is pending.
    pub applied_at: Option<String>,
    /// This is false for a migration that only another version of the program has.
    pub known: bool,
}

impl Migrations {
    /// Creates an empty list of migrations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a migration that cannot be rolled back.
    pub fn then<F>(mut self, name: &str, up: impl Fn(Db) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.0.push(Migration { name: name.to_owned(), up: boxed(up), down: None });
        self
    }

    /// Adds a migration, together with the function that rolls it back.
    pub fn reversible<F, G>(
        mut self,
        name: &str,
        up: impl Fn(Db) -> F + Send + Sync + 'static,
        down: impl Fn(Db) -> G + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
        G: Future<Output = Result<()>> + Send + 'static,
    {
        self.0.push(Migration { name: name.to_owned(), up: boxed(up), down: Some(boxed(down)) });
        self
    }

    /// Puts `prefix` before each name, so that several lists can share a database.
    pub fn prefixed(mut self, prefix: &str) -> Self {
        self.0.iter_mut().for_each(|migration| migration.name.insert_str(0, prefix));
        self
    }

    /// Returns the applied migrations in the order in which they ran, then the pending ones.
    pub async fn status(&self, db: &Db) -> Result<Vec<MigrationStatus>> {
        let mut status = Vec::new();
        for record in Collection::internal(db, APPLIED).all().sort("step").all().await? {
            let text = |field: &str| record[field].as_str().unwrap_or_default().to_owned();
            let known = self.0.iter().any(|migration| migration.name == text("_id"));
            status.push(MigrationStatus { name: text("_id"), applied_at: Some(text("_created_at")), known });
        }
        for (position, Migration { name, .. }) in self.0.iter().enumerate() {
            if self.0[..position].iter().any(|earlier| earlier.name == *name) {
                return Err(Error::new(ErrorKind::Misuse, format!("two migrations are named {name:?}")));
            } else if status.iter().all(|applied| applied.name != *name) {
                status.push(MigrationStatus { name: name.clone(), applied_at: None, known: true });
            }
        }
        Ok(status)
    }

    /// Applies the pending migrations, and returns the names of those that this call applied. If one fails,
    /// those before it stay. A node that finds another at work waits for it.
    pub async fn run(&self, db: &Db) -> Result<Vec<String>> {
        let mut done = Vec::new();
        while self.next_pending(db).await?.is_some() {
            let tx = exclusive(db).await?;
            let Some((step, migration)) = self.next_pending(&tx).await? else { break };
            migration.perform(&migration.up, &tx).await?;
            Collection::internal(&tx, APPLIED).insert(json!({"_id": migration.name, "step": step})).await?;
            tx.commit().await?;
            done.push(migration.name.clone());
        }
        Ok(done)
    }

    /// Rolls back the migration that ran last, if any did, and returns its name.
    pub async fn roll_back(&self, db: &Db) -> Result<Option<String>> {
        let tx = exclusive(db).await?;
        let Some(last) = self.status(&tx).await?.into_iter().rfind(|status| status.applied_at.is_some())
        else {
            return Ok(None);
        };
        let migration = self.0.iter().find(|migration| migration.name == last.name);
        let Some((migration, down)) =
            migration.and_then(|migration| Some((migration, migration.down.as_ref()?)))
        else {
            return Err(Error::new(
                ErrorKind::Misuse,
                format!("this program cannot roll back the migration {:?}", last.name),
            ));
        };
        migration.perform(down, &tx).await?;
        Collection::internal(&tx, APPLIED).delete(&last.name).await?;
        tx.commit().await.map(|()| Some(last.name))
    }

    /// Returns the first pending migration, and how many have run.
    async fn next_pending(&self, db: &Db) -> Result<Option<(usize, &Migration)>> {
        let mut applied = self.status(&db.primary()).await?;
        applied.retain(|status| status.applied_at.is_some());
        let has_run = |migration: &Migration| applied.iter().any(|status| status.name == migration.name);
        let mut rest = self.0.iter().skip_while(|migration| has_run(migration));
        match (rest.next(), rest.find(|migration| has_run(migration))) {
            (Some(pending), Some(later)) => Err(Error::new(
                ErrorKind::Conflict,
                format!(
                    "the migration {:?} has not run, but {:?} after it has; move it to the end",
                    pending.name, later.name
                ),
            )),
            (pending, _) => Ok(pending.map(|pending| (applied.len(), pending))),
        }
    }
}

impl Migration {
    async fn perform(&self, work: &Work, tx: &Db) -> Result<()> {
        tx.context
            .enclose(work(tx.unchecked()))
            .await
            .map_err(|error| error.context(format!("migration {:?}", self.name)))
    }
}

/// Starts a transaction with the migration lock. It retries, since another node's migration may outlast any time-out.
async fn exclusive(db: &Db) -> Result<Tx> {
    loop {
        let attempt = async {
            let tx = db.begin().await?;
            tx.engine().lock("migrations", true).await.map(|_| tx)
        };
        match attempt.await {
            Err(error) if error.kind() == ErrorKind::Busy && !db.in_transaction() => {
                futures_timer::Delay::new(std::time::Duration::from_millis(50)).await;
            }
            other => return other,
        }
    }
}

impl fmt::Debug for Migrations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|migration| &migration.name)).finish()
    }
}
