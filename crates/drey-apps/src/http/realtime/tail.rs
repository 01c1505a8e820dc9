//! One reader of the change log for all subscribers of a collection.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use drey_db::metering::{Meter, Reservation};
use drey_db::{Collection, Db, Error, ErrorKind, Event, Feed, RawDocument, Result};
use drey_web::Keys;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

/// Whoever falls further behind reads the log by themselves.
const KEPT_CHANGES: usize = 4096;
const KEPT_BYTES: usize = 8 * 1024 * 1024;
/// What the tails of all collections keep together, in equal shares.
const ALL_KEPT_BYTES: usize = 32 * 1024 * 1024;
/// Changes past a tail's share stay this long after the last has come, for its subscribers to take.
const GRACE: Duration = Duration::from_millis(500);
/// A write to each subscriber costs far more than its events do. So the more there are, the longer the changes
/// gather between two rounds, which leaves the server time for its other requests.
const PAUSE_FOR_EACH: Duration = Duration::from_micros(30);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// So many of those hold a page of the log at once. A page can have two documents of the largest size.
const OWN_READERS: usize = 2;

pub(super) type Change = Arc<Event<RawDocument>>;

/// The tail of each collection, while it has subscribers.
pub(super) struct Tails {
    open: Mutex<HashMap<String, Weak<Tail>>>,
    /// Each tail holds a clone, so its count of references tells how many there are.
    own_readers: Arc<Semaphore>,
}

impl Default for Tails {
    fn default() -> Self {
        Self { open: Mutex::default(), own_readers: Arc::new(Semaphore::new(OWN_READERS)) }
    }
}

pub(super) struct Tail {
    db: Db,
    keys: Keys,
    collection: Collection,
    feed: tokio::sync::Mutex<Feed<RawDocument>>,
    recent: Mutex<Recent>,
    grown: watch::Sender<()>,
    own_readers: Arc<Semaphore>,
}

#[derive(Default)]
struct Recent {
    changes: VecDeque<Change>,
    /// The number of the first.
    first: u64,
    bytes: usize,
    grown_at: Option<Instant>,
    /// What resumes after the last.
    token: String,
}

impl Recent {
    /// Drops the oldest changes until at most so many, and so many bytes, are left.
    fn trim(&mut self, changes: usize, bytes: usize) {
        while self.changes.len() > changes || self.bytes > bytes {
            self.bytes -= self.changes.pop_front().as_ref().map_or(0, weight);
            self.first += 1;
        }
    }
}

fn weight(change: &Change) -> usize {
    [&change.before, &change.document].into_iter().flatten().map(|it| it.as_str().len()).sum()
}

impl Tails {
    pub async fn of(&self, keys: &Keys, db: &Db, collection: Collection) -> Result<Arc<Tail>> {
        let name = collection.name().to_owned();
        if let Some(tail) = self.open.lock().get(&name).and_then(Weak::upgrade) {
            return Ok(tail);
        }
        let feed = collection.all().raw().watch().feed().await?.into();
        let mut tails = self.open.lock();
        tails.retain(|_, tail| tail.strong_count() > 0);
        Ok(tails.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let tail = Arc::new(Tail {
                db: db.clone(),
                keys: keys.clone(),
                collection,
                feed,
                recent: Mutex::default(),
                own_readers: self.own_readers.clone(),
                grown: watch::Sender::new(()),
            });
            tails.insert(name, Arc::downgrade(&tail));
            tokio::spawn(follow(Arc::downgrade(&tail)));
            tail
        }))
    }
}

async fn follow(tail: Weak<Tail>) {
    let (mut has_failed, mut announced) = (false, 0);
    while let Some(tail) = tail.upgrade() {
        let mut feed = tail.feed.lock().await;
        let (more, outcome) = (feed.more(), tail.catch_up(&mut feed, &tail.db).await);
        if let (Err(error), false) = (&outcome, has_failed) {
            tracing::warn!(target: "drey_apps::realtime::tail", "cannot read the changes of `{}`, and keeps trying: {error}",
                tail.collection.name()
            );
        }
        has_failed = outcome.is_err();
        let has_grown = outcome.is_ok_and(|next| std::mem::replace(&mut announced, next) != next);
        let pause = (PAUSE_FOR_EACH * tail.grown.receiver_count() as u32).min(LONGEST_PAUSE);
        drop(feed);
        drop(tail);
        // A timer waits for a millisecond at least.
        if has_grown && pause.as_millis() > 0 {
            tokio::time::sleep(pause).await;
        }
        more.await;
    }
}

impl Tail {
    fn purpose(&self) -> String {
        format!("changes of {}", self.collection.name())
    }

    /// A client must not choose how far back it reads, or bring a place from another collection.
    fn signed(&self, token: &str) -> Result<String> {
        Ok(self.keys.sign(&self.purpose(), &token, None)?)
    }

    fn for_clients(&self, changes: Vec<Event<RawDocument>>) -> Result<Vec<Change>> {
        let sign = |mut change: Event<RawDocument>| {
            change.token = change.token.map(|token| self.signed(&token)).transpose()?;
            Ok(Arc::new(change))
        };
        changes.into_iter().map(sign).collect()
    }

