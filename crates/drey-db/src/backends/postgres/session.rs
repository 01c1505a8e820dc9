//! One transaction's use of a connection. A task runs its commands in order and always cleans up, so a
//! dropped future can never leave a connection in the middle of something.

use std::pin::pin;
use std::time::Duration;

use drey_query::budget::{self, Meter, Reservation};
use futures_util::TryStreamExt;
use futures_util::future::{Either, join, select};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::errors::convert;
use super::pool::{Connection, PgClient, Pool, runtime};
use super::sql::Statement;
use crate::engine::Mode;
use crate::{Error, ErrorKind, Result};

/// How long an abandoned statement may continue before it is cancelled, which costs the connection.
const GRACE: Duration = Duration::from_millis(100);
const BATCH_BYTES: usize = 256 * 1024;

type Reply<T> = oneshot::Sender<Result<T>>;

/// Rows that count in the caller's budget until the caller has taken them.
pub(super) struct Fetched {
    rows: Vec<Row>,
    memory: Reservation,
}

impl Fetched {
    fn new(meter: Option<Meter>) -> Self {
        Self { rows: Vec::new(), memory: Reservation::on(meter) }
    }

    pub fn into_rows(self) -> Vec<Row> {
        self.rows
    }

    fn push(&mut self, row: Row) -> Result<()> {
        self.memory.grow(row.raw_size_bytes() + 200)?;
        self.rows.push(row);
        Ok(())
    }
}

enum Command {
    /// This SQL is sent with the next command, which fails if it does.
    Defer(String),
    /// Rolls back to a savepoint. It is the only command that runs after an error.
    Undo(String),
    Script(String, Reply<()>),
    Rows(Statement, Option<Meter>, Reply<Fetched>),
    /// The connection is busy until the receiver has taken every row, or is dropped.
    Stream(Statement, Option<Meter>, mpsc::Sender<Result<Option<Fetched>>>),
    Commit(Reply<()>),
    /// Runs a statement, and then the commit if it needs one.
    Last(Statement, Reply<Vec<Row>>),
}

pub(super) struct Session {
    commands: mpsc::UnboundedSender<Command>,
    /// Dropping this rolls back.
    alive: Mutex<Option<oneshot::Sender<()>>>,
}

impl Session {
    /// Creates a session. Without `begin`, each statement commits by itself. The connection is taken on first use.
    pub fn pooled(pool: &Pool, begin: Option<String>) -> Result<Self> {
        Self::start(pool, begin, None, false)
    }

    /// Creates a session for a transaction with the usual settings.
    pub fn of_mode(pool: &Pool, mode: Mode) -> Result<Self> {
        Self::start(pool, None, Some(mode), mode == Mode::Read)
    }

    /// Creates a session for statements that need a transaction only for its settings.
    pub fn standalone(pool: &Pool, mode: Mode) -> Result<Self> {
        Self::start(pool, None, Some(mode), true)
    }

    fn start(
        pool: &Pool,
        begin: Option<String>,
        to_begin: Option<Mode>,
        is_standalone: bool,
    ) -> Result<Self> {
        let (commands, queue) = mpsc::unbounded_channel();
        let (alive, abandoned) = oneshot::channel();
        let in_transaction = begin.is_some();
        let worker = Worker {
            pool: pool.clone(),
            connection: None,
            deferred: Vec::from_iter(begin),
            to_begin,
            is_standalone,
            broken: None,
            in_transaction,
        };
        runtime()?.spawn(worker.serve(queue, abandoned));
        Ok(Self { commands, alive: Mutex::new(Some(alive)) })
    }

    fn send(&self, command: Command) -> Result<()> {
        let alive = self.alive.lock();
        alive.as_ref().and_then(|_| self.commands.send(command).ok()).ok_or_else(Error::ended)
    }

