//! The log of `serve`: a line of text or JSON on stderr for each event and each request.

mod output;

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, Write};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::OnceLock;
use std::time::Duration;

use axum::body::HttpBody;
use axum::response::Response;
pub(crate) use output::flush;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tracing::field::{Field, Visit as FieldVisitor};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Metadata, Span, Subscriber, span};

use crate::Visit;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Settings {
    format: Format,
    level: Level,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Text,
    Json,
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

/// Set unless the program has a subscriber of its own, which then gets events and spans instead.
static FORMAT: OnceLock<Format> = OnceLock::new();

thread_local! {
    /// The request that this thread is working on. It costs far less than a span.
    static IN_HAND: RefCell<Option<Visit>> = const { RefCell::new(None) };
}

pub(super) fn start(Settings { format, level }: Settings) {
    let filter = match level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    if tracing::subscriber::set_global_default(Lines { format, filter }).is_ok() {
        FORMAT.get_or_init(|| format);
    }
}

/// Gives the request's id to all that `work` logs.
pub(super) fn about<F: Future>(visit: &Visit, mut work: Pin<&mut F>) -> impl Future<Output = F::Output> {
    let span =
        if FORMAT.get().is_some() { Span::none() } else { tracing::error_span!("request", id = visit.id()) };
    poll_fn(move |context| {
        let outer = IN_HAND.replace(Some(visit.clone()));
        let polled = span.in_scope(|| work.as_mut().poll(context));
        IN_HAND.set(outer);
        polled
    })
}

/// Leaves out the query string, which holds users' data.
pub(super) fn access(visit: &Visit, response: &Response, took: Duration) {
    let (id, address, method, path) =
        (visit.id(), visit.address(), visit.method().as_str(), visit.uri().path());
    let (status, bytes, micros) =
        (response.status(), response.body().size_hint().exact(), took.as_micros() as u64);
    let Some(format) = FORMAT.get() else {
        let (status, ms) = (status.as_u16(), micros as f64 / 1000.0);
        return tracing::info!(target: "drey::access", id, %address, method, path, status, bytes, ms);
    };
    output::line(format.opening(), |line| match format {
        Format::Text => {
            // Piece by piece, since `write!` takes several times as long.
            line.extend_from_slice(b" INFO ");
            write_address(line, address)?;
            [" ", method, " "].iter().for_each(|piece| line.extend_from_slice(piece.as_bytes()));
            write_escaped(line, path)?;
            let (mut whole, mut tenths) = (itoa::Buffer::new(), itoa::Buffer::new());
            let (whole, tenths) = (whole.format(micros / 1000), tenths.format(micros / 100 % 10));
            [" ", status.as_str(), " ", whole, ".", tenths, "ms id=", id]
                .iter()
                .try_for_each(|piece| line.write_all(piece.as_bytes()))
        }
        Format::Json => {
            write!(line, r#"","level":"INFO","target":"drey::access","id":"{id}","address":"{address}","#)?;
            write!(line, r#""method":"{method}","path":"#)?;
            serde_json::to_writer(&mut *line, path)?;
            let (status, bytes) = (status.as_str(), Value::from(bytes));
            write!(
                line,
                r#","status":{status},"bytes":{bytes},"ms":{}.{:03}}}"#,
                micros / 1000,
                micros % 1000
            )
        }
    });
}

fn write_address(line: &mut Vec<u8>, address: IpAddr) -> io::Result<()> {
    let IpAddr::V4(address) = address else { return write!(line, "{address}") };
    for octet in address.octets() {
        line.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
        line.push(b'.');
    }
    line.pop();
    Ok(())
}

/// Users' text can neither start a line nor steer a terminal.
fn write_escaped(line: &mut Vec<u8>, text: &str) -> io::Result<()> {
    if !text.contains(char::is_control) {
        return line.write_all(text.as_bytes());
    }
    text.chars().try_for_each(|c| {
        if c.is_control() { write!(line, "{}", c.escape_debug()) } else { write!(line, "{c}") }
    })
}

impl Format {
    /// What comes before the time.
    fn opening(self) -> &'static str {
        match self {
            Self::Text => "",
            Self::Json => r#"{"time":""#,
        }
    }
}

/// Writes events, and has no use for spans.
struct Lines {
    format: Format,
    filter: LevelFilter,
}

impl Subscriber for Lines {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        !metadata.is_span() && *metadata.level() <= self.filter
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.filter)
    }

    fn event(&self, event: &Event<'_>) {
        self.format.write(event);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

impl Format {
    fn write(self, event: &Event<'_>) {
        let (level, mut fields) = (event.metadata().level(), Fields(Map::new()));
        event.record(&mut fields);
        let Fields(mut fields) = fields;
        if let Ok(Some(id)) = IN_HAND.try_with(|visit| visit.borrow().as_ref().map(|it| it.id().to_owned())) {
            // An event's own `id` means something else.
            fields.insert(if fields.contains_key("id") { "request_id" } else { "id" }.to_owned(), id.into());
        }
        let write = |line: &mut Vec<u8>| match self {
            Self::Text => {
                write!(line, " {level}")?;
                fields.iter().try_for_each(|(name, value)| {
                    if name == "message" { write!(line, " ") } else { write!(line, " {name}=") }?;
                    write_escaped(line, &value.as_str().map_or_else(|| value.to_string(), str::to_owned))
                })
            }
            Self::Json => {
                write!(line, r#"","level":"{level}","target":{}"#, Value::from(event.metadata().target()))?;
                fields
                    .iter()
                    .try_for_each(|(name, value)| write!(line, ",{}:{value}", Value::from(&**name)))?;
                write!(line, "}}")
            }
        };
        output::line(self.opening(), write);
        flush();
    }
}

struct Fields(Map<String, Value>);

macro_rules! record {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method(&mut self, field: &Field, value: $kind) {
            self.0.insert(field.name().to_owned(), value.into());
        }
    )*};
}

impl FieldVisitor for Fields {
    record!(record_bool: bool, record_f64: f64, record_i64: i64, record_u64: u64, record_str: &str);

    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
