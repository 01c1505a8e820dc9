//! Sets up the apps, opens their databases, and starts them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;

use drey_db::Db;
use parking_lot::Mutex;

use crate::guard::{Guard, RequestPipeline};
use crate::pages::Pages;
use crate::routing::{self, Dispatch, Urls};
use crate::serve::{self, Listener};
use crate::settings::{Declarations, Secret};
use crate::{App, Config, Keys, Routes, Setup, SetupError, Site, app, session, site};

/// A program made of apps.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn hello() -> &'static str {
///     "Hello"
/// }
///
/// let server = Server::new().routes(Routes::new().route("/", get(hello)));
/// // A program would call `server.run().await` instead.
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/").await.text(), "Hello");
/// # Ok(()) }
/// ```
#[must_use = "a server does nothing until it is run"]
#[derive(Default)]
pub struct Server {
    apps: Vec<Box<dyn App>>,
    own: Vec<Contribution>,
    pub(crate) label: Option<[&'static str; 3]>,
}

type Contribution = Box<dyn FnOnce(&mut Setup) + Send>;

/// The app that holds what the program adds directly to the server.
struct MainApp(Mutex<Vec<Contribution>>);

impl App for MainApp {
    fn name(&self) -> &'static str {
        "main"
    }

    fn setup(&self, app: &mut Setup) {
        self.0.lock().drain(..).for_each(|add| add(app));
    }
}

impl Server {
    /// Creates a server without apps.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the name, version and description for `--help` and `--version`. By default the program has the name of its
    /// file.
    pub fn named(self, name: &'static str, version: &'static str, about: &'static str) -> Self {
        Self { label: Some([name, version, about]), ..self }
    }

    /// Adds an app.
    pub fn app(mut self, app: impl App) -> Self {
        self.apps.push(Box::new(app));
        self
    }

    /// Runs `setup` after all apps, as the setup of an app named `main`.
    pub fn setup(mut self, setup: impl FnOnce(&mut Setup) + Send + 'static) -> Self {
        self.own.push(Box::new(setup));
        self
    }

    /// Adds routes without an app.
    pub fn routes(self, routes: impl Into<Routes>) -> Self {
        let routes = routes.into();
        self.setup(|app| {
            app.routes(routes);
        })
    }

    /// Runs the command that the program was given: `serve`, `migrate`, a data command, and so on.
    pub async fn run(self) -> ExitCode {
        crate::command::run(self).await
    }

    /// Serves with these settings until it is [stopped](Running::stop), without reading the command line.
    pub async fn start(self, config: Config) -> Result<Running, SetupError> {
        let configured = self.configure(config);
        // A program that embeds the server decides about its own log, unless it has asked for Drey's by adding a layer.
        if configured.guard.log.has_layers() {
            configured.check()?;
            configured.guard.log.start();
        }
        configured.listen().await
    }

    pub(crate) fn configure(self, config: Config) -> Configured {
        self.declare(config).complete()
    }

    pub(crate) fn declare(mut self, mut config: Config) -> Declared {
        let declarations = config.take_declarations();
        let mut setup = Setup::new(config);
        let data_faults = setup.config.faults.len();
        crate::health::setup(&mut setup);
        crate::forms::setup(&mut setup);
        self.apps.extend((!self.own.is_empty()).then(|| Box::new(MainApp(self.own.into())) as _));
        for app in app::sorted_by_dependencies(self.apps, &mut setup.config.faults) {
            setup.app = app.name();
            app.setup(&mut setup);
        }
        setup.app = "drey";
        crate::guard::add_commands(&mut setup);
        Declared { setup, data_faults, declarations }
    }
}

/// A server whose apps have declared their parts. The data commands need no more, so they compile no templates.
pub(crate) struct Declared {
    pub setup: Setup,
    /// The number of leading faults that also keep the data commands from running.
    pub data_faults: usize,
    pub declarations: Declarations,
}

impl Declared {
    /// Compiles the templates, joins the routes, and finds the remaining faults.
    pub fn complete(self) -> Configured {
        let Self { mut setup, declarations, .. } = self;
        let unknown = setup
            .parts
            .models
            .iter()
            .filter_map(|model| model.database.clone())
            .filter(|name| !setup.databases.contains_key(name));
        setup.config.faults.extend(unknown.map(|name| {
            format!("a model is kept in the database `{name}`, which has no URL; add it to [databases]")
        }));
        crate::keys::check(&mut setup);
        crate::identity::check(&mut setup);
        let sessions = session::Settings::new(&mut setup);
        let pages = Pages::new(&mut setup);
        let guard = Guard::new(&mut setup);
        let listening = serve::Settings::new(&mut setup);
        let (urls, dispatch) = routing::assemble(&mut setup);
        setup.config.report_unknown();
        Configured { setup, declarations, sessions, pages, guard, listening, urls, dispatch }
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.apps.iter().map(|app| app.name())).finish()
    }
}

/// A server whose apps are set up. Nothing is open yet.
pub(crate) struct Configured {
    pub setup: Setup,
    pub declarations: Declarations,
    pub guard: Guard,
    pub urls: Urls,
    sessions: session::Settings,
    pages: Pages,
    listening: serve::Settings,
    dispatch: Dispatch<Site>,
}