    async fn ask<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply))?;
        answer.await.unwrap_or_else(|_| Err(Error::ended()))
    }

    pub fn defer(&self, sql: String) -> Result<()> {
        self.send(Command::Defer(sql))
    }

    pub fn undo(&self, savepoint: &str) {
        // If the session has ended, everything is undone already.
        let _ = self.send(Command::Undo(format!("ROLLBACK TO {savepoint}; RELEASE {savepoint}")));
    }

    pub async fn script(&self, sql: String) -> Result<()> {
        self.ask(|reply| Command::Script(sql, reply)).await
    }

    pub async fn rows(&self, statement: Statement) -> Result<Vec<Row>> {
        Ok(self.ask(|reply| Command::Rows(statement, budget::current(), reply)).await?.rows)
    }

    pub async fn one(&self, statement: Statement) -> Result<Row> {
        self.rows(statement)
            .await?
            .pop()
            .ok_or_else(|| Error::new(ErrorKind::Corrupt, "PostgreSQL gave no row"))
    }

    /// Streams rows. The receiver gets batches, then `None`. If the channel closes before that, the transaction has
    /// ended.
    pub fn stream(&self, statement: Statement) -> Result<mpsc::Receiver<Result<Option<Fetched>>>> {
        // With room for a batch and the end, a short result wakes its receiver once.
        let (sender, receiver) = mpsc::channel(2);
        self.send(Command::Stream(statement, budget::current(), sender)).map(|()| receiver)
    }

    pub async fn commit(&self) -> Result<()> {
        self.ask(Command::Commit).await
    }

    pub async fn last_rows(&self, statement: Statement) -> Result<Vec<Row>> {
        self.ask(|reply| Command::Last(statement, reply)).await
    }

    pub fn rollback(&self) {
        self.alive.lock().take();
    }
}

struct Worker {
    pool: Pool,
    connection: Option<Connection>,
    deferred: Vec<String>,
    to_begin: Option<Mode>,
    is_standalone: bool,
    /// After an error PostgreSQL refuses everything but a rollback, and silently treats COMMIT as one.
    broken: Option<Error>,
    in_transaction: bool,
}

impl Worker {
    async fn serve(
        mut self,
        mut queue: mpsc::UnboundedReceiver<Command>,
        mut abandoned: oneshot::Receiver<()>,
    ) {
        let mut cancel = false;
        loop {
            let Either::Right((Some(command), _)) = select(&mut abandoned, pin!(queue.recv())).await else {
                break;
            };
            let commits = matches!(command, Command::Commit(_));
            let is_last = commits || matches!(command, Command::Last(..));
            match select(pin!(self.run(command)), &mut abandoned).await {
                Either::Left((Some(()), _)) if !is_last => {}
                Either::Left((finished, _)) => break cancel = finished.is_none(),
                // A commit is never cut short.
                Either::Right((_, running)) if commits => break cancel = running.await.is_none(),
                Either::Right((_, running)) => {
                    break cancel = !matches!(tokio::time::timeout(GRACE, running).await, Ok(Some(())));
                }
            }
        }
        drop(queue);
        let Some(connection) = self.connection else { return };
        if cancel {
            Connection::take(connection).abort();
        } else if self.in_transaction && connection.batch_execute("ROLLBACK").await.is_err() {
            drop(Connection::take(connection));
        }
    }

    /// Runs a command. Returns `None` if the connection was left with a statement running.
    async fn run(&mut self, command: Command) -> Option<()> {
        match command {
            Command::Defer(sql) => self.deferred.push(sql),
            Command::Undo(sql) => {
                if self.broken.is_none() {
                    self.deferred.push(sql);
                    drop(self.execute(async |_| Ok(())).await);
                } else if let Some(connection) = &self.connection
                    && connection.batch_execute(&sql).await.is_ok()
                {
                    (self.broken, self.deferred) = (None, Vec::new());
                }
            }
            Command::Script(sql, reply) => {
                drop(reply.send(self.execute(async |client| client.batch_execute(&sql).await).await))
            }
            Command::Rows(statement, meter, reply) => drop(reply.send(self.rows(statement, meter).await)),
            Command::Stream(statement, meter, sender) => {
                let streamed =
                    self.execute(async |client| forward(client, &statement, meter, &sender).await).await;
                if matches!(streamed, Ok(false)) {
                    return None;
                }
                drop(sender.send(streamed.map(|_| None)).await);
            }
            Command::Commit(reply) if self.connection.is_none() && self.broken.is_none() => {
                drop(reply.send(Ok(())))
            }
            Command::Commit(reply) => drop(reply.send(self.commit().await)),
            Command::Last(statement, reply) => {
                let mut rows = self.rows(statement, None).await.map(|fetched| fetched.rows);
                if rows.is_ok() && self.in_transaction {
                    rows = self.commit().await.and(rows);
                }
                drop(reply.send(rows));
            }
        }
        Some(())
    }

