//! Settings. Flags override the environment, which overrides `.env`, which overrides the files.

mod declarations;
mod decode;
mod sources;
mod values;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

pub(crate) use declarations::Declarations;
pub(crate) use decode::{redacted, suggestion};
use drey_db::Options;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
pub use values::{Secret, Size, Span};

/// The settings as they were given. Each table is validated when an app [reads](crate::Setup::settings) it.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Config;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// // `Config::load(None)` would read `drey.toml` and the environment.
/// let settings = Config::from_toml("pages.site_name = 'Shop'").set("public_url", "https://shop.example.com");
/// let client = TestClient::with_config(Server::new(), settings).await?;
/// assert_eq!(client.site().absolute("/cart"), "https://shop.example.com/cart");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Config {
    /// The raw settings, without those that have been removed for the core and the declarations.
    given: Map<String, Value>,
    /// The name of the file in error messages.
    file: String,
    /// The folder that paths in the file are relative to.
    folder: PathBuf,
    /// The `DREY_` variables that name no setting, in lower case.
    other_variables: Vec<String>,
    /// The variable `RUST_LOG`, from the environment or from `.env`.
    pub(crate) rust_log: Option<String>,
    /// The tables that have been read, with their defaults filled in.
    pub(crate) effective: Map<String, Value>,
    pub(crate) faults: Vec<String>,
}

/// The settings outside any table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Core {
    pub env: String,
    pub db: String,
    pub db_key: Option<Secret>,
    pub files: Option<String>,
    pub listen: String,
    pub public_url: Option<String>,
    pub access_log: bool,
    pub migrate: bool,
    pub secret: Option<Secret>,
    pub old_secrets: Vec<Secret>,
    pub admin_token: Option<Secret>,
}

impl Default for Core {
    fn default() -> Self {
        Self {
            env: "production".to_owned(),
            db: "drey.db".to_owned(),
            db_key: None,
            files: None,
            listen: "127.0.0.1:8080".to_owned(),
            public_url: None,
            access_log: true,
            migrate: true,
            secret: None,
            old_secrets: Vec::new(),
            admin_token: None,
        }
    }
}

impl Core {
    pub fn db_options(&self) -> Options {
        let options = self.files.as_deref().into_iter().fold(Options::new(), Options::files);
        self.db_key.iter().map(Secret::expose).fold(options, Options::key)
    }

    fn names() -> Vec<String> {
        serde_json::json!(Self::default()).as_object().into_iter().flat_map(Map::keys).cloned().collect()
    }
}

impl Default for Config {
    /// Returns empty settings, so that every default applies.
    fn default() -> Self {
        let file = sources::DEFAULT_FILE.to_owned();
        Self {
            given: Map::new(),
            file,
            folder: PathBuf::new(),
            other_variables: Vec::new(),
            rust_log: None,
            effective: Map::new(),
            faults: Vec::new(),
        }
    }
}

impl Config {
    /// Reads `file`, or else the file in `DREY_CONFIG`, or else `drey.toml` or `drey.json` if there is one. Then it
    /// reads the environment's file, `.env` and the variables. Errors are reported together at start-up.
    pub fn load(file: Option<&Path>) -> Self {
        sources::load(file, None)
    }

    pub(crate) fn load_for(file: Option<&Path>, env: Option<&str>) -> Self {
        sources::load(file, env)
    }

    /// Reads settings from TOML text alone, with no files or variables, as in a test.
    pub fn from_toml(text: &str) -> Self {
        let mut config = Self::default();
        config.given =
            sources::parse_toml(text.as_bytes()).map_err(|fault| config.refuse(fault)).unwrap_or_default();
        config
    }

    /// Overrides the dotted `key`. Text is accepted for a number, a boolean or a list.
    pub fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        let nested = key.rsplit('.').fold(value.into(), |inner, name| Value::from_iter([(name, inner)]));
        decode::merge(&mut self.given, nested);
        self
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.given.contains_key(key)
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    fn refuse(&mut self, fault: impl fmt::Display) {
        self.faults.push(format!("{}: {fault}", self.file));
    }

