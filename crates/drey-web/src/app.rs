//! The `App` trait, and the `Setup` through which an app adds its parts to a server.

use std::any::{Any, TypeId};
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::response::IntoResponse;
use drey_db::{Db, Migrations, Model};
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::settings::{Config, Core, Secret};
use crate::{Identity, Result, Routes, Site, Visit};

/// A pluggable part of a server. The apps that come with Drey use only this interface too.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// struct Greeting;
///
/// impl App for Greeting {
///     fn name(&self) -> &'static str {
///         "greeting"
///     }
///
///     fn setup(&self, app: &mut Setup) {
///         app.routes(Routes::new().route("/hello", get(async || "Hello")));
///     }
/// }
///
/// let client = TestClient::new(Server::new().app(Greeting)).await?;
/// assert_eq!(client.get("/hello").await.text(), "Hello");
/// # Ok(()) }
/// ```
pub trait App: Send + Sync + 'static {
    /// Returns a short name, which must be unique among the server's apps.
    fn name(&self) -> &'static str;

    /// Returns the names of the apps that this one depends on. They are set up and started before it.
    fn needs(&self) -> &[&'static str] {
        &[]
    }

    /// Registers the app's routes, models and hooks. It is called for every command, before the database is open.
    fn setup(&self, app: &mut Setup);
}

pub(crate) type AsyncCallback<A, T = ()> = Box<dyn Fn(A) -> BoxFuture<'static, Result<T>> + Send + Sync>;
pub(crate) type Shared = Arc<dyn Any + Send + Sync>;
type RegisterModel = fn(Db) -> BoxFuture<'static, drey_db::Result<()>>;
type PlainCommand = Box<dyn Fn(&clap::ArgMatches) -> Result<()> + Send + Sync>;
type ApplyLayer = Box<dyn Fn(Router<Site>) -> Router<Site> + Send + Sync>;

fn boxed_callback<A, T, F: Future<Output = Result<T>> + Send + 'static>(
    work: impl Fn(A) -> F + Send + Sync + 'static,
) -> AsyncCallback<A, T> {
    Box::new(move |argument| Box::pin(work(argument)))
}

pub(crate) struct RegisteredModel {
    pub model: TypeId,
    /// The name of the model's database, or `None` for the main one.
    pub database: Option<String>,
    pub register: RegisterModel,
}

