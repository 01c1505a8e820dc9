//! PostgreSQL: documents as `jsonb`, with queries and indexes that run in the server.
//!
//! Only a connection straight to the server keeps any state, so a pooler in transaction mode may stand in between.

mod build;
mod catalog;
mod config;
mod errors;
mod format;
mod jsonb;
mod log;
mod optimistic;
mod pool;
mod prepared;
mod probe;
mod read;
mod session;
mod sql;
mod text;
mod tls;
mod transaction;
mod verify;
mod write;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use catalog::Table;
use config::Config;
use drey_query::{Id, RawDocument};
use optimistic::Optimistic;
use parking_lot::Mutex;
use pool::Pool;
use session::Session;
use sql::{Names, Statement};
use transaction::PgTransaction;

use crate::catalog::Definition;
use crate::catalog::format::Format;
use crate::engine::{Backend, BackendTransaction, Mode, Transaction, async_trait};
use crate::{Error, ErrorKind, Index, Options, Result};

const OLDEST_SERVER: i32 = 150_000;

pub(super) struct Postgres {
    server: Arc<Server>,
    replica: Option<Arc<Postgres>>,
}

/// What the transactions on one server share.
struct Server {
    pool: Pool,
    names: Names,
    config: Arc<Config>,
    /// The tables that were read recently. A single query may therefore see another node's schema change up to a second
    /// late.
    tables: Mutex<HashMap<String, (Instant, Arc<Table>)>>,
    /// Tables of any age, for writes that check them.
    last_seen: Mutex<HashMap<String, Arc<Table>>>,
}

impl Postgres {
    pub async fn open(url: &str, options: &Options) -> Result<Self> {
        let config = Arc::new(Config::parse(url, options)?);
        let place = format!("cannot open {}", config.place(&config.primary));
        Self::connect(config).await.map_err(|error| error.context(place))
    }

    async fn connect(config: Arc<Config>) -> Result<Self> {
        let pool = Pool::new(&config, &config.primary)?;
        let names = set_up(&pool, &config).await?;
        let server = |pool| {
            let (tables, last_seen) = Default::default();
            Arc::new(Server { pool, names: names.clone(), config: config.clone(), tables, last_seen })
        };
        let replica = config.replica.as_ref().map(|target| Pool::new(&config, target)).transpose()?;
        let engine = Self {
            server: server(pool),
            replica: replica.map(|pool| Arc::new(Self { server: server(pool), replica: None })),
        };
        build::clear_abandoned(&engine.server).await?;
        Ok(engine)
    }
}

/// Checks the server and the format, and creates Drey's tables if this is the first node to arrive.
async fn set_up(pool: &Pool, config: &Config) -> Result<Names> {
    let begin = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout TO DEFAULT; SET LOCAL statement_timeout TO DEFAULT";
    let session = Session::pooled(pool, Some(begin.into()))?;
    let facts = "SELECT current_setting('server_version_num')::int, current_setting('server_encoding'), current_schema()::text";
    let facts = session.one(Statement::new(facts)).await?;
    let unusable = |message: &str| Error::new(ErrorKind::InvalidUrl, message);
    if errors::column::<i32>(&facts, 0)? < OLDEST_SERVER {
        return Err(unusable("Drey needs PostgreSQL 15 or later"));
    } else if errors::column::<&str>(&facts, 1)? != "UTF8" {
        return Err(unusable("Drey needs a database whose encoding is UTF8"));
    }
    let schema = errors::column::<Option<&str>>(&facts, 2)?
        .ok_or_else(|| unusable("no schema of the search path exists"))?;
    let names = Names::new(schema, &config.namespace);
    let has_meta = async || {
        let mut statement = Statement::default();
        let schema = statement.text(schema);
        let table = statement.text(format!("{}_meta", config.namespace));
        statement.sql = format!("SELECT FROM pg_tables WHERE schemaname = {schema} AND tablename = {table}");
        Ok::<_, Error>(!session.rows(statement).await?.is_empty())
    };
    if !has_meta().await? {
        if !config.create {
            return Err(Error::new(ErrorKind::NotFound, "Drey has stored nothing there"));
        }
        session.rows(names.lock("setup", true)).await?;
        if !has_meta().await? {
            let script = include_str!("sql/setup.sql").lines().filter(|line| !line.starts_with("--"));
            let script = names.expand(&script.collect::<Vec<_>>().join("\n"));
            session
                .script(format!(
                    "{script}; INSERT INTO {} VALUES ('format', '{}')",
                    names.qualified("meta"),
                    Format::One
                ))
                .await?;
        }
    }
    format::read(&session, &names).await?;
    log::discard_if_foreign(&session, &names).await?;
    session.commit().await?;
    Ok(names)
}

