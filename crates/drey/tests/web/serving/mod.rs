//! Sockets and the standard middleware.

mod acme;
mod compression;
mod limits;
mod metrics;
mod origins;
mod sockets;
mod tls;

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use drey::prelude::*;
use drey::web::axum::body::{Body, Bytes};
use drey::web::axum::extract::ConnectInfo;
use drey::web::axum::response::sse::Event;
use drey::web::axum::routing::{any, get, post};
use drey::web::axum::{Json, Router};
use drey::web::testing::TestClient;
use drey::web::{BodyLimit, Config, EventStream, Identity, RateLimit, Running, SocketUpgrade, TimeLimit};
use futures_util::{StreamExt, stream};

/// Only a test that would otherwise hang waits this long.
const PATIENCE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

fn server() -> Server {
    let who = async |visit: Visit, ConnectInfo(peer): ConnectInfo<SocketAddr>| {
        format!("{} {} {} {}", visit.address(), visit.is_https(), visit.host(), peer.ip())
    };
    let size = async |body: Bytes| body.len().to_string();
    let sign_in = async |visit: Visit, email: String| {
        RateLimit::new("sign-in", 1, HOUR).check_key(&visit, &email).await
    };
    let events = async || {
        let events = stream::iter([Event::default().data("first")]).chain(stream::pending());
        EventStream::new(events).keep_alive(Duration::from_secs(1))
    };
    let echo = async |upgrade: SocketUpgrade| {
        upgrade.keep_alive(Duration::from_secs(1)).run(async |mut socket| {
            while let Some(message) = socket.recv().await {
                socket.send(message).await;
            }
        })
    };
    let slow = async || tokio::time::sleep(Duration::from_millis(400)).await;
    let endless = async || Body::from_stream(stream::repeat(Ok::<_, Problem>(Bytes::from(vec![0; 65_536]))));
    let routes = Router::new()
        .route("/who", any(who))
        .route("/items/{id}", any(async || "item"))
        .route("/cookie", post(async |session: Session| session.set("seen", true)))
        .route("/nonce", get(async |visit: Visit| visit.nonce().to_owned()))
        .route(
            "/own",
            get(async |visit: Visit| ([("content-security-policy", "sandbox")], visit.nonce().to_owned())),
        )
        .route("/panic", get(async || -> &str { panic!("the secret cause") }))
        .route("/size", post(size))
        .route("/large", post(size).layer(BodyLimit::new(12_000_000)))
        .route("/json", post(async |Json(number): Json<u8>| number.to_string()))
        .route("/never", get(std::future::pending::<()>))
        .route("/slow", get(slow).layer(TimeLimit::new(HOUR)))
        .route("/mine", get(async || "mine").layer(RateLimit::new("mine", 1, HOUR).by_user()))
        .route("/sign-in", post(sign_in))
        .route("/events", get(events))
        .route("/endless", get(endless))
        .route("/echo", any(echo));
    Server::new().routes(routes).setup(|app| {
        app.identify(async |visit| Ok(visit.header("x-user").map(|name| Identity::new(name, name, [name]))));
    })
}

async fn client(settings: &str) -> TestClient {
    TestClient::with_config(server(), Config::from_toml(settings).set("db", "memory:")).await.unwrap()
}

fn config(settings: &str) -> Config {
    Config::from_toml(settings).set("db", "memory:").set("listen", "127.0.0.1:0")
}

async fn start(settings: &str) -> Running {
    server().start(config(settings)).await.unwrap()
}

fn send(running: &Running, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(running.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// Ports for servers that cannot say which one they chose.
fn free_ports<const N: usize>() -> [u16; N] {
    [(); N]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .each_ref()
        .map(|it| it.local_addr().unwrap().port())
}

#[track_caller]
fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = std::time::Instant::now();
    loop {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        assert!(started.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
fn assert_mentions(text: &str, fragments: &[&str]) {
    for fragment in fragments {
        assert!(text.contains(fragment), "{fragment:?} is not in {text}");
    }
}

#[tokio::test]
async fn every_fault_of_the_settings_is_reported_at_once() {
    let settings = "cors = { origins = ['*', 'example.com'], credentials = true }
        csrf.exempt = ['hooks']
        proxy.trusted = ['nginx']
        limits.connections = 0
        security.csp = { scrip-src = [], img-src = ['self'] }
        tls = { cert = 'missing.pem', key = 'missing.pem', self_signed = true }
        rate_limits.'/api' = { requests = 0, per = '1m' }";
    let faults = server().start(config(settings)).await.unwrap_err().to_string();
    assert_mentions(
        &faults,
        &["cors.credentials", "no origin", "no path", "no address", "limits.connections"],
    );
    assert_mentions(
        &faults,
        &["mean `script-src`", "inner quotes", "missing.pem", "choose one", "more than 0"],
    );
}

#[tokio::test]
async fn a_panic_shows_its_cause_only_in_development() {
    for (env, shows) in [("production", false), ("development", true)] {
        let answer = client(&format!("env = '{env}'")).await.get("/panic").await.expect(500);
        assert_eq!(answer.json()["detail"].as_str().unwrap().contains("the secret cause"), shows);
        assert_eq!(answer.header("x-request-id").len(), 20);
    }
}

#[tokio::test]
async fn maintenance_lets_only_admins_and_health_checks_pass() {
    let client = client("maintenance.open = ['/items']\nadmin_token = 'token'").await;
    client.site().set_maintenance(Some("Back at noon")).await.unwrap();
    let refused = client.get("/who").header("x-user", "ann").await.expect(503);
    assert_eq!((&refused.json()["detail"], refused.header("retry-after")), (&json!("Back at noon"), "60"));
    client.get("/who").header("x-user", "admin").await.expect(200);
    client.get("/who").header("authorization", "Bearer token").await.expect(200);
    for path in ["/healthz", "/readyz", "/items/1"] {
        client.get(path).await.expect(200);
    }
    client.site().set_maintenance(None).await.unwrap();
    client.get("/who").await.expect(200);
}

#[tokio::test]
async fn metrics_are_closed_until_opened_and_take_no_label_from_a_client() {
    client("").await.get("/metrics").await.expect(404);
    let client = client("metrics = { enabled = true, token = 'scrape' }").await;
    for (method, path) in [("GET", "/items/1"), ("GET", "/items/2"), ("INVENTED", "/invented")] {
        client.request(method, path).await;
    }
    client.get("/metrics").header("authorization", "Bearer other").await.expect(401);
    let text = client.get("/metrics").header("authorization", "Bearer scrape").await.expect(200).text();
    let lines = [
        r#"total{method="GET",route="/items/{id}",status="200"} 2"#,
        r#"{method="other",route="",le="+Inf"} 1"#,
    ];
    assert_mentions(&text, &lines);
}
