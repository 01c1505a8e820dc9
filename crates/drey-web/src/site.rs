use std::any::{TypeId, type_name};
use std::collections::{BTreeMap, HashMap};
use std::ops::Deref;
use std::sync::Arc;

use axum::extract::{FromRef, FromRequestParts};
use axum::http::request::Parts;
use drey_db::{Db, Model};
use parking_lot::RwLock;
use serde::Serialize;
use tokio::sync::watch;

use crate::app::Shared;
use crate::routing::Urls;
use crate::settings::Core;
use crate::{Keys, Problem, Result, Route, Visit};

/// The running server's shared state, as handlers, hooks and commands see it. It is the state of every router, so a
/// handler can extract `State<Site>` or `State<Db>`. Clones share it.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::extract::State;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn count_books(State(site): State<Site>) -> drey::web::Result<String> {
///     Ok(site.db().collection("books").all().count().await?.to_string())
/// }
///
/// let server = Server::new().routes(Routes::new().route("/count", get(count_books)));
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/count").await.text(), "0");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Site(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub core: Core,
    pub db: Db,
    pub databases: BTreeMap<String, Db>,
    pub services: RwLock<HashMap<TypeId, Shared>>,
    pub parts: crate::app::Registrations,
    pub urls: Urls,
    pub keys: Keys,
    pub sessions: crate::session::Settings,
    pub guard: crate::guard::Guard,
    pub pages: crate::pages::Pages,
    pub stopping: watch::Sender<bool>,
    pub rights: watch::Sender<()>,
    pub announcements: parking_lot::Mutex<Vec<String>>,
    /// The scheme and the address that the server has bound.
    pub listening_on: std::sync::OnceLock<String>,
}

impl Site {
    /// Returns the main database.
    pub fn db(&self) -> &Db {
        &self.0.db
    }

    /// Returns the additional [database](crate::Setup::database) with this name.
    pub fn database(&self, name: &str) -> Option<&Db> {
        self.0.databases.get(name)
    }

    /// Returns the database in which the model `M` is stored.
    pub fn db_of<M: Model>(&self) -> &Db {
        self.db_of_type(TypeId::of::<M>())
    }

    pub(crate) fn db_of_type(&self, model: TypeId) -> &Db {
        let stored = self.0.parts.models.iter().find(|stored| stored.model == model);
        stored.and_then(|stored| self.database(stored.database.as_ref()?)).unwrap_or(self.db())
    }

    /// Returns the keys that sign and encrypt with the site's secret.
    pub fn keys(&self) -> &Keys {
        &self.0.keys
    }

    /// Returns whether the setting `env` is `development`.
    pub fn is_development(&self) -> bool {
        self.0.core.env == "development"
    }

    /// Returns the value of this type that an app has [provided](crate::Setup::provide), or a 500 if none has.
    pub fn service<T: Send + Sync + 'static>(&self) -> Result<Arc<T>> {
        let found = self
            .0
            .services
            .read()
            .get(&TypeId::of::<T>())
            .cloned()
            .and_then(|service| service.downcast().ok());
        found.ok_or_else(|| Problem::internal(format!("no app provides `{}`", type_name::<T>())))
    }

    /// Shares a value that could not be made before the databases were open.
    pub fn provide<T: Send + Sync + 'static>(&self, service: T) {
        self.0.services.write().insert(TypeId::of::<T>(), Arc::new(service));
    }

    /// Passes `event` to each of its [listeners](crate::Setup::on) in turn, until one fails.
    pub async fn emit<E: Send + Sync + 'static>(&self, event: E) -> Result<()> {
        let event: Shared = Arc::new(event);
        for listener in self.0.parts.listeners.get(&TypeId::of::<E>()).into_iter().flatten() {
            listener((self.clone(), event.clone())).await?;
        }
        Ok(())
    }

    /// Returns the path of a [named route](crate::Routes::named), under the sub-path of the public URL. `parameters` is
    /// a struct, a JSON object or `()`; those that the route does not have go into the query string.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::axum::routing::get;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let server = Server::new().routes(Routes::new().named("note", "/notes/{id}", get(async || "a note")));
    /// let client = TestClient::new(server).await?;
    /// assert_eq!(client.site().url("note", json!({"id": 7, "q": "a b"}))?, "/notes/7?q=a%20b");
    /// # Ok(()) }
    /// ```
    pub fn url(&self, name: &str, parameters: impl Serialize) -> Result<String> {
        self.0
            .urls
            .build(name, serde_json::to_value(parameters).map_err(Problem::internal)?)
            .map_err(Problem::internal)
    }

    /// Returns the sub-path of the public URL, such as `/app`, or an empty string.
    pub fn base_path(&self) -> &str {
        &self.0.urls.base
    }

    /// Returns the scheme, host and port of the setting `public_url`, if it is set.
    pub fn public_origin(&self) -> Option<&str> {
        self.0.urls.origin.as_deref()
    }

    /// Returns an absolute URL, as for a mail, from a path that [`url`](Self::url) returned. It uses `public_url`, or
    /// else `listen`, and never a request's `Host`, which anyone can choose.
    pub fn absolute(&self, path: &str) -> String {
        let origin = self.public_origin().or(self.0.listening_on.get().map(String::as_str));
        let origin = origin.map_or_else(|| format!("http://{}", self.0.core.listen), str::to_owned);
        origin + &self.0.urls.under_base(path)
    }

    /// Returns all routes of the server.
    pub fn routes(&self) -> &[Route] {
        &self.0.urls.routes
    }

    /// Adds text that `serve` prints once it is listening. Call it from a start hook.
    pub fn announce(&self, text: impl Into<String>) {
        self.0.announcements.lock().push(text.into());
    }

    /// Announces that someone may have lost or gained a right, so that open streams identify their callers again.
    pub fn rights_changed(&self) {
        self.0.rights.send_replace(());
    }

    /// Completes at the next [`rights_changed`](Self::rights_changed) in this process.
    pub fn next_rights_change(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut rights = self.0.rights.subscribe();
        async move { drop(rights.changed().await) }
    }

    /// Completes when the server begins to stop. A stream or a background task should end then.
    pub fn stopping(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut stopping = self.0.stopping.subscribe();
        async move { drop(stopping.wait_for(|stops| *stops).await) }
    }
}

impl FromRef<Site> for Db {
    fn from_ref(site: &Site) -> Self {
        site.db().clone()
    }
}

impl std::fmt::Debug for Site {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Site").field("db", self.db()).finish_non_exhaustive()
    }
}

/// Extracts the value of type `T` that an app has [provided](crate::Setup::provide).
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Service;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// struct Prices {
///     delivery: u32,
/// }
///
/// async fn delivery(prices: Service<Prices>) -> String {
///     prices.delivery.to_string()
/// }
///
/// let server = Server::new().setup(|app| {
///     app.provide(Prices { delivery: 490 }).routes(Routes::new().route("/delivery", get(delivery)));
/// });
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/delivery").await.text(), "490");
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Service<T>(pub Arc<T>);

impl<T: Send + Sync + 'static, S: Sync> FromRequestParts<S> for Service<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Visit::of(&parts.extensions)?.site().service().map(Self)
    }
}

impl<T> Deref for Service<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