    fn decoded<T: Default + Serialize + DeserializeOwned>(
        &mut self,
        table: &str,
        given: Value,
    ) -> (T, Value) {
        let mut faults = Vec::new();
        let settings: T = decode::decode(table, given, &mut faults);
        self.faults.extend(faults);
        let shown = serde_json::to_value(&settings).unwrap_or_default();
        (settings, shown)
    }

    pub(crate) fn take_core(&mut self) -> Core {
        let is_own = |(name, value): &(String, Value)| !value.is_object() || Core::names().contains(name);
        let own: Map<_, _>;
        (own, self.given) = std::mem::take(&mut self.given).into_iter().partition(is_own);
        let (core, shown) = self.decoded("", own.into());
        decode::merge(&mut self.effective, shown);
        core
    }

    /// Decodes one table. Several apps may read the same table.
    pub(crate) fn take<T: Default + Serialize + DeserializeOwned>(&mut self, table: &str) -> T {
        let given = self.given.get(table).cloned().unwrap_or_else(|| Map::new().into());
        let (settings, shown) = self.decoded(table, given);
        decode::merge(&mut self.effective, Value::from_iter([(table, shown)]));
        settings
    }

    pub(crate) fn take_declarations(&mut self) -> Declarations {
        let shown = ["changes", "collections"].map(|name| (name, self.given.get(name).cloned()));
        let mut faults = Vec::new();
        let declarations = Declarations::take(&mut self.given, &self.folder, &mut faults);
        faults.into_iter().for_each(|fault| self.refuse(fault));
        self.effective.extend(shown.into_iter().filter_map(|(name, table)| Some((name.to_owned(), table?))));
        declarations
    }

    pub(crate) fn take_databases(&mut self) -> BTreeMap<String, String> {
        self.take("databases")
    }

    /// Reports the tables and variables that nothing has read, so that a misspelt name is never ignored.
    pub(crate) fn report_unknown(&mut self) {
        let is_stray = |name: &&String| !self.effective.contains_key(*name);
        let strays: Vec<_> = self.given.keys().filter(is_stray).cloned().collect();
        for name in strays {
            let known = self.effective.keys().map(String::as_str).chain(["collections", "changes"]);
            let fault = format!("unknown table `[{name}]`{}", suggestion(&name, known));
            self.refuse(fault);
        }
        // Only near misses are reported, because Kubernetes sets variables such as DREY_PORT for a service named drey.
        let names = self.effective.iter().flat_map(|(name, value)| match value.as_object() {
            Some(table) => table.keys().map(|key| format!("{name}__{key}")).collect(),
            None => vec![name.clone()],
        });
        for name in names.filter(|name| name.len() > 5) {
            let near =
                self.other_variables.iter().filter(|given| strsim::damerau_levenshtein(given, &name) == 1);
            self.faults.extend(near.map(|given| {
                format!(
                    "DREY_{} is not a setting; did you mean DREY_{}?",
                    given.to_uppercase(),
                    name.to_uppercase()
                )
            }));
        }
    }
}

/// Omits the values, which may be secrets.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("file", &self.file).finish_non_exhaustive()
    }
}

/// The errors that keep a program from starting, one on each line.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let server = Server::new().setup(|app| {
///     app.fault("the shop has no currency");
/// });
/// let error = TestClient::new(server).await.err().unwrap();
/// assert!(error.to_string().contains("the shop has no currency"));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SetupError(Vec<String>);

impl SetupError {
    /// Creates an error with one message.
    pub fn new(fault: impl Into<String>) -> Self {
        Self(vec![fault.into()])
    }

    pub(crate) fn check(faults: &[String]) -> Result<(), Self> {
        let distinct = faults.iter().enumerate().filter(|(at, fault)| !faults[..*at].contains(fault));
        if faults.is_empty() { Ok(()) } else { Err(Self(distinct.map(|(_, fault)| fault.clone()).collect())) }
    }
}

impl From<drey_db::Error> for SetupError {
    fn from(error: drey_db::Error) -> Self {
        Self::new(error.to_string())
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("\n"))
    }
}

impl fmt::Debug for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for SetupError {}
