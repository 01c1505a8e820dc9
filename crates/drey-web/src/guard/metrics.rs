//! Counts of requests, in the text format of Prometheus.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::http::{StatusCode, header};
use axum::middleware::map_request;
use axum::response::IntoResponse;
use axum::routing::get;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::settings::Secret;
use crate::{Problem, Result, Setup, Visit};

pub(super) const PATH: &str = "/metrics";
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const BOUNDS: [f64; 12] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    enabled: bool,
    public: bool,
    token: Option<Secret>,
}

#[derive(Clone, Default)]
struct Series {
    statuses: BTreeMap<u16, u64>,
    /// How many took up to each bound.
    buckets: [u64; BOUNDS.len()],
    seconds: f64,
}

pub(crate) struct Metrics {
    settings: Settings,
    /// By route and method. No label comes from the client, so their number is bounded.
    series: Mutex<BTreeMap<String, BTreeMap<&'static str, Series>>>,
    pub connections: AtomicUsize,
}

impl Metrics {
    pub fn new(setup: &mut Setup) -> Option<Self> {
        let settings: Settings = setup.settings("metrics");
        if !settings.enabled {
            return None;
        }
        setup.routes(Router::new().route(PATH, get(scrape)));
        // Outermost, so that a request that another layer refuses has its route too.
        setup.layers.insert(0, Box::new(|router| router.layer(map_request(note_route))));
        Some(Self { settings, series: Mutex::default(), connections: AtomicUsize::new(0) })
    }

    pub fn record(&self, visit: &Visit, status: StatusCode, took: Duration) {
        let (route, seconds) = (visit.notes().route.take(), took.as_secs_f64());
        let route = route.as_ref().map_or("", MatchedPath::as_str);
        let method = METHODS.into_iter().find(|known| visit.method() == *known).unwrap_or("other");
        let mut all = self.series.lock();
        let methods = match all.get_mut(route) {
            Some(methods) => methods,
            None => all.entry(route.to_owned()).or_default(),
        };
        let series = methods.entry(method).or_default();
        *series.statuses.entry(status.as_u16()).or_default() += 1;
        series.seconds += seconds;
        series
            .buckets
            .iter_mut()
            .zip(BOUNDS)
            .for_each(|(count, bound)| *count += u64::from(seconds <= bound));
    }

    fn text(&self) -> Result<String, std::fmt::Error> {
        let head = |name, kind, help| format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        let (total, time, open) =
            ("http_requests_total", "http_request_duration_seconds", "http_open_connections");
        let mut totals = head(total, "counter", "Requests that were answered.");
        let mut times = head(time, "histogram", "The time until the headers of the response.");
        let all = self.series.lock().clone();
        for (route, methods) in all {
            let route = route.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            for (method, Series { statuses, buckets, seconds }) in methods {
                let (labels, count) =
                    (format!("method=\"{method}\",route=\"{route}\""), statuses.values().sum::<u64>());
                for (status, count) in statuses {
                    writeln!(totals, "{total}{{{labels},status=\"{status}\"}} {count}")?;
                }
                for (bound, count) in BOUNDS.into_iter().zip(buckets) {
                    writeln!(times, "{time}_bucket{{{labels},le=\"{bound}\"}} {count}")?;
                }
                writeln!(times, "{time}_bucket{{{labels},le=\"+Inf\"}} {count}")?;
                writeln!(times, "{time}_sum{{{labels}}} {seconds}\n{time}_count{{{labels}}} {count}")?;
            }
        }
        let connections = self.connections.load(Ordering::Relaxed);
        Ok(format!(
            "{totals}{times}{}{open} {connections}\n",
            head(open, "gauge", "Connections that are open.")
        ))
    }
}

async fn note_route(request: Request) -> Request {
    if let Ok(visit) = Visit::of(request.extensions()) {
        visit.notes().route = request.extensions().get().cloned();
    }
    request
}

async fn scrape(visit: Visit) -> Result<impl IntoResponse> {
    let metrics = visit.guard().metrics.as_ref().ok_or_else(|| Problem::no_route(visit.uri()))?;
    if !(metrics.settings.public || visit.bears(metrics.settings.token.as_ref()) || visit.is_admin().await) {
        let detail = "send `Authorization: Bearer TOKEN`, with the setting `metrics.token` or an admin's";
        return Err(Problem::new(StatusCode::UNAUTHORIZED, detail));
    }
    let headers = [
        (header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    Ok((headers, metrics.text().map_err(Problem::internal)?))
}
