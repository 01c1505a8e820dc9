//! The changes that one caller may see, for as long as they may.

use std::pin::Pin;
use std::time::Duration;

use axum::http::StatusCode;
use drey_db::{ErrorKind, EventKind, Filter, RawDocument, field};
use drey_web::{Identity, Problem, Result, Visit};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::json;
use tokio::time::{Instant, Sleep, sleep};

use super::tail::{Change, Cursor};
use super::{Hub, MESSAGES};
use crate::access::{Access, View};

/// How soon a stream follows a sign-out or a new role on another node. On this one it does so at once.
pub(super) const RECHECK: Duration = Duration::from_secs(5);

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

pub(super) struct Subscription {
    visit: Visit,
    identity: Option<Identity>,
    source: Source,
    view: View,
    cursor: Cursor,
    rights: BoxFuture<'static, ()>,
    due: Pin<Box<Sleep>>,
    must_resync: bool,
}

async fn view(access: &Access, source: &Source) -> Result<View> {
    match source {
        Source::Collection(name, filter) => access.collection(name).await?.view(filter),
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
    /// It covers every commit after this returns, or after `token`.
    pub async fn open(access: &Access, source: Source, token: Option<&str>) -> Result<Self> {
        let (visit, site) = (access.visit().clone(), access.visit().site());
        let rights = site.next_rights_change().boxed();
        let access = still(&visit, access.identity()).await?;
        let view = view(&access, &source).await?;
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
            visit,
            identity: access.identity().cloned(),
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

    /// Waits for the next messages. Every few seconds it answers with none. An error ends the subscription.
    pub async fn next(&mut self) -> Result<Vec<Message>> {
        loop {
            let mut is_due = !self.must_resync
                && tokio::select! {
                    biased;
                    () = &mut self.rights => true,
                    () = &mut self.due => true,
                    () = self.cursor.ready() => false,
                };
            let changes = self.cursor.read().await?;
            // After the read, so that nothing that was written after a sign-out gets through.
            is_due = is_due || (&mut self.rights).now_or_never().is_some();
            if is_due {
                Box::pin(self.recheck()).await?;
            }
            if std::mem::take(&mut self.must_resync) {
                return Ok(vec![resync(self.token())]);
            }
            let messages = changes
                .iter()
                .filter_map(|change| self.message(change).transpose())
                .collect::<Result<Vec<_>>>()?;
            if is_due || !messages.is_empty() {
                return Ok(messages);
            }
        }
    }

    async fn recheck(&mut self) -> Result<()> {
        self.rights = self.visit.site().next_rights_change().boxed();
        self.due.as_mut().reset(Instant::now() + RECHECK);
        let access = still(&self.visit, self.identity.as_ref()).await?;
        self.view = view(&access, &self.source).await?;
        // Other documents may be in sight now.
        self.must_resync |=
            access.identity().map(|it| &it.rights) != self.identity.as_ref().map(|it| &it.rights);
        self.identity = access.identity().cloned();
        Ok(())
    }

    fn message(&self, change: &Change) -> Result<Option<Message>> {
        let token = || change.token.clone().unwrap_or_default();
        let seen = |state: &Option<RawDocument>| state.as_ref().map(|it| self.view.includes(it));
        let (event, shown) = match (seen(&change.before), seen(&change.document)) {
            _ if change.kind == EventKind::Resync => return Ok(Some(resync(&token()))),
            (None, Some(true)) => ("insert", change.document.as_ref()),
            (Some(true), Some(true)) => ("update", change.document.as_ref()),
            (Some(false), Some(true)) => ("enter", change.document.as_ref()),
            (Some(true), Some(false)) => ("leave", None),
            (Some(true), None) => ("delete", None),
            _ => return Ok(None),
        };
        let (event, data) = match (&self.source, shown) {
            (Source::Topic(_), Some(message)) if event == "insert" => {
                ("message", message.parse()?["data"].to_string())
            }
            (Source::Topic(_), _) => return Ok(None),
            (_, Some(document)) => (
                event,
                format!(
                    r#"{{"_id":{},"doc":{}}}"#,
                    json!(change.id),
                    self.view.show(document.clone())?.as_str()
                ),
            ),
            (_, None) => (event, json!({"_id": change.id}).to_string()),
        };
        Ok(Some(Message { event, token: token(), data }))
    }
}

fn resync(token: &str) -> Message {
    Message { event: "resync", token: token.to_owned(), data: "{}".to_owned() }
}
