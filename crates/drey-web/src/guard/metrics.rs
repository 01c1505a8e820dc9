//! The server's and the apps' metrics, in the text format of Prometheus.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::http::{StatusCode, header};
use axum::middleware::map_request;
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::encoding::{EncodeLabelSet, EncodeLabelValue, LabelValueEncoder, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};
use serde::{Deserialize, Serialize};

use crate::settings::Secret;
use crate::{Problem, Result, Setup, Visit};

pub(super) const PATH: &str = "/metrics";
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const BUCKET_SECONDS: [f64; 12] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    enabled: bool,
    public: bool,
    token: Option<Secret>,
}

/// The metrics that have been added during setup.
#[derive(Default)]
pub(super) struct Registered {
    registry: Registry,
    /// The names as a scraper sees them. It rejects the whole page if one is used twice.
    names: Vec<String>,
}

impl Setup {
    /// Adds a counter, gauge, histogram or family from [`prometheus_client`] to `/metrics`. Keep a clone of `metric`
    /// to update it. A counter's name gets the suffix `_total` if it lacks it. An invalid or duplicate name keeps the
    /// server from starting.
    ///
    /// ```
    /// use drey::web::prometheus_client::metrics::counter::Counter;
    ///
    /// fn setup(app: &mut drey::web::Setup) {
    ///     let orders: Counter = Counter::default();
    ///     app.metric("shop_orders_total", "Orders that were placed.", orders.clone());
    ///     orders.inc();
    /// }
    /// ```
    pub fn metric(&mut self, name: &str, help: &str, metric: impl Metric) -> &mut Self {
        let (name, suffixes): (_, &[_]) = match metric.metric_type() {
            MetricType::Counter => (name.trim_end_matches("_total"), &["_total"]),
            MetricType::Info => (name.trim_end_matches("_info"), &["_info"]),
            MetricType::Histogram => (name, &["", "_bucket", "_sum", "_count"]),
            _ => (name, &[""]),
        };
        let is_valid = name.starts_with(|first: char| !first.is_ascii_digit())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:".contains(&byte));
        if !is_valid {
            return self.fault(format!(
                "{name:?} cannot be the name of a metric; use ASCII letters, digits and `_`, and start with a letter"
            ));
        }
        let Registered { registry, names } = &mut self.guard.metrics;
        let new_names: Vec<_> = suffixes.iter().map(|suffix| format!("{name}{suffix}")).collect();
        if let Some(duplicate) = new_names.iter().find(|new| names.contains(new)) {
            return self.fault(format!("two metrics are named `{duplicate}`"));
        }
        names.extend(new_names);
        // The registry adds the full stop.
        registry.register(name, help.trim_end_matches('.'), metric);
        self
    }
}

/// No label comes from the client, so the number of series is bounded.
#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RouteLabels {
    method: &'static str,
    route: RoutePattern,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct StatusLabel {
    status: u16,
}

/// The pattern of the matched route, which is cloned without allocating. It is empty if no route matched.
#[derive(Clone, Debug)]
struct RoutePattern(Option<MatchedPath>);

impl RoutePattern {
    fn as_str(&self) -> &str {
        self.0.as_ref().map_or("", MatchedPath::as_str)
    }
}

impl PartialEq for RoutePattern {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for RoutePattern {}

impl Hash for RoutePattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}

impl EncodeLabelValue for RoutePattern {
    fn encode(&self, encoder: &mut LabelValueEncoder<'_>) -> std::fmt::Result {
        EncodeLabelValue::encode(&self.as_str(), encoder)
    }
}

pub(crate) struct Metrics {
    settings: Settings,
    registry: Registry,
    requests: Family<(RouteLabels, StatusLabel), Counter>,
    durations: Family<RouteLabels, Histogram>,
    pub connections: Gauge,
}

impl Metrics {
    pub fn new(setup: &mut Setup) -> Option<Self> {
        let requests = Family::default();
        let durations: Family<_, _> = Family::new_with_constructor(|| Histogram::new(BUCKET_SECONDS));
        let connections = Gauge::default();
        // These are added even if metrics are off, so that a clash of names does not first show in production.
        setup
            .metric("http_requests_total", "Requests that were answered.", requests.clone())
            .metric(
                "http_request_duration_seconds",
                "The time until the headers of the response.",
                durations.clone(),
            )
            .metric("http_open_connections", "Connections that are open.", connections.clone());
        let settings: Settings = setup.settings("metrics");
        if !settings.enabled {
            return None;
        }
        setup.routes(Router::new().route(PATH, get(scrape)));
        // This layer is the outermost, so that a request that another layer rejects has its route too.
        setup.layers.insert(0, Box::new(|router| router.layer(map_request(record_route))));
        let registry = std::mem::take(&mut setup.guard.metrics.registry);
        Some(Self { settings, registry, requests, durations, connections })
    }

    pub fn record(&self, visit: &Visit, status: StatusCode, elapsed: Duration) {
        let method = METHODS.into_iter().find(|known| visit.method() == *known).unwrap_or("other");
        let labels = RouteLabels { method, route: RoutePattern(visit.state().route.take()) };
        self.durations.get_or_create(&labels).observe(elapsed.as_secs_f64());
        self.requests.get_or_create(&(labels, StatusLabel { status: status.as_u16() })).inc();
    }
}

async fn record_route(request: Request) -> Request {
    if let Ok(visit) = Visit::of(request.extensions()) {
        visit.state().route = request.extensions().get().cloned();
    }
    request
}

async fn scrape(visit: Visit) -> Result<impl IntoResponse> {
    let metrics = visit.guard().metrics.as_ref().ok_or_else(|| Problem::no_route(visit.uri()))?;
    if !(metrics.settings.public
        || visit.has_bearer_token(metrics.settings.token.as_ref())
        || visit.is_admin().await)
    {
        let detail = "send `Authorization: Bearer TOKEN`, with the setting `metrics.token` or an admin's";
        return Err(Problem::new(StatusCode::UNAUTHORIZED, detail));
    }
    let mut text = String::new();
    prometheus_text::encode(&mut text, &metrics.registry).map_err(Problem::internal)?;
    Ok(([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE), (header::CACHE_CONTROL, "no-store")], text))
}
