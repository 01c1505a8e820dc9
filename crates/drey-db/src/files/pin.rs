//! Keeps content in a store outside the database while a snapshot needs it.
//!
//! A pin is a marker in the store, so it takes no lock of the database. It is renewed, and lapses after a crash.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;
use ulid::Ulid;

use super::location::Shelf;
use crate::{Db, Result, block_on};

const PINS: &str = "pins";
const RENEW_EVERY: Duration = Duration::from_secs(60);
const LAPSES_AFTER: Duration = Duration::from_secs(15 * 60);

/// While this exists, no process removes content from the store.
pub(crate) struct Pin(Option<(mpsc::Sender<()>, Mutex<mpsc::Receiver<()>>)>);

/// Take it before the snapshot.
pub(crate) async fn pin(db: &Db) -> Result<Pin> {
    // A snapshot keeps the chunks of the store inside the database by itself.
    let Some(shelf) = Shelf::existing(db).await?.filter(|shelf| !shelf.is_inside()) else {
        return Ok(Pin(None));
    };
    let mut name = place(&shelf).await?;
    let ((stop, stopped), (finished, done)) = (mpsc::channel(), mpsc::channel());
    // A store of the user's may need the caller's runtime.
    let runtime = tokio::runtime::Handle::try_current().ok();
    std::thread::Builder::new().name("drey-pin".into()).spawn(move || {
        let _entered = runtime.as_ref().map(|runtime| runtime.enter());
        let lift = |name: &str| drop(block_on(shelf.store.remove(&shelf.key(PINS, name))));
        while stopped.recv_timeout(RENEW_EVERY) == Err(RecvTimeoutError::Timeout) {
            match block_on(place(&shelf)) {
                Ok(next) => lift(&std::mem::replace(&mut name, next)),
                Err(error) => tracing::warn!(%error, "cannot renew the pin on the files"),
            }
        }
        lift(&name);
        drop(finished);
    })?;
    Ok(Pin(Some((stop, Mutex::new(done)))))
}

async fn place(shelf: &Shelf) -> Result<String> {
    let name = Ulid::generate().to_string();
    shelf.touch(PINS, &name).await.map(|()| name)
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Some((stop, done)) = self.0.take() {
            drop(stop);
            // A command may end right after this.
            let _ = done.into_inner().recv_timeout(Duration::from_secs(2));
        }
    }
}

/// The time since a ULID was made. Any other name has none.
pub(super) fn age(name: &str) -> Option<Duration> {
    Some(Ulid::from_string(name).ok()?.datetime().elapsed().unwrap_or_default())
}

pub(super) async fn is_pinned(shelf: &Shelf) -> Result<bool> {
    for name in shelf.names_in(PINS).await? {
        match age(&name) {
            Some(age) if age < LAPSES_AFTER => return Ok(true),
            Some(_) => shelf.store.remove(&shelf.key(PINS, &name)).await?,
            None => {}
        }
    }
    Ok(false)
}
