//! A client that runs a server in this process, without a socket.
//!
//! ```
//! use drey::web::axum::{Router, routing::get};
//! use drey::web::{Server, testing::TestClient};
//!
//! # #[tokio::main] async fn main() -> Result<(), drey::web::SetupError> {
//! let client = TestClient::new(Server::new().routes(Router::new().route("/", get(async || "Hello")))).await?;
//! assert_eq!(client.get("/").await.expect(200).text(), "Hello");
//! # Ok(()) }
//! ```

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::http::request::Builder;
use axum::http::{HeaderMap, Request, StatusCode, header};
use axum::response::Response;
use cookie::Cookie;
use drey_db::testing::TestDb;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::Value;

use crate::guard::{Connection, RequestPipeline};
use crate::{Config, Server, SetupError, Site};

/// A test client that acts as one browser. It keeps cookies, and does not follow redirects.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Cookies;
/// use drey::web::axum::routing::post;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn remember(cookies: Cookies) -> drey::web::Result<()> {
///     cookies.set("theme", "dark")
/// }
///
/// let server = Server::new().routes(Routes::new().route("/theme", post(remember)));
/// let client = TestClient::new(server).await?;
/// client.post("/theme").await.expect(200);
/// assert_eq!(client.cookie("theme").as_deref(), Some("dark"));
/// // A second browser at the same site has cookies of its own.
/// assert_eq!(client.another().cookie("theme"), None);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct TestClient {
    pipeline: RequestPipeline,
    cookies: Arc<Mutex<BTreeMap<String, String>>>,
    _stop_on_drop: Arc<StopOnDrop>,
}

/// Stops the server's background work when its last client is dropped.
struct StopOnDrop(Site, #[allow(dead_code, reason = "it holds the database")] Option<TestDb>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.0.stopping.send_replace(true);
    }
}

impl TestClient {
    /// Starts `server` on a [fresh database](TestDb::new), with the default settings.
    pub async fn new(server: Server) -> Result<Self, SetupError> {
        Self::with_config(server, Config::default()).await
    }

    /// Starts `server` with these settings. The database is a fresh one unless they name another.
    pub async fn with_config(server: Server, config: Config) -> Result<Self, SetupError> {
        let db = if config.has("db") { None } else { Some(TestDb::new().await?) };
        let config = db.iter().fold(config, |config, db| config.set("db", db.url()));
        let (pipeline, _) = server.configure(config).open().await?;
        pipeline.site().start().await?;
        Ok(Self {
            _stop_on_drop: Arc::new(StopOnDrop(pipeline.site().clone(), db)),
            pipeline,
            cookies: Arc::default(),
        })
    }

    /// Returns another client for the same server, without cookies.
    pub fn another(&self) -> Self {
        Self { cookies: Arc::default(), ..self.clone() }
    }

    /// Returns the site of the server under test.
    pub fn site(&self) -> &Site {
        self.pipeline.site()
    }

    /// Returns the value of a cookie that the client holds, as the server sent it.
    pub fn cookie(&self, name: &str) -> Option<String> {
        self.cookies.lock().get(name).cloned()
    }

    /// Stores a cookie in the client, to be sent with later requests.
    pub fn set_cookie(&self, name: &str, value: &str) {
        self.cookies.lock().insert(name.to_owned(), value.to_owned());
    }

    /// Builds a request, which is sent when it is awaited.
    pub fn request(&self, method: &str, path: &str) -> TestRequest {
        let request = Request::builder().method(method).uri(path);
        let peer = SocketAddr::from(([127, 0, 0, 1], 50_000));
        TestRequest { client: self.clone(), request, body: Vec::new(), parts: Vec::new(), peer }
    }

    /// Builds a `GET` request.
    pub fn get(&self, path: &str) -> TestRequest {
        self.request("GET", path)
    }

    /// Builds a `POST` request.
    pub fn post(&self, path: &str) -> TestRequest {
        self.request("POST", path)
    }

    /// Runs the stop hooks, and closes the databases.
    pub async fn stop(self) -> Result<(), SetupError> {
        self.site().stop().await
    }
}

/// A request that is being built. Like an assertion, it panics if it is malformed.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::post;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let server = Server::new().routes(Routes::new().route("/echo", post(async |body: String| body)));
/// let client = TestClient::new(server).await?;
/// // The request is sent when it is awaited.
/// let request = client.post("/echo").as_browser().form(&[("title", "Emma")]);
/// assert_eq!(request.await.text(), "title=Emma");
/// # Ok(()) }
/// ```
#[must_use = "a request does nothing until it is awaited"]
pub struct TestRequest {
    client: TestClient,
    request: Builder,
    body: Vec<u8>,
    /// The header and the content of each part of a multipart form.
    parts: Vec<(String, Vec<u8>)>,
    peer: SocketAddr,
}

