//! One reader of the change log for all subscribers of a collection.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use drey_db::metering::{Meter, Reservation};
use drey_db::{Collection, Db, Error, ErrorKind, Event, Feed, RawDocument, Result};
use drey_web::Keys;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

/// The number of recent changes to buffer. A subscriber that falls further behind reads the log by itself.
const MAX_BUFFERED_CHANGES: usize = 4096;
const MAX_BUFFERED_BYTES: usize = 8 * 1024 * 1024;
/// The limit for the buffers of all collections together, which get equal shares.
const MAX_TOTAL_BUFFERED_BYTES: usize = 32 * 1024 * 1024;
/// Changes beyond a tail's share stay this long after the latest one arrived, so that subscribers can read them.
const GRACE: Duration = Duration::from_millis(500);
/// A socket write to each subscriber costs far more than the events in it. So with more subscribers, changes are
/// batched for longer between rounds, which leaves the server time for other requests.
const PAUSE_PER_SUBSCRIBER: Duration = Duration::from_micros(30);
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// How many lagging subscribers may hold a page of the log at once. A page can hold two documents of maximum size.
const MAX_LAGGING_READERS: usize = 2;

pub(super) type Change = Arc<Event<RawDocument>>;

/// The tail of each collection, while it has subscribers.
pub(super) struct Tails {
    open: Mutex<HashMap<String, Weak<Tail>>>,
    /// Each tail holds a clone, so the reference count also gives the number of tails.
    lagging_readers: Arc<Semaphore>,
}

impl Default for Tails {
    fn default() -> Self {
        Self { open: Mutex::default(), lagging_readers: Arc::new(Semaphore::new(MAX_LAGGING_READERS)) }
    }
}

/// Follows the change log of one collection, like `tail -f`, and buffers the recent changes.
pub(super) struct Tail {
    db: Db,
    keys: Keys,
    collection: Collection,
    feed: tokio::sync::Mutex<Feed<RawDocument>>,
    recent: Mutex<Recent>,
    grown: watch::Sender<()>,
    lagging_readers: Arc<Semaphore>,
}

#[derive(Default)]
struct Recent {
    changes: VecDeque<Change>,
    /// The sequence number of the first change.
    first: u64,
    bytes: usize,
    grown_at: Option<Instant>,
    /// The token that resumes after the last change.
    token: String,
}

impl Recent {
    /// Drops the oldest changes until both limits are met.
    fn trim(&mut self, changes: usize, bytes: usize) {
        while self.changes.len() > changes || self.bytes > bytes {
            self.bytes -= self.changes.pop_front().as_ref().map_or(0, change_bytes);
            self.first += 1;
        }
    }
}

fn change_bytes(change: &Change) -> usize {
    [&change.before, &change.document].into_iter().flatten().map(|document| document.as_str().len()).sum()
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
                lagging_readers: self.lagging_readers.clone(),
                grown: watch::Sender::new(()),
            });
            tails.insert(name, Arc::downgrade(&tail));
            tokio::spawn(follow(Arc::downgrade(&tail)));
            tail
        }))
    }
}

