//! Keeps content in a store outside the database while a snapshot needs it.
//!
//! A pin is a marker in the store, so it needs no database lock. It is renewed regularly, and expires after a crash.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;
use ulid::Ulid;

use super::location::FileStore;
use crate::{Db, Result, block_on};

const PINS: &str = "pins";
const RENEW_EVERY: Duration = Duration::from_secs(60);
const EXPIRES_AFTER: Duration = Duration::from_secs(15 * 60);

/// While this exists, no process removes content from the store.
pub(crate) struct Pin(Option<(mpsc::Sender<()>, Mutex<mpsc::Receiver<()>>)>);

/// Pins the store's content. Call it before taking the snapshot.
pub(crate) async fn pin(db: &Db) -> Result<Pin> {
    // If the store is inside the database, the snapshot itself keeps its chunks.
    let Some(file_store) = FileStore::existing(db).await?.filter(|file_store| !file_store.is_in_database())
    else {
        return Ok(Pin(None));
    };
    let mut name = create_marker(&file_store).await?;
    let (stop, stopped) = mpsc::channel();
    let (finished, done) = mpsc::channel();
    // A custom store may need the caller's runtime.
    let runtime = tokio::runtime::Handle::try_current().ok();
    std::thread::Builder::new().name("drey-pin".into()).spawn(move || {
        let _entered = runtime.as_ref().map(|runtime| runtime.enter());
        let remove_marker = |name: &str| drop(block_on(file_store.store.remove(&file_store.key(PINS, name))));
        while stopped.recv_timeout(RENEW_EVERY) == Err(RecvTimeoutError::Timeout) {
            match block_on(create_marker(&file_store)) {
                Ok(next) => remove_marker(&std::mem::replace(&mut name, next)),
                Err(error) => tracing::warn!(%error, "cannot renew the pin on the files"),
            }
        }
        remove_marker(&name);
        drop(finished);
    })?;
    Ok(Pin(Some((stop, Mutex::new(done)))))
}

async fn create_marker(file_store: &FileStore) -> Result<String> {
    let name = Ulid::generate().to_string();
    file_store.touch(PINS, &name).await.map(|()| name)
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Some((stop, done)) = self.0.take() {
            drop(stop);
            // Wait for the marker's removal, because a command may exit right after this.
            let _ = done.into_inner().recv_timeout(Duration::from_secs(2));
        }
    }
}

/// Returns the time since a ULID was created, or `None` for any other name.
pub(super) fn age(name: &str) -> Option<Duration> {
    Some(Ulid::from_string(name).ok()?.datetime().elapsed().unwrap_or_default())
}

pub(super) async fn is_pinned(file_store: &FileStore) -> Result<bool> {
    for name in file_store.names_in(PINS).await? {
        match age(&name) {
            Some(age) if age < EXPIRES_AFTER => return Ok(true),
            Some(_) => file_store.store.remove(&file_store.key(PINS, &name)).await?,
            None => {}
        }
    }
    Ok(false)
}
