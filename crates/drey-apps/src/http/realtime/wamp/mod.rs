//! WAMP's basic profile over a WebSocket, in JSON. The server is the only callee and the only publisher.

mod calls;
mod session;

use std::time::Duration;

use axum::extract::ws::Message;
use axum::response::Response;
use drey_db::ErrorKind;
use drey_db::metering::Meter;
use drey_web::{Problem, Socket, SocketUpgrade, Visit};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::access::Access;

const HELLO: u64 = 1;
const WELCOME: u64 = 2;
const ABORT: u64 = 3;
const CHALLENGE: u64 = 4;
const AUTHENTICATE: u64 = 5;
const GOODBYE: u64 = 6;
const ERROR: u64 = 8;
const PUBLISH: u64 = 16;
const SUBSCRIBE: u64 = 32;
const SUBSCRIBED: u64 = 33;
const UNSUBSCRIBE: u64 = 34;
const UNSUBSCRIBED: u64 = 35;
const EVENT: u64 = 36;
const CALL: u64 = 48;
const RESULT: u64 = 50;
const REGISTER: u64 = 64;

/// How long a client may take to complete the handshake, or to accept a message.
const TIMEOUT: Duration = Duration::from_secs(20);
/// A ticket is kept for the whole session, and may be parsed as a JWT.
const MAX_TICKET_BYTES: usize = 64 * 1024;
/// The largest id, which JavaScript can still represent exactly.
const MAX_ID: u64 = 1 << 53;

/// Why the server aborts a session: an error URI and a message.
struct Abort(&'static str, String);

fn violation(cause: impl ToString) -> Abort {
    Abort("wamp.error.protocol_violation", cause.to_string())
}

fn denied(problem: Problem) -> Abort {
    Abort("wamp.error.not_authorized", problem.detail().to_owned())
}

/// Returns the parts of a message, and the meter that counts their memory for as long as it is kept.
fn parse(visit: &Visit, message: Message) -> Result<(Vec<Value>, Meter), Abort> {
    let Message::Text(text) = message else { return Err(violation("expected JSON as text")) };
    let meter = visit.new_meter();
    match meter.enter(|| drey_db::transfer::read_json("the message", text.as_bytes())) {
        Ok(Value::Array(parts)) if parts.first().is_some_and(Value::is_u64) => Ok((parts, meter)),
        Ok(_) => Err(violation("a message is an array that starts with its type")),
        Err(error) if error.kind() == ErrorKind::Overloaded => {
            Err(Abort("drey.error.busy", error.to_string()))
        }
        Err(error) => Err(violation(error)),
    }
}

async fn send(socket: &Socket, text: String) -> bool {
    timeout(TIMEOUT, socket.send(text)).await == Ok(true)
}

pub(super) async fn open(access: Access, upgrade: SocketUpgrade) -> Response {
    upgrade.protocols(["wamp.2.json"]).run(async move |mut socket| {
        let outcome = match timeout(TIMEOUT, handshake(&mut socket, access)).await {
            Ok(Ok(access)) => session::run(&mut socket, access).await,
            Ok(Err(abort)) => Err(abort),
            Err(_) => Err(violation("the handshake timed out")),
        };
        if let Err(Abort(reason, message)) = outcome {
            send(&socket, json!([ABORT, {"message": message}, reason]).to_string()).await;
        }
    })
}

/// Receives the next message, which must be of this kind. Returns its text, and whether its details offer a ticket.
async fn expect(socket: &mut Socket, visit: &Visit, kind: u64, name: &str) -> Result<(String, bool), Abort> {
    let (parts, _meter) =
        parse(visit, socket.recv().await.ok_or_else(|| violation("the socket is closed"))?)?;
    match &parts[..] {
        [_, Value::String(text), _] if text.len() > MAX_TICKET_BYTES => {
            Err(violation(format!("a realm or a ticket may have {MAX_TICKET_BYTES} bytes")))
        }
        [given, Value::String(text), details @ Value::Object(_)] if *given == kind => {
            let methods = details["authmethods"].as_array();
            Ok((text.clone(), methods.is_some_and(|methods| methods.iter().any(|method| method == "ticket"))))
        }
        _ => Err(violation(format!("expected {name}"))),
    }
}

/// Accepts any realm. A browser cannot set a header on a WebSocket, so it sends its bearer token as a ticket.
async fn handshake(socket: &mut Socket, mut access: Access) -> Result<Access, Abort> {
    let (realm, has_ticket) = expect(socket, access.visit(), HELLO, "HELLO").await?;
    if has_ticket {
        send(socket, json!([CHALLENGE, "ticket", {}]).to_string()).await;
        let (ticket, _) = expect(socket, access.visit(), AUTHENTICATE, "AUTHENTICATE").await?;
        access =
            Access::of(&access.visit().with_bearer_token(&ticket).map_err(denied)?).await.map_err(denied)?;
    }
    let details = json!({
        "realm": realm,
        "roles": {"broker": {}, "dealer": {}},
        "authid": access.actor(),
        "authrole": if access.identity().is_some() { "user" } else { "anonymous" },
        "authmethod": if has_ticket { "ticket" } else if access.identity().is_some() { "cookie" } else { "anonymous" },
    });
    send(socket, json!([WELCOME, fastrand::u64(1..MAX_ID), details]).to_string()).await;
    Ok(access)
}
