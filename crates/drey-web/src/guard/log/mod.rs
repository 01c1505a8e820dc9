//! The log of `serve`: a line of text or JSON on stderr for each event and each request.

mod filter;
mod lines;
mod output;

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::OnceLock;
use std::time::Duration;

use axum::body::HttpBody;
use axum::response::Response;
use filter::LogFilter;
use lines::{Format, LineLayer};
pub(crate) use output::flush;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing_subscriber::filter::{LevelFilter, filter_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, Registry};

use crate::{Setup, Visit};

const ACCESS_TARGET: &str = "drey::access";

pub(super) type BoxedLayer = Box<dyn Layer<Registry> + Send + Sync>;

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    format: Format,
    level: Level,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

/// The format of the access log. It is not set if `RUST_LOG` turns that off, or the program has its own subscriber.
static ACCESS_FORMAT: OnceLock<Format> = OnceLock::new();

thread_local! {
    /// The request that this thread is working on. It costs far less than a span.
    static CURRENT_REQUEST: RefCell<Option<Visit>> = const { RefCell::new(None) };
}

impl Setup {
    /// Adds a `tracing-subscriber` layer beside Drey's own log. It receives the events of the whole process, an event
    /// with the target `drey::access` for each request, and the span `request` around each handler.
    ///
    /// `RUST_LOG` and `log.level` do not apply to it, so give it a filter of its own with [`Layer::with_filter`]. It is
    /// not used if the program has already set a subscriber, or by a [`TestClient`](crate::testing::TestClient).
    pub fn log_layer(&mut self, layer: impl Layer<Registry> + Send + Sync) -> &mut Self {
        self.guard.log_layers.push(Box::new(layer));
        self
    }
}

/// The parts of the subscriber, until it is installed.
pub(crate) struct Log {
    settings: Settings,
    rust_log: String,
    layers: Mutex<Vec<BoxedLayer>>,
}

impl Log {
    pub(super) fn new(setup: &mut Setup) -> Self {
        let rust_log = setup.config.rust_log.take().or_else(|| std::env::var("RUST_LOG").ok());
        Self {
            settings: setup.settings("log"),
            rust_log: rust_log.unwrap_or_default(),
            layers: Mutex::new(std::mem::take(&mut setup.guard.log_layers)),
        }
    }

    /// Whether an app has added a layer.
    pub fn has_layers(&self) -> bool {
        !self.layers.lock().is_empty()
    }

    /// Installs the process's subscriber, unless the program has set its own.
    pub fn start(&self) {
        let Settings { format, level } = self.settings;
        let level = match level {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
        };
        let rust_log = filter::parse_rust_log(&self.rust_log);
        let LogFilter { events, allows_access_log } =
            LogFilter::new(level, rust_log.clone().unwrap_or_default());
        let max_level = events.iter().map(|(_, level)| level).chain(events.default_level()).max();
        // This layer declines spans and access events, so they cost nothing unless another layer wants them.
        let filter = filter_fn(move |metadata| {
            let is_access =
                metadata.target() == ACCESS_TARGET && metadata.module_path() == Some(module_path!());
            !metadata.is_span() && !is_access && events.would_enable(metadata.target(), metadata.level())
        });
        let mut layers = std::mem::take(&mut *self.layers.lock());
        let has_app_layers = !layers.is_empty();
        layers.push(
            LineLayer(format).with_filter(filter.with_max_level_hint(max_level.unwrap_or(level))).boxed(),
        );
        if tracing::subscriber::set_global_default(Registry::default().with(layers)).is_err() {
            if has_app_layers {
                tracing::warn!(
                    "the layers from `log_layer` are not used, since the process has a subscriber already"
                );
            }
            return;
        }
        if allows_access_log {
            ACCESS_FORMAT.get_or_init(|| format);
        }
        // This does not stop the server, because other programs share the variable and accept other syntax in it.
        if let Err(message) = rust_log {
            tracing::error!("{message}");
        }
    }
}

/// Adds the request's id to everything that `work` logs.
pub(super) fn with_request_id<F: Future>(
    visit: &Visit,
    mut work: Pin<&mut F>,
) -> impl Future<Output = F::Output> {
    let span = tracing::error_span!("request", id = visit.id());
    poll_fn(move |context| {
        let outer = CURRENT_REQUEST.replace(Some(visit.clone()));
        let polled = span.in_scope(|| work.as_mut().poll(context));
        CURRENT_REQUEST.set(outer);
        polled
    })
}

/// Logs a finished request. It omits the query string, which holds users' data.
pub(super) fn access(visit: &Visit, response: &Response, elapsed: Duration) {
    if let Some(format) = ACCESS_FORMAT.get() {
        lines::write_access(*format, visit, response, elapsed);
    }
    tracing::info!(
        target: ACCESS_TARGET,
        id = visit.id(),
        address = %visit.address(),
        method = visit.method().as_str(),
        path = visit.uri().path(),
        status = response.status().as_u16(),
        bytes = response.body().size_hint().exact(),
        ms = elapsed.as_micros() as f64 / 1000.0,
    );
}
