//! Typed values with expiry and tags.

mod memory;
#[cfg(feature = "redis")]
mod redis;
mod stored;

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

/// No value is kept for longer, and a tag lasts so long.
const LONGEST: Duration = Duration::from_hours(30 * 24);
const VALUE_BYTES: usize = 4 * 1024 * 1024;

/// A place for cached text. It may lose any entry at any time. Keys are short and ASCII.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// The text of `key`, unless it has expired.
    async fn get(&self, key: &str) -> Result<Option<String>>;

    /// Keeps `text` for `time`, which is not zero.
    async fn set(&self, key: &str, text: String, time: Duration) -> Result<()>;

    /// Forgets `key`.
    async fn remove(&self, key: &str) -> Result<()>;
}

/// The app that provides the [`Cache`]. Its settings are in `[cache]`.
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
    /// With the store that the settings name.
    pub fn new() -> Self {
        Self::default()
    }

    /// With a store of your own.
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
            app.fault("`cache.url` is memory:, db:, file://PATH, or with the feature `redis` redis://HOST or rediss://HOST");
        } else if settings.rate_limits && (url == "memory:" || self.0.is_some()) {
            app.fault(
                "`cache.rate_limits` needs a `cache.url` that nodes share, such as db: or redis://HOST",
            );
        }
        let (file, own) = (settings.url.strip_prefix("file://").map(|path| app.path(path)), self.0.clone());
        let opened = Opened { settings, file, own, cache: tokio::sync::OnceCell::new() };
        app.provide(opened).on_start(async |site| Cache::of(&site).await.map(drop));
    }
}

/// On first use, since a command runs no start hooks.
struct Opened {
    settings: Settings,
    file: Option<std::path::PathBuf>,
    own: Option<Arc<dyn Store>>,
    cache: tokio::sync::OnceCell<Cache>,
}

impl Opened {
    async fn open(&self, site: &Site) -> Result<Cache> {
        let Settings { url, memory, prefix, .. } = &self.settings;
        let store = match (&self.own, &self.file) {
            (Some(own), _) => own.clone(),
            (_, Some(file)) => self.shared(
                site,
                stored::Stored(Db::open(&format!("sqlite://{}?sync=normal", file.display())).await?),
            ),
            #[cfg(feature = "redis")]
            _ if url.starts_with("redis") => self.shared(site, redis::Redis::connect(url, prefix).await?),
            _ if url.starts_with("db:") => self.shared(site, stored::Stored(site.db().clone())),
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

/// For how long a value is kept, and under which tags. A `Duration` converts to this.
#[derive(Clone, Debug)]
#[must_use]
pub struct Keep {
    time: Duration,
    tags: Vec<String>,
}

impl Keep {
    /// So long, up to 30 days.
    pub fn lasting(time: Duration) -> Self {
        Self { time: time.min(LONGEST), tags: Vec::new() }
    }

    /// Lets [`Cache::remove_tag`] end it sooner.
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

/// The site's cache. It is an extractor.
#[derive(Clone)]
pub struct Cache {
    store: Arc<dyn Store>,
    key_locks: Arc<KeyLocks>,
    prefix: Arc<str>,
}

/// The key of each tag, with the random version that it had. Removing a tag removes its version, and so ends all of
/// its values in one step on any store.
type Versions = Vec<(String, String)>;

impl Cache {
    /// The cache of a site that has the app [`Caching`].
    pub async fn of(site: &Site) -> Result<Self> {
        let opened = site.service::<Opened>()?;
        opened.cache.get_or_try_init(|| opened.open(site)).await.cloned()
    }

    fn key(&self, kind: &str, name: &str) -> String {
        Keys::digest(&format!("{}\n{kind}\n{name}", self.prefix))
    }

    /// The value of `key`. One of another type, as an older program may have left it, counts as absent.
    pub async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let Some(text) = self.store.get(&self.key("value", key)).await? else { return Ok(None) };
        let (versions, value) = text.split_once('\n').unwrap_or_default();
        let Ok(versions) = serde_json::from_str::<Versions>(versions) else { return Ok(None) };
        for (tag, version) in versions {
            if self.store.get(&tag).await? != Some(version) {
                return Ok(None);
            }
        }
        Ok(serde_json::from_str(value).ok())
    }

    /// Sets `key`. A value may have 4 MiB as JSON.
    pub async fn set(&self, key: &str, value: &impl Serialize, keep: impl Into<Keep>) -> Result<()> {
        let (keep, text) = (keep.into(), serde_json::to_string(value).map_err(Problem::internal)?);
        self.put(key, &text, keep.time, &self.versions(&keep).await?).await
    }

    async fn versions(&self, keep: &Keep) -> Result<Versions> {
        let mut versions = Vec::new();
        for tag in keep.tags.iter().map(|tag| self.key("tag", tag)) {
            let (_turn, fresh) = (self.key_locks.lock(&tag).await, Keys::token());
            let version = match self.store.get(&tag).await? {
                Some(version) => version,
                None => self.store.set(&tag, fresh.clone(), LONGEST).await.map(|()| fresh)?,
            };
            versions.push((tag, version));
        }
        Ok(versions)
    }

    async fn put(&self, key: &str, text: &str, time: Duration, versions: &Versions) -> Result<()> {
        if text.len() > VALUE_BYTES {
            self.remove(key).await?;
            return Err(Problem::internal(format!(
                "the value for the cache has {} bytes, and may have {VALUE_BYTES}",
                text.len()
            )));
        } else if time.as_millis() == 0 {
            return self.remove(key).await;
        }
        self.store
            .set(&self.key("value", key), format!("{}\n{text}", serde_json::json!(versions)), time)
            .await
    }

    /// The value of `key`, which `compute` makes if there is none. Of the callers in this process that miss at once,
    /// one computes. An error is not kept, and a cache that fails is logged and passed by.
    pub async fn get_or<T, F>(&self, key: &str, keep: impl Into<Keep>, compute: F) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T>>,
    {
        let (keep, warn) = (
            keep.into(),
            |problem: Problem| tracing::warn!(target: "drey_apps::cache", "the cache is passed by: {}", problem.cause()),
        );
        match self.get(key).await.map_err(warn) {
            Ok(Some(value)) => return Ok(value),
            Ok(None) => {}
            Err(()) => return compute.await,
        }
        // Where the first has stored nothing, the others must not compute one after another.
        let (turn, has_waited) = self.key_locks.lock(&self.key("value", key)).await;
        let _turn = (!has_waited).then_some(turn);
        if let Ok(Some(value)) = self.get(key).await {
            return Ok(value);
        }
        // Taken first, so that a tag that is removed meanwhile ends this value too.
        let versions = self.versions(&keep).await.map_err(warn);
        let value = compute.await?;
        // What was computed after the budget refused something may be wrong.
        drey_db::metering::failure()?;
        if let Ok(versions) = versions {
            let text = serde_json::to_string(&value).map_err(Problem::internal)?;
            self.put(key, &text, keep.time, &versions).await.unwrap_or_else(warn);
        }
        Ok(value)
    }

    /// Forgets `key`.
    pub async fn remove(&self, key: &str) -> Result<()> {
        self.store.remove(&self.key("value", key)).await
    }

    /// Forgets every value that has this tag, also one that is being computed.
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
