//! Typed values with expiry and tags.

mod database;
mod memory;
#[cfg(feature = "redis")]
mod redis;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use drey_db::Db;
use drey_web::settings::Size;
use drey_web::{App, Counter, Keys, Problem, Result, Setup, Site, Visit};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::key_locks::KeyLocks;

/// The longest lifetime of a value, which is also the lifetime of a tag.
const MAX_LIFETIME: Duration = Duration::from_hours(30 * 24);
const MAX_VALUE_BYTES: usize = 4 * 1024 * 1024;

/// A storage backend for the cache. It may lose any entry at any time. Keys are short ASCII strings.
///
/// This store keeps nothing, which turns the cache off.
///
/// ```
/// use std::time::Duration;
///
/// use drey::apps::cache::{Caching, Store};
/// use drey::prelude::*;
///
/// struct Forgetful;
///
/// #[drey::async_trait]
/// impl Store for Forgetful {
///     async fn get(&self, _key: &str) -> drey::web::Result<Option<String>> {
///         Ok(None)
///     }
///
///     async fn set(&self, _key: &str, _text: String, _time: Duration) -> drey::web::Result<()> {
///         Ok(())
///     }
///
///     async fn remove(&self, _key: &str) -> drey::web::Result<()> {
///         Ok(())
///     }
/// }
///
/// let server = Server::new().app(Caching::in_store(Forgetful));
/// ```
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Returns the text stored under `key`, unless it has expired.
    async fn get(&self, key: &str) -> Result<Option<String>>;

    /// Stores `text` under `key` for the duration `time`, which is never zero.
    async fn set(&self, key: &str, text: String, time: Duration) -> Result<()>;

    /// Removes the entry for `key`.
    async fn remove(&self, key: &str) -> Result<()>;
}

/// The app that provides the [`Cache`]. Its settings are in `[cache]`.
///
/// ```
/// use std::time::Duration;
///
/// use drey::apps::cache::{Cache, Caching};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Caching::new())).await?;
/// let cache = Cache::of(client.site()).await?;
///
/// cache.set("greeting", &"Hello", Duration::from_secs(60)).await?;
/// assert_eq!(cache.get::<String>("greeting").await?.as_deref(), Some("Hello"));
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Caching(Option<Arc<dyn Store>>);

#[derive(Clone, Serialize, Deserialize)]
struct Settings {
    url: String,
    memory: Size,
    prefix: String,
    rate_limits: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            url: "memory:".to_owned(),
            memory: Size(64 << 20),
            prefix: "drey".to_owned(),
            rate_limits: false,
        }
    }
}

impl Caching {
    /// Creates the app with the store that `cache.url` names.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates the app with a custom store.
    pub fn in_store(store: impl Store) -> Self {
        Self(Some(Arc::new(store)))
    }
}

impl App for Caching {
    fn name(&self) -> &'static str {
        "cache"
    }

    fn setup(&self, app: &mut Setup) {
        let settings: Settings = app.settings("cache");
        let url = settings.url.as_str();
        let is_redis =
            cfg!(feature = "redis") && (url.starts_with("redis://") || url.starts_with("rediss://"));
        if !(["memory:", "db:"].contains(&url) || url.starts_with("file://") || is_redis) {
            app.fault("`cache.url` must be memory:, db:, file://PATH, or with the feature `redis` redis://HOST or rediss://HOST");
        } else if settings.rate_limits && (url == "memory:" || self.0.is_some()) {
            app.fault(
                "`cache.rate_limits` needs a `cache.url` that nodes share, such as db: or redis://HOST",
            );
        }
        let file = settings.url.strip_prefix("file://").map(|path| app.path(path));
        let custom_store = self.0.clone();
        let lazy = LazyCache { settings, file, custom_store, cache: tokio::sync::OnceCell::new() };
        app.provide(lazy).on_start(async |site| Cache::of(&site).await.map(drop));
    }
}

