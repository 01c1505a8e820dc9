//! Sends changes to other servers, signed as [Standard Webhooks](https://www.standardwebhooks.com), and checks
//! such signatures.

mod delivery;
mod follow;
mod payload;
mod signature;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use drey_web::settings::{Secret, Span};
use drey_web::{App, Result, Setup, Site};
use follow::Follower;
use parking_lot::Mutex;
use reqwest::Url;
use serde::{Deserialize, Serialize};
pub use signature::WebhookKey;
use tokio::task::JoinSet;

use crate::services::jobs::JobsSetup;

/// The webhooks app. It sends changes to the endpoints in `[webhooks]`, and does nothing if there are none.
///
/// ```
/// use drey::apps::webhooks::Webhooks;
/// use drey::prelude::*;
/// use drey::web::Config;
///
/// let settings = Config::from_toml(
///     r#"
///     [webhooks.crm]
///     url = "https://crm.example.com/hooks/orders"
///     secret = "${CRM_WEBHOOK_SECRET}"
///     collections = ["orders"]
///     "#,
/// );
/// let server = Server::new().app(Jobs::new()).app(Webhooks::new());
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Webhooks;

#[derive(Serialize, Deserialize)]
#[serde(default)]
struct Settings {
    url: String,
    secret: Secret,
    old_secret: Option<Secret>,
    collections: Vec<String>,
    events: Vec<Change>,
    checkpoint: Span,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Change {
    Insert,
    Update,
    Delete,
}

impl Default for Settings {
    fn default() -> Self {
        let (url, secret, old_secret, collections) = Default::default();
        let events = vec![Change::Insert, Change::Update, Change::Delete];
        Self { url, secret, old_secret, collections, events, checkpoint: Span::seconds(300) }
    }
}

struct Endpoint {
    name: String,
    url: Url,
    keys: Vec<WebhookKey>,
    settings: Settings,
    client: OnceLock<reqwest::Result<reqwest::Client>>,
}

struct Endpoints(Vec<Arc<Endpoint>>);

impl Endpoint {
    fn new(name: String, mut settings: Settings) -> Result<Self, Vec<String>> {
        let mut faults = Vec::new();
        let mut fault = |key: &str, cause: &str| faults.push(format!("`webhooks.{name}.{key}` {cause}"));
        let url = Url::parse(&settings.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        if url.is_none() {
            fault("url", "must be a URL that starts with https:// or http://");
        }
        let mut keys = Vec::new();
        for (key, secret) in
            [("secret", Some(&settings.secret)), ("old_secret", settings.old_secret.as_ref())]
        {
            match secret.map(|secret| WebhookKey::new(secret.expose())) {
                Some(Err(_)) => fault(key, signature::SECRET_FORMAT),
                parsed => keys.extend(parsed.and_then(Result::ok)),
            }
        }
        settings.collections.sort();
        settings.collections.dedup();
        for (key, is_empty) in
            [("collections", settings.collections.is_empty()), ("events", settings.events.is_empty())]
        {
            if is_empty {
                fault(key, "needs at least one name");
            }
        }
        if !(1..=86_400).contains(&settings.checkpoint.0.as_secs()) {
            fault("checkpoint", "must be from 1s to 1d");
        }
        let url = url.filter(|_| faults.is_empty()).ok_or(faults)?;
        Ok(Self { name, url, keys, settings, client: OnceLock::new() })
    }
}

impl Webhooks {
    /// Creates the app. Its settings are in `[webhooks]`.
    pub fn new() -> Self {
        Self
    }
}

impl App for Webhooks {
    fn name(&self) -> &'static str {
        "webhooks"
    }

    fn needs(&self) -> &[&'static str] {
        &["jobs"]
    }

    fn setup(&self, app: &mut Setup) {
        let mut endpoints = Vec::new();
        for (name, settings) in app.settings::<BTreeMap<String, Settings>>("webhooks") {
            match Endpoint::new(name, settings) {
                Ok(endpoint) => endpoints.push(Arc::new(endpoint)),
                Err(faults) => drop(faults.into_iter().fold(&mut *app, Setup::fault)),
            }
        }
        app.queue(delivery::QUEUE, 8);
        if endpoints.is_empty() {
            return;
        }
        let followers = Arc::new(Mutex::new(JoinSet::new()));
        let started = followers.clone();
        app.provide(Endpoints(endpoints)).job::<delivery::Delivery>();
        app.on_start(move |site| start(site, started.clone())).on_stop(move |_| {
            let mut followers = std::mem::take(&mut *followers.lock());
            async move {
                followers.shutdown().await;
                Ok(())
            }
        });
    }
}

/// Starts the followers. Each has its position in the log before the first request is served.
async fn start(site: Site, followers: Arc<Mutex<JoinSet<()>>>) -> Result<()> {
    for endpoint in &site.service::<Endpoints>()?.0 {
        for collection in &endpoint.settings.collections {
            let follower = Follower::new(&site, endpoint, collection).await?;
            let stopping = site.stopping();
            followers.lock().spawn(async move {
                tokio::select! {
                    () = follower.run() => {}
                    () = stopping => {}
                }
            });
        }
    }
    Ok(())
}
