//! Turns the change log into the events of one query.

use std::collections::VecDeque;
use std::pin::pin;

use drey_query::RawDocument;
use drey_query::compiled::Condition;
use futures_util::future::select;
use futures_util::stream::{self, BoxStream};

use super::{Event, EventKind};
use crate::catalog::Definition;
use crate::engine::{LoggedChange, Mode, Query};
use crate::read::documents::Decoder;
use crate::read::spec::QuerySpec;
use crate::read::{cursor, expiry};
use crate::transaction::{Context, OpenTransaction};
use crate::{Documents, Error, ErrorKind, Result};

const TOKEN: u32 = u32::from_be_bytes(*b"chg1");

pub(crate) struct Follower<T> {
    /// Its context is the database itself, outside any transaction.
    spec: QuerySpec,
    decoder: Decoder<T>,
    query: Query,
    with_snapshot: bool,
    position: String,
    snapshot: Option<(Documents<RawDocument>, OpenTransaction)>,
    ready: VecDeque<Result<Event<T>>>,
    must_resync: bool,
    has_failed: bool,
}

fn token(position: &str) -> String {
    cursor::seal(TOKEN, position.as_bytes())
}

fn empty_event<T>(kind: EventKind, token: Option<String>) -> Event<T> {
    Event { kind, id: None, document: None, before: None, at: None, actor: None, token }
}

