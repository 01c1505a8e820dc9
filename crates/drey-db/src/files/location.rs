//! Decides which store a database uses. Storing the first file records the choice, and every process must follow it.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::attachment::random_id;
use super::records::{OBJECTS, SETTING, ensure_collections, internal};
use super::stores::{self, Chunks, IN_DATABASE, Store};
use crate::base::url::invalid;
use crate::engine::Mode;
use crate::transaction::Scope;
use crate::{Db, Result};

pub(super) type Opener = Arc<dyn Fn(&str) -> Result<Arc<dyn Store>> + Send + Sync>;

pub(crate) struct State {
    pub(super) openers: Mutex<HashMap<String, Opener>>,
    /// The open stores, by URL.
    opened: Mutex<HashMap<String, Arc<dyn Store>>>,
    /// The setting whose marker was last found in its store.
    confirmed: Mutex<Option<Setting>>,
    /// Kept so that the objects that a first transaction leaves behind when it rolls back are still known to be ours.
    proposed_owner: Mutex<Option<String>>,
    /// The objects of this process that may be orphaned once their transaction has ended.
    pub(super) possible_orphans: Mutex<HashMap<String, Weak<Scope>>>,
    pub(super) last_cleanup: Mutex<Instant>,
}

impl State {
    pub(super) fn of(db: &Db) -> &Self {
        let files: &dyn Any = &*db.context.shared.files;
        files.downcast_ref().expect("every database is opened with this state")
    }

