//! The rules of all collections. Rules in the settings override those of the apps.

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
type DbGetter = for<'a> fn(&'a Site) -> &'a Db;

type Entry = (Arc<Rules>, Option<DbGetter>);

pub(crate) struct Registry {
    tables: Map<String, Value>,
    known: RwLock<BTreeMap<String, Entry>>,
    /// The databases of registered models, which need not have rules.
    placed: RwLock<BTreeMap<String, DbGetter>>,
    closed: Arc<Rules>,
    pub(super) query_time: Span,
    /// The temporary files of all clients' queries.
    pub(super) query_files: Meter,
}

/// The `[api]` table of the settings.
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
    /// Returns the registry. The first call creates it from the settings.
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

    pub fn add(&self, app: &mut Setup, name: &str, mut rules: Rules, get_db: Option<DbGetter>) {
        let mut faults = Vec::new();
        if name.is_empty()
            || name.starts_with('_')
            || !name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        {
            faults.push("a name holds letters, digits, `-` and `_`, and does not start with `_`".to_owned());
        }
        match self.tables.get(name) {
            Some(Value::Object(table)) => rules = rules.with_settings(table, &mut faults),
            Some(_) => faults.push("expected a table of rules, such as `read = \"public\"`".to_owned()),
            None => {}
        }
        faults.extend(rules.faults());
        if let Some((_, Some(_))) = self.known.write().insert(name.to_owned(), (Arc::new(rules), get_db)) {
            faults.push("two apps give it rules".to_owned());
        }
        for fault in faults {
            app.fault(format!("[collections.{name}]: {fault}"));
        }
    }

    pub(super) fn get(&self, name: &str) -> Entry {
        let (rules, get_db) =
            self.known.read().get(name).cloned().unwrap_or_else(|| (self.closed.clone(), None));
        (rules, get_db.or_else(|| self.placed.read().get(name).copied()))
    }

    #[cfg(feature = "admin")]
    pub fn place(&self, name: &str, get_db: DbGetter) {
        self.placed.write().insert(name.to_owned(), get_db);
    }

    pub(super) fn placed(&self) -> Vec<String> {
        self.placed.read().keys().cloned().collect()
    }

    /// Returns the collections that have rules, by name.
    pub fn all(&self) -> Vec<(String, Arc<Rules>)> {
        self.known.read().iter().map(|(name, (rules, _))| (name.clone(), rules.clone())).collect()
    }
}
