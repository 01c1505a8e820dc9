//! The bounds of the audit log in bytes: for one entry, and for all of them.

use std::sync::Arc;

use drey_db::{Db, field};
use parking_lot::Mutex;
use serde_json::{Map, Value, json};

use super::Audit;

/// Texts are truncated at this length, which leaves room for the longest id of a document.
const MAX_TEXT_BYTES: usize = drey_db::limits::ID_BYTES;
/// The size of the log is first measured when a process has added this much, since that means reading it.
const FIRST_MEASURE_AFTER: u64 = 1024 * 1024;
/// It is measured again each time that this fraction of the bound has been added, and a trim frees as much.
const MEASURES_PER_BOUND: u64 = 8;
const DROPPED_AT_ONCE: u64 = 1000;

/// Truncates a long text, and returns whether it did.
pub(super) fn truncate_text(text: &mut String) -> bool {
    let is_long = text.len() > MAX_TEXT_BYTES;
    if is_long {
        text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
        text.push('…');
    }
    is_long
}

/// Truncates long texts, and leaves out the members and elements that come after about `remaining` bytes.
pub(super) fn truncate_value(value: Value, remaining: &mut usize) -> Value {
    let kept = match value {
        Value::Array(elements) => {
            *remaining = remaining.saturating_sub(2);
            return elements
                .into_iter()
                .map_while(|element| (*remaining > 0).then(|| truncate_value(element, remaining)))
                .collect();
        }
        Value::Object(members) => {
            *remaining = remaining.saturating_sub(2);
            let kept = members.into_iter().map_while(|(mut name, member)| {
                truncate_text(&mut name);
                *remaining = remaining.checked_sub(json!(name).to_string().len() + 1)?;
                Some((name, truncate_value(member, remaining)))
            });
            return kept.collect::<Map<_, _>>().into();
        }
        Value::String(mut text) => {
            truncate_text(&mut text);
            text.into()
        }
        scalar => scalar,
    };
    *remaining = remaining.saturating_sub(kept.to_string().len() + 1);
    kept
}

/// What this process has added since it last measured the log.
#[derive(Debug, Default)]
pub(super) struct Growth {
    bytes: u64,
    has_measured: bool,
    is_trimming: bool,
}

pub(super) type SharedGrowth = Arc<Mutex<Growth>>;

impl Growth {
    /// Starts the count again if the log is due to be measured.
    fn take_if_due(&mut self, bound: u64) -> bool {
        let step = bound / MEASURES_PER_BOUND;
        let is_due = self.bytes > if self.has_measured { step } else { step.min(FIRST_MEASURE_AFTER) };
        if is_due {
            (self.bytes, self.has_measured) = (0, true);
        }
        is_due
    }
}

impl Audit {
    /// Counts a new entry, and starts a trim of the log in `db` if one is due. That is a task of its own, because the
    /// entry's transaction is still open.
    pub(super) fn count(&self, bytes: usize, db: Option<&Db>) {
        let mut growth = self.growth.lock();
        growth.bytes += bytes as u64;
        let Some(db) = db.filter(|_| !growth.is_trimming && growth.take_if_due(self.bytes.0)) else { return };
        growth.is_trimming = true;
        let audit = self.clone();
        let db = db.unchecked();
        tokio::spawn(async move {
            loop {
                if let Err(error) = audit.trim(&db).await {
                    tracing::warn!(target: "drey_apps::audit::size", "cannot trim the audit log: {error}");
                }
                let mut growth = audit.growth.lock();
                growth.is_trimming = growth.take_if_due(audit.bytes.0);
                if !growth.is_trimming {
                    break;
                }
            }
        });
    }

    /// Drops the oldest entries if the log is past its bound. An entry `audit.trimmed` says so.
    async fn trim(&self, db: &Db) -> drey_db::Result<()> {
        let bound = self.bytes.0;
        let size = Self::entries(db).stats().await?.bytes;
        let mut excess = if size > bound { size - (bound - bound / MEASURES_PER_BOUND) } else { 0 };
        let mut notice = None;
        let mut dropped = 0;
        while excess > 0 {
            let others = field("_id").not_in(&notice);
            let oldest = Self::entries(db).find(others).limit(DROPPED_AT_ONCE).raw().all().await?;
            let mut due = Vec::new();
            for entry in oldest {
                if excess > 0 {
                    excess = excess.saturating_sub(entry.as_str().len() as u64);
                    due.push(entry);
                }
            }
            let Some(newest) = due.last().map(|entry| entry.parse()).transpose()? else { break };
            let tx = db.begin().await?;
            let entries = Self::entries(&tx);
            dropped +=
                entries.find(field("_id").is_in(due.iter().filter_map(|entry| entry.id()))).purge().await?;
            let details = json!({"entries": dropped, "until": newest["_created_at"], "bound": self.bytes});
            let entry = self.entry(None, "system", "audit.trimmed", details);
            notice = match notice {
                Some(id) => entries.put(id, entry).await?.id(),
                None => entries.insert(entry).await?.id(),
            };
            tx.commit().await?;
        }
        if dropped > 0 {
            tracing::warn!(target: "drey_apps::audit::size", "the audit log passed `audit.bytes` ({}), so its {dropped} oldest entries were dropped",
                self.bytes
            );
        }
        Ok(())
    }
}
