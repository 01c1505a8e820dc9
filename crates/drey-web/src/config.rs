use std::path::Path;
use std::{env, fmt, fs, io};

use drey_db::Options;
use serde_json::{Map, Value};

use crate::Declarations;

const DEFAULT_FILE: &str = "drey.toml";

/// Settings, from the environment over `drey.toml` over the defaults. A program puts its flags on top
/// by changing the fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The URL of the database: `DREY_DB` or `db`.
    pub db: String,
    /// The host and port to serve on: `DREY_LISTEN` or `listen`.
    pub listen: String,
    /// Whether each request is logged: `DREY_ACCESS_LOG` or `access_log`.
    pub access_log: bool,
    /// The bearer token with admin rights: `DREY_ADMIN_TOKEN`.
    pub admin_token: Option<String>,
    /// Where the content of files is kept: `DREY_FILES` or `files`.
    pub files: Option<String>,
    /// The key of an encrypted database: `DREY_DB_KEY`.
    pub db_key: Option<String>,
    /// The schemas and retentions, to be applied once the database is open.
    pub declarations: Declarations,
    /// What messages call the file.
    file: String,
    /// The tables that no app has taken yet.
    sections: Map<String, Value>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            db: "drey.db".to_owned(),
            listen: "127.0.0.1:8080".to_owned(),
            access_log: true,
            admin_token: None,
            files: None,
            db_key: None,
            declarations: Declarations::default(),
            file: DEFAULT_FILE.to_owned(),
            sections: Map::new(),
        }
    }
}

impl Config {
    /// Reads `file`, or else the file in `DREY_CONFIG`, or else `drey.toml` if there is one, and then
    /// the environment. A variable that is empty counts as not set.
    pub fn load(file: Option<&Path>) -> Result<Self, SetupError> {
        let from_environment = env::var_os("DREY_CONFIG").filter(|path| !path.is_empty());
        let named = file.or(from_environment.as_deref().map(Path::new));
        let path = named.unwrap_or(Path::new(DEFAULT_FILE));
        let mut config = Self { file: path.display().to_string(), ..Self::default() };
        let mut faults = match fs::read(path) {
            Ok(bytes) => config.read_file(&bytes),
            Err(error) if error.kind() == io::ErrorKind::NotFound && named.is_none() => Vec::new(),
            Err(error) => vec![format!("cannot read {}: {error}", config.file)],
        };
        let mut own = Vec::new();
        config.declarations =
            Declarations::take(&mut config.sections, path.parent().unwrap_or(path), &mut own);
        faults.extend(own.iter().map(|fault| format!("{}: {fault}", config.file)));
        faults.extend(config.read_environment());
        SetupError::check(faults).map(|()| config)
    }

    /// The options to open the database with.
    pub fn db_options(&self) -> Options {
        let options = self.files.as_deref().into_iter().fold(Options::new(), Options::files);
        self.db_key.as_deref().into_iter().fold(options, Options::key)
    }

    /// The name of the settings file, for messages.
    pub fn file_name(&self) -> &str {
        &self.file
    }

    /// Hands the table `[name]` to the app that it belongs to. A server refuses to start while a table
    /// is left, so that a misspelt one is never ignored.
    pub fn take_section(&mut self, name: &str) -> Map<String, Value> {
        match self.sections.shift_remove(name) {
            Some(Value::Object(table)) => table,
            _ => Map::new(),
        }
    }

    pub(crate) fn check_sections_taken(&self) -> Result<(), SetupError> {
        SetupError::check(self.sections.keys().map(|name| format!("{}: unknown table `[{name}]`", self.file)))
    }

    fn read_file(&mut self, bytes: &[u8]) -> Vec<String> {
        let settings = match parse_toml(bytes) {
            Ok(settings) => settings,
            Err(fault) => return vec![format!("{}, {fault}", self.file)],
        };
        let mut faults = Vec::new();
        for (name, value) in settings {
            let mut refuse = |cause: &str| faults.push(format!("{}: `{name}` {cause}", self.file));
            match (name.as_str(), value) {
                ("db", Value::String(url)) => self.db = url,
                ("listen", Value::String(address)) => self.listen = address,
                ("files", Value::String(url)) => self.files = Some(url),
                ("access_log", Value::Bool(on)) => self.access_log = on,
                ("db" | "listen" | "files", _) => refuse("takes a string in quotes"),
                ("access_log", _) => refuse("takes true or false"),
                ("admin_token", _) => refuse("is a secret; set DREY_ADMIN_TOKEN instead"),
                ("db_key", _) => refuse("is a secret; set DREY_DB_KEY instead"),
                (_, table @ Value::Object(_)) => drop(self.sections.insert(name, table)),
                _ => refuse("is not a setting; there are `db`, `files`, `listen` and `access_log`"),
            }
        }
        faults
    }

    fn read_environment(&mut self) -> Vec<String> {
        let mut faults = Vec::new();
        let mut variable = |name: &str| {
            let value = env::var_os(name).filter(|value| !value.is_empty())?;
            value.into_string().map_err(|_| faults.push(format!("{name} is not valid Unicode"))).ok()
        };
        if let Some(url) = variable("DREY_DB") {
            self.db = url;
        }
        if let Some(address) = variable("DREY_LISTEN") {
            self.listen = address;
        }
        self.files = variable("DREY_FILES").or(self.files.take());
        self.db_key = variable("DREY_DB_KEY");
        self.admin_token = variable("DREY_ADMIN_TOKEN");
        match variable("DREY_ACCESS_LOG").map(|switch| switch.to_lowercase()).as_deref() {
            Some("on" | "true" | "1") => self.access_log = true,
            Some("off" | "false" | "0") => self.access_log = false,
            Some(other) => faults.push(format!("DREY_ACCESS_LOG takes `on` or `off`, not `{other}`")),
            None => {}
        }
        faults
    }
}

/// Leaves out the token, and the database URL, which may hold a password.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("file", &self.file)
            .field("listen", &self.listen)
            .finish_non_exhaustive()
    }
}

/// An error gives the line by its number alone, since the line may hold a secret.
fn parse_toml(bytes: &[u8]) -> Result<Map<String, Value>, String> {
    let at = |offset: usize, cause: &str| {
        let line = 1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count();
        format!("line {line}: {cause}")
    };
    let text = std::str::from_utf8(bytes)
        .map_err(|error| at(error.valid_up_to(), "this is not UTF-8; save the file as UTF-8"))?;
    toml::from_str(text).map_err(|error| at(error.span().map_or(0, |span| span.start), error.message()))
}

/// Everything that keeps a program from starting, one fault on each line.
#[derive(Clone, Debug)]
pub struct SetupError(Vec<String>);

impl SetupError {
    /// An error with one fault.
    pub fn new(fault: impl Into<String>) -> Self {
        Self(vec![fault.into()])
    }

    /// Fails if there are any `faults`.
    pub fn check(faults: impl IntoIterator<Item = String>) -> Result<(), Self> {
        let faults: Vec<String> = faults.into_iter().collect();
        if faults.is_empty() { Ok(()) } else { Err(Self(faults)) }
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("\n"))
    }
}

impl std::error::Error for SetupError {}
