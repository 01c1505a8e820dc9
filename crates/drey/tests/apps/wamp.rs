//! WAMP, with Autobahn as the client and with raw frames.

use drey::apps::auth::{Accounts, NewUser};
use drey::apps::mail::Outbox;
use drey::prelude::*;
use drey::web::{Config, Running};
use serde_json::Value;
use tungstenite::client::IntoClientRequest;

use crate::world::*;

async fn start() -> Running {
    let config = Config::from_toml(crate::realtime::NOTES)
        .set("db", "memory:")
        .set("listen", "127.0.0.1:0")
        .set("admin_token", "root");
    bundled(crate::procedures::server(), &Outbox::default()).start(config).await.unwrap()
}

type Wire = tungstenite::WebSocket<tungstenite::stream::MaybeTlsStream<std::net::TcpStream>>;

fn connect(server: &Running, token: &str) -> Wire {
    let mut request = format!("ws://{}/api/_wamp", server.address()).into_client_request().unwrap();
    request.headers_mut().insert("sec-websocket-protocol", "wamp.2.json".parse().unwrap());
    request.headers_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    tungstenite::connect(request).unwrap().0
}

fn hear(wire: &mut Wire) -> Value {
    serde_json::from_str(wire.read().unwrap().to_text().unwrap()).unwrap()
}

fn say(wire: &mut Wire, text: &str) -> Value {
    wire.send(text.into()).unwrap();
    hear(wire)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_message_aborts_the_session() {
    let server = start().await;
    assert_eq!(
        say(&mut connect(&server, "root"), "[48,1,{},\"db.notes.list\"]")[2],
        "wamp.error.protocol_violation"
    );
    for text in [
        "",
        "{}",
        "[]",
        "[48]",
        "[48,-1]",
        "[48,1,{},7]",
        "[48,1,{},\"a\",{}]",
        "[99,1]",
        "[1,\"again\",{}]",
        &"[".repeat(100_000),
    ] {
        let mut wire = connect(&server, "root");
        assert_eq!(say(&mut wire, "[1,\"drey\",{}]")[0], 2);
        assert_eq!(say(&mut wire, text)[2], "wamp.error.protocol_violation");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_has_its_limits_and_gets_topics() {
    let server = start().await;
    let mut wire = connect(&server, "root");
    say(&mut wire, "[1,\"drey\",{}]");
    for id in 1..=100 {
        assert_eq!(say(&mut wire, &format!("[32,{id},{{}},\"topic.chat\"]")), json!([33, id, id]));
        assert_eq!(hear(&mut wire)[5]["event"], "ready");
    }
    assert_eq!(say(&mut wire, "[32,101,{},\"topic.chat\"]")[4], "drey.error.busy");
    for id in 2..=100 {
        assert_eq!(say(&mut wire, &format!("[34,{id},{id}]")), json!([35, id]));
    }
    assert_eq!(say(&mut wire, "[34,1,100]")[4], "wamp.error.no_such_subscription");
    crate::procedures::CHAT.publish(server.site().db(), "hello").await.unwrap();
    let event = hear(&mut wire);
    assert_eq!((&event[1], &event[4]), (&json!(1), &json!(["hello"])));
    assert_eq!(say(&mut wire, "[6,{},\"wamp.close.normal\"]")[2], "wamp.close.goodbye_and_out");
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_are_bounded_in_time_and_in_the_size_of_their_arguments() {
    let stuck = async |_: drey::apps::access::Access, _: Padded| {
        std::future::pending::<drey::web::Result<u8>>().await
    };
    let server = Server::new().setup(move |app| _ = app.method(drey::apps::api::Method::new("stuck", stuck)));
    let config = Config::from_toml("timeouts.handler = '3s'\nlimits.answers = '1MiB'");
    let config = config.set("db", "memory:").set("listen", "127.0.0.1:0").set("admin_token", "root");
    let server = bundled(server, &Outbox::default()).start(config).await.unwrap();
    let mut wire = connect(&server, "root");
    say(&mut wire, "[1,\"drey\",{}]");
    let call = |id| json!([48, id, {}, "method.stuck", [], {"padding": "x".repeat(1 << 20)}]).to_string();
    wire.send(call(1).into()).unwrap();
    let (refused, late) = (say(&mut wire, &call(2)), hear(&mut wire));
    assert_eq!([&refused[2], &refused[6]["status"], &late[2], &late[6]["status"]], [2, 503, 1, 503]);
    assert_has(&format!("{refused} {late}"), &["is busy", "did not answer within 3s"]);
}

#[derive(Embed, Serialize, Deserialize)]
struct Padded {
    padding: String,
}

#[tokio::test(flavor = "multi_thread")]
async fn autobahn_calls_subscribes_and_resumes() {
    let (server, mut ada) = (start().await, NewUser::new("ada@example.com"));
    ada.password = Some(PASSWORD.to_owned());
    Accounts::of(server.site()).unwrap().create(ada).await.unwrap();
    let mut node = std::process::Command::new("node");
    // Node.js before 22 has WebSocket only behind this flag.
    node.arg("--experimental-websocket")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/apps/clients/autobahn.cjs"))
        .args([server.url(), PASSWORD]);
    let output = node.env("NODE_PATH", crate::browser::npm("")).output().unwrap();
    assert!(
        output.status.success() && output.stdout == b"done\n",
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_on_documents_keep_their_order() {
    let server = start().await;
    let mut wire = connect(&server, "root");
    say(&mut wire, "[1,\"drey\",{}]");
    for id in 0..20 {
        for (name, named) in
            [("create", json!({"doc": {"_id": id}})), ("update", json!({"id": id, "patch": {"a": 1}}))]
        {
            wire.send(json!([48, id, {}, format!("db.notes.{name}"), [], named]).to_string().into()).unwrap();
        }
    }
    for at in 0..40 {
        assert_eq!(hear(&mut wire)[3][0]["_rev"], 1 + at % 2);
    }
}
