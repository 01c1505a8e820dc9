//! Rate limits.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, header};
use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::counter::{Counter, Hits, InMemory};
use super::limits::MAX_DURATION;
use super::matching::Paths;
use crate::settings::Span;
use crate::{Problem, Result, Setup, Site, Visit};

/// A limit on the number of requests in a window of time, which opens with the first request. Use it as a layer for
/// routes, or [check](Self::check_key) it by any key in a handler. Either way the response gets the `RateLimit`
/// headers.
///
/// ```
/// use std::time::Duration;
/// use drey::web::axum::routing::get;
/// use drey::web::{RateLimit, Routes};
///
/// let limit = RateLimit::new("search", 30, Duration::from_secs(60)).by_user();
/// let routes = Routes::new().route("/search", get(async || "nothing")).layer(limit);
/// ```
#[derive(Clone, Debug)]
pub struct RateLimit {
    name: Arc<str>,
    requests: u64,
    window: Duration,
    by: CountBy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum CountBy {
    #[default]
    Address,
    User,
}

impl RateLimit {
    /// Creates a limit for each address, or each /64 of IPv6. Limits with the same name share their counts.
    pub fn new(name: &str, requests: u64, per: Duration) -> Self {
        let name = utf8_percent_encode(name, &const { CONTROLS.add(b'"').add(b'\\').add(b'%') }).to_string();
        Self { name: name.into(), requests, window: per.min(MAX_DURATION.0), by: CountBy::Address }
    }

    /// Counts for each [user](Visit::identity) instead, and anonymous callers by their address.
    #[must_use]
    pub fn by_user(self) -> Self {
        Self { by: CountBy::User, ..self }
    }

    /// Counts this request, and returns a 429 if it exceeds the limit.
    pub async fn check(&self, visit: &Visit) -> Result<()> {
        // Wrong credentials count against the address.
        let user = if self.by == CountBy::User { visit.identity().await.ok().flatten() } else { None };
        match user {
            Some(user) => self.count(visit, "user", &user.id).await,
            None => self.count(visit, "address", &network_of(visit.address())).await,
        }
    }

    /// Counts this request under `key`, such as the email address of a sign-in, and returns a 429 if it exceeds the
    /// limit.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use drey::prelude::*;
    /// use drey::web::RateLimit;
    /// use drey::web::axum::routing::post;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// async fn send_link(visit: Visit, email: String) -> drey::web::Result<()> {
    ///     RateLimit::new("links", 1, Duration::from_secs(3600)).check_key(&visit, &email).await
    /// }
    ///
    /// let server = Server::new().routes(Routes::new().route("/link", post(send_link)));
    /// let client = TestClient::new(server).await?;
    /// client.post("/link").body("text/plain", "ada@example.com").await.expect(200);
    /// client.post("/link").body("text/plain", "ada@example.com").await.expect(429);
    /// client.post("/link").body("text/plain", "bob@example.com").await.expect(200);
    /// # Ok(()) }
    /// ```
    pub async fn check_key(&self, visit: &Visit, key: &str) -> Result<()> {
        self.count(visit, "key", key).await
    }

    async fn count(&self, visit: &Visit, kind: &str, key: &str) -> Result<()> {
        let key = format!("{}\n{kind}\n{key}", self.name);
        let hits = visit.guard().rates.hit(&key, self.window).await?;
        let remaining = self.requests.checked_sub(hits.count);
        let reset = whole_seconds(hits.left);
        let mut state = visit.state();
        if state.quota.as_ref().is_none_or(|tightest| remaining < tightest.remaining) {
            state.quota = Some(Box::new(Quota { limit: self.clone(), remaining, reset }));
        }
        remaining.map(drop).ok_or_else(|| {
            let requests = self.requests;
            let window = Span(self.window);
            let detail = format!("the limit is {requests} requests in {window}; try again in {reset}s");
            Problem::new(StatusCode::TOO_MANY_REQUESTS, detail)
        })
    }
}

/// Returns the key under which an address is counted. One IPv6 customer has a whole /64.
pub(super) fn network_of(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).to_string(),
    }
}