#[async_trait]
impl Backend for Postgres {
    fn name(&self) -> &str {
        "postgres"
    }

    async fn begin(&self, mode: Mode) -> Result<Arc<dyn BackendTransaction>> {
        let tx = PgTransaction::begin(&self.server, mode)?;
        if mode == Mode::Snapshot {
            // The first query fixes what the snapshot sees.
            tx.session.script("SELECT".into()).await?;
        }
        Ok(Arc::new(tx))
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        let session = Session::pooled(&self.server.pool, None)?;
        match session.last_rows(read::by_id(&self.server.names.table(collection), id, "")).await {
            Err(error) if errors::is_missing_table(&error) => Ok(None),
            rows => Ok(read::documents(rows?)?.pop()),
        }
    }

    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        let table = PgTransaction::begin(&self.server, Mode::Read)?.read_table(collection).await?;
        Ok(table.map(|table| table.definition.clone()))
    }

    fn optimistic(&self, collection: &str) -> Option<Arc<dyn BackendTransaction>> {
        Some(Arc::new(Optimistic::begin(&self.server, collection)?))
    }

    async fn add_index(
        self: Arc<Self>,
        collection: &str,
        index: &Index,
        replaces_text: bool,
    ) -> Result<bool> {
        // This runs as its own task, so that a dropped future leaves no half-built index behind.
        pool::run(build::concurrently(
            self.server.clone(),
            collection.to_owned(),
            index.clone(),
            replaces_text,
        ))
        .await
    }

    async fn clear_abandoned_builds(&self) -> Result<()> {
        build::clear_abandoned(&self.server).await
    }

    fn replica(&self) -> Option<Arc<dyn Backend>> {
        self.replica.clone().map(|replica| replica as _)
    }

    /// Runs a plain `VACUUM`, which blocks nobody. The space is reused, and mostly stays with the server.
    async fn compact(&self) -> Result<()> {
        let names = &self.server.names;
        let collections = self.begin(Mode::Read).await?.collections().await?;
        let session = Session::pooled(&self.server.pool.separate(1)?, None)?;
        for table in collections.iter().map(|name| names.table(name)).chain([names.qualified("changes")]) {
            match session.script(format!("VACUUM (ANALYZE) {table}")).await {
                Err(error) if errors::is_missing_table(&error) => {}
                other => other?,
            }
        }
        Ok(())
    }

    async fn erase(&self) -> Result<()> {
        let tx = PgTransaction::begin(&self.server, Mode::LongWrite)?;
        for collection in tx.collections().await? {
            tx.drop_table(&collection).await?;
        }
        let script = "DROP TABLE @changes, @indexes, @collections, @meta;
                      DROP FUNCTION @key, @short_key, @places, @plain, @keys, @sort_key, @field;
                      DROP FUNCTION IF EXISTS @refuse_old_format";
        tx.alter(self.server.names.expand(script)).await?;
        tx.commit().await
    }

    async fn close(&self) -> Result<()> {
        self.replica.iter().for_each(|replica| replica.server.pool.close());
        self.server.pool.close();
        Ok(())
    }
}
