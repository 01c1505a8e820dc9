//! The rules of all collections: those of the apps, under those of the settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use drey_db::Db;
use drey_db::metering::Meter;
use drey_web::settings::{Size, Span};
use drey_web::{Setup, Site};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Rules;

/// Finds the database of a model.
type Home = for<'a> fn(&'a Site) -> &'a Db;

type Entry = (Arc<Rules>, Option<Home>);

pub(crate) struct Registry {
    tables: Map<String, Value>,
    known: RwLock<BTreeMap<String, Entry>>,
    /// Where the models are that no app need have given rules.
    placed: RwLock<BTreeMap<String, Home>>,
    closed: Arc<Rules>,
    pub(super) query_time: Span,
    /// The temporary files of all clients' queries.
    pub(super) query_files: Meter,
}

/// `[api]`.
#[derive(Serialize, Deserialize)]
struct Settings {
    query_time: Span,
    query_disk: Size,
}

impl Default for Settings {
    fn default() -> Self {
        Self { query_time: Span::seconds(10), query_disk: Size(4 << 30) }
    }
}

impl Registry {
    /// The first app that asks reads the settings.
    pub fn of(app: &mut Setup) -> Arc<Self> {
        if let Some(registry) = app.service() {
            return registry;
        }
        let Settings { query_time, query_disk } = app.settings("api");
        let registry = Arc::new(Self {
            query_time,
            query_files: Meter::total(
                "temporary files",
                query_disk.0.try_into().unwrap_or(usize::MAX),
                0,
                None,
            ),
            tables: app.settings("collections"),
            known: RwLock::default(),
            placed: RwLock::default(),
            closed: Arc::default(),
        });
        app.provide_shared(registry.clone());
        for name in registry.tables.keys() {
            registry.add(app, name, Rules::admin(), None);
        }
        registry
    }

    pub fn add(&self, app: &mut Setup, name: &str, mut rules: Rules, home: Option<Home>) {
        let mut faults = Vec::new();
        if name.is_empty()
            || name.starts_with('_')
            || !name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        {
            faults.push("a name holds letters, digits, `-` and `_`, and does not start with `_`".to_owned());
        }
        match self.tables.get(name) {
            Some(Value::Object(table)) => rules = rules.overlaid(table, &mut faults),
            Some(_) => faults.push("expected a table of rules, such as `read = \"public\"`".to_owned()),
            None => {}
        }
        faults.extend(rules.faults());
        if let Some((_, Some(_))) = self.known.write().insert(name.to_owned(), (Arc::new(rules), home)) {
            faults.push("two apps give it rules".to_owned());
        }
        for fault in faults {
            app.fault(format!("[collections.{name}]: {fault}"));
        }
    }

    pub(super) fn get(&self, name: &str) -> Entry {
        let (rules, home) =
            self.known.read().get(name).cloned().unwrap_or_else(|| (self.closed.clone(), None));
        (rules, home.or_else(|| self.placed.read().get(name).copied()))
    }

    #[cfg(feature = "admin")]
    pub fn place(&self, name: &str, home: Home) {
        self.placed.write().insert(name.to_owned(), home);
    }

    pub(super) fn placed(&self) -> Vec<String> {
        self.placed.read().keys().cloned().collect()
    }

    /// The collections that have rules, by name.
    pub fn all(&self) -> Vec<(String, Arc<Rules>)> {
        self.known.read().iter().map(|(name, (rules, _))| (name.clone(), rules.clone())).collect()
    }
}
