//! The changes that one caller may see, for as long as they may.

use std::pin::Pin;
use std::time::Duration;

use axum::http::StatusCode;
use drey_db::metering::{self, Meter, Reservation};
use drey_db::{ErrorKind, EventKind, Filter, QueryErrorKind, RawDocument, field};
use drey_web::{Identity, OpenStream, Problem, Result, Visit};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::json;
use tokio::time::{Instant, Sleep, sleep};

use super::tail::{Change, Cursor};
use super::{Hub, MESSAGES};
use crate::access::{Access, View};

/// How soon a stream follows a sign-out or a new role on another node. On this one it does so at once.
pub(super) const RECHECK: Duration = Duration::from_secs(5);

/// What a subscription takes besides its filter and its messages.
const OWN_BYTES: usize = 4096;
/// The most that the filter of a subscription may take, parsed and compiled.
const FILTER_BYTES: usize = 8 * 1024 * 1024;
/// What a message takes besides its document.
const MESSAGE_BYTES: usize = 512;
/// The mean pause before a subscriber asks for memory again.
const RETRY: Duration = Duration::from_millis(100);

pub(super) enum Source {
    Collection(String, Filter),
    Topic(String),
}

pub(super) struct Message {
    pub event: &'static str,
    /// What resumes after it.
    pub token: String,
    /// JSON on one line.
    pub data: String,
}

/// A change as one subscriber is to hear of it: the name of the event, and the document that goes with it.
type Seen<'a> = (&'a Change, &'static str, Option<&'a RawDocument>);

pub(super) struct Subscription {
    access: Access,
    /// Its meter counts the filter.
    stream: OpenStream,
    /// It counts the messages until they are sent.
    outgoing: Meter,
    source: Source,
    view: View,
    cursor: Cursor,
    rights: BoxFuture<'static, ()>,
    due: Pin<Box<Sleep>>,
    must_resync: bool,
}

async fn view(access: &Access, source: &Source, meter: &Meter) -> Result<View> {
    match source {
        Source::Collection(name, filter) => {
            let collection = access.collection(name).await?;
            meter.enter(|| collection.view(filter))
        }
        Source::Topic(name) => {
            let rule = access.visit().site().service::<Hub>()?.topics.read().get(name).cloned();
            let rule = rule.ok_or_else(|| Problem::not_found(format!("there is no topic `{name}`")))?;
            View::of(&(access.admit(&rule, &format!("topic.{name}"))? & field("topic").eq(name)))
        }
    }
}

/// The caller as they are now. One who had an identity and has none any more is refused.
pub(super) async fn still(visit: &Visit, before: Option<&Identity>) -> Result<Access> {
    let now = if before.is_some() { visit.identify_again().await? } else { None };
    if now.as_ref().map(|it| &it.id) != before.map(|it| &it.id) {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "the session has ended"));
    }
    Access::as_caller(visit, now)
}

impl Subscription {
    /// Counts one more subscription of the caller. Its filter is to be parsed under the meter of the result.
    pub fn admit(access: &Access) -> Result<OpenStream> {
        let stream = access.visit().count_stream()?;
        stream.meter().limit_memory(FILTER_BYTES);
        stream.meter().enter(|| metering::keep(OWN_BYTES))?;
        Ok(stream)
    }

    /// It covers every commit after this returns, or after `token`.
    pub async fn open(
        access: &Access,
        source: Source,
        token: Option<&str>,
        stream: OpenStream,
    ) -> Result<Self> {
        let (visit, site) = (access.visit().clone(), access.visit().site());
        let rights = site.next_rights_change().boxed();
        let access = still(&visit, access.identity()).await?;
        let view = view(&access, &source, stream.meter()).await?;
        let (db, collection) = match &source {
            Source::Collection(name, _) => {
                let db = access.collection(name).await?.db().clone();
                (db.clone(), db.collection(name))
            }
            Source::Topic(_) => (site.db().clone(), site.db().reserved(MESSAGES)),
        };
        let tail = site.service::<Hub>()?.tails.of(site.keys(), &db, collection).await?;
        // A browser gives up for good on an error, so a damaged token is one that is too old.
        let (cursor, must_resync) = match Cursor::new(tail.clone(), token).await {
            Err(error) if error.kind() == ErrorKind::InvalidCursor => (Cursor::new(tail, None).await?, true),
            cursor => (cursor?, false),
        };
        Ok(Self {
            access,
            stream,
            outgoing: visit.outgoing_meter(),
            source,
            view,
            cursor,
            rights,
            due: Box::pin(sleep(RECHECK)),
            must_resync,
        })
    }

    pub fn token(&self) -> &str {
        &self.cursor.token
    }

