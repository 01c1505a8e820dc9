//! Apps, and what they can add to a server.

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

/// A part of a server. The apps that come with Drey use nothing but this.
pub trait App: Send + Sync + 'static {
    /// A short name that no other app of the server has.
    fn name(&self) -> &'static str;

    /// The apps that must be there, and that are set up and started before this one.
    fn needs(&self) -> &[&'static str] {
        &[]
    }

    /// Adds what the app has. It runs for every command, before the database is open.
    fn setup(&self, app: &mut Setup);
}

pub(crate) type Task<A, T = ()> = Box<dyn Fn(A) -> BoxFuture<'static, Result<T>> + Send + Sync>;
pub(crate) type Shared = Arc<dyn Any + Send + Sync>;
type Register = fn(Db) -> BoxFuture<'static, drey_db::Result<()>>;
type Plain = Box<dyn Fn(&clap::ArgMatches) -> Result<()> + Send + Sync>;
type Wrap = Box<dyn Fn(Router<Site>) -> Router<Site> + Send + Sync>;

fn task<A, T, F: Future<Output = Result<T>> + Send + 'static>(
    work: impl Fn(A) -> F + Send + Sync + 'static,
) -> Task<A, T> {
    Box::new(move |argument| Box::pin(work(argument)))
}

pub(crate) struct Stored {
    pub model: TypeId,
    /// `None` is the main one.
    pub database: Option<String>,
    pub register: Register,
}

/// What apps have added that runs later, each with the name of its app.
#[derive(Default)]
pub(crate) struct Parts {
    pub models: Vec<Stored>,
    pub migrations: Vec<Migrations>,
    pub seeds: Vec<(&'static str, Task<Db>)>,
    pub commands: Vec<(clap::Command, Task<(Site, clap::ArgMatches)>)>,
    /// Those that write nothing, each with its subcommand, such as `user list`.
    pub reading_commands: Vec<&'static str>,
    pub plain_commands: Vec<(clap::Command, Plain)>,
    pub checks: Vec<(String, Task<Site>)>,
    pub starts: Vec<(&'static str, Task<Site>)>,
    pub stops: Vec<(&'static str, Task<Site>)>,
    pub listeners: HashMap<TypeId, Vec<Task<(Site, Shared)>>>,
    pub identifiers: Vec<Task<Visit, Option<Identity>>>,
}

/// Collects what the apps add, and everything that is wrong with it.
pub struct Setup {
    pub(crate) config: Config,
    pub(crate) core: Core,
    /// The app in hand.
    pub(crate) app: &'static str,
    pub(crate) databases: BTreeMap<String, String>,
    pub(crate) routes: Vec<(&'static str, Routes)>,
    pub(crate) layers: Vec<Wrap>,
    pub(crate) services: HashMap<TypeId, Shared>,
    pub(crate) parts: Parts,
    pub(crate) guard: crate::guard::Contributions,
    pub(crate) pages: crate::pages::Contributions,
}

impl Setup {
    pub(crate) fn new(mut config: Config) -> Self {
        let (core, databases) = (config.take_core(), config.take_databases());
        let (routes, layers, services, parts, guard, pages) = Default::default();
        Self { config, core, app: "drey", databases, routes, layers, services, parts, guard, pages }
    }

    /// Keeps the server from starting. Say what is wrong, and how to mend it; all faults are reported together.
    pub fn fault(&mut self, fault: impl Into<String>) -> &mut Self {
        self.config.faults.push(fault.into());
        self
    }

    /// The table `[name]` of the settings, over the defaults of `T`. What does not fit is a fault.
    pub fn settings<T: Default + Serialize + DeserializeOwned>(&mut self, name: &str) -> T {
        self.config.take(name)
    }

    /// Where a path in the settings leads: it starts from the folder of their file.
    pub fn path(&self, given: impl AsRef<Path>) -> PathBuf {
        self.config.folder().join(given)
    }

    /// Whether the setting `env` is `development`.
    pub fn is_development(&self) -> bool {
        self.core.env == "development"
    }

    /// The bearer token with admin rights, from `DREY_ADMIN_TOKEN`.
    pub fn admin_token(&self) -> Option<&Secret> {
        self.core.admin_token.as_ref()
    }

    /// Registers a model in the main database, after the migrations.
    pub fn model<M: Model>(&mut self) -> &mut Self {
        self.stored::<M>(None)
    }

    /// Registers a model in a further [database](Self::database). [`Site::db_of`] finds it.
    pub fn model_in<M: Model>(&mut self, database: &str) -> &mut Self {
        self.stored::<M>(Some(database.to_owned()))
    }

    fn stored<M: Model>(&mut self, database: Option<String>) -> &mut Self {
        if let Err(error) = M::schema() {
            self.fault(error.to_string());
        }
        let register: Register = |db| Box::pin(async move { db.register::<M>().await });
        self.parts.models.push(Stored { model: TypeId::of::<M>(), database, register });
        self
    }

    /// Opens a further database, at `url` unless `[databases]` in the settings has another for `name`.
    pub fn database(&mut self, name: &str, url: &str) -> &mut Self {
        self.databases.entry(name.to_owned()).or_insert_with(|| url.to_owned());
        self
    }

    /// Migrations of the main database. Their names get the app's before them.
    pub fn migrations(&mut self, migrations: Migrations) -> &mut Self {
        self.parts.migrations.push(migrations.prefixed(&format!("{}/", self.app)));
        self
    }

    /// Data that the command `seed` writes, in a transaction.
    pub fn seed<F: Future<Output = Result<()>> + Send + 'static>(
        &mut self,
        seed: impl Fn(Db) -> F + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.seeds.push((self.app, task(seed)));
        self
    }

    /// An axum `Router`, or [`Routes`] with names, constraints and hosts.
    pub fn routes(&mut self, routes: impl Into<Routes>) -> &mut Self {
        self.routes.push((self.app, routes.into()));
        self
    }

    /// A tower layer around the routes of all apps. Those of earlier apps see a request first.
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

    /// A subcommand of the program. It runs on a site that is open and not started.
    pub fn command<F>(
        &mut self,
        command: clap::Command,
        run: impl Fn(Site, clap::ArgMatches) -> F + Send + Sync + 'static,
    ) -> &mut Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.parts.commands.push((command, task(move |(site, matches)| run(site, matches))));
        self
    }

    /// Says that a command, such as `user list`, writes nothing. It then leaves a backup as it is.
    #[doc(hidden)]
    pub fn command_only_reads(&mut self, words: &'static str) -> &mut Self {
        self.parts.reading_commands.push(words);
        self
    }

    /// A subcommand that needs no site. It opens no database, and runs whatever is wrong with the settings.
    pub fn plain_command(
        &mut self,
        command: clap::Command,
        run: impl Fn(&clap::ArgMatches) -> Result<()> + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.plain_commands.push((command, Box::new(run)));
        self
    }

    /// A check that `/readyz` runs.
    pub fn readiness<F>(&mut self, name: &str, check: impl Fn(Site) -> F + Send + Sync + 'static) -> &mut Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.parts.checks.push((name.to_owned(), task(check)));
        self
    }

    /// Runs before the first request. An error keeps the server from starting.
    pub fn on_start<F: Future<Output = Result<()>> + Send + 'static>(
        &mut self,
        hook: impl Fn(Site) -> F + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.starts.push((self.app, task(hook)));
        self
    }

    /// Runs after the last request, and before the hooks of earlier apps.
    pub fn on_stop<F: Future<Output = Result<()>> + Send + 'static>(
        &mut self,
        hook: impl Fn(Site) -> F + Send + Sync + 'static,
    ) -> &mut Self {
        self.parts.stops.push((self.app, task(hook)));
        self
    }

