//! Who signed in, and who changed what.

use std::time::Duration;

use drey_db::{Collection, Db};
use drey_web::settings::Span;
use drey_web::{Result, Visit};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::clock;

/// The audit log. The accounts app provides it as a [service](drey_web::Service).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Audit {
    keep: Span,
    /// Whether writes through the access rules are recorded too.
    pub(crate) changes: bool,
}

impl Default for Audit {
    fn default() -> Self {
        Self { keep: Span(Duration::from_hours(90 * 24)), changes: true }
    }
}

impl Audit {
    #[cfg(feature = "auth")]
    pub(crate) fn setup(app: &mut drey_web::Setup) -> Self {
        let audit: Self = app.settings("audit");
        app.provide(audit.clone());
        audit
    }

    /// The entries, whose ids are in the order of time.
    pub fn entries(db: &Db) -> Collection {
        db.reserved("audit.entries")
    }

    /// Adds an entry. Give it the transaction of the deed, so that the two stand or fall together.
    pub async fn record(
        &self,
        db: &Db,
        visit: Option<&Visit>,
        actor: &str,
        action: &str,
        details: Value,
    ) -> Result<()> {
        let entry = json!({
            "actor": actor,
            "action": action,
            "details": details,
            "address": visit.map(Visit::address),
            "_expires_at": clock::time(clock::after(self.keep.0)),
        });
        Ok(Self::entries(db).insert_raw(entry).await.map(drop)?)
    }
}