/// The models, commands and hooks that apps have registered for later use.
#[derive(Default)]
pub(crate) struct Registrations {
    pub models: Vec<RegisteredModel>,
    pub migrations: Vec<Migrations>,
    pub seeds: Vec<(&'static str, AsyncCallback<Db>)>,
    pub commands: Vec<(clap::Command, AsyncCallback<(Site, clap::ArgMatches)>)>,
    /// The commands that write nothing, each with its subcommand, such as `user list`.
    pub reading_commands: Vec<&'static str>,
    pub plain_commands: Vec<(clap::Command, PlainCommand)>,
    pub checks: Vec<(String, AsyncCallback<Site>)>,
    pub starts: Vec<(&'static str, AsyncCallback<Site>)>,
    pub stops: Vec<(&'static str, AsyncCallback<Site>)>,
    pub listeners: HashMap<TypeId, Vec<AsyncCallback<(Site, Shared)>>>,
    pub identifiers: Vec<AsyncCallback<Visit, Option<Identity>>>,
}

/// Collects what the apps register, and any errors in their configuration.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::MenuItem;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let server = Server::new().setup(|app| {
///     app.template("about.html", "<h1>About</h1>");
///     app.routes(Routes::new().route("/about", get(async || Page::new("about.html"))));
///     app.navigation(MenuItem::new("About", "/about"));
/// });
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/about").await.text(), "<h1>About</h1>");
/// # Ok(()) }
/// ```
pub struct Setup {
    pub(crate) config: Config,
    pub(crate) core: Core,
    /// The name of the app that is being set up.
    pub(crate) app: &'static str,
    pub(crate) databases: BTreeMap<String, String>,
    pub(crate) routes: Vec<(&'static str, Routes)>,
    pub(crate) layers: Vec<ApplyLayer>,
    pub(crate) services: HashMap<TypeId, Shared>,
    pub(crate) parts: Registrations,
    pub(crate) guard: crate::guard::Contributions,
    pub(crate) pages: crate::pages::Contributions,
}

impl Setup {
    pub(crate) fn new(mut config: Config) -> Self {
        let core = config.take_core();
        let databases = config.take_databases();
        Self {
            config,
            core,
            app: "drey",
            databases,
            routes: Vec::new(),
            layers: Vec::new(),
            services: HashMap::new(),
            parts: Registrations::default(),
            guard: Default::default(),
            pages: Default::default(),
        }
    }

    /// Reports a configuration error, which keeps the server from starting. Say what is wrong and how to fix it. All
    /// errors are reported together.
    pub fn fault(&mut self, fault: impl Into<String>) -> &mut Self {
        self.config.faults.push(fault.into());
        self
    }

    /// Returns the table `[name]` of the settings, with the defaults of `T` for missing keys. An invalid or unknown key
    /// is reported as a [fault](Self::fault).
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::Config;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// #[derive(Default, Serialize, Deserialize)]
    /// struct Shop {
    ///     currency: String,
    /// }
    ///
    /// let server = Server::new().setup(|app| {
    ///     let shop: Shop = app.settings("shop");
    ///     app.provide(shop);
    /// });
    /// let client = TestClient::with_config(server, Config::from_toml("shop.currency = 'EUR'")).await?;
    /// assert_eq!(client.site().service::<Shop>()?.currency, "EUR");
    /// # Ok(()) }
    /// ```
    pub fn settings<T: Default + Serialize + DeserializeOwned>(&mut self, name: &str) -> T {
        self.config.take(name)
    }

    /// Resolves a path from the settings, relative to the folder of the settings file.
    pub fn path(&self, given: impl AsRef<Path>) -> PathBuf {
        self.config.folder().join(given)
    }

    /// Returns whether the setting `env` is `development`.
    pub fn is_development(&self) -> bool {
        self.core.env == "development"
    }

    /// Returns the bearer token with admin rights, from `DREY_ADMIN_TOKEN`.
    pub fn admin_token(&self) -> Option<&Secret> {
        self.core.admin_token.as_ref()
    }

    /// Registers a model in the main database, after the migrations.
    pub fn model<M: Model>(&mut self) -> &mut Self {
        self.add_model::<M>(None)
    }

    /// Registers a model in an additional [database](Self::database), which [`Site::db_of`] then returns for it.
    pub fn model_in<M: Model>(&mut self, database: &str) -> &mut Self {
        self.add_model::<M>(Some(database.to_owned()))
    }

    fn add_model<M: Model>(&mut self, database: Option<String>) -> &mut Self {
        if let Err(error) = M::schema() {
            self.fault(error.to_string());
        }
        let register: RegisterModel = |db| Box::pin(async move { db.register::<M>().await });
        self.parts.models.push(RegisteredModel { model: TypeId::of::<M>(), database, register });
        self
    }

    /// Opens an additional database at `url`. An entry for `name` under `[databases]` in the settings overrides the
    /// URL.
    pub fn database(&mut self, name: &str, url: &str) -> &mut Self {
        self.databases.entry(name.to_owned()).or_insert_with(|| url.to_owned());
        self
    }

    /// Adds migrations for the main database. Their names are prefixed with the app's name.
    pub fn migrations(&mut self, migrations: Migrations) -> &mut Self {
        self.parts.migrations.push(migrations.prefixed(&format!("{}/", self.app)));
        self
    }

    /// Adds a function that writes seed data. The command `seed` runs it in a transaction.
    pub fn seed<F: Future<Output = Result<()>> + Send + 'static>(
        &mut self,
        seed: impl Fn(Db) -> F + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.seeds.push((self.app, boxed_callback(seed)));
        self
    }

    /// Adds an axum `Router`, or [`Routes`] with names, constraints and hosts.
    pub fn routes(&mut self, routes: impl Into<Routes>) -> &mut Self {
        self.routes.push((self.app, routes.into()));
        self
    }

    /// Adds a tower layer around the routes of all apps. The layers of earlier apps see a request first.
    pub fn layer<L>(&mut self, layer: L) -> &mut Self
    where
        L: tower::Layer<axum::routing::Route> + Clone + Send + Sync + 'static,
        L::Service: tower::Service<Request, Response: IntoResponse, Error: Into<Infallible>, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.layers.push(Box::new(move |router| router.layer(layer.clone())));
        self
    }

    /// Adds a subcommand to the program. When it runs, the databases are open but the start hooks have not run.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::clap::Command;
    ///
    /// fn setup(app: &mut Setup) {
    ///     let command = Command::new("count-orders").about("Prints the number of orders");
    ///     app.command(command, async |site: Site, _arguments| {
    ///         println!("{}", site.db().collection("orders").all().count().await?);
    ///         Ok(())
    ///     });
    /// }
    /// ```
    pub fn command<F>(
        &mut self,
        command: clap::Command,
        run: impl Fn(Site, clap::ArgMatches) -> F + Send + Sync + 'static,
    ) -> &mut Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.parts.commands.push((command, boxed_callback(move |(site, matches)| run(site, matches))));
        self
    }

    /// Declares that a command, such as `user list`, writes nothing, so that it leaves a backup unchanged.
    #[doc(hidden)]
    pub fn command_only_reads(&mut self, words: &'static str) -> &mut Self {
        self.parts.reading_commands.push(words);
        self
    }

    /// Adds a subcommand that needs no site. It opens no database, and runs even if the settings are invalid.
    pub fn plain_command(
        &mut self,
        command: clap::Command,
        run: impl Fn(&clap::ArgMatches) -> Result<()> + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.plain_commands.push((command, Box::new(run)));
        self
    }

    /// Adds a check that `/readyz` runs.
    pub fn readiness<F>(&mut self, name: &str, check: impl Fn(Site) -> F + Send + Sync + 'static) -> &mut Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.parts.checks.push((name.to_owned(), boxed_callback(check)));
        self
    }

    /// Adds a hook that runs before the first request. An error from it keeps the server from starting.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// fn setup(app: &mut Setup) {
    ///     app.on_start(async |site: Site| {
    ///         // The hook must return, so lasting work goes into a task that ends with the server.
    ///         tokio::spawn(async move {
    ///             site.stopping().await;
    ///             println!("The server is stopping.");
    ///         });
    ///         Ok(())
    ///     });
    /// }
    /// ```
    pub fn on_start<F: Future<Output = Result<()>> + Send + 'static>(
        &mut self,
        hook: impl Fn(Site) -> F + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.starts.push((self.app, boxed_callback(hook)));
        self
    }

