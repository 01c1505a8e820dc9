//! The built-in middleware, which every request passes between the socket and the routes.

mod budget;
mod compression;
mod cors;
mod counter;
mod csrf;
mod failures;
mod headers;
mod layers;
mod limits;
mod load;
pub(crate) mod log;
mod maintenance;
mod matching;
mod metrics;
mod pipeline;
mod proxy;
mod rate;
mod request_body;
mod response_memory;
mod traffic;

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

use axum::http::{HeaderValue, header};
pub use budget::OpenStream;
pub use counter::{Counter, Hits};
use drey_db::metering::{Meter, Reservation};
pub use layers::{BodyLimit, Limited, TimeLimit};
pub(crate) use limits::Timeouts;
pub(crate) use maintenance::add_commands;
use parking_lot::Mutex;
pub(crate) use pipeline::{Connection, RequestPipeline};
pub use rate::RateLimit;
pub(crate) use request_body::BodyFault;
pub(crate) use response_memory::counted_body;
pub use response_memory::{MemoryBudget, Room, counted_bytes};
use subtle::ConstantTimeEq;
pub use traffic::Traffic;

use crate::{Keys, Setup, Visit};

/// What apps have added to the middleware during setup.
#[derive(Default)]
pub(crate) struct Contributions {
    csrf_exempt: Vec<String>,
    open_in_maintenance: Vec<String>,
    sources: Vec<(String, Vec<String>)>,
    log_layers: Vec<log::BoxedLayer>,
    metrics: metrics::Registered,
}

impl Setup {
    /// Exempts this path and those under it from the origin check, as for the form that a sign-in provider posts.
    pub fn csrf_exempt(&mut self, path: &str) -> &mut Self {
        self.guard.csrf_exempt.push(path.to_owned());
        self
    }

    /// Keeps this path and those under it open in maintenance mode, so that an admin can sign in.
    pub fn open_in_maintenance(&mut self, path: &str) -> &mut Self {
        self.guard.open_in_maintenance.push(path.to_owned());
        self
    }

    /// Adds sources to a directive of the content security policy, such as `img-src`.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::axum::response::Html;
    /// use drey::web::axum::routing::get;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let server = Server::new().setup(|app| {
    ///     app.csp("img-src", &["blob:"]).routes(Routes::new().route("/", get(async || Html("<p>Hello"))));
    /// });
    /// let client = TestClient::new(server).await?;
    /// assert!(client.get("/").await.header("content-security-policy").contains("blob:"));
    /// # Ok(()) }
    /// ```
    pub fn csp(&mut self, directive: &str, sources: &[&str]) -> &mut Self {
        self.guard
            .sources
            .push((directive.to_owned(), sources.iter().map(|source| (*source).to_owned()).collect()));
        self
    }
}

#[derive(Default)]
pub(crate) struct PerRequest {
    id: OnceLock<HeaderValue>,
    meter: OnceLock<Meter>,
    has_counted_stream: AtomicBool,
    nonce: OnceLock<String>,
    state: Mutex<RequestState>,
}

/// What the layers, the body and the handler record for the request pipeline. Most requests leave it unchanged.
#[derive(Default)]
struct RequestState {
    body_limit: Option<u64>,
    time_limit: Option<std::time::Duration>,
    /// The handler's time counts from here, so that a slow upload does not use it up.
    reading_until: Option<tokio::time::Instant>,
    body_fault: Option<BodyFault>,
    /// The bytes of the body that count in `limits.bodies`, until the handler has ended.
    charged_bytes: u64,
    /// The body's memory in the request's budget.
    body_memory: Option<Reservation>,
    has_ended: bool,
    quota: Option<Box<rate::Quota>>,
    route: Option<axum::extract::MatchedPath>,
}

impl Visit {
    /// Returns the nonce that lets this response's inline scripts and styles pass the content security policy.
    pub fn nonce(&self) -> &str {
        self.0.guard.nonce.get_or_init(Keys::token)
    }

    /// Returns the id of this request, as it appears in the log and in the header `X-Request-Id`.
    pub fn id(&self) -> &str {
        self.id_header().to_str().unwrap_or_default()
    }

    fn id_header(&self) -> &HeaderValue {
        self.0.guard.id.get_or_init(|| {
            let bits = fastrand::u128(..);
            let digits: [u8; 20] = std::array::from_fn(|at| {
                b"0123456789abcdefghjkmnpqrstvwxyz"[(bits >> (5 * at)) as usize % 32]
            });
            HeaderValue::from_bytes(&digits).expect("digits and letters")
        })
    }

    fn state(&self) -> parking_lot::MutexGuard<'_, RequestState> {
        self.0.guard.state.lock()
    }

    fn guard(&self) -> &Guard {
        &self.site().0.guard
    }

    fn bearer_token(&self) -> Option<&str> {
        let (scheme, token) = self.header(header::AUTHORIZATION)?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
    }

    fn has_bearer_token(&self, secret: Option<&crate::settings::Secret>) -> bool {
        let pair =
            secret.map(|secret| secret.expose()).filter(|text| !text.is_empty()).zip(self.bearer_token());
        pair.is_some_and(|(secret, given)| secret.as_bytes().ct_eq(given.as_bytes()).into())
    }

    async fn is_admin(&self) -> bool {
        self.identity().await.is_ok_and(|caller| caller.is_some_and(|caller| caller.may("admin")))
    }

    fn is_health_check(&self) -> bool {
        matches!(self.uri().path(), "/healthz" | "/readyz")
    }
}

pub(crate) struct Guard {
    pub limits: limits::Limits,
    pub timeouts: Timeouts,
    pub totals: budget::Totals,
    pub metrics: Option<metrics::Metrics>,
    pub log: log::Log,
    compression: compression::Compression,
    cors: cors::Cors,
    csrf: csrf::Csrf,
    headers: headers::Headers,
    load: load::Load,
    maintenance: maintenance::Maintenance,
    proxies: proxy::Proxies,
    rates: rate::Rates,
    traffic: traffic::TrafficCounters,
}

impl Guard {
    /// Runs after the apps are set up. It may still read settings, report faults and add routes.
    pub fn new(setup: &mut Setup) -> Self {
        let limits = limits::Limits::new(setup);
        Self {
            totals: budget::Totals::new(&limits),
            limits,
            timeouts: Timeouts::new(setup),
            metrics: metrics::Metrics::new(setup),
            compression: compression::Compression::new(setup),
            cors: cors::Cors::new(setup),
            csrf: csrf::Csrf::new(setup),
            headers: headers::Headers::new(setup),
            load: load::Load::default(),
            log: log::Log::new(setup),
            maintenance: maintenance::Maintenance::new(setup),
            proxies: proxy::Proxies::new(setup),
            rates: rate::Rates::new(setup),
            traffic: traffic::TrafficCounters::default(),
        }
    }
}
