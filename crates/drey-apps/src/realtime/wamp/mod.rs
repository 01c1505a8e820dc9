//! WAMP's basic profile over a WebSocket, in JSON. The server is the only callee and the only publisher.

mod calls;
mod session;

use std::time::Duration;

use axum::extract::ws::Message;
use axum::response::Response;
use drey_web::{Problem, Socket, SocketUpgrade};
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

/// How long a client may take to greet, or to make room for a message.
const PATIENCE: Duration = Duration::from_secs(20);
/// The largest id, which JavaScript still holds exactly.
const LARGEST_ID: u64 = 1 << 53;

/// Why a session ends against the client's will: a URI and words.
struct Abort(&'static str, String);

fn violation(cause: impl ToString) -> Abort {
    Abort("wamp.error.protocol_violation", cause.to_string())
}

fn denied(problem: Problem) -> Abort {
    Abort("wamp.error.not_authorized", problem.detail().to_owned())
}

fn parse(message: Message) -> Result<Vec<Value>, Abort> {
    let Message::Text(text) = message else { return Err(violation("expected JSON as text")) };
    match drey_db::transfer::read_json("the message", text.as_bytes()).map_err(violation)? {
        Value::Array(parts) if parts.first().is_some_and(Value::is_u64) => Ok(parts),
        _ => Err(violation("a message is an array that starts with its type")),
    }
}

async fn send(socket: &Socket, text: String) -> bool {
    timeout(PATIENCE, socket.send(text)).await == Ok(true)
}

pub(super) async fn open(access: Access, upgrade: SocketUpgrade) -> Response {
    upgrade.protocols(["wamp.2.json"]).run(async move |mut socket| {
        let outcome = match timeout(PATIENCE, greet(&mut socket, access)).await {
            Ok(Ok(access)) => session::run(&mut socket, access).await,
            Ok(Err(abort)) => Err(abort),
            Err(_) => Err(violation("no greeting came")),
        };
        if let Err(Abort(reason, message)) = outcome {
            send(&socket, json!([ABORT, {"message": message}, reason]).to_string()).await;
        }
    })
}

async fn expect(socket: &mut Socket, kind: u64, name: &str) -> Result<(String, Value), Abort> {
    match &parse(socket.recv().await.ok_or_else(|| violation("the socket is closed"))?)?[..] {
        [given, Value::String(text), details @ Value::Object(_)] if *given == kind => {
            Ok((text.clone(), details.clone()))
        }
        _ => Err(violation(format!("expected {name}"))),
    }
}

/// Any realm will do. A browser cannot set a header on a WebSocket, so it gives its bearer token as a ticket.
async fn greet(socket: &mut Socket, mut access: Access) -> Result<Access, Abort> {
    let (realm, details) = expect(socket, HELLO, "HELLO").await?;
    let has_ticket =
        details["authmethods"].as_array().is_some_and(|methods| methods.iter().any(|it| it == "ticket"));
    if has_ticket {
        send(socket, json!([CHALLENGE, "ticket", {}]).to_string()).await;
        let (ticket, _) = expect(socket, AUTHENTICATE, "AUTHENTICATE").await?;
        access = Access::of(&access.visit().bearing(&ticket).map_err(denied)?).await.map_err(denied)?;
    }
    let details = json!({
        "realm": realm,
        "roles": {"broker": {}, "dealer": {}},
        "authid": access.actor(),
        "authrole": if access.identity().is_some() { "user" } else { "anonymous" },
        "authmethod": if has_ticket { "ticket" } else if access.identity().is_some() { "cookie" } else { "anonymous" },
    });
    send(socket, json!([WELCOME, fastrand::u64(1..LARGEST_ID), details]).to_string()).await;
    Ok(access)
}
