//! Connections, and the runtime that drives them, so that callers need none of their own.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use deadpool::managed::{self, Metrics, PoolError, RecycleError, RecycleResult};
use tokio::runtime::Runtime;
use tokio::task::AbortHandle;
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::config::Config;
use super::errors::convert;
use super::prepared::StatementCache;
use crate::{Error, ErrorKind, Result};

pub(super) fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<Result<Runtime>> = OnceLock::new();
    let start = || {
        let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2).min(8));
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        Ok(builder.worker_threads(threads).thread_name("drey-postgres").enable_all().build()?)
    };
    RUNTIME.get_or_init(start).as_ref().map_err(Error::clone)
}

/// Runs `work` to its end, even if the caller stops waiting.
pub(super) async fn run<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    runtime()?.spawn(work).await.map_err(|error| Error::new(ErrorKind::Storage, error.to_string()))?
}

/// A client, and the task that drives its socket.
pub(super) struct PgClient {
    client: Client,
    driver: AbortHandle,
    pub prepared: StatementCache,
    /// What must follow each `BEGIN`. It is empty where the connection keeps those settings itself.
    pub local_settings: String,
}

impl PgClient {
    /// Closes the socket without waiting for the statement that is running, which the server then ends.
    /// A cancel request would do that too, but the way that the driver sends one can crash pgbouncer 1.18.
    pub fn abort(self) {
        self.driver.abort();
    }
}

impl std::ops::Deref for PgClient {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

pub(super) struct Connector {
    pub config: Arc<Config>,
    target: tokio_postgres::Config,
    keeps_state: bool,
}

impl Connector {
    async fn set_up(&self, client: Client, driver: AbortHandle) -> Result<PgClient, tokio_postgres::Error> {
        // A pooler connects under a name of its own, and sets the client's afterwards.
        let sql = "SELECT version() !~* 'windows|mingw|visual c|msvc|aix', EXISTS (SELECT FROM pg_settings
                   WHERE name = 'application_name' AND source = 'client' AND reset_val = $1)";
        let facts = client.query_typed_one(sql, &[(&self.target.get_application_name(), Type::TEXT)]).await?;
        let detects_disconnect = facts.try_get(0)?;
        let keeps_state = self.keeps_state && facts.try_get(1)?;
        let mut local_settings = String::new();
        if keeps_state {
            client.batch_execute(&self.config.settings("SESSION", detects_disconnect)).await?;
        } else {
            local_settings = self.config.settings("LOCAL", detects_disconnect);
        }
        Ok(PgClient { client, driver, prepared: StatementCache::new(keeps_state), local_settings })
    }
}

impl managed::Manager for Connector {
    type Type = PgClient;
    type Error = Error;

    async fn create(&self) -> Result<PgClient> {
        // The driver's own time-out ends with the TCP handshake, and a server can fall silent after that.
        let each = self.target.get_connect_timeout().copied().unwrap_or_default();
        let limit = each.saturating_mul(self.target.get_hosts().len() as u32 + 1);
        let connect = async {
            let (client, connection) = self.target.connect(self.config.tls.clone()).await?;
            let driver = tokio::spawn(connection).abort_handle();
            self.set_up(client, driver).await
        };
        let silent =
            |_| Error::new(ErrorKind::ConnectionLost, format!("PostgreSQL did not answer within {limit:?}"));
        tokio::time::timeout(limit, connect).await.map_err(silent)?.map_err(convert)
    }

    async fn recycle(&self, client: &mut PgClient, metrics: &Metrics) -> RecycleResult<Error> {
        if is_stale(&self.config, client, metrics) { Err(RecycleError::message("spent")) } else { Ok(()) }
    }
}

fn is_stale(config: &Config, client: &Client, metrics: &Metrics) -> bool {
    client.is_closed() || metrics.age() > config.pool_lifetime || metrics.last_used() > config.pool_idle
}

pub(super) type Connection = managed::Object<Connector>;

#[derive(Clone)]
pub(super) struct Pool(managed::Pool<Connector>);

impl Pool {
    pub fn new(config: &Arc<Config>, target: &tokio_postgres::Config) -> Result<Self> {
        let connector =
            Connector { config: config.clone(), target: target.clone(), keeps_state: config.keeps_state };
        let pool = Self::of_size(connector, config.pool_size)?;
        let weak = pool.0.weak();
        let config = config.clone();
        runtime()?.spawn(async move {
            let period = config.pool_idle.min(config.pool_lifetime).min(Duration::from_secs(30));
            while let Some(pool) = weak.upgrade() {
                drop(pool.retain(|client, metrics| !is_stale(&config, client, &metrics)));
                drop(pool);
                tokio::time::sleep(period).await;
            }
        });
        Ok(pool)
    }

    /// Creates a separate pool for the same server, for long work that should neither starve this pool nor have its
    /// time-outs.
    pub fn separate(&self, size: usize) -> Result<Self> {
        let Connector { config, target, .. } = self.0.manager();
        Self::of_size(Connector { config: config.clone(), target: target.clone(), keeps_state: false }, size)
    }

    fn of_size(connector: Connector, size: usize) -> Result<Self> {
        let built =
            managed::Pool::builder(connector).max_size(size).queue_mode(managed::QueueMode::Lifo).build();
        built.map(Self).map_err(|error| Error::new(ErrorKind::Storage, error.to_string()))
    }

    pub fn config(&self) -> &Config {
        &self.0.manager().config
    }

    pub async fn get(&self) -> Result<Connection> {
        let timeout = self.config().pool_timeout;
        match tokio::time::timeout(timeout, self.0.get()).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(PoolError::Backend(error))) => Err(error),
            Ok(Err(_)) => Err(Error::closed()),
            Err(_) => {
                let message =
                    format!("no connection of the pool was free within {timeout:?}; see `pool_size`");
                Err(Error::new(ErrorKind::Busy, message))
            }
        }
    }

    pub fn close(&self) {
        self.0.close();
    }
}