fn whole_seconds(time: Duration) -> u64 {
    time.as_secs() + u64::from(time.subsec_nanos() > 0)
}

/// How much of a rate limit a caller has left.
pub(super) struct Quota {
    limit: RateLimit,
    /// This is `None` once the limit is exceeded.
    remaining: Option<u64>,
    reset: u64,
}

impl Quota {
    /// Adds the two headers of the IETF's draft, and the three of its early versions, which more clients read.
    pub fn add(&self, headers: &mut HeaderMap) {
        let RateLimit { name, requests, window, .. } = &self.limit;
        let reset = self.reset;
        let remaining = self.remaining.unwrap_or(0);
        for (header, value) in [
            ("ratelimit-policy", format!("\"{name}\";q={requests};w={}", whole_seconds(*window))),
            ("ratelimit", format!("\"{name}\";r={remaining};t={reset}")),
            ("ratelimit-limit", requests.to_string()),
            ("ratelimit-remaining", remaining.to_string()),
            ("ratelimit-reset", reset.to_string()),
        ] {
            headers.extend(value.parse().ok().map(|value| (header::HeaderName::from_static(header), value)));
        }
        if self.remaining.is_none() {
            headers.entry(header::RETRY_AFTER).or_insert(reset.into());
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Rule {
    requests: u64,
    per: Span,
    #[serde(default)]
    by: CountBy,
}

/// The rate limits from the settings, and the counters for all rate limits.
pub(super) struct Rates {
    rules: Vec<(Paths, RateLimit)>,
    local: InMemory,
    shared: OnceLock<Arc<dyn Counter>>,
}

impl Site {
    /// Makes all rate limits count in a store that the nodes share. Call it once, from a start hook. While that store
    /// fails, each node counts by itself.
    pub fn count_rates_in(&self, counter: Arc<dyn Counter>) {
        self.0.guard.rates.shared.get_or_init(|| counter);
    }
}

impl Visit {
    /// Counts a call that came over this request's socket in `[rate_limits]`. `path` is the route that does the same
    /// over HTTP, so that a limit on that route cannot be avoided.
    #[doc(hidden)]
    pub async fn count_call(&self, path: &str) -> Result<()> {
        self.guard().rates.check(self, Some(path)).await
    }
}

impl Rates {
    pub fn new(setup: &mut Setup) -> Self {
        let given: BTreeMap<String, Rule> = setup.settings("rate_limits");
        let rules = given.into_iter().map(|(path, Rule { requests, per, by })| {
            if requests == 0 || per.0.is_zero() {
                setup.fault(format!("`rate_limits.{path}`: `requests` and `per` must be more than 0"));
            }
            let limit = RateLimit { by, ..RateLimit::new(&path, requests, per.0) };
            (Paths::new(setup, "rate_limits", [path]), limit)
        });
        Self { rules: rules.collect(), local: InMemory::default(), shared: OnceLock::new() }
    }

    async fn hit(&self, key: &str, window: Duration) -> Result<Hits> {
        if let Some(shared) = self.shared.get() {
            match shared.hit(key, window).await {
                Ok(hits) => return Ok(hits),
                Err(problem) => tracing::warn!("a rate limit counts on this node alone: {}", problem.cause()),
            }
        }
        self.local.hit(key, window).await
    }

    pub fn are_set(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Counts the request under each rule that covers its path, or else `other_path`.
    pub async fn check(&self, visit: &Visit, other_path: Option<&str>) -> Result<()> {
        // A route's parameter is decoded, so `/api/%62ooks` is `/api/books`.
        let path = percent_decode_str(visit.uri().path()).decode_utf8_lossy();
        for (paths, limit) in &self.rules {
            let is_covered = paths.matches(&path) || other_path.is_some_and(|other| paths.matches(other));
            if is_covered && !visit.is_health_check() {
                limit.check(visit).await?;
            }
        }
        Ok(())
    }
}