    /// Adds a hook that runs after the last request, and before the stop hooks of earlier apps.
    pub fn on_stop<F: Future<Output = Result<()>> + Send + 'static>(
        &mut self,
        hook: impl Fn(Site) -> F + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.stops.push((self.app, boxed_callback(hook)));
        self
    }

    /// Adds a listener for each `E` that is passed to [`Site::emit`] in this process.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// use drey::prelude::*;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// struct OrderPaid(i64);
    ///
    /// async fn write_invoice(site: Site, event: Arc<OrderPaid>) -> drey::web::Result<()> {
    ///     site.db().collection("invoices").insert(json!({"order": event.0})).await?;
    ///     Ok(())
    /// }
    ///
    /// let server = Server::new().setup(|app| {
    ///     app.on(write_invoice);
    /// });
    /// let client = TestClient::new(server).await?;
    /// client.site().emit(OrderPaid(7)).await?;
    /// assert_eq!(client.site().db().collection("invoices").all().count().await?, 1);
    /// # Ok(()) }
    /// ```
    pub fn on<E: Send + Sync + 'static, F>(
        &mut self,
        listener: impl Fn(Site, Arc<E>) -> F + Send + Sync + 'static,
    ) -> &mut Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let listen = move |(site, event): (Site, Shared)| {
            let handling = event.downcast().ok().map(|event| listener(site, event));
            async { if let Some(handling) = handling { handling.await } else { Ok(()) } }
        };
        self.parts.listeners.entry(TypeId::of::<E>()).or_default().push(boxed_callback(listen));
        self
    }

    /// Shares a value by its type with later apps, and with handlers, which extract it as
    /// [`Service<T>`](crate::Service).
    pub fn provide<T: Send + Sync + 'static>(&mut self, service: T) -> &mut Self {
        self.provide_shared(Arc::new(service))
    }

    /// Shares a value like [`provide`](Self::provide), while the app keeps its own `Arc` to it.
    pub fn provide_shared<T: Send + Sync + 'static>(&mut self, service: Arc<T>) -> &mut Self {
        if self.services.insert(TypeId::of::<T>(), service).is_some() {
            self.fault(format!(
                "the app `{}` provides `{}`, which is there already",
                self.app,
                std::any::type_name::<T>()
            ));
        }
        self
    }

    /// Returns the value of this type that an earlier app has [provided](Self::provide).
    pub fn service<T: Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.services.get(&TypeId::of::<T>())?.clone().downcast().ok()
    }

    /// Adds a way to identify the caller. It runs on the first call of [`Visit::identity`], and the first identity that
    /// is found wins.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::Keys;
    ///
    /// async fn sensor(visit: Visit) -> drey::web::Result<Option<Identity>> {
    ///     let Some(key) = visit.header("x-sensor-key") else { return Ok(None) };
    ///     let id = Keys::digest(key);
    ///     let known = visit.site().db().collection("sensors").get(&id).await?;
    ///     Ok(known.map(|_| Identity::new(format!("sensor:{id}"), "a sensor", ["measure"])))
    /// }
    ///
    /// fn setup(app: &mut Setup) {
    ///     app.identify(sensor);
    /// }
    /// ```
    pub fn identify<F>(&mut self, identify: impl Fn(Visit) -> F + Send + Sync + 'static) -> &mut Self
    where
        F: Future<Output = Result<Option<Identity>>> + Send + 'static,
    {
        self.parts.identifiers.push(boxed_callback(identify));
        self
    }
}