    async fn rows(&mut self, statement: Statement, meter: Option<Meter>) -> Result<Fetched> {
        let fetch = async |client: &PgClient| {
            let mut rows = pin!(start(client, &statement).await?);
            let mut fetched = Ok(Fetched::new(meter));
            // After a refusal the rest is read and dropped, which leaves the connection ready.
            while let Some(row) = rows.try_next().await? {
                fetched = fetched.and_then(|mut fetched: Fetched| fetched.push(row).map(|()| fetched));
            }
            Ok(fetched)
        };
        self.execute(fetch).await?
    }

    async fn commit(&mut self) -> Result<()> {
        // This is one script, so that COMMIT is skipped if a deferred statement fails.
        self.deferred.push("COMMIT".into());
        let committed = self.execute(async |_| Ok(())).await;
        self.in_transaction = committed.is_err();
        committed
    }

    async fn execute<T>(
        &mut self,
        work: impl AsyncFnOnce(&PgClient) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let client: &PgClient = match &mut self.connection {
            Some(connection) => connection,
            none => {
                none.insert(self.pool.get().await.inspect_err(|error| self.broken = Some(error.clone()))?)
            }
        };
        let has_settings = !client.local_settings.is_empty() || !self.deferred.is_empty();
        if let Some(mode) = self.to_begin.take_if(|_| !self.is_standalone || has_settings) {
            self.deferred.insert(0, self.pool.config().begin(mode) + &client.local_settings);
            self.in_transaction = true;
        }
        let deferred = std::mem::take(&mut self.deferred).join("; ");
        let outcome = if deferred.is_empty() {
            work(client).await
        } else {
            // Both are sent before either response is read.
            let (before, outcome) = join(client.batch_execute(&deferred), work(client)).await;
            before.and(outcome)
        };
        outcome.map_err(convert).inspect_err(|error| self.broken = self.in_transaction.then(|| error.clone()))
    }
}

async fn start(
    client: &PgClient,
    statement: &Statement,
) -> Result<tokio_postgres::RowStream, tokio_postgres::Error> {
    let parameters: Vec<(&(dyn ToSql + Sync), _)> =
        statement.parameters.iter().map(|(value, kind)| (&**value as _, kind.clone())).collect();
    match client.prepared.get(client, statement).await? {
        Some(prepared) => client.query_raw(&prepared, parameters.into_iter().map(|(value, _)| value)).await,
        None => client.query_typed_raw(&statement.sql, parameters).await,
    }
}

/// Returns false if the receiver left, or its budget ran out, before the last row.
async fn forward(
    client: &PgClient,
    statement: &Statement,
    meter: Option<Meter>,
    sender: &mpsc::Sender<Result<Option<Fetched>>>,
) -> Result<bool, tokio_postgres::Error> {
    let mut rows = pin!(start(client, statement).await?);
    let mut batch = Fetched::new(meter.clone());
    while let Some(row) = rows.try_next().await? {
        if let Err(refusal) = batch.push(row) {
            drop(sender.send(Err(refusal)).await);
            return Ok(false);
        } else if batch.memory.bytes() >= BATCH_BYTES {
            let full = std::mem::replace(&mut batch, Fetched::new(meter.clone()));
            if sender.send(Ok(Some(full))).await.is_err() {
                return Ok(false);
            }
        }
    }
    drop(sender.send(Ok(Some(batch))).await);
    Ok(true)
}
