//! Requests to the providers and issuers that the settings name.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::http::{StatusCode, header};
use drey_web::{Problem, Result};
use parking_lot::Mutex;
use reqwest::{Client, Method, RequestBuilder, Url, redirect};
use serde_json::Value;

const PATIENCE: Duration = Duration::from_secs(10);
const MOST_BYTES: usize = 1 << 20;
/// How long a published document is believed.
pub(super) const KEEP: Duration = Duration::from_hours(1);
/// The least time between two requests for one, whatever callers send.
pub(super) const PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Remote {
    /// For other hosts, and for this one, which no proxy can reach.
    clients: [OnceLock<Client>; 2],
    published: Mutex<HashMap<String, Arc<Published>>>,
}

#[derive(Default)]
struct Published {
    held: Mutex<Option<(Instant, Arc<Value>)>>,
    asked: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

fn is_loopback(url: &Url) -> bool {
    matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"))
}

/// Secrets and keys travel by TLS, or stay on this machine.
pub(super) fn checked_url(text: &str) -> Result<Url, String> {
    let is_safe = |url: &Url| url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url));
    Url::parse(text).ok().filter(is_safe).ok_or_else(|| format!("{text:?} is not an https:// URL"))
}

/// The cause goes to the log, and not to the client.
pub(super) fn failed(cause: impl std::fmt::Display) -> Problem {
    tracing::error!("a provider of identities failed: {cause}");
    Problem::new(StatusCode::BAD_GATEWAY, "the provider of identities did not answer as it should")
}

pub(super) async fn answer(request: RequestBuilder) -> Result<Value> {
    let broken = |error: reqwest::Error| failed(format!("{error:?}"));
    let (mut response, mut body) = (request.send().await.map_err(broken)?, Vec::new());
    let (url, status) = (response.url().clone(), response.status());
    while let Some(chunk) = response.chunk().await.map_err(broken)? {
        body.extend(chunk);
        if body.len() > MOST_BYTES {
            return Err(failed(format!("{url} sends more than {MOST_BYTES} bytes")));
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
                    Client::builder().timeout(PATIENCE).redirect(redirect::Policy::none()).user_agent("drey");
                let builder = if is_loopback(&url) { builder.no_proxy() } else { builder };
                let client = builder.build().map_err(Problem::internal)?;
                slot.get_or_init(|| client)
            }
        };
        Ok(client.request(method, url).header(header::ACCEPT, "application/json"))
    }

    /// The JSON at `url`, no older than `age`.
    pub async fn published(&self, url: &str, age: Duration) -> Result<Arc<Value>> {
        let entry = self.published.lock().entry(url.to_owned()).or_default().clone();
        let held = |age| entry.held.lock().clone().filter(|(since, _)| since.elapsed() < age).map(|it| it.1);
        if let Some(value) = held(age) {
            return Ok(value);
        }
        let mut asked = entry.asked.clone().lock_owned().await;
        if asked.is_some_and(|when| when.elapsed() < PAUSE) {
            return held(KEEP).ok_or_else(|| failed(format!("{url} has just failed")));
        }
        let request = self.request(Method::GET, url)?;
        // It goes on when the caller leaves, or callers who hang up could have it sent again and again.
        let fetch = tokio::spawn(async move {
            let outcome = answer(request).await;
            *asked = Some(Instant::now());
            let value = Arc::new(outcome?);
            *entry.held.lock() = Some((Instant::now(), value.clone()));
            Ok(value)
        });
        fetch.await.map_err(Problem::internal)?
    }
}
