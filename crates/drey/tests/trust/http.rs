//! A server in a process of its own, and a client for it.

use std::time::Duration;

use drey::apps::cache::Caching;
use drey::apps::jobs::{Attempt, Queue};
use drey::apps::mail::Mailing;
use drey::apps::uploads::Uploads;
use drey::prelude::*;
use drey::web::axum::extract::{Path, State};
use drey::web::axum::middleware::map_response;
use drey::web::axum::response::Response;
use drey::web::axum::routing::post;
use drey::web::{Config, Result};
use serde_json::Value;
use ureq::http::{HeaderMap, Request};

use crate::child::{Child, PATIENCE, role, say};
use crate::sites::WORKER_URL;

pub const ADMIN: &str = "the-admin-token";

#[derive(Serialize, Deserialize)]
struct SendReceipt(String);

impl Job for SendReceipt {
    const KIND: &'static str = "receipt";

    fn options(&self) -> drey::apps::jobs::JobOptions {
        drey::apps::jobs::JobOptions::new().backoff(Duration::from_millis(100))
    }

    async fn run(self, attempt: &Attempt) -> Result<()> {
        // Long enough for a death to find some jobs running.
        tokio::time::sleep(Duration::from_millis(100)).await;
        let tx = attempt.db().begin().await?;
        tx.collection("receipts").insert(json!({"payment": self.0, "node": std::process::id()})).await?;
        attempt.finish(&tx).await?;
        Ok(tx.commit().await?)
    }
}

async fn pay(State(db): State<Db>, queue: Queue, Path(id): Path<String>) -> Result<()> {
    let tx = db.begin().await?;
    tx.collection("payments").insert(json!({"_id": id})).await?;
    queue.enqueue(&tx, SendReceipt(id)).await?;
    Ok(tx.commit().await?)
}

async fn visit(session: Session) -> Result<String> {
    let visits = session.get::<u32>("visits").unwrap_or(0) + 1;
    session.set("visits", visits).map(|()| visits.to_string())
}

async fn name_the_node(mut response: Response) -> Response {
    response.headers_mut().insert("x-node", std::process::id().into());
    response
}

/// Serves for good if this process is a child. Its role is its settings.
pub fn serve_if_child() {
    let Some(settings) = role() else { return };
    let config =
        Config::from_toml(&settings).set("db", std::env::var(WORKER_URL).unwrap()).set("admin_token", ADMIN);
    let server = Server::new().app(Jobs::new()).app(Mailing::new()).app(Caching::new()).app(Auth::new());
    let server = server.app(Realtime::new()).app(Uploads::new()).setup(|app| {
        app.job::<SendReceipt>().layer(map_response(name_the_node));
        app.routes(Routes::new().route("/pay/{id}", post(pay)).route("/visit", post(visit)));
    });
    crate::sites::run(Box::pin(async {
        let running = server.start(config).await.unwrap();
        say(&running.address().port().to_string());
        std::future::pending().await
    }));
}

/// Gives the server once it listens. With the port 0 it takes a free one.
pub fn start(wrapper: &[&str], url: &str, port: u16, settings: &str) -> (Child, Client) {
    let child = Child::start(wrapper, &format!("listen = '127.0.0.1:{port}'\n{settings}"), url);
    let port = child.line().expect("a server has failed to start").parse().unwrap();
    (child, Client::new(port))
}

#[derive(Clone)]
pub struct Client {
    pub port: u16,
    agent: ureq::Agent,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Client {
    pub fn new(port: u16) -> Self {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        // A request's head must fit this buffer, and some tests send one that is nearly as long as the server allows.
        let config = config.output_buffer_size(512 * 1024);
        Self { port, agent: config.timeout_global(Some(PATIENCE)).build().new_agent(), headers: Vec::new() }
    }

    pub fn with(&self, name: &str, value: &str) -> Self {
        Self { headers: [&self.headers[..], &[(name.into(), value.into())]].concat(), ..self.clone() }
    }

    pub fn bearing(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    /// `line` is like `GET /path`. The body of the response is still to be read.
    pub fn open(&self, line: &str, body: &[u8]) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
        let (method, path) = line.split_once(' ').unwrap();
        let head = Request::builder().method(method).uri(format!("http://127.0.0.1:{}{path}", self.port));
        let head = self.headers.iter().fold(head, |head, (name, value)| head.header(name, value));
        if method == "GET" { self.agent.run(head.body(())?) } else { self.agent.run(head.body(body)?) }
    }

    pub fn try_send(&self, line: &str, body: impl AsRef<[u8]>) -> Result<Answer, ureq::Error> {
        let (head, mut body) = self.open(line, body.as_ref())?.into_parts();
        let text = body.with_config().limit(u64::MAX).read_to_string()?;
        Ok(Answer { status: head.status.as_u16(), headers: head.headers, text })
    }

    pub fn send(&self, line: &str, body: impl AsRef<[u8]>) -> Answer {
        self.try_send(line, body).unwrap()
    }

    pub fn json(&self, line: &str, body: Value) -> Answer {
        self.with("content-type", "application/json").send(line, body.to_string())
    }
}

impl Answer {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:.300}", self.text);
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }
}