impl std::fmt::Debug for Setup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Setup").field("app", &self.app).finish_non_exhaustive()
    }
}

/// Sorts the apps so that each comes after its dependencies, and otherwise keeps their order.
pub(crate) fn sorted_by_dependencies(
    mut waiting: Vec<Box<dyn App>>,
    faults: &mut Vec<String>,
) -> Vec<Box<dyn App>> {
    let names: Vec<_> = waiting.iter().map(|app| app.name()).collect();
    for (at, app) in waiting.iter().enumerate() {
        faults.extend(
            names[..at].contains(&app.name()).then(|| format!("two apps are named `{}`", app.name())),
        );
        let missing = app.needs().iter().filter(|needed| !names.contains(needed));
        faults.extend(missing.map(|needed| {
            format!("the app `{}` needs the app `{needed}`; add it to the server", app.name())
        }));
    }
    let mut sorted_by_dependencies = Vec::new();
    while !waiting.is_empty() {
        let is_free = |app: &dyn App| waiting.iter().all(|other| !app.needs().contains(&other.name()));
        let Some(next) = waiting.iter().position(|app| is_free(&**app)) else {
            let names: Vec<_> = waiting.iter().map(|app| app.name()).collect();
            faults.push(format!("the apps `{}` need each other in a circle", names.join("`, `")));
            sorted_by_dependencies.append(&mut waiting);
            break;
        };
        sorted_by_dependencies.push(waiting.remove(next));
    }
    sorted_by_dependencies
}