/// Opens the cache on first use, because commands run no start hooks.
struct LazyCache {
    settings: Settings,
    file: Option<std::path::PathBuf>,
    custom_store: Option<Arc<dyn Store>>,
    cache: tokio::sync::OnceCell<Cache>,
}

impl LazyCache {
    async fn open(&self, site: &Site) -> Result<Cache> {
        let Settings { url, memory, prefix, .. } = &self.settings;
        let store = match (&self.custom_store, &self.file) {
            (Some(custom_store), _) => custom_store.clone(),
            (_, Some(file)) => self.shared(
                site,
                database::DatabaseStore(Db::open(&format!("sqlite://{}?sync=normal", file.display())).await?),
            ),
            #[cfg(feature = "redis")]
            _ if url.starts_with("redis") => self.shared(site, redis::Redis::connect(url, prefix).await?),
            _ if url.starts_with("db:") => self.shared(site, database::DatabaseStore(site.db().clone())),
            _ => Arc::new(memory::Memory::new(memory.0)),
        };
        Ok(Cache { store, key_locks: Arc::default(), prefix: prefix.as_str().into() })
    }

    fn shared(&self, site: &Site, store: impl Store + Counter) -> Arc<dyn Store> {
        let store = Arc::new(store);
        if self.settings.rate_limits {
            site.count_rates_in(store.clone());
        }
        store
    }
}

/// The lifetime and the tags of a cached value. A `Duration` converts to this.
///
/// ```
/// use std::time::Duration;
///
/// use drey::apps::cache::{Cache, Caching, Keep};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Caching::new())).await?;
/// let cache = Cache::of(client.site()).await?;
///
/// cache.set("order-count", &12, Keep::lasting(Duration::from_secs(60)).tag("orders")).await?;
/// cache.remove_tag("orders").await?;
/// assert_eq!(cache.get::<u32>("order-count").await?, None);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Keep {
    time: Duration,
    tags: Vec<String>,
}

impl Keep {
    /// Keeps the value for `time`, but no longer than 30 days.
    pub fn lasting(time: Duration) -> Self {
        Self { time: time.min(MAX_LIFETIME), tags: Vec::new() }
    }

    /// Adds a tag, so that [`Cache::remove_tag`] can remove the value before it expires.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }
}

impl From<Duration> for Keep {
    fn from(time: Duration) -> Self {
        Self::lasting(time)
    }
}

/// The site's cache. Handlers can use it as an extractor.
///
/// ```
/// use std::time::Duration;
///
/// use drey::apps::cache::{Cache, Caching};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Caching::new())).await?;
/// let cache = Cache::of(client.site()).await?;
///
/// let minute = Duration::from_secs(60);
/// assert_eq!(cache.get_or("visitors", minute, async { Ok(12) }).await?, 12);
/// // The value is cached now, so this future does not run.
/// assert_eq!(cache.get_or("visitors", minute, async { Ok(13) }).await?, 12);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Cache {
    store: Arc<dyn Store>,
    key_locks: Arc<KeyLocks>,
    prefix: Arc<str>,
}

/// The key of each tag, with its random version at the time the value was stored. Removing a tag removes its version,
/// which invalidates all of its values in one step on any store.
type TagVersions = Vec<(String, String)>;

impl Cache {
    /// Returns the site's cache. The site must have the [`Caching`] app.
    pub async fn of(site: &Site) -> Result<Self> {
        let lazy = site.service::<LazyCache>()?;
        lazy.cache.get_or_try_init(|| lazy.open(site)).await.cloned()
    }

    fn key(&self, kind: &str, name: &str) -> String {
        Keys::digest(&format!("{}\n{kind}\n{name}", self.prefix))
    }

