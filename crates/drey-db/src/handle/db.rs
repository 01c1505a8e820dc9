use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use tokio::sync::Notify;

use super::schema::Schemas;
use crate::engine::{Adapter, Backend, BackendTransaction, Engine, Mode};
use crate::transaction::{Reaper, Scope, check_not_enclosed};
use crate::{Collection, Error, ErrorKind, Options, Result};

/// A handle to a database, or to one of its transactions. Clones share it.
///
/// Whatever takes a `&Db` works both inside and outside a transaction.
#[derive(Clone)]
pub struct Db {
    pub(crate) shared: Arc<Shared>,
    /// The transaction that this handle belongs to.
    pub(crate) scope: Option<Arc<Scope>>,
    pub(crate) actor: Option<Arc<str>>,
    pub(crate) reads_replica: bool,
    pub(crate) unchecked: bool,
    /// How many hooks the handle has been passed down through.
    pub(crate) hook_depth: u8,
}

pub(crate) struct Shared {
    pub engine: Arc<dyn Backend>,
    pub options: Options,
    pub reaper: Reaper,
    pub schemas: Schemas,
    pub files: crate::files::State,
    /// Wakes the live queries.
    pub commits: Arc<Notify>,
    pub log_growth: crate::transaction::log_size::LogGrowth,
    closed: AtomicBool,
    _sweeping: mpsc::Sender<()>,
}

impl Db {
    /// Opens `sqlite://PATH` or a bare path, `postgres://...`, `dir://PATH` or `memory:`.
    pub async fn open(url: &str) -> Result<Self> {
        Self::open_with(url, Options::default()).await
    }

    /// Like [`open`](Self::open), with other settings.
    pub async fn open_with(url: &str, options: Options) -> Result<Self> {
        Ok(Self::on(crate::backends::open(url, &options).await?, Some(url), options))
    }

    /// A database on an [engine] of your own.
    pub fn with_engine(engine: impl Engine, options: Options) -> Self {
        Self::on(Arc::new(Adapter(engine)), None, options)
    }

    pub(crate) fn on(engine: Arc<dyn Backend>, url: Option<&str>, options: Options) -> Self {
        let (sweeping, stop) = mpsc::channel();
        let shared = Arc::new(Shared {
            engine,
            schemas: Schemas::default(),
            files: crate::files::State::new(url, &options),
            reaper: Reaper::new(options.idle_snapshot_limit),
            commits: Arc::default(),
            log_growth: Default::default(),
            closed: AtomicBool::new(false),
            _sweeping: sweeping,
            options,
        });
        crate::maintenance::sweep::start(&shared, stop);
        Self::of(shared)
    }

    pub(crate) fn of(shared: Arc<Shared>) -> Self {
        Self { shared, scope: None, actor: None, reads_replica: false, unchecked: false, hook_depth: 0 }
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.shared.closed.load(Ordering::SeqCst)
    }

    /// Waits for the writes under way and lets go of files and connections, for all clones of the handle.
    /// Dropping the last clone lets go of them too.
    pub async fn close(&self) -> Result<()> {
        if self.in_transaction() {
            return Err(Error::new(ErrorKind::Misuse, "a transaction cannot close its database"));
        }
        check_not_enclosed(self)?;
        self.shared.closed.store(true, Ordering::SeqCst);
        let closed = self.shared.engine.close().await;
        self.shared.commits.notify_waiters();
        closed
    }

    /// The engine's short name, such as `sqlite`.
    pub fn engine_name(&self) -> &str {
        self.shared.engine.name()
    }

    /// A handle whose writes the change log puts down to `actor`.
    pub fn acting_as(&self, actor: &str) -> Self {
        Self { actor: Some(actor.replace('\0', "\u{fffd}").into()), ..self.clone() }
    }

    /// A handle whose reads and snapshots go to the replica, where there is one, and so may lag behind.
    /// Writes, and reads inside a transaction that writes, still go to the primary.
    pub fn replica(&self) -> Self {
        Self { reads_replica: true, ..self.clone() }
    }

    /// A handle for migrations and repairs, which sees documents as they are stored. It runs no hooks,
    /// validates nothing, ignores links, finds soft-deleted and expired documents, and deletes for good.
    pub fn unchecked(&self) -> Self {
        Self { unchecked: true, ..self.clone() }
    }

    /// Whether this is the handle of a transaction or a snapshot.
    pub fn in_transaction(&self) -> bool {
        self.scope.is_some()
    }

    /// Completes at the first commit, or the closing, that follows this call, through any clone of the handle. The
    /// commits of other processes are not heard.
    pub fn committed(&self) -> impl Future<Output = ()> + Send + '_ {
        self.shared.commits.notified()
    }

    /// A collection, which need not exist yet. A bad name is reported when the collection is used.
    pub fn collection(&self, name: &str) -> Collection {
        Collection::new(self.clone(), name)
    }

    /// The collection `_NAME`, for the records of an app. It is not listed, and no command or route reaches it. With a
    /// dot in its name it stays out of the change log, as secrets should. The store's own names are refused.
    pub fn reserved(&self, name: &str) -> Collection {
        let first = name.split('.').next().unwrap_or(name);
        let is_free = !["changes", "counters", "files", "history", "migrations", "settings"].contains(&first);
        let (own, is_valid) =
            (format!("_{name}"), crate::base::names::is_valid_name(&name.replace('.', "-")));
        if is_free && is_valid { Collection::internal(self, &own) } else { self.collection(&own) }
    }

    /// The names of the collections, in order.
    pub async fn collections(&self) -> Result<Vec<String>> {
        let mut names = self.reader(Mode::Read).await?.tx.collections().await?;
        names.retain(|name| !name.starts_with('_'));
        names.sort();
        Ok(names)
    }

    /// Drey's own collections whose names start with `prefix`, in order.
    pub(crate) async fn own_collections(&self, prefix: &str) -> Result<Vec<String>> {
        let mut names = self.reader(Mode::Read).await?.tx.collections().await?;
        names.retain(|name| name.starts_with(prefix));
        names.sort();
        Ok(names)
    }

    pub(crate) fn engine_for_reads(&self) -> Arc<dyn Backend> {
        let replica = self.reads_replica.then(|| self.shared.engine.replica()).flatten();
        replica.unwrap_or_else(|| self.shared.engine.clone())
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db")
            .field("engine", &self.engine_name())
            .field("in_transaction", &self.in_transaction())
            .finish()
    }
}
