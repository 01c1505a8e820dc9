//! A server with the bundled apps, and callers of it.

use drey::apps::auth::{Accounts, NewUser};
use drey::apps::mail::{Mailer, Outbox};
use drey::prelude::*;
use drey::web::Config;
use drey::web::axum::routing::post;
use drey::web::testing::{TestClient, TestRequest, TestResponse};
use serde_json::Value;

pub const PASSWORD: &str = "correct horse";

pub struct World {
    pub client: TestClient,
    pub outbox: Outbox,
}

/// One browser or script.
#[derive(Clone)]
pub struct Caller {
    pub client: TestClient,
    pub id: String,
    pub token: Option<String>,
}

/// `server` with the bundled apps, and with a way to sign in that spares the tests the hashing of passwords.
pub fn bundled(server: Server, outbox: &Outbox) -> Server {
    let sign_in = async |accounts: Accounts, visit: Visit, email: String| {
        accounts.begin_session(&visit, &accounts.find(&email).await?.unwrap(), "test").await
    };
    let mailer = Mailer::new(outbox.clone());
    server
        .app(Auth::new())
        .app(Api::new())
        .app(Realtime::new())
        .app(drey::apps::uploads::Uploads::new())
        .setup(move |app| {
            app.provide(mailer).routes(Routes::new().route("/test/sign-in", post(sign_in)));
        })
}

impl World {
    pub async fn new(settings: &str) -> Self {
        Self::with("memory:", Server::new(), settings).await
    }

    pub async fn on(place: &crate::sites::Site, settings: &str) -> Self {
        Self::with(&place.url, Server::new(), settings).await
    }

    pub async fn with(url: &str, server: Server, settings: &str) -> Self {
        let (outbox, config) =
            (Outbox::default(), Config::from_toml(settings).set("db", url).set("admin_token", "root"));
        Self { client: TestClient::with_config(bundled(server, &outbox), config).await.unwrap(), outbox }
    }

    pub fn db(&self) -> &Db {
        self.client.site().db()
    }

    pub fn accounts(&self) -> Accounts {
        Accounts::of(self.client.site()).unwrap()
    }

    pub fn anonymous(&self) -> Caller {
        Caller { client: self.client.another(), id: String::new(), token: None }
    }

    pub fn bearing(&self, token: &str) -> Caller {
        Caller { token: Some(token.to_owned()), ..self.anonymous() }
    }

    pub fn root(&self) -> Caller {
        self.bearing("root")
    }

    /// `NAME@example.com`, signed in and without a password.
    pub async fn user(&self, name: &str, roles: &[&str]) -> Caller {
        let mut new = NewUser::new(format!("{name}@example.com"));
        (new.roles, new.verified) = (roles.iter().map(ToString::to_string).collect(), true);
        self.accounts().create(new).await.unwrap();
        self.session_of(name).await
    }

    pub async fn session_of(&self, name: &str) -> Caller {
        let email = format!("{name}@example.com");
        let token =
            self.client.another().post("/test/sign-in").body("text/plain", &*email).await.expect(200).text();
        Caller { id: self.accounts().find(&email).await.unwrap().unwrap().id, ..self.bearing(&token) }
    }

    /// Registers with [`PASSWORD`], and gives the token of the mail that asks to verify the address too.
    pub async fn register(&self, email: &str) -> (Caller, String) {
        let answer = self
            .anonymous()
            .send("POST /auth/register", json!({"email": email, "password": PASSWORD}))
            .await
            .expect(200)
            .json();
        let id = answer["user"]["_id"].as_str().unwrap().to_owned();
        (Caller { id, ..self.bearing(answer["token"].as_str().unwrap()) }, self.mailed_token().await)
    }

    pub async fn login(&self, email: &str, password: &str) -> TestResponse {
        self.anonymous().send("POST /auth/login", json!({"email": email, "password": password})).await
    }

    pub async fn mailed_token(&self) -> String {
        let text = self.outbox.next().await.text;
        text.split_once("token=")
            .unwrap_or_else(|| panic!("{text}"))
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .to_owned()
    }
}

impl Caller {
    /// `line` is like `GET /path`. A body of null is not sent.
    pub fn send(&self, line: &str, body: Value) -> TestRequest {
        let (method, path) = line.split_once(' ').unwrap();
        let request = self.token.iter().fold(self.client.request(method, path), |it, token| {
            it.header("authorization", &format!("Bearer {token}"))
        });
        if body.is_null() { request } else { request.json(body) }
    }

    pub fn get(&self, path: &str) -> TestRequest {
        self.send(&format!("GET {path}"), Value::Null)
    }

    pub async fn status(&self, line: &str, body: Value) -> u16 {
        self.send(line, body).await.status.as_u16()
    }

    pub async fn is_signed_in(&self) -> bool {
        self.get("/auth/me").await.status == 200
    }

    /// The ids on the page at `path`.
    pub async fn ids(&self, path: &str) -> Value {
        self.get(path).await.expect(200).json()["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["_id"].clone())
            .collect()
    }
}

/// For a query string.
pub fn encoded(value: impl ToString) -> String {
    value.to_string().bytes().map(|byte| format!("%{byte:02X}")).collect()
}

#[track_caller]
pub fn assert_has(text: &str, fragments: &[&str]) {
    for fragment in fragments {
        assert!(text.contains(fragment), "{fragment:?} is not in:\n{text}");
    }
}
