//! The collection routes under `/api`.

mod aggregate;
mod batch;
mod documents;
mod idempotency;
mod items;
mod jsonapi;
mod list;
mod methods;
mod openapi;
mod parameters;

use std::sync::Arc;

use axum::Router;
use axum::routing::{MethodRouter, post};
use drey_db::Model;
use drey_web::{App, ProblemFormat, Setup, Site};

#[cfg(feature = "realtime")]
pub(crate) use list::list_text;
pub use methods::Method;
pub(crate) use methods::Methods;
#[cfg(any(feature = "realtime", feature = "uploads"))]
pub(crate) use parameters::Parameters;
#[cfg(feature = "uploads")]
pub(crate) use {documents::target, idempotency::refuse_key};

use crate::access::{Operation, Registry, Rule, Rules};

/// The data API, with the rules in `[collections]` of the settings. Every collection is closed until a rule opens it.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Config;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let settings = Config::from_toml("collections.books.read = 'public'");
/// let client = TestClient::with_config(Server::new().app(Api::new()), settings).await?;
/// client.get("/api/books").await.expect(200);
/// client.get("/api/orders").await.expect(401);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Api;

impl Api {
    /// Creates the app. Calling [`ApiSetup::api`] also installs it.
    pub fn new() -> Self {
        Self
    }
}

impl App for Api {
    fn name(&self) -> &'static str {
        "api"
    }

    fn setup(&self, app: &mut Setup) {
        install(app);
    }
}

/// Adds methods to [`Setup`] with which an app extends the data API.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
/// }
///
/// let server = Server::new().app(Api::new()).setup(|app| {
///     app.model::<Book>().api::<Book>(Rules::read_only());
/// });
/// let client = TestClient::new(server).await?;
/// client.get("/api/books").await.expect(200);
/// client.post("/api/books").json(json!({"title": "Emma"})).await.expect(401);
/// # Ok(()) }
/// ```
pub trait ApiSetup: sealed::Sealed {
    /// Serves a [registered](Setup::model) model under these rules. The settings can override each rule.
    fn api<M: Model>(&mut self, rules: Rules) -> &mut Self;

    /// Serves a collection that has no model.
    fn collection_api(&mut self, name: &str, rules: Rules) -> &mut Self;

    /// Serves a method at `/api/_method/NAME`.
    fn method(&mut self, method: Method) -> &mut Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for drey_web::Setup {}
}

impl ApiSetup for Setup {
    fn api<M: Model>(&mut self, rules: Rules) -> &mut Self {
        install(self);
        Registry::of(self).add(self, M::COLLECTION, rules, Some(Site::db_of::<M>));
        self
    }

    fn collection_api(&mut self, name: &str, rules: Rules) -> &mut Self {
        install(self);
        Registry::of(self).add(self, name, rules, Some(Site::db));
        self
    }

    fn method(&mut self, method: Method) -> &mut Self {
        install(self).add(self, method);
        self
    }
}

/// Adds the routes, unless an earlier app has already added them.
pub(crate) fn install(app: &mut Setup) -> Arc<Methods> {
    if let Some(methods) = app.service() {
        return methods;
    }
    let methods = Arc::<Methods>::default();
    let registry = Registry::of(app);
    let has_token = app.admin_token().is_some();
    app.provide_shared(methods.clone()).provide(idempotency::StoredResponseLimit::default()).routes(
        Router::new()
            .route("/api/_batch", post(batch::run))
            .route("/api/_method/{name}", post(methods::run))
            .route("/api/_aggregate/{collection}", post(aggregate::run))
            .merge(collection_routes()),
    );
    openapi::install(app.provide(ProblemFormat(jsonapi::problem_body)));
    app.on_start(move |site| {
        site.announce(describe_access(&registry, has_token));
        async { Ok(()) }
    });
    methods
}

/// Each of these routes uses JSON:API if the client asks for it, and plain JSON otherwise.
fn collection_routes() -> Router<Site> {
    use jsonapi::{Negotiated, relationships, resources};
    let route = || MethodRouter::new().fallback(Negotiated(jsonapi::wrong_method, jsonapi::wrong_method));
    let collection = route()
        .get(Negotiated(list::page, resources::list))
        .post(Negotiated(documents::create, resources::create));
    let document = route()
        .get(Negotiated(documents::read, resources::read))
        .put(Negotiated(documents::put_or_patch, resources::put))
        .patch(Negotiated(documents::put_or_patch, resources::update))
        .delete(Negotiated(documents::delete, documents::delete));
    let change = Negotiated(relationships::change, relationships::change);
    let linkage = route()
        .get(Negotiated(relationships::read, relationships::read))
        .post(change)
        .patch(change)
        .delete(change);
    let related = route().get(Negotiated(relationships::related, relationships::related));
    Router::new()
        .route("/api/{collection}", collection)
        .route("/api/{collection}/{id}", document)
        .route("/api/{collection}/{id}/{relationship}", related)
        .route("/api/{collection}/{id}/relationships/{relationship}", linkage)
}

/// Builds the start-up message that says who can do what, and how to open more.
fn describe_access(registry: &Registry, has_token: bool) -> String {
    let mut lines = Vec::new();
    for (name, rules) in registry.all() {
        let open: Vec<_> = rules
            .describe()
            .iter()
            .take(4)
            .filter(|(_, rule)| rule != "admin")
            .map(|(what, rule)| format!("{what}: {rule}"))
            .collect();
        lines.extend((!open.is_empty()).then(|| format!("/api/{name}  {}", open.join(", "))));
        let is_closed = |operation| *rules.of(operation) == Rule::admin();
        if is_closed(Operation::Read) && !(is_closed(Operation::Update) && is_closed(Operation::Delete)) {
            lines.push(format!("To update or delete in /api/{name}, a caller must be able to `read` too."));
        }
    }
    if lines.is_empty() {
        lines.push("Every collection is closed. To let anyone read one, put this in drey.toml:".to_owned());
        lines.push("    [collections.books]\n    read = \"public\"".to_owned());
    }
    lines.push(if has_token {
        "For full access, send `Authorization: Bearer $DREY_ADMIN_TOKEN`.".to_owned()
    } else {
        "For full access from a script, start with DREY_ADMIN_TOKEN set to a long secret,\n\
         and send it as `Authorization: Bearer SECRET`."
            .to_owned()
    });
    lines.join("\n")
}
