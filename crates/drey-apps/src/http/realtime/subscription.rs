//! A subscription: the changes that one caller may see, for as long as the caller is allowed to.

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

/// How soon a stream notices a sign-out or a role change on another node. On this node it notices at once.
pub(super) const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

/// The memory that a subscription uses in addition to its filter and its messages.
const SUBSCRIPTION_OVERHEAD: usize = 4096;
/// The maximum memory for the parsed and compiled filter of a subscription.
const MAX_FILTER_BYTES: usize = 8 * 1024 * 1024;
/// The memory that a message uses in addition to its document.
const MESSAGE_OVERHEAD: usize = 512;
/// The mean pause before a subscriber asks for memory again.
const RETRY_DELAY: Duration = Duration::from_millis(100);

pub(super) enum Source {
    Collection(String, Filter),
    Topic(String),
}

pub(super) struct Message {
    pub event: &'static str,
    /// The token that resumes the stream after this message.
    pub token: String,
    /// The payload, as JSON on one line.
    pub data: String,
}

/// A change as one subscriber sees it, with the name of the event and the document to send.
type VisibleChange<'a> = (&'a Change, &'static str, Option<&'a RawDocument>);

pub(super) struct Subscription {
    access: Access,
    /// The stream's meter counts the memory of the filter.
    stream: OpenStream,
    /// Counts the memory of the messages until they are sent.
    outgoing: Meter,
    source: Source,
    view: View,
    cursor: Cursor,
    rights_changed: BoxFuture<'static, ()>,
    recheck_timer: Pin<Box<Sleep>>,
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

/// Identifies the caller again, to get their current rights. Fails if they no longer have the same identity.
pub(super) async fn reauthenticate(visit: &Visit, before: Option<&Identity>) -> Result<Access> {
    let now = if before.is_some() { visit.identify_again().await? } else { None };
    if now.as_ref().map(|identity| &identity.id) != before.map(|identity| &identity.id) {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "the session has ended"));
    }
    Access::as_caller(visit, now)
}

impl Subscription {
    /// Counts one more subscription for the caller. Parse its filter under the meter of the returned stream.
    pub fn admit(access: &Access) -> Result<OpenStream> {
        let stream = access.visit().count_stream()?;
        stream.meter().limit_memory(MAX_FILTER_BYTES);
        stream.meter().enter(|| metering::keep(SUBSCRIPTION_OVERHEAD))?;
        Ok(stream)
    }

    /// Opens a subscription that covers every commit after `token`, or without a token every commit after this returns.
    pub async fn open(
        access: &Access,
        source: Source,
        token: Option<&str>,
        stream: OpenStream,
    ) -> Result<Self> {
        let visit = access.visit().clone();
        let site = access.visit().site();
        let rights_changed = site.next_rights_change().boxed();
        let access = reauthenticate(&visit, access.identity()).await?;
        let view = view(&access, &source, stream.meter()).await?;
        let (db, collection) = match &source {
            Source::Collection(name, _) => {
                let db = access.collection(name).await?.db().clone();
                (db.clone(), db.collection(name))
            }
            Source::Topic(_) => (site.db().clone(), site.db().reserved(MESSAGES)),
        };
        let tail = site.service::<Hub>()?.tails.of(site.keys(), &db, collection).await?;
        // A browser stops reconnecting after an error, so a damaged token is treated like an expired one.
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
            rights_changed,
            recheck_timer: Box::pin(sleep(RECHECK_INTERVAL)),
            must_resync,
        })
    }

    pub fn token(&self) -> &str {
        &self.cursor.token
    }

    /// Waits for the next messages, and reserves their memory until they are sent. When there are none, it returns an
    /// empty list every few seconds. An error ends the subscription.
    pub async fn next(&mut self) -> Result<(Vec<Message>, Reservation)> {
        let mut memory = Reservation::on(Some(self.outgoing.child()));
        loop {
            let mut needs_recheck = !self.must_resync
                && tokio::select! {
                    biased;
                    () = &mut self.rights_changed => true,
                    () = &mut self.recheck_timer => true,
                    () = self.cursor.ready() => false,
                };
            let page = self.cursor.read(&self.outgoing).await?;
            // Checked after the read, so that nothing written after a sign-out gets through.
            needs_recheck = needs_recheck || (&mut self.rights_changed).now_or_never().is_some();
            if needs_recheck {
                Box::pin(self.recheck()).await?;
            }
            if std::mem::take(&mut self.must_resync) {
                return Ok((vec![resync(self.token())], memory));
            }
            let (needed, messages) = self.messages(&page.changes, &mut memory)?;
            match messages {
                Some(messages) if needs_recheck || !messages.is_empty() => return Ok((messages, memory)),
                Some(_) => {}
                None => {
                    // Holding on to the changes while waiting would use the very memory that is short.
                    self.cursor.put_back(page);
                    if !wait_for_memory(&mut memory, needed).await {
                        return Ok((Vec::new(), Reservation::default()));
                    }
                }
            }
        }
    }

    /// Returns the bytes that the messages for `changes` need, and the messages if that much memory is available.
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
            let visible = changes
                .iter()
                .filter_map(|change| self.visible_change(change).transpose())
                .collect::<Result<Vec<_>>>()?;
            let bytes = |(.., document): &VisibleChange<'_>| {
                MESSAGE_OVERHEAD + document.map_or(0, |document| document.as_str().len())
            };
            let needed = visible.iter().map(bytes).sum();
            match memory.try_resize(needed) {
                Err(error) if error.kind() == QueryErrorKind::Overloaded => return Ok((needed, None)),
                reserved => reserved?,
            }
            Ok((
                needed,
                Some(visible.into_iter().map(|visible| self.message(visible)).collect::<Result<_>>()?),
            ))
        });
        meter.release_unowned();
        outcome
    }

    async fn recheck(&mut self) -> Result<()> {
        self.rights_changed = self.access.visit().site().next_rights_change().boxed();
        self.recheck_timer.as_mut().reset(Instant::now() + RECHECK_INTERVAL);
        let access = reauthenticate(self.access.visit(), self.access.identity()).await?;
        self.view = view(&access, &self.source, self.stream.meter()).await?;
        // With different rights, the caller may see different documents.
        self.must_resync |= access.identity().map(|identity| &identity.rights)
            != self.access.identity().map(|identity| &identity.rights);
        self.access = access;
        Ok(())
    }

    fn visible_change<'a>(&self, change: &'a Change) -> Result<Option<VisibleChange<'a>>> {
        let visible = |state: &Option<RawDocument>| {
            state.as_ref().map(|document| self.view.includes(document)).transpose()
        };
        let (event, shown) = match (visible(&change.before)?, visible(&change.document)?) {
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

    fn message(&self, (change, event, shown): VisibleChange<'_>) -> Result<Message> {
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

/// Returns false if the memory is not available within a few seconds. Meanwhile the server closes unread streams.
async fn wait_for_memory(memory: &mut Reservation, bytes: usize) -> bool {
    let deadline = Instant::now() + RECHECK_INTERVAL;
    while Instant::now() < deadline {
        sleep(RETRY_DELAY.mul_f32(0.5 + fastrand::f32())).await;
        if memory.try_resize(bytes).is_ok() {
            return true;
        }
    }
    false
}

fn resync(token: &str) -> Message {
    Message { event: "resync", token: token.to_owned(), data: "{}".to_owned() }
}
