//! The audit log, which records who signed in and who changed what.

mod size;

use std::time::Duration;

use drey_db::{Collection, Db};
use drey_web::settings::{Size, Span};
use drey_web::{Result, Visit};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::clock;

/// The audit log. The accounts app provides it as a [service](drey_web::Service).
///
/// ```
/// use drey::apps::audit::Audit;
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Auth::new())).await?;
/// let (audit, db) = (client.site().service::<Audit>()?, client.site().db());
///
/// audit.record(db, None, "ada", "order.refund", json!({"order": 7})).await?;
/// let entry = Audit::entries(db).find(field("action").eq("order.refund")).first().await?.unwrap();
/// assert_eq!(entry["actor"], "ada");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Audit {
    keep: Span,
    /// Whether writes through the access rules are recorded too.
    pub(crate) changes: bool,
    /// The size limit for all entries together. `entry_bytes` is the limit for the details of one.
    bytes: Size,
    entry_bytes: Size,
    #[serde(skip)]
    growth: size::SharedGrowth,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            keep: Span(Duration::from_hours(90 * 24)),
            changes: true,
            bytes: Size(4 << 30),
            entry_bytes: Size(8 << 10),
            growth: Default::default(),
        }
    }
}

impl Audit {
    #[cfg(feature = "auth")]
    pub(crate) fn setup(app: &mut drey_web::Setup) -> Self {
        let audit: Self = app.settings("audit");
        app.provide(audit.clone());
        audit
    }

    /// Returns the collection of entries, whose ids sort by time.
    pub fn entries(db: &Db) -> Collection {
        db.reserved("audit.entries")
    }

    /// Adds an entry. Pass the transaction of the action, so that both are committed or neither is. Details beyond
    /// `audit.entry_bytes` are truncated, and the entry then has `"truncated": true`.
    pub async fn record(
        &self,
        db: &Db,
        visit: Option<&Visit>,
        actor: &str,
        action: &str,
        details: Value,
    ) -> Result<()> {
        let stored = Self::entries(db).insert_raw(self.entry(visit, actor, action, details)).await?;
        self.count(stored.as_str().len(), visit.map(|visit| visit.site().db()));
        Ok(())
    }

    /// Makes an entry that a write in the main database stores in its own batch.
    #[cfg(feature = "api")]
    pub(crate) fn side_record(
        &self,
        visit: &Visit,
        actor: &str,
        action: &str,
        details: Value,
    ) -> drey_db::Result<drey_db::SideRecord> {
        let db = visit.site().db();
        let entry = drey_db::Document::from_value(self.entry(Some(visit), actor, action, details))?;
        let record = Self::entries(db).side_record(entry)?;
        self.count(record.bytes(), Some(db));
        Ok(record)
    }

    fn entry(&self, visit: Option<&Visit>, actor: &str, action: &str, mut details: Value) -> Value {
        let mut actor = actor.to_owned();
        let mut action = action.to_owned();
        let mut is_truncated = size::truncate_text(&mut actor) | size::truncate_text(&mut action);
        let mut remaining = usize::try_from(self.entry_bytes.0).unwrap_or(usize::MAX);
        if details.to_string().len() > remaining {
            (details, is_truncated) = (size::truncate_value(details, &mut remaining), true);
        }
        let mut entry = json!({
            "actor": actor,
            "action": action,
            "details": details,
            "address": visit.map(Visit::address),
            "_expires_at": clock::time(clock::after(self.keep.0)),
        });
        if is_truncated {
            entry["truncated"] = true.into();
        }
        entry
    }
}
