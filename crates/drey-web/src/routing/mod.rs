//! Adds what axum's router lacks: names, constraints, hosts, and a list of the routes.

mod dispatch;
mod listing;
mod pattern;
mod urls;

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};

use axum::Router;
use axum::extract::Request;
use axum::response::IntoResponse;
use axum::routing::MethodRouter;
pub use dispatch::Subdomain;
pub(crate) use dispatch::{Dispatch, assemble};
use pattern::Pattern;
pub(crate) use urls::Urls;

use crate::Site;

/// Routes with names, constrained parameters and a host. A plain axum `Router` converts to this.
///
/// ```
/// use drey::web::Routes;
/// use drey::web::axum::routing::get;
///
/// let notes = Routes::new().named("notes.show", "/{id:int}", get(async || "a note"));
/// let routes = Routes::new().group("/notes", notes).host("*.example.com");
/// ```
#[derive(Default)]
#[must_use]
pub struct Routes {
    router: Router<Site>,
    /// Each name, with its path as it was written.
    names: Vec<(String, String)>,
    host: Option<String>,
    faults: Vec<String>,
}

/// One path that the server answers.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let server = Server::new().routes(Routes::new().named("notes", "/notes", get(async || "no notes")));
/// let client = TestClient::new(server).await?;
/// let route = client.site().routes().iter().find(|route| route.path == "/notes").unwrap();
/// assert_eq!(route.name.as_deref(), Some("notes"));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Route {
    /// The HTTP methods, in upper case. The list is empty for a route that accepts any.
    pub methods: Vec<String>,
    /// The path, with its parameters in braces.
    pub path: String,
    /// The name that was given with [`Routes::named`].
    pub name: Option<String>,
    /// The host that was given with [`Routes::host`].
    pub host: Option<String>,
    /// The name of the app that added the route.
    pub app: &'static str,
}

/// Changes a router. axum panics if routes conflict, and this turns the panic into a start-up error.
fn change(
    router: &mut Router<Site>,
    faults: &mut Vec<String>,
    change: impl FnOnce(Router<Site>) -> Router<Site>,
) {
    match catch_unwind(AssertUnwindSafe(|| change(router.clone()))) {
        Ok(changed) => *router = changed,
        Err(panic) => {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            faults.push(text.unwrap_or("the routes clash").to_owned());
        }
    }
}

impl Routes {
    /// Creates an empty set of routes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a route. A parameter may have a constraint: `{id:int}`, or a regular expression as in `{code:[a-z]{2}}`.
    /// A request that does not meet it gets a 404.
    pub fn route(mut self, path: &str, handlers: MethodRouter<Site>) -> Self {
        match Pattern::parse(path) {
            Ok(pattern) => change(&mut self.router, &mut self.faults, |router| {
                router.route(&pattern.without_constraints(), pattern.constrain(handlers))
            }),
            Err(fault) => self.faults.push(fault),
        }
        self
    }

    /// Adds a route that [`Site::url`] and templates can find by `name`.
    pub fn named(mut self, name: &str, path: &str, handlers: MethodRouter<Site>) -> Self {
        self.names.push((name.to_owned(), path.to_owned()));
        self.route(path, handlers)
    }

    /// Adds `routes` under `prefix`, which may be empty. They keep their own layers.
    pub fn group(mut self, prefix: &str, routes: impl Into<Self>) -> Self {
        let Self { router, names, host, faults } = routes.into();
        let prefix = prefix.trim_end_matches('/');
        self.faults.extend(
            faults
                .into_iter()
                .chain(host.map(|host| format!("give the host {host} to the outermost routes"))),
        );
        let joined = |path: String| {
            if path == "/" && !prefix.is_empty() { prefix.to_owned() } else { format!("{prefix}{path}") }
        };
        self.names.extend(names.into_iter().map(|(name, path)| (name, joined(path))));
        match Pattern::parse(prefix) {
            _ if prefix.is_empty() => change(&mut self.router, &mut self.faults, |own| own.merge(router)),
            Ok(pattern) => change(&mut self.router, &mut self.faults, |own| {
                own.nest(&pattern.without_constraints(), pattern.constrain_router(router))
            }),
            Err(fault) => self.faults.push(fault),
        }
        self
    }

    /// Puts a tower layer around the routes that have been added so far, and no others.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::Require;
    /// use drey::web::axum::routing::get;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// // The layer covers `/account`, and not the route that is added after it.
    /// let routes = Routes::new()
    ///     .route("/account", get(async || "Your account"))
    ///     .layer(Require::signed_in())
    ///     .route("/about", get(async || "About us"));
    ///
    /// let client = TestClient::new(Server::new().routes(routes)).await?;
    /// client.get("/account").await.expect(401);
    /// client.get("/about").await.expect(200);
    /// # Ok(()) }
    /// ```
    pub fn layer<L>(mut self, layer: L) -> Self
    where
        L: tower::Layer<axum::routing::Route> + Clone + Send + Sync + 'static,
        L::Service: tower::Service<Request, Response: IntoResponse, Error: Into<Infallible>, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        change(&mut self.router, &mut self.faults, |router| router.route_layer(layer));
        self
    }

    /// Serves the routes only for this host, and before those without one. `*.example.com` stands for any one name
    /// under `example.com`, which a handler gets as [`Subdomain`].
    pub fn host(self, host: &str) -> Self {
        Self { host: Some(host.to_ascii_lowercase()), ..self }
    }
}

impl From<Router<Site>> for Routes {
    fn from(router: Router<Site>) -> Self {
        Self { router, ..Self::default() }
    }
}

impl std::fmt::Debug for Routes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(listing::paths(&self.router)).finish()
    }
}
