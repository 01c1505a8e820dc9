//! Which store a database uses. The first file records it, and every process is held to that record.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::attachment::random_id;
use super::records::{OBJECTS, SETTING, own, prepare};
use super::stores::{self, Chunks, INSIDE, Store};
use crate::base::url::invalid;
use crate::engine::Mode;
use crate::transaction::Scope;
use crate::{Db, Result};

pub(super) type Opener = Arc<dyn Fn(&str) -> Result<Arc<dyn Store>> + Send + Sync>;

pub(crate) struct State {
    pub(super) openers: Mutex<HashMap<String, Opener>>,
    /// By URL.
    opened: Mutex<HashMap<String, Arc<dyn Store>>>,
    /// The setting whose mark was last found in its store.
    confirmed: Mutex<Option<Setting>>,
    /// Kept, so that what a first transaction leaves behind when it rolls back is still known as ours.
    proposed_owner: Mutex<Option<String>>,
    /// The objects of this process that may be left over, once their transaction has ended.
    pub(super) suspects: Mutex<HashMap<String, Weak<Scope>>>,
    pub(super) last_tidied: Mutex<Instant>,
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
            suspects: Mutex::default(),
            last_tidied: Mutex::new(Instant::now()),
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Setting {
    pub location: String,
    /// The folder of this database in the store, so that several can share one.
    owner: String,
}

impl Setting {
    pub async fn recorded(db: &Db) -> Result<Option<Self>> {
        let found = if db.in_transaction() {
            // On PostgreSQL a group takes no row lock, which would make all who use files wait for each other.
            let groups = own(db, SETTING).aggregate(json!([{"$group": {"_id": "$setting"}}])).all().await?;
            groups.first().map(|group| group["_id"].clone())
        } else {
            own(db, SETTING).get("store").await?.and_then(|document| document.get("setting").cloned())
        };
        let damaged = |cause| {
            let message =
                format!("the record of where the files lie, in `_files.store`, is damaged: {cause}");
            crate::Error::new(crate::ErrorKind::Corrupt, message)
        };
        found.map(|setting| serde_json::from_value(setting).map_err(damaged)).transpose()
    }

    async fn record(&self, tx: &Db) -> Result<()> {
        own(tx, SETTING).put("store", json!({"setting": self})).await.map(drop)
    }
}

/// The part of a store that belongs to one database.
#[derive(Clone)]
pub(super) struct Shelf {
    pub store: Arc<dyn Store>,
    pub setting: Setting,
}

impl Shelf {
    /// The store that is in use, if any file was ever stored.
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

    /// The store that is in use. If there is none, the configured one becomes it.
    pub async fn chosen(db: &Db) -> Result<Self> {
        if let Some(shelf) = Self::existing(db).await? {
            return Ok(shelf);
        }
        let store = open(db, configured(db).unwrap_or(INSIDE))?;
        let tx = db.begin_writing(Mode::Write).await?;
        tx.engine().lock("files:setup", true).await?;
        prepare(&tx).await?;
        if Setting::recorded(&tx).await?.is_none() {
            let fresh = random_id()?[..16].to_owned();
            let owner = State::of(db).proposed_owner.lock().get_or_insert(fresh).clone();
            let shelf = Self { setting: Setting { location: store.location(), owner }, store };
            shelf.mark().await?;
            shelf.setting.record(&tx).await?;
        }
        tx.commit().await?;
        Self::required(db).await
    }

    pub async fn of(db: &Db, setting: Setting) -> Result<Self> {
        let store = open(db, configured(db).unwrap_or(&setting.location))?;
        let (recorded, given) = (&setting.location, store.location());
        if *recorded != given {
            return Err(invalid(format!(
                "this database keeps its files in {recorded}, not in {given}; if they have moved, run \
                 `drey file relocate`"
            )));
        }
        let shelf = Self { store, setting };
        if State::of(db).confirmed.lock().as_ref() != Some(&shelf.setting) {
            shelf.require_mark().await?;
            *State::of(db).confirmed.lock() = Some(shelf.setting.clone());
        }
        Ok(shelf)
    }

    /// Records the configured store in place of the one in use.
    pub async fn relocate(db: &Db) -> Result<String> {
        let store = open(db, configured(db).ok_or_else(|| invalid("no store of files is set to move to"))?)?;
        let (tx, location) = (db.begin_writing(Mode::Write).await?, store.location());
        tx.engine().lock("files:setup", true).await?;
        if let Some(old) = Setting::recorded(&tx).await?.filter(|old| old.location != location) {
            let shelf = Self { store, setting: Setting { location: location.clone(), owner: old.owner } };
            if !own(&tx, OBJECTS).all().exists().await? {
                shelf.mark().await?;
            } else if shelf.is_inside() || old.location == INSIDE {
                return Err(invalid("files move into or out of a database only with a copy or a restore"));
            }
            shelf.require_mark().await?;
            shelf.setting.record(&tx).await?;
        }
        tx.commit().await.map(|()| location)
    }

    pub fn is_inside(&self) -> bool {
        self.setting.location == INSIDE
    }

    /// The same store, which writes through `db` if it is inside the database.
    pub fn through(&self, db: &Db) -> Self {
        if self.is_inside() {
            Self { store: Arc::new(Chunks(db.clone())), ..self.clone() }
        } else {
            self.clone()
        }
    }

    pub fn key(&self, folder: &str, name: &str) -> String {
        format!("{}/{folder}/{name}", self.setting.owner)
    }

    /// The end of an object's name is random, and spreads the objects over folders.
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

    async fn mark(&self) -> Result<()> {
        if self.is_inside() { Ok(()) } else { self.touch("marks", "store").await }
    }

    /// A folder that is not mounted, or that each machine has for itself, lacks the mark.
    async fn require_mark(&self) -> Result<()> {
        if self.is_inside() || !self.names_in("marks").await?.is_empty() {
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
    if url.eq_ignore_ascii_case(INSIDE) || url.eq_ignore_ascii_case("db://") {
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
