use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use drey_query::{Id, RawDocument};
use tokio::sync::Notify;

use super::file_references::FileCallbacks;
use super::log_size::LogGrowth;
use super::{Reaper, Schemas, Scope};
use crate::base::clock::now;
use crate::engine::{Backend, Origin};
use crate::{Options, Result};

/// The transaction and the actor with which a read or a write runs. A `Db` is the public wrapper around it.
#[derive(Clone)]
pub(crate) struct Context {
    pub shared: Arc<Shared>,
    /// The transaction that this context belongs to.
    pub scope: Option<Arc<Scope>>,
    pub actor: Option<Arc<str>>,
    pub reads_replica: bool,
    /// See [`Db::unchecked`](crate::Db::unchecked).
    pub unchecked: bool,
    /// How deeply nested in hooks the context is.
    pub hook_depth: u8,
}

/// The state of one open database, which all of its contexts share.
pub(crate) struct Shared {
    pub engine: Arc<dyn Backend>,
    pub options: Options,
    pub reaper: Reaper,
    pub schemas: Schemas,
    pub files: Box<dyn FileCallbacks>,
    /// Wakes the live queries.
    pub commits: Arc<Notify>,
    pub log_growth: LogGrowth,
    closed: AtomicBool,
    /// Dropping it stops the thread that sweeps.
    _sweeping: mpsc::Sender<()>,
}

impl Shared {
    pub fn new(
        engine: Arc<dyn Backend>,
        options: Options,
        files: Box<dyn FileCallbacks>,
        sweeping: mpsc::Sender<()>,
    ) -> Self {
        Self {
            engine,
            schemas: Schemas::default(),
            files,
            reaper: Reaper::new(options.idle_snapshot_limit),
            commits: Arc::default(),
            log_growth: LogGrowth::default(),
            closed: AtomicBool::new(false),
            _sweeping: sweeping,
            options,
        }
    }
}

impl Context {
    /// Creates a context outside any transaction.
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, scope: None, actor: None, reads_replica: false, unchecked: false, hook_depth: 0 }
    }

    /// Returns a copy whose reads go to the primary.
    pub fn primary(&self) -> Self {
        Self { reads_replica: false, ..self.clone() }
    }

    pub fn is_closed(&self) -> bool {
        self.shared.closed.load(Ordering::SeqCst)
    }

    pub fn mark_closed(&self) {
        self.shared.closed.store(true, Ordering::SeqCst);
    }

    /// Returns the time and the actor for a write that starts now.
    pub fn origin(&self) -> Origin {
        Origin { at: now(), actor: self.actor.clone() }
    }

    pub fn engine_for_reads(&self) -> Arc<dyn Backend> {
        let replica = self.reads_replica.then(|| self.shared.engine.replica()).flatten();
        replica.unwrap_or_else(|| self.shared.engine.clone())
    }

    /// Returns the stored document with this id, even if it is soft-deleted or has expired.
    pub async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        match &self.scope {
            Some(scope) => scope.enter()?.tx.get(collection, id).await,
            None if self.reads_replica => self.engine_for_reads().get(collection, id).await,
            None => self.shared.engine.get(collection, id).await,
        }
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("engine", &self.shared.engine.name())
            .field("in_transaction", &self.scope.is_some())
            .finish()
    }
}