    /// Gives the number of the next change.
    async fn catch_up(&self, feed: &mut Feed<RawDocument>, at: &Db) -> Result<u64> {
        loop {
            // It reads for all subscribers, so the budget of the one who asks must not stop it.
            let (changes, is_all) = Meter::default().scope(feed.read(at)).await?;
            let (changes, token) = (self.for_clients(changes)?, self.signed(&feed.token())?);
            let (mut recent, has_grown) = (self.recent.lock(), !changes.is_empty());
            let share = KEPT_BYTES.min(ALL_KEPT_BYTES / (Arc::strong_count(&self.own_readers) - 1).max(1));
            if has_grown {
                recent.grown_at = Some(Instant::now());
            } else if recent.grown_at.is_some_and(|at| at.elapsed() > GRACE) {
                recent.trim(KEPT_CHANGES, share);
            }
            for change in changes {
                recent.trim(KEPT_CHANGES - 1, share);
                recent.bytes += weight(&change);
                recent.changes.push_back(change);
            }
            recent.token = token;
            if has_grown {
                self.grown.send_replace(());
            }
            if is_all {
                return Ok(recent.first + recent.changes.len() as u64);
            }
        }
    }
}

/// One subscriber's place in the changes of a collection.
pub(super) struct Cursor {
    tail: Arc<Tail>,
    grown: watch::Receiver<()>,
    place: Place,
    /// What resumes after all that it has read.
    pub token: String,
}

enum Place {
    Shared(u64),
    /// At the token, which may lie before what the tail keeps.
    Behind,
    /// The same, with a reader of its own.
    Own(Box<Feed<RawDocument>>),
}

/// The changes of one read.
pub(super) struct Page {
    pub changes: Vec<Change>,
    /// Where the cursor stood before.
    start: (Place, String),
    /// A page that no other subscriber shares either counts in the memory for events, or keeps its reader's turn.
    _own: Option<Result<Reservation, OwnedSemaphorePermit>>,
}

impl Cursor {
    /// After `token`, or else after every commit so far.
    pub async fn new(tail: Arc<Tail>, token: Option<&str>) -> Result<Self> {
        let (place, token) = match token {
            Some(token) => (own(&tail, token).await?, token.to_owned()),
            None => {
                let mut feed = tail.feed.lock().await;
                (Place::Shared(tail.catch_up(&mut feed, &tail.db).await?), tail.signed(&feed.token())?)
            }
        };
        Ok(Self { grown: tail.grown.subscribe(), tail, place, token })
    }

    /// Completes when a [`read`](Self::read) may find something.
    pub async fn ready(&mut self) {
        if matches!(self.place, Place::Shared(_)) {
            drop(self.grown.changed().await);
        }
    }

    /// The changes that have come, about 1 MiB of them at most.
    pub async fn read(&mut self, meter: &Meter) -> Result<Page> {
        let token = self.token.clone();
        if let Place::Shared(next) = self.place
            && let Some(changes) = self.read_shared()
        {
            return Ok(Page { changes, start: (Place::Shared(next), token), _own: None });
        }
        let turn = self.tail.own_readers.clone().acquire_owned().await.map_err(Error::other)?;
        let (changes, mut memory) = (Box::pin(self.read_own()).await?, Reservation::on(Some(meter.clone())));
        let own = memory.try_resize(changes.iter().map(weight).sum()).map(|()| memory).map_err(|_| turn);
        Ok(Page { changes, start: (Place::Behind, token), _own: Some(own) })
    }

    /// Goes back to before `page`, which is then read again.
    pub fn put_back(&mut self, page: Page) {
        (self.place, self.token) = page.start;
        self.grown.mark_changed();
    }

    async fn read_own(&mut self) -> Result<Vec<Change>> {
        if !matches!(self.place, Place::Own(_)) {
            self.place = own(&self.tail, &self.token).await?;
        }
        let (Place::Own(feed), tail) = (&mut self.place, &self.tail) else { return Ok(Vec::new()) };
        let (mut changes, is_all) = feed.read(&tail.db).await?;
        let mut joined = None;
        if is_all {
            // At the end of one snapshot, both stand at the same place.
            let mut shared = tail.feed.lock().await;
            let snapshot = tail.db.snapshot().await?;
            let next = tail.catch_up(&mut shared, &snapshot).await?;
            let (rest, is_all) = feed.read(&snapshot).await?;
            let has_moved = rest.iter().any(|it| it.kind == drey_db::EventKind::Resync);
            joined = (is_all && !has_moved).then_some(next);
            changes.extend(rest);
        }
        self.token = tail.signed(&feed.token())?;
        if let Some(next) = joined {
            self.place = Place::Shared(next);
            self.grown.mark_changed();
        }
        self.tail.for_clients(changes)
    }

    fn read_shared(&mut self) -> Option<Vec<Change>> {
        let (Place::Shared(next), recent) = (&mut self.place, self.tail.recent.lock()) else { return None };
        let (start, mut bytes) = (usize::try_from(next.checked_sub(recent.first)?).ok()?, 0);
        let fits = |change: &&Change| (bytes < 1024 * 1024, bytes += weight(change)).0;
        let changes: Vec<_> = recent.changes.range(start..).take_while(fits).cloned().collect();
        *next += changes.len() as u64;
        if start + changes.len() == recent.changes.len() {
            self.token.clone_from(&recent.token);
        } else {
            self.token = changes.last()?.token.clone()?;
            self.grown.mark_changed();
        }
        Some(changes)
    }
}

async fn own(tail: &Tail, token: &str) -> Result<Place> {
    let token: Option<String> = tail.keys.verify(&tail.purpose(), token);
    let token = token.ok_or_else(|| Error::new(ErrorKind::InvalidCursor, "the id is not of this stream"))?;
    Ok(Place::Own(Box::new(tail.collection.all().raw().watch().resume(&token).feed().await?)))
}