impl<T: Send + 'static> Follower<T> {
    pub async fn start(
        spec: QuerySpec,
        decoder: Decoder<T>,
        resumed: Option<&str>,
        with_snapshot: bool,
    ) -> Result<Self> {
        let query = spec.query()?;
        let given = spec.context.clone();
        drop(spec.projector()?);
        if query.skip > 0 || query.limit.is_some() || spec.cursor.is_some() {
            return Err(Error::new(ErrorKind::InvalidQuery, "a live query has no skip, limit or cursor"));
        } else if given.scope.as_ref().is_some_and(|scope| scope.sees_writes()) {
            let message =
                "a watch sees only what is committed; start it outside the transaction, or on a snapshot";
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        let mut follower = Self {
            spec: QuerySpec {
                context: Context { scope: None, reads_replica: false, ..given.clone() },
                ..spec
            },
            decoder,
            query,
            with_snapshot,
            position: String::new(),
            snapshot: None,
            ready: VecDeque::new(),
            must_resync: false,
            has_failed: false,
        };
        match resumed.map(cursor::unseal) {
            Some(Some((TOKEN, position))) => {
                follower.position = String::from_utf8_lossy(&position).into_owned()
            }
            Some(_) => {
                return Err(Error::new(ErrorKind::InvalidCursor, "the token is damaged; pass it unchanged"));
            }
            None => follower.begin_at(&Context { reads_replica: false, ..given }).await?,
        }
        let definition = follower.spec.collection.definition(&follower.spec.context).await?;
        follower.conditions(definition.as_ref()).map(|_| follower)
    }

    pub fn token(&self) -> Option<String> {
        self.snapshot.is_none().then(|| token(&self.position))
    }

    async fn begin_at(&mut self, context: &Context) -> Result<()> {
        let snapshot = context.snapshot().await?;
        self.position = snapshot.engine().log_end().await?;
        self.snapshot = self.with_snapshot.then(|| {
            let whole =
                QuerySpec { context: snapshot.context.clone(), projection: None, ..self.spec.clone() };
            (whole.stream(Ok), snapshot)
        });
        Ok(())
    }

    pub fn run(self) -> BoxStream<'static, Result<Event<T>>> {
        Box::pin(stream::unfold(Some(self), |follower| async move {
            let mut follower = follower?;
            loop {
                if let Some(event) = follower.ready.pop_front() {
                    return Some((event, Some(follower)));
                }
                match follower.advance().await {
                    Ok(()) => {}
                    Err(_) if follower.spec.context.is_closed() => return None,
                    Err(error) => {
                        follower.has_failed = true;
                        return Some((Err(error), Some(follower)));
                    }
                }
            }
        }))
    }

    async fn advance(&mut self) -> Result<()> {
        let context = self.spec.context.clone();
        let pause = || futures_timer::Delay::new(context.shared.options.watch_interval);
        if std::mem::take(&mut self.has_failed) {
            pause().await;
        }
        if self.must_resync {
            self.begin_at(&context).await?;
            self.must_resync = false;
            self.ready.push_back(Ok(empty_event(EventKind::Resync, self.token())));
        } else if self.snapshot.is_some() {
            self.send_existing().await?;
        } else {
            // This is created before the read, so that no commit is missed between the two.
            let committed = context.shared.commits.notified();
            if self.read(&context).await? && self.ready.is_empty() && !self.must_resync {
                select(pin!(committed), pause()).await;
            }
        }
        Ok(())
    }

    /// One page of events as `context` sees them, and whether it was the last.
    pub async fn page(&mut self, context: &Context) -> Result<(Vec<Event<T>>, bool)> {
        let context = &context.primary();
        let is_last = self.ready.is_empty() && !self.must_resync && self.read(context).await?;
        if self.must_resync {
            self.begin_at(context).await?;
            self.must_resync = false;
            self.ready.push_back(Ok(empty_event(EventKind::Resync, self.token())));
        }
        // An error is returned alone, so that none of the events around it is lost.
        let count = self.ready.iter().position(Result::is_err).map_or(self.ready.len(), |at| at.max(1));
        Ok((self.ready.drain(..count).collect::<Result<_>>()?, is_last && self.ready.is_empty()))
    }

    pub fn more(&self) -> impl Future<Output = ()> + Send + use<T> {
        let shared = &self.spec.context.shared;
        let committed = shared.commits.clone().notified_owned();
        let pause = shared.options.watch_interval;
        async move { drop(select(pin!(committed), futures_timer::Delay::new(pause)).await) }
    }

    async fn send_existing(&mut self) -> Result<()> {
        let Some((documents, _)) = &mut self.snapshot else { return Ok(()) };
        match documents.next().await {
            Some(Ok(document)) => {
                let id = document.id();
                let shown = self.decode_projected(document);
                self.ready.push_back(shown.map(|decoded| Event {
                    id,
                    document: Some(decoded),
                    ..empty_event(EventKind::Existing, None)
                }));
            }
            Some(Err(error)) => {
                (self.snapshot, self.must_resync) = (None, true);
                return if error.kind() == ErrorKind::SnapshotExpired { Ok(()) } else { Err(error) };
            }
            None => {
                self.snapshot = None;
                self.ready.push_back(Ok(empty_event(EventKind::Ready, self.token())));
            }
        }
        Ok(())
    }

    /// Reads one page of the log, and returns whether it was the last.
    async fn read(&mut self, context: &Context) -> Result<bool> {
        let reader = context.reader(Mode::Snapshot).await?;
        let tx = reader.tx.clone();
        let Some(page) = tx.clone().read_log(&self.query.collection, &self.position).await? else {
            self.must_resync = true;
            return Ok(false);
        };
        if !page.entries.is_empty() {
            let definition = tx.describe(&self.query.collection).await?;
            let conditions = self.conditions(definition.as_ref())?;
            drop((tx, reader));
            let known = self.ready.len();
            for entry in page.entries {
                if !entry.is_whole() {
                    self.must_resync = true;
                    return Ok(false);
                }
                let event = self.event(entry, &conditions).transpose();
                // A spent budget is no fault of this entry, so the page is read again later.
                drey_query::budget::failure().inspect_err(|_| self.ready.truncate(known))?;
                self.ready.extend(self.spec.take_closure_error().err().map(Err).or(event));
            }
        }
        self.position = page.end;
        Ok(page.is_last)
    }

    /// Returns two conditions: that a document is visible to this query, and that it matches.
    fn conditions(&self, definition: Option<&Definition>) -> Result<[Condition; 2]> {
        let spec = &self.spec;
        let mut conditions = [Condition::all([]), self.query.condition.clone()];
        let declared = spec.collection.compiled_schema_in(&spec.context, definition)?;
        conditions
            .iter_mut()
            .try_for_each(|condition| spec.deleted.restrict(&spec.context, declared.as_deref(), condition))?;
        Ok(conditions)
    }

    fn decode_projected(&self, document: RawDocument) -> Result<T> {
        (self.decoder)(self.spec.projector()?(document)?)
    }

    fn event(&self, entry: LoggedChange, [exists, matches]: &[Condition; 2]) -> Result<Option<Event<T>>> {
        // The outer option says whether the document exists, and the inner one whether it matches.
        let state = |state: Option<RawDocument>| -> Result<Option<Option<RawDocument>>> {
            let Some(document) = state else { return Ok(None) };
            if !exists.matches(document.json())? || expiry::was_never_visible(&document) {
                return Ok(None);
            }
            Ok(Some(matches.matches(document.json())?.then_some(document)))
        };
        let (before, after) = (state(entry.before)?, state(entry.after)?);
        let kind = match (&before, &after) {
            (None, Some(Some(_))) => EventKind::Insert,
            (Some(Some(_)), Some(Some(_))) => EventKind::Update,
            (Some(Some(_)), None) => EventKind::Delete,
            (Some(None), Some(Some(_))) => EventKind::Enter,
            (Some(Some(_)), Some(None)) => EventKind::Leave,
            _ => return Ok(None),
        };
        let decode = |state: Option<Option<RawDocument>>| {
            state.flatten().map(|document| self.decode_projected(document)).transpose()
        };
        let document = decode(after)?;
        let before = decode(before)?;
        let token = Some(token(&entry.position));
        Ok(Some(Event {
            kind,
            id: entry.id,
            document,
            before,
            at: Some(entry.at),
            actor: entry.actor,
            token,
        }))
    }
}
