use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, HeaderValue, Method, Uri, header};
use axum::response::Response;
use drey_db::metering::Supervisor;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::{Identity, Problem, Result, Site};

/// One request, as it is shared by extractors, layers and templates. It is an extractor itself.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn describe(visit: Visit) -> String {
///     format!("{} {} from {}", visit.method(), visit.uri().path(), visit.header("user-agent").unwrap_or("nobody"))
/// }
///
/// let server = Server::new().routes(Routes::new().route("/me", get(describe)));
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/me").header("user-agent", "curl").await.text(), "GET /me from curl");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Visit(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub site: Site,
    pub client: Client,
    pub method: Method,
    /// The URI without the sub-path of the public URL.
    pub uri: Uri,
    pub headers: HeaderMap,
    /// Each cookie to set, by its name.
    pub cookies: Mutex<Vec<(String, HeaderValue)>>,
    pub session: OnceCell<Mutex<crate::session::State>>,
    pub identity: OnceCell<Option<Identity>>,
    pub guard: crate::guard::PerRequest,
    pub pages: crate::pages::PerRequest,
}

/// The client of a request, after applying the headers of trusted proxies.
#[derive(Clone)]
pub(crate) struct Client {
    pub address: IpAddr,
    pub is_https: bool,
    /// The requested host, with its port if it has one.
    pub host: Option<HeaderValue>,
    /// Watches the connection while work for it holds a thread.
    pub supervisor: Option<Arc<dyn Supervisor>>,
}

impl Visit {
    /// Removes the sub-path of the public URL from the request, and puts a new visit into its extensions.
    pub(crate) fn begin(site: Site, client: Client, request: &mut Request) -> Self {
        site.0.urls.strip_base(request.uri_mut());
        let method = request.method().clone();
        let uri = request.uri().clone();
        let headers = request.headers().clone();
        let visit = Self(Arc::new(Inner {
            site,
            client,
            method,
            uri,
            headers,
            cookies: Mutex::default(),
            session: OnceCell::new(),
            identity: OnceCell::new(),
            guard: Default::default(),
            pages: Default::default(),
        }));
        request.extensions_mut().insert(visit.clone());
        visit
    }

    /// Renders what the handler left to be rendered, saves the session, sets the cookies, and keeps a redirect
    /// under the public URL.
    pub(crate) async fn finish(&self, response: Response) -> Response {
        let mut response = crate::pages::finish(self, response).await;
        if self.0.session.initialized()
            && let Err(problem) = Box::pin(crate::session::save(self)).await
        {
            response =
                Box::pin(crate::pages::finish(self, axum::response::IntoResponse::into_response(problem)))
                    .await;
        }
        let headers = response.headers_mut();
        for (_, cookie) in self.0.cookies.lock().drain(..) {
            headers.append(header::SET_COOKIE, cookie);
        }
        // A response that depends on the caller must stay out of shared caches.
        if self.0.session.initialized() || self.0.identity.get().is_some_and(Option::is_some) {
            headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("private, no-cache"));
        }
        self.site().0.urls.keep_under_base(headers);
        response
    }

    /// Returns the visit from the extensions of a request that came through a Drey server.
    pub fn of(extensions: &Extensions) -> Result<&Self> {
        extensions.get().ok_or_else(|| Problem::internal("this handler works only inside a Drey server"))
    }

    /// Another name for [`with_bearer_token`](Self::with_bearer_token).
    pub fn bearing(&self, token: &str) -> Result<Self> {
        self.with_bearer_token(token)
    }

    /// Returns a copy of this request with this bearer token, for a protocol that sends its token after connecting.
    pub fn with_bearer_token(&self, token: &str) -> Result<Self> {
        let value = format!("Bearer {token}")
            .parse()
            .map_err(|_| Problem::bad_request("this is not a valid bearer token"))?;
        let mut headers = self.headers().clone();
        headers.insert(header::AUTHORIZATION, value);
        Ok(self.copy_with_headers(headers))
    }

    /// Returns a copy of this request with other headers, and without its cached session and identity.
    pub(crate) fn copy_with_headers(&self, headers: HeaderMap) -> Self {
        let mut request = Request::default();
        (*request.method_mut(), *request.headers_mut()) = (self.method().clone(), headers);
        *request.uri_mut() = self.uri().clone();
        Self::begin(self.site().clone(), self.0.client.clone(), &mut request)
    }

    /// Returns the site that serves this request.
    pub fn site(&self) -> &Site {
        &self.0.site
    }

    /// Returns the client's IP address. A forwarded address is used only if it comes from a trusted proxy.
    pub fn address(&self) -> IpAddr {
        self.0.client.address
    }

    /// Returns whether the client uses TLS, to this server or to a proxy.
    pub fn is_https(&self) -> bool {
        self.0.client.is_https
            || self.site().public_origin().is_some_and(|origin| origin.starts_with("https:"))
    }

    /// Returns the host that the client asked for, with any port.
    pub fn host(&self) -> &str {
        self.0.client.host.as_ref().and_then(|host| host.to_str().ok()).unwrap_or_default()
    }

    /// Returns the request's method.
    pub fn method(&self) -> &Method {
        &self.0.method
    }

    /// Returns the path and query, without the sub-path of the public URL.
    pub fn uri(&self) -> &Uri {
        &self.0.uri
    }

    /// Returns the request's headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.0.headers
    }

    /// Returns the value of a header, if it is present and is ASCII.
    pub fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        self.0.headers.get(name)?.to_str().ok()
    }
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::of(&parts.extensions).cloned()
    }
}

impl std::fmt::Debug for Visit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Visit({} {})", self.method(), self.uri().path())
    }
}