impl Configured {
    pub fn check(&self) -> Result<(), SetupError> {
        SetupError::check(&self.setup.config.faults)
    }

    pub async fn open_db(&self) -> Result<Db, SetupError> {
        self.check()?;
        Ok(Db::open_with(&self.setup.core.db, self.setup.core.db_options()).await?)
    }

    /// Opens the databases and brings them up to date.
    pub async fn open(self) -> Result<(RequestPipeline, serve::Settings), SetupError> {
        let db = self.open_db().await?;
        let Setup { core, databases: urls, services, parts, .. } = self.setup;
        for migrations in &parts.migrations {
            if core.migrate {
                migrations
                    .run(&db)
                    .await?
                    .iter()
                    .for_each(|name| tracing::info!("applied the migration {name}"));
            } else if let Some(pending) =
                migrations.status(&db).await?.iter().find(|migration| migration.applied_at.is_none())
            {
                return Err(SetupError::new(format!(
                    "the migration {} has not run; run the command `migrate`",
                    pending.name
                )));
            }
        }
        let mut databases = BTreeMap::new();
        for (name, url) in urls {
            // The encryption key applies to every SQLite file of the program.
            let key = core
                .db_key
                .iter()
                .map(Secret::expose)
                .filter(|_| url.starts_with("sqlite:") || !url.contains(':'));
            let opened = Db::open_with(&url, key.fold(drey_db::Options::new(), drey_db::Options::key)).await;
            databases.insert(
                name.clone(),
                opened.map_err(|error| SetupError::new(format!("the database `{name}`: {error}")))?,
            );
        }
        self.declarations.apply(&db).await?;
        for stored in &parts.models {
            (stored.register)(
                stored.database.as_ref().and_then(|name| databases.get(name)).unwrap_or(&db).clone(),
            )
            .await?;
        }
        let site = Site(Arc::new(site::Inner {
            keys: Keys::open(&db, &core).await?,
            services: services.into(),
            urls: self.urls,
            sessions: self.sessions,
            guard: self.guard,
            pages: self.pages,
            stopping: tokio::sync::watch::Sender::new(false),
            rights: tokio::sync::watch::Sender::new(()),
            announcements: Mutex::default(),
            listening_on: std::sync::OnceLock::new(),
            core,
            db,
            databases,
            parts,
        }));
        Ok((RequestPipeline::new(site.clone(), self.dispatch.with_state(site)), self.listening))
    }

    pub async fn listen(self) -> Result<Running, SetupError> {
        let (pipeline, settings) = self.open().await?;
        let site = pipeline.site().clone();
        let listener = Listener::bind(settings, &site).await?;
        let address = listener.address();
        let url = listener.url();
        site.0.listening_on.get_or_init(|| url.clone());
        site.start().await?;
        Ok(Running { site, address, url, serving: tokio::spawn(listener.serve(pipeline)) })
    }
}

impl Site {
    pub(crate) async fn start(&self) -> Result<(), SetupError> {
        for (app, hook) in &self.0.parts.starts {
            if let Err(problem) = hook(self.clone()).await {
                self.0.stopping.send_replace(true);
                return Err(SetupError::new(format!("the app `{app}` cannot start: {}", problem.cause())));
            }
        }
        tokio::spawn(self.keys().clone().poll_for_rotation(self.stopping()));
        Ok(())
    }

    pub(crate) async fn stop(&self) -> Result<(), SetupError> {
        self.0.stopping.send_replace(true);
        let mut faults = Vec::new();
        for (app, hook) in self.0.parts.stops.iter().rev() {
            faults.extend(
                hook(self.clone())
                    .await
                    .err()
                    .map(|problem| format!("the app `{app}` cannot stop: {}", problem.cause())),
            );
        }
        self.close().await?;
        SetupError::check(&faults)
    }

    pub(crate) async fn close(&self) -> drey_db::Result<()> {
        for db in self.0.databases.values() {
            db.close().await?;
        }
        self.db().close().await
    }
}

/// A server that is listening. Dropping this tells it to stop, without waiting for that.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Config;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// // Port 0 asks for any free port.
/// let settings = Config::from_toml("db = 'memory:'").set("listen", "127.0.0.1:0");
/// let running = Server::new().start(settings).await?;
/// assert_ne!(running.address().port(), 0);
/// running.stop().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Running {
    site: Site,
    address: SocketAddr,
    url: String,
    serving: tokio::task::JoinHandle<()>,
}

impl Running {
    /// Returns the bound address, with the port that the system chose if the setting was port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Returns the scheme and the address, such as `http://127.0.0.1:8080`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Returns the site that is being served.
    pub fn site(&self) -> &Site {
        &self.site
    }

    /// Stops accepting connections, ends open streams, lets running requests finish, runs the stop hooks, and closes
    /// the databases.
    pub async fn stop(mut self) -> Result<(), SetupError> {
        self.site.0.stopping.send_replace(true);
        let served = (&mut self.serving).await.map_err(|error| SetupError::new(error.to_string()));
        self.site.stop().await.and(served)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.site.0.stopping.send_replace(true);
    }
}
