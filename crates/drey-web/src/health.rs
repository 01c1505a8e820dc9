//! `/healthz` reports that the process is alive, and `/readyz` that it can serve requests.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use futures_util::future::join_all;
use serde_json::{Map, json};

use crate::{Setup, Site};

const CHECK_TIMEOUT: Duration = Duration::from_secs(5);
const JSON: [(header::HeaderName, &str); 2] =
    [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];

pub(crate) fn setup(app: &mut Setup) {
    app.readiness("database", async |site| {
        for db in site.0.databases.values().chain([site.db()]) {
            db.collections().await?;
        }
        Ok(())
    });
    app.routes(
        Router::new()
            .route("/healthz", get(async || (JSON, r#"{"status":"ok"}"#)))
            .route("/readyz", get(ready)),
    );
}

/// This route is public, so the causes of failures go only to the log.
async fn ready(State(site): State<Site>) -> impl IntoResponse {
    let checks = site.0.parts.checks.iter().map(async |(name, check)| {
        let cause = match tokio::time::timeout(CHECK_TIMEOUT, check(site.clone())).await {
            Ok(outcome) => outcome.err().map(|problem| problem.cause().to_owned()),
            Err(_) => Some(format!("no answer within {CHECK_TIMEOUT:?}")),
        };
        cause.iter().for_each(|cause| tracing::warn!("not ready: {name}: {cause}"));
        (name.clone(), json!(if cause.is_none() { "ok" } else { "failing" }))
    });
    let checks = Map::from_iter(join_all(Vec::from_iter(checks)).await);
    let is_ready = checks.values().all(|state| state == "ok") && !*site.0.stopping.borrow();
    let (status, word) =
        if is_ready { (StatusCode::OK, "ok") } else { (StatusCode::SERVICE_UNAVAILABLE, "unavailable") };
    (status, JSON, json!({"status": word, "checks": checks}).to_string())
}
