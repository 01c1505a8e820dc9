//! Requests to the providers and issuers that the settings name.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::http::{StatusCode, header};
use drey_web::{Problem, Result};
use parking_lot::Mutex;
use reqwest::{Client, Method, RequestBuilder, Url, redirect};
use serde_json::Value;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: usize = 1 << 20;
/// How long a fetched document is cached.
pub(super) const CACHE_LIFETIME: Duration = Duration::from_hours(1);
/// The minimum time between two requests for the same document, whatever callers send.
pub(super) const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Remote {
    /// One client for remote hosts, and one for loopback, which a proxy cannot reach.
    clients: [OnceLock<Client>; 2],
    published: Mutex<HashMap<String, Arc<CachedDocument>>>,
}

#[derive(Default)]
struct CachedDocument {
    cached: Mutex<Option<(Instant, Arc<Value>)>>,
    last_fetch: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

fn is_loopback(url: &Url) -> bool {
    matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"))
}

/// Accepts only HTTPS and loopback URLs, because secrets and keys are sent over them.
pub(super) fn checked_url(text: &str) -> Result<Url, String> {
    let is_safe = |url: &Url| url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url));
    Url::parse(text).ok().filter(is_safe).ok_or_else(|| format!("{text:?} is not an https:// URL"))
}

/// Logs the cause, and returns an error that does not reveal it to the client.
pub(super) fn failed(cause: impl std::fmt::Display) -> Problem {
    tracing::error!("a provider of identities failed: {cause}");
    Problem::new(StatusCode::BAD_GATEWAY, "the identity provider failed or sent an invalid response")
}

pub(super) async fn fetch_json(request: RequestBuilder) -> Result<Value> {
    let broken = |error: reqwest::Error| failed(format!("{error:?}"));
    let mut response = request.send().await.map_err(broken)?;
    let mut body = Vec::new();
    let url = response.url().clone();
    let status = response.status();
    while let Some(chunk) = response.chunk().await.map_err(broken)? {
        body.extend(chunk);
        if body.len() > MAX_RESPONSE_BYTES {
            return Err(failed(format!("{url} sends more than {MAX_RESPONSE_BYTES} bytes")));
        }
    }
    match serde_json::from_slice::<Value>(&body) {
        // GitHub reports errors with a 200.
        Ok(value) if status.is_success() && value["error"].is_null() => Ok(value),
        Ok(value) => {
            Err(failed(format!("{url}: {status} {} {}", value["error"], value["error_description"])))
        }
        Err(_) => Err(failed(format!("{url}: {status}, and no JSON"))),
    }
}

impl Remote {
    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder> {
        let url = checked_url(url).map_err(failed)?;
        let slot = &self.clients[usize::from(is_loopback(&url))];
        let client = match slot.get() {
            Some(client) => client,
            None => {
                let builder =
                    Client::builder().timeout(TIMEOUT).redirect(redirect::Policy::none()).user_agent("drey");
                let builder = if is_loopback(&url) { builder.no_proxy() } else { builder };
                let client = builder.build().map_err(Problem::internal)?;
                slot.get_or_init(|| client)
            }
        };
        Ok(client.request(method, url).header(header::ACCEPT, "application/json"))
    }

    /// Returns the JSON at `url`, from the cache if it is no older than `age`.
    pub async fn published(&self, url: &str, age: Duration) -> Result<Arc<Value>> {
        let entry = self.published.lock().entry(url.to_owned()).or_default().clone();
        let cached = |age| {
            entry.cached.lock().clone().filter(|(since, _)| since.elapsed() < age).map(|(_, value)| value)
        };
        if let Some(value) = cached(age) {
            return Ok(value);
        }
        let mut last_fetch = entry.last_fetch.clone().lock_owned().await;
        if last_fetch.is_some_and(|when| when.elapsed() < MIN_FETCH_INTERVAL) {
            return cached(CACHE_LIFETIME).ok_or_else(|| failed(format!("{url} has just failed")));
        }
        let request = self.request(Method::GET, url)?;
        // The fetch continues if the caller disconnects. Otherwise such callers could trigger it again and again.
        let fetch = tokio::spawn(async move {
            let outcome = fetch_json(request).await;
            *last_fetch = Some(Instant::now());
            let value = Arc::new(outcome?);
            *entry.cached.lock() = Some((Instant::now(), value.clone()));
            Ok(value)
        });
        fetch.await.map_err(Problem::internal)?
    }
}