    /// Hears each `E` that [`Site::emit`] is given in this process.
    pub fn on<E: Send + Sync + 'static, F>(
        &mut self,
        listener: impl Fn(Site, Arc<E>) -> F + Send + Sync + 'static,
    ) -> &mut Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let listen = move |(site, event): (Site, Shared)| {
            let heard = event.downcast().ok().map(|event| listener(site, event));
            async { if let Some(heard) = heard { heard.await } else { Ok(()) } }
        };
        self.parts.listeners.entry(TypeId::of::<E>()).or_default().push(task(listen));
        self
    }

    /// Shares a value by its type, with later apps and with handlers, which ask for [`Service<T>`](crate::Service).
    pub fn provide<T: Send + Sync + 'static>(&mut self, service: T) -> &mut Self {
        self.provide_shared(Arc::new(service))
    }

    /// Like [`provide`](Self::provide), for a value that the app holds on to.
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

    /// What an earlier app has provided.
    pub fn service<T: Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.services.get(&TypeId::of::<T>())?.clone().downcast().ok()
    }

    /// A way to tell who is calling. It runs when [`Visit::identity`] is first asked, and the first answer counts.
    pub fn identify<F>(&mut self, identify: impl Fn(Visit) -> F + Send + Sync + 'static) -> &mut Self
    where
        F: Future<Output = Result<Option<Identity>>> + Send + 'static,
    {
        self.parts.identifiers.push(task(identify));
        self
    }
}

impl std::fmt::Debug for Setup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Setup").field("app", &self.app).finish_non_exhaustive()
    }
}

/// The apps in the order in which they were given, except that each comes after those that it needs.
pub(crate) fn ordered(mut waiting: Vec<Box<dyn App>>, faults: &mut Vec<String>) -> Vec<Box<dyn App>> {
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
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let is_free = |app: &dyn App| waiting.iter().all(|other| !app.needs().contains(&other.name()));
        let Some(next) = waiting.iter().position(|app| is_free(&**app)) else {
            let names: Vec<_> = waiting.iter().map(|app| app.name()).collect();
            faults.push(format!("the apps `{}` need each other in a circle", names.join("`, `")));
            ordered.append(&mut waiting);
            break;
        };
        ordered.push(waiting.remove(next));
    }
    ordered
}