    /// Waits for the next messages, and for the memory that they take until they are sent. Every few seconds it
    /// returns none. An error ends the subscription.
    pub async fn next(&mut self) -> Result<(Vec<Message>, Reservation)> {
        let mut memory = Reservation::on(Some(self.outgoing.child()));
        loop {
            let mut is_due = !self.must_resync
                && tokio::select! {
                    biased;
                    () = &mut self.rights => true,
                    () = &mut self.due => true,
                    () = self.cursor.ready() => false,
                };
            let page = self.cursor.read(&self.outgoing).await?;
            // After the read, so that nothing that was written after a sign-out gets through.
            is_due = is_due || (&mut self.rights).now_or_never().is_some();
            if is_due {
                Box::pin(self.recheck()).await?;
            }
            if std::mem::take(&mut self.must_resync) {
                return Ok((vec![resync(self.token())], memory));
            }
            let (needed, messages) = self.messages(&page.changes, &mut memory)?;
            match messages {
                Some(messages) if is_due || !messages.is_empty() => return Ok((messages, memory)),
                Some(_) => {}
                None => {
                    // Holding the changes meanwhile would take the memory that is lacking.
                    self.cursor.put_back(page);
                    if !wait_for_memory(&mut memory, needed).await {
                        return Ok((Vec::new(), Reservation::default()));
                    }
                }
            }
        }
    }

    /// The bytes that the messages for `changes` need, and the messages if there is room for them.
    fn messages(
        &self,
        changes: &[Change],
        memory: &mut Reservation,
    ) -> Result<(usize, Option<Vec<Message>>)> {
        if changes.is_empty() {
            return Ok((0, Some(Vec::new())));
        }
        let meter = self.access.query_meter();
        let outcome = meter.enter(|| {
            let seen = changes
                .iter()
                .filter_map(|change| self.seen(change).transpose())
                .collect::<Result<Vec<_>>>()?;
            let bytes =
                |(.., document): &Seen<'_>| MESSAGE_BYTES + document.map_or(0, |it| it.as_str().len());
            let needed = seen.iter().map(bytes).sum();
            match memory.try_resize(needed) {
                Err(error) if error.kind() == QueryErrorKind::Overloaded => return Ok((needed, None)),
                reserved => reserved?,
            }
            Ok((needed, Some(seen.into_iter().map(|seen| self.message(seen)).collect::<Result<_>>()?)))
        });
        meter.release_unowned();
        outcome
    }

    async fn recheck(&mut self) -> Result<()> {
        self.rights = self.access.visit().site().next_rights_change().boxed();
        self.due.as_mut().reset(Instant::now() + RECHECK);
        let access = still(self.access.visit(), self.access.identity()).await?;
        self.view = view(&access, &self.source, self.stream.meter()).await?;
        // Other documents may be in sight now.
        self.must_resync |=
            access.identity().map(|it| &it.rights) != self.access.identity().map(|it| &it.rights);
        self.access = access;
        Ok(())
    }

    fn seen<'a>(&self, change: &'a Change) -> Result<Option<Seen<'a>>> {
        let seen = |state: &Option<RawDocument>| state.as_ref().map(|it| self.view.includes(it)).transpose();
        let (event, shown) = match (seen(&change.before)?, seen(&change.document)?) {
            _ if change.kind == EventKind::Resync => return Ok(Some((change, "resync", None))),
            (None, Some(true)) => ("insert", change.document.as_ref()),
            (Some(true), Some(true)) => ("update", change.document.as_ref()),
            (Some(false), Some(true)) => ("enter", change.document.as_ref()),
            (Some(true), Some(false)) => ("leave", None),
            (Some(true), None) => ("delete", None),
            _ => return Ok(None),
        };
        Ok(match self.source {
            Source::Topic(_) => (event == "insert").then_some((change, "message", shown)),
            Source::Collection(..) => Some((change, event, shown)),
        })
    }

    fn message(&self, (change, event, shown): Seen<'_>) -> Result<Message> {
        let token = change.token.clone().unwrap_or_default();
        let data = match (&self.source, shown) {
            _ if change.kind == EventKind::Resync => return Ok(resync(&token)),
            (Source::Topic(_), Some(message)) => {
                let data = message.json().field(br#""data""#).map_or(&b"null"[..], |data| data.bytes());
                String::from_utf8_lossy(data).into_owned()
            }
            (_, Some(document)) => {
                format!(
                    r#"{{"_id":{},"doc":{}}}"#,
                    json!(change.id),
                    self.view.show(document.clone())?.as_str()
                )
            }
            (_, None) => json!({"_id": change.id}).to_string(),
        };
        Ok(Message { event, token, data })
    }
}

/// Returns false if there is no room within a few seconds. The server meanwhile closes the streams that are not read.
async fn wait_for_memory(memory: &mut Reservation, bytes: usize) -> bool {
    let deadline = Instant::now() + RECHECK;
    while Instant::now() < deadline {
        sleep(RETRY.mul_f32(0.5 + fastrand::f32())).await;
        if memory.try_resize(bytes).is_ok() {
            return true;
        }
    }
    false
}

fn resync(token: &str) -> Message {
    Message { event: "resync", token: token.to_owned(), data: "{}".to_owned() }
}