    /// Returns the value stored under `key`. A value of another type, such as one left by an older version of the
    /// program, counts as absent.
    pub async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let Some(text) = self.store.get(&self.key("value", key)).await? else { return Ok(None) };
        let (versions, value) = text.split_once('\n').unwrap_or_default();
        let Ok(versions) = serde_json::from_str::<TagVersions>(versions) else { return Ok(None) };
        for (tag, version) in versions {
            if self.store.get(&tag).await? != Some(version) {
                return Ok(None);
            }
        }
        Ok(serde_json::from_str(value).ok())
    }

    /// Stores `value` under `key`. Its JSON may be up to 4 MiB long.
    pub async fn set(&self, key: &str, value: &impl Serialize, keep: impl Into<Keep>) -> Result<()> {
        let keep = keep.into();
        let text = serde_json::to_string(value).map_err(Problem::internal)?;
        self.put(key, &text, keep.time, &self.versions(&keep).await?).await
    }

    async fn versions(&self, keep: &Keep) -> Result<TagVersions> {
        let mut versions = Vec::new();
        for tag in keep.tags.iter().map(|tag| self.key("tag", tag)) {
            let _guard = self.key_locks.lock(&tag).await;
            let fresh = Keys::token();
            let version = match self.store.get(&tag).await? {
                Some(version) => version,
                None => self.store.set(&tag, fresh.clone(), MAX_LIFETIME).await.map(|()| fresh)?,
            };
            versions.push((tag, version));
        }
        Ok(versions)
    }

    async fn put(&self, key: &str, text: &str, time: Duration, versions: &TagVersions) -> Result<()> {
        if text.len() > MAX_VALUE_BYTES {
            self.remove(key).await?;
            return Err(Problem::internal(format!(
                "the value for the cache has {} bytes, and may have {MAX_VALUE_BYTES}",
                text.len()
            )));
        } else if time.as_millis() == 0 {
            return self.remove(key).await;
        }
        self.store
            .set(&self.key("value", key), format!("{}\n{text}", serde_json::json!(versions)), time)
            .await
    }

    /// Returns the value stored under `key`, or runs `compute` and caches its result. If several callers in this
    /// process miss at once, only one computes. Errors are not cached. If the cache fails, that is logged and the cache
    /// is bypassed.
    pub async fn get_or<T, F>(&self, key: &str, keep: impl Into<Keep>, compute: F) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T>>,
    {
        let keep = keep.into();
        let warn = |problem: Problem| tracing::warn!(target: "drey_apps::cache", "the cache is passed by: {}", problem.cause());
        match self.get(key).await.map_err(warn) {
            Ok(Some(value)) => return Ok(value),
            Ok(None) => {}
            Err(()) => return compute.await,
        }
        // Waiters release the lock at once. Otherwise they would compute one by one if the first stored nothing.
        let (guard, has_waited) = self.key_locks.lock(&self.key("value", key)).await;
        let _guard = (!has_waited).then_some(guard);
        if let Ok(Some(value)) = self.get(key).await {
            return Ok(value);
        }
        // The versions are read first, so that removing a tag during `compute` also invalidates this value.
        let versions = self.versions(&keep).await.map_err(warn);
        let value = compute.await?;
        // A value computed after the request exceeded its budget may be wrong, so it is not cached.
        drey_db::metering::failure()?;
        if let Ok(versions) = versions {
            let text = serde_json::to_string(&value).map_err(Problem::internal)?;
            self.put(key, &text, keep.time, &versions).await.unwrap_or_else(warn);
        }
        Ok(value)
    }

    /// Removes the value stored under `key`.
    pub async fn remove(&self, key: &str) -> Result<()> {
        self.store.remove(&self.key("value", key)).await
    }

    /// Removes every value that has this tag, including any that is still being computed.
    pub async fn remove_tag(&self, tag: &str) -> Result<()> {
        self.store.remove(&self.key("tag", tag)).await
    }
}

impl<S: Sync> FromRequestParts<S> for Cache {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::of(Visit::of(&parts.extensions)?.site()).await
    }
}

impl std::fmt::Debug for Cache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cache").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Caching {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Caching").finish_non_exhaustive()
    }
}