    pub fn new() -> Self {
        Self {
            openers: Mutex::default(),
            opened: Mutex::default(),
            confirmed: Mutex::default(),
            proposed_owner: Mutex::default(),
            possible_orphans: Mutex::default(),
            last_cleanup: Mutex::new(Instant::now()),
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Setting {
    pub location: String,
    /// The folder of this database in the store, so that several databases can share a store.
    owner: String,
}

impl Setting {
    pub async fn recorded(db: &Db) -> Result<Option<Self>> {
        let found = if db.in_transaction() {
            // On PostgreSQL, a `$group` takes no row lock. A lock would make everyone who uses files wait for each
            // other.
            let groups =
                internal(db, SETTING).aggregate(json!([{"$group": {"_id": "$setting"}}])).all().await?;
            groups.first().map(|group| group["_id"].clone())
        } else {
            internal(db, SETTING).get("store").await?.and_then(|document| document.get("setting").cloned())
        };
        let damaged = |cause| {
            let message =
                format!("the record of where the files lie, in `_files.store`, is damaged: {cause}");
            crate::Error::new(crate::ErrorKind::Corrupt, message)
        };
        found.map(|setting| serde_json::from_value(setting).map_err(damaged)).transpose()
    }

    async fn record(&self, tx: &Db) -> Result<()> {
        internal(tx, SETTING).put("store", json!({"setting": self})).await.map(drop)
    }
}

/// The part of a store that belongs to one database.
#[derive(Clone)]
pub(super) struct FileStore {
    pub store: Arc<dyn Store>,
    pub setting: Setting,
}

impl FileStore {
    /// Returns the store that is in use, if any file was ever stored.
    pub async fn existing(db: &Db) -> Result<Option<Self>> {
        match Setting::recorded(db).await? {
            Some(setting) => Self::of(db, setting).await.map(Some),
            None => Ok(None),
        }
    }

    pub async fn required(db: &Db) -> Result<Self> {
        let missing =
            || crate::Error::new(crate::ErrorKind::Corrupt, "the record of the file store is missing");
        Self::existing(db).await?.ok_or_else(missing)
    }

    /// Returns the store that is in use. If there is none, the configured one is recorded and used.
    pub async fn existing_or_configured(db: &Db) -> Result<Self> {
        if let Some(file_store) = Self::existing(db).await? {
            return Ok(file_store);
        }
        let store = open(db, configured(db).unwrap_or(IN_DATABASE))?;
        let tx = db.begin_writing(Mode::Write).await?;
        tx.engine().lock("files:setup", true).await?;
        ensure_collections(&tx).await?;
        if Setting::recorded(&tx).await?.is_none() {
            let fresh = random_id()?[..16].to_owned();
            let owner = State::of(db).proposed_owner.lock().get_or_insert(fresh).clone();
            let file_store = Self { setting: Setting { location: store.location(), owner }, store };
            file_store.write_marker().await?;
            file_store.setting.record(&tx).await?;
        }
        tx.commit().await?;
        Self::required(db).await
    }

    pub async fn of(db: &Db, setting: Setting) -> Result<Self> {
        let store = open(db, configured(db).unwrap_or(&setting.location))?;
        let recorded = &setting.location;
        let given = store.location();
        if *recorded != given {
            return Err(invalid(format!(
                "this database keeps its files in {recorded}, not in {given}; if they have moved, run \
                 `drey file relocate`"
            )));
        }
        let file_store = Self { store, setting };
        if State::of(db).confirmed.lock().as_ref() != Some(&file_store.setting) {
            file_store.require_marker().await?;
            *State::of(db).confirmed.lock() = Some(file_store.setting.clone());
        }
        Ok(file_store)
    }

    /// Records the configured store instead of the one in use.
    pub async fn relocate(db: &Db) -> Result<String> {
        let store = open(
            db,
            configured(db).ok_or_else(|| {
                invalid("there is no store to move to; set the URL of the new file store first")
            })?,
        )?;
        let tx = db.begin_writing(Mode::Write).await?;
        let location = store.location();
        tx.engine().lock("files:setup", true).await?;
        if let Some(old) = Setting::recorded(&tx).await?.filter(|old| old.location != location) {
            let file_store =
                Self { store, setting: Setting { location: location.clone(), owner: old.owner } };
            if !internal(&tx, OBJECTS).all().exists().await? {
                file_store.write_marker().await?;
            } else if file_store.is_in_database() || old.location == IN_DATABASE {
                return Err(invalid("files move into or out of a database only with a copy or a restore"));
            }
            file_store.require_marker().await?;
            file_store.setting.record(&tx).await?;
        }
        tx.commit().await.map(|()| location)
    }

    pub fn is_in_database(&self) -> bool {
        self.setting.location == IN_DATABASE
    }

    /// Returns the same store, writing through `db` if the store is inside the database.
    pub fn through(&self, db: &Db) -> Self {
        if self.is_in_database() {
            Self { store: Arc::new(Chunks(db.clone())), ..self.clone() }
        } else {
            self.clone()
        }
    }

    pub fn key(&self, folder: &str, name: &str) -> String {
        format!("{}/{folder}/{name}", self.setting.owner)
    }

    /// The end of an object's name is random, so it is used to spread the objects over folders.
    pub fn content_key(&self, object: &str) -> String {
        let spread = object.get(object.len().saturating_sub(2)..).unwrap_or_default();
        self.key(&format!("content/{spread}"), object)
    }

    pub async fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        self.store.list(&format!("{}/{folder}", self.setting.owner)).await
    }

    /// Stores an empty object.
    pub async fn touch(&self, folder: &str, name: &str) -> Result<()> {
        self.store.create(&self.key(folder, name)).await?.finish().await
    }

    async fn write_marker(&self) -> Result<()> {
        if self.is_in_database() { Ok(()) } else { self.touch("marks", "store").await }
    }

    /// Fails without the marker, which is missing if a folder is not mounted, or if each machine has its own.
    async fn require_marker(&self) -> Result<()> {
        if self.is_in_database() || !self.names_in("marks").await?.is_empty() {
            return Ok(());
        }
        let Setting { location, owner } = &self.setting;
        Err(invalid(format!(
            "{location} does not hold the files of this database: it lacks {owner}/marks/store"
        )))
    }
}

pub(super) fn configured(db: &Db) -> Option<&str> {
    db.context.shared.options.files.as_ref().map(|url| url.0.as_str())
}

fn open(db: &Db, url: &str) -> Result<Arc<dyn Store>> {
    let state = State::of(db);
    if url.eq_ignore_ascii_case(IN_DATABASE) || url.eq_ignore_ascii_case("db://") {
        return Ok(Arc::new(Chunks(db.clone())));
    } else if db.context.shared.options.key.is_some() {
        return Err(invalid(
            "an encrypted database keeps its files inside itself, and can use no other store",
        ));
    } else if let Some(store) = state.opened.lock().get(url) {
        return Ok(store.clone());
    }
    let opener = stores::scheme_of(url).and_then(|scheme| state.openers.lock().get(&scheme).cloned());
    let store = opener.map_or_else(|| stores::open(url), |opener| opener(url))?;
    Ok(state.opened.lock().entry(url.to_owned()).or_insert(store).clone())
}
