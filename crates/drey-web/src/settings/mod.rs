//! Settings: flags over the environment over `.env` over the files.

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

/// The settings as they were given. Each part is checked when an app [takes](crate::Setup::settings) it.
#[derive(Clone)]
pub struct Config {
    /// What nobody has taken yet.
    given: Map<String, Value>,
    /// What messages call the file.
    file: String,
    /// Where the paths in the file start from.
    folder: PathBuf,
    /// The `DREY_` variables that name no setting, in lower case.
    other_variables: Vec<String>,
    /// The variable `RUST_LOG`, from the environment or from `.env`.
    pub(crate) rust_log: Option<String>,
    /// What has been taken, with its defaults.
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
    /// No settings at all, and so the defaults.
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
    /// Reads `file`, or else that in `DREY_CONFIG`, or else `drey.toml` or `drey.json` if there is one; then the file
    /// of the environment, `.env`, and the variables. What is wrong is reported with all else at start-up.
    pub fn load(file: Option<&Path>) -> Self {
        sources::load(file, None)
    }

    pub(crate) fn load_for(file: Option<&Path>, env: Option<&str>) -> Self {
        sources::load(file, env)
    }

    /// Settings from TOML text alone, as a test wants them.
    pub fn from_toml(text: &str) -> Self {
        let mut config = Self::default();
        config.given =
            sources::parse_toml(text.as_bytes()).map_err(|fault| config.refuse(fault)).unwrap_or_default();
        config
    }

    /// Sets the dotted `key` over whatever it was. Text can stand for a number, a switch or a list.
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

    /// Several apps may take one table.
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

    /// So that a misspelt table is never ignored.
    pub(crate) fn refuse_the_rest(&mut self) {
        let is_stray = |name: &&String| !self.effective.contains_key(*name);
        let strays: Vec<_> = self.given.keys().filter(is_stray).cloned().collect();
        for name in strays {
            let known = self.effective.keys().map(String::as_str).chain(["collections", "changes"]);
            let fault = format!("unknown table `[{name}]`{}", suggestion(&name, known));
            self.refuse(fault);
        }
        // Not every one is a mistake: Kubernetes sets DREY_PORT for a service of that name.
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

/// Leaves out the values, which may be secrets.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("file", &self.file).finish_non_exhaustive()
    }
}

/// Everything that keeps a program from starting, one fault on each line.
#[derive(Clone)]
pub struct SetupError(Vec<String>);

impl SetupError {
    /// An error with one fault.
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
