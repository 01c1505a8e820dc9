//! Formats events and requests as lines of text or JSON.

use std::io::{self, Write};
use std::net::IpAddr;
use std::time::Duration;

use axum::body::HttpBody;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tracing::field::{Field, Visit as FieldVisitor};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::{CURRENT_REQUEST, output};
use crate::Visit;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Format {
    #[default]
    Text,
    Json,
}

/// The layer that writes each event to stderr.
pub(super) struct LineLayer(pub Format);

impl<S: Subscriber> Layer<S> for LineLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        self.0.write_event(event);
    }
}

/// Writes a line of the access log. It bypasses `tracing`, because every request pays for this.
pub(super) fn write_access(format: Format, visit: &Visit, response: &Response, elapsed: Duration) {
    let id = visit.id();
    let address = visit.address();
    let method = visit.method().as_str();
    let path = visit.uri().path();
    let status = response.status();
    let bytes = response.body().size_hint().exact();
    let micros = elapsed.as_micros() as u64;
    output::line(format.opening(), |line| match format {
        Format::Text => {
            // The line is written piece by piece, since `write!` takes several times as long.
            line.extend_from_slice(b" INFO ");
            write_address(line, address)?;
            [" ", method, " "].iter().for_each(|piece| line.extend_from_slice(piece.as_bytes()));
            write_escaped(line, path)?;
            let mut whole = itoa::Buffer::new();
            let mut tenths = itoa::Buffer::new();
            let whole = whole.format(micros / 1000);
            let tenths = tenths.format(micros / 100 % 10);
            [" ", status.as_str(), " ", whole, ".", tenths, "ms id=", id]
                .iter()
                .try_for_each(|piece| line.write_all(piece.as_bytes()))
        }
        Format::Json => {
            write!(line, r#"","level":"INFO","target":"drey::access","id":"{id}","address":"{address}","#)?;
            write!(line, r#""method":"{method}","path":"#)?;
            serde_json::to_writer(&mut *line, path)?;
            let status = status.as_str();
            let bytes = Value::from(bytes);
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

/// Escapes control characters, so that users' text can neither start a new line nor control a terminal.
fn write_escaped(line: &mut Vec<u8>, text: &str) -> io::Result<()> {
    if !text.contains(char::is_control) {
        return line.write_all(text.as_bytes());
    }
    text.chars().try_for_each(|c| {
        if c.is_control() { write!(line, "{}", c.escape_debug()) } else { write!(line, "{c}") }
    })
}

impl Format {
    /// The text that comes before the time.
    fn opening(self) -> &'static str {
        match self {
            Self::Text => "",
            Self::Json => r#"{"time":""#,
        }
    }

    fn write_event(self, event: &Event<'_>) {
        let level = event.metadata().level();
        let mut fields = Fields(Map::new());
        event.record(&mut fields);
        let Fields(mut fields) = fields;
        if let Ok(Some(id)) =
            CURRENT_REQUEST.try_with(|visit| visit.borrow().as_ref().map(|visit| visit.id().to_owned()))
        {
            // If the event has its own `id`, the request's id gets another name.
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
        output::flush();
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