impl TestRequest {
    /// Adds a header.
    pub fn header(self, name: &str, value: &str) -> Self {
        Self { request: self.request.header(name, value), ..self }
    }

    /// Asks for HTML, as a browser does.
    pub fn as_browser(self) -> Self {
        self.header("accept", "text/html,application/xhtml+xml,*/*;q=0.8")
    }

    /// Sets the IP address that the request comes from.
    pub fn from_address(self, address: &str) -> Self {
        Self { peer: SocketAddr::new(address.parse().expect("an IP address"), self.peer.port()), ..self }
    }

    /// Sets the body and its media type.
    pub fn body(self, media_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self.header("content-type", media_type) }
    }

    /// Sets the body to `value` as JSON.
    pub fn json(self, value: impl Serialize) -> Self {
        self.body("application/json", serde_json::to_vec(&value).expect("a value that is JSON"))
    }

    /// Sets the body to a URL-encoded form.
    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.body("application/x-www-form-urlencoded", body)
    }

    /// Adds a field to a multipart form.
    pub fn field(mut self, name: &str, value: &str) -> Self {
        self.parts.push((format!("name=\"{name}\""), value.into()));
        self
    }

    /// Adds a file to a multipart form.
    pub fn file(
        mut self,
        name: &str,
        file_name: &str,
        media_type: &str,
        content: impl Into<Vec<u8>>,
    ) -> Self {
        self.parts.push((
            format!("name=\"{name}\"; filename=\"{file_name}\"\r\nContent-Type: {media_type}"),
            content.into(),
        ));
        self
    }

    /// Sends the request, and returns the response without reading its body, as a test of a stream needs.
    pub async fn stream(mut self) -> Response {
        if !self.parts.is_empty() {
            let boundary = crate::Keys::token();
            let part = |(head, content): &(String, Vec<u8>)| {
                [
                    format!("--{boundary}\r\nContent-Disposition: form-data; {head}\r\n\r\n").as_bytes(),
                    content,
                    b"\r\n",
                ]
                .concat()
            };
            let body =
                [self.parts.iter().flat_map(part).collect(), format!("--{boundary}--\r\n").into_bytes()]
                    .concat();
            self = self.body(&format!("multipart/form-data; boundary={boundary}"), body);
        }
        let Self { client, request, body, peer, .. } = self;
        let header_value = |text: String| text.parse().expect("a valid header");
        let length = body.len();
        let mut request = request.body(Body::from(body)).expect("a valid request");
        let cookies: Vec<_> =
            client.cookies.lock().iter().map(|(name, value)| format!("{name}={value}")).collect();
        let headers = request.headers_mut();
        headers.entry(header::HOST).or_insert(header_value("localhost".to_owned()));
        headers.extend((length > 0).then(|| (header::CONTENT_LENGTH, length.into())));
        if !cookies.is_empty() {
            headers.append(header::COOKIE, header_value(cookies.join("; ")));
        }
        let response = client.pipeline.handle(Connection { peer, is_tls: false }, None, request).await;
        for cookie in response
            .headers()
            .get_all(header::SET_COOKIE)
            .iter()
            .filter_map(|line| Cookie::parse(line.to_str().ok()?).ok())
        {
            match cookie.max_age() {
                Some(age) if !age.is_positive() => drop(client.cookies.lock().remove(cookie.name())),
                _ => client.set_cookie(cookie.name(), cookie.value()),
            }
        }
        response
    }
}

impl IntoFuture for TestRequest {
    type Output = TestResponse;
    type IntoFuture = BoxFuture<'static, TestResponse>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            // The client may be a temporary, and the server must outlast the body.
            let _client = self.client.clone();
            let (parts, body) = self.stream().await.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.expect("a whole body");
            TestResponse { status: parts.status, headers: parts.headers, body }
        })
    }
}

/// A response whose body has been read to its end.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new()).await?;
/// let response = client.get("/nowhere").await.expect(404);
/// assert_eq!(response.header("content-type"), "application/problem+json");
/// assert_eq!(response.json()["title"], "Not Found");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TestResponse {
    /// The status code of the response.
    pub status: StatusCode,
    /// The headers of the response.
    pub headers: HeaderMap,
    /// The complete body of the response.
    pub body: Bytes,
}

impl TestResponse {
    /// Asserts that the response has this status. The panic message shows the body.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status.as_u16(), status, "{}", self.text());
        self
    }

    /// Returns the first header with this name, or an empty string.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    /// Returns the body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Returns the body as JSON, and panics if it is not.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("this is not JSON: {}", self.text()))
    }
}

impl std::fmt::Debug for TestClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TestClient").finish_non_exhaustive()
    }
}