async fn follow(tail: Weak<Tail>) {
    let mut has_failed = false;
    let mut announced = 0;
    while let Some(tail) = tail.upgrade() {
        let mut feed = tail.feed.lock().await;
        let more = feed.more();
        let outcome = tail.catch_up(&mut feed, &tail.db).await;
        if let (Err(error), false) = (&outcome, has_failed) {
            tracing::warn!(target: "drey_apps::realtime::tail", "cannot read the changes of `{}`, and keeps trying: {error}",
                tail.collection.name()
            );
        }
        has_failed = outcome.is_err();
        let has_grown = outcome.is_ok_and(|next| std::mem::replace(&mut announced, next) != next);
        let pause = (PAUSE_PER_SUBSCRIBER * tail.grown.receiver_count() as u32).min(MAX_PAUSE);
        drop(feed);
        drop(tail);
        // A timer waits for at least a millisecond, so shorter pauses are skipped.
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

    /// Signs a token, so that a client cannot choose how far back it reads, or use a token from another collection.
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

    /// Reads all new changes into the buffer, and returns the sequence number of the next change.
    async fn catch_up(&self, feed: &mut Feed<RawDocument>, at: &Db) -> Result<u64> {
        loop {
            // This reads for all subscribers, so the budget of the one that triggered it must not stop it.
            let (changes, is_at_end) = Meter::default().scope(feed.read(at)).await?;
            let changes = self.for_clients(changes)?;
            let token = self.signed(&feed.token())?;
            let mut recent = self.recent.lock();
            let has_grown = !changes.is_empty();
            let share = MAX_BUFFERED_BYTES
                .min(MAX_TOTAL_BUFFERED_BYTES / (Arc::strong_count(&self.lagging_readers) - 1).max(1));
            if has_grown {
                recent.grown_at = Some(Instant::now());
            } else if recent.grown_at.is_some_and(|at| at.elapsed() > GRACE) {
                recent.trim(MAX_BUFFERED_CHANGES, share);
            }
            for change in changes {
                recent.trim(MAX_BUFFERED_CHANGES - 1, share);
                recent.bytes += change_bytes(&change);
                recent.changes.push_back(change);
            }
            recent.token = token;
            if has_grown {
                self.grown.send_replace(());
            }
            if is_at_end {
                return Ok(recent.first + recent.changes.len() as u64);
            }
        }
    }
}

/// One subscriber's position in the changes of a collection.
pub(super) struct Cursor {
    tail: Arc<Tail>,
    grown: watch::Receiver<()>,
    position: Position,
    /// The token that resumes after everything that this cursor has read.
    pub token: String,
}

enum Position {
    /// At this sequence number in the tail's buffer.
    Shared(u64),
    /// At the cursor's token, which may be older than the tail's buffer.
    Behind,
    /// Like `Behind`, but with its own open reader of the log.
    Own(Box<Feed<RawDocument>>),
}

/// The changes of one read.
pub(super) struct Page {
    pub changes: Vec<Change>,
    /// The cursor's position and token before the read.
    start: (Position, String),
    /// A page that is not shared holds either a reservation of event memory or its reader's permit.
    _guard: Option<Result<Reservation, OwnedSemaphorePermit>>,
}

impl Cursor {
    /// Creates a cursor after `token`, or without one after all commits so far.
    pub async fn new(tail: Arc<Tail>, token: Option<&str>) -> Result<Self> {
        let (position, token) = match token {
            Some(token) => (open_own_reader(&tail, token).await?, token.to_owned()),
            None => {
                let mut feed = tail.feed.lock().await;
                (Position::Shared(tail.catch_up(&mut feed, &tail.db).await?), tail.signed(&feed.token())?)
            }
        };
        Ok(Self { grown: tail.grown.subscribe(), tail, position, token })
    }

    /// Completes when a [`read`](Self::read) may find something.
    pub async fn ready(&mut self) {
        if matches!(self.position, Position::Shared(_)) {
            drop(self.grown.changed().await);
        }
    }

    /// Reads the changes that have arrived, up to about 1 MiB.
    pub async fn read(&mut self, meter: &Meter) -> Result<Page> {
        let token = self.token.clone();
        if let Position::Shared(next) = self.position
            && let Some(changes) = self.read_shared()
        {
            return Ok(Page { changes, start: (Position::Shared(next), token), _guard: None });
        }
        let permit = self.tail.lagging_readers.clone().acquire_owned().await.map_err(Error::other)?;
        let changes = Box::pin(self.read_guard()).await?;
        let mut memory = Reservation::on(Some(meter.clone()));
        let guard =
            memory.try_resize(changes.iter().map(change_bytes).sum()).map(|()| memory).map_err(|_| permit);
        Ok(Page { changes, start: (Position::Behind, token), _guard: Some(guard) })
    }

    /// Moves the cursor back to the start of `page`, so that it is read again.
    pub fn put_back(&mut self, page: Page) {
        (self.position, self.token) = page.start;
        self.grown.mark_changed();
    }

    async fn read_guard(&mut self) -> Result<Vec<Change>> {
        if !matches!(self.position, Position::Own(_)) {
            self.position = open_own_reader(&self.tail, &self.token).await?;
        }
        let tail = &self.tail;
        let Position::Own(feed) = &mut self.position else { return Ok(Vec::new()) };
        let (mut changes, is_at_end) = feed.read(&tail.db).await?;
        let mut joined = None;
        if is_at_end {
            // After both readers reach the end of the same snapshot, they are at the same position.
            let mut shared = tail.feed.lock().await;
            let snapshot = tail.db.snapshot().await?;
            let next = tail.catch_up(&mut shared, &snapshot).await?;
            let (rest, is_at_end) = feed.read(&snapshot).await?;
            let needs_resync = rest.iter().any(|change| change.kind == drey_db::EventKind::Resync);
            joined = (is_at_end && !needs_resync).then_some(next);
            changes.extend(rest);
        }
        self.token = tail.signed(&feed.token())?;
        if let Some(next) = joined {
            self.position = Position::Shared(next);
            self.grown.mark_changed();
        }
        self.tail.for_clients(changes)
    }

    fn read_shared(&mut self) -> Option<Vec<Change>> {
        let recent = self.tail.recent.lock();
        let Position::Shared(next) = &mut self.position else {
            return None;
        };
        let start = usize::try_from(next.checked_sub(recent.first)?).ok()?;
        let mut bytes = 0;
        let fits = |change: &&Change| (bytes < 1024 * 1024, bytes += change_bytes(change)).0;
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

async fn open_own_reader(tail: &Tail, token: &str) -> Result<Position> {
    let token: Option<String> = tail.keys.verify(&tail.purpose(), token);
    let token = token
        .ok_or_else(|| Error::new(ErrorKind::InvalidCursor, "the event id does not belong to this stream"))?;
    Ok(Position::Own(Box::new(tail.collection.all().raw().watch().resume(&token).feed().await?)))
}
