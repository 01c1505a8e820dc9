//! Reads, restores and erases the earlier versions of documents.

use std::time::Duration;

use drey_query::compiled::SYSTEM_FIELDS;
use drey_query::{Document, Id, RawDocument, field};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::clock::ago;
use crate::base::error::shown;
use crate::base::names::{LONGEST_PATH, join};
use crate::catalog::schema::DELETION_FIELDS;
use crate::engine::Mode;
use crate::read::expiry::EXPIRES_AT;
use crate::write::history::{name_for, records_of};
use crate::write::stamp::Draft;
use crate::{Collection, Documents, Error, ErrorKind, Result};

/// An earlier state of a document, and what put an end to it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Version {
    /// The document as it was, with its `_rev` and its times.
    pub document: Document,
    /// When it was replaced or deleted.
    pub until: String,
    /// Who did that. See [`Db::acting_as`](crate::Db::acting_as).
    pub actor: Option<String>,
    /// Whether the document was then deleted for good.
    pub deleted: bool,
    /// How the next newer version differs.
    pub differences: Vec<Difference>,
}

/// One field in which two versions differ. An array counts as one field.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// The dotted path.
    pub field: String,
    /// The older value, unless the field was missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Value>,
    /// The newer value, unless the field is missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Value>,
}

#[derive(Deserialize)]
struct Record {
    until: String,
    actor: Option<String>,
    deleted: bool,
    /// As text, which keeps the record shallow and its attachments from counting as held.
    document: String,
}

fn compare(field: &str, from: Option<&Value>, to: Option<&Value>, found: &mut Vec<Difference>) {
    if let (Some(Value::Object(from)), Some(Value::Object(to))) = (from, to)
        && field.len() <= LONGEST_PATH
    {
        let names: std::collections::BTreeSet<_> = from.keys().chain(to.keys()).collect();
        for name in
            names.into_iter().filter(|name| !field.is_empty() || !SYSTEM_FIELDS.contains(&name.as_str()))
        {
            compare(&join(field, name), from.get(name), to.get(name), found);
        }
    } else if from != to {
        found.push(Difference { field: field.to_owned(), from: from.cloned(), to: to.cloned() });
    }
}

impl Collection {
    fn past(&self) -> Collection {
        Collection::internal(&self.db, &name_for(self.name()))
    }

    /// From now on, every program records the versions that it replaces or deletes. They are kept for ever.
    pub async fn keep_history(&self) -> Result<()> {
        self.keep_history_for(Duration::MAX).await
    }

    /// Like [`keep_history`](Self::keep_history), and a version goes `retention` after it was replaced.
    pub async fn keep_history_for(&self, retention: Duration) -> Result<()> {
        let seconds = Some(retention.as_secs());
        if self.definition().await?.and_then(|definition| definition.history) == seconds {
            return Ok(());
        }
        let tx = self.db.begin().await?;
        self.on(&tx).redefine(|definition| definition.history = seconds).await?;
        self.on(&tx).past().create_index("until").await?;
        tx.commit().await
    }

    /// Stops recording. The versions that are there stay until they are erased.
    pub async fn stop_history(&self) -> Result<()> {
        let records = self.definition().await?.is_some_and(|definition| definition.history.is_some());
        if records { self.redefine(|definition| definition.history = None).await } else { Ok(()) }
    }

    /// Whether earlier versions are recorded.
    pub async fn keeps_history(&self) -> Result<bool> {
        Ok(self.definition().await?.is_some_and(|definition| definition.history.is_some()))
    }

    /// The earlier versions of a document, which may have been deleted, newest first.
    pub fn history(&self, id: impl Into<Id>) -> Documents<Version> {
        let (this, id) = (self.clone(), id.into());
        Documents::from_stream(Box::pin(async_stream::try_stream! {
            let snapshot = this.db.unchecked().snapshot().await?;
            let this = this.on(&snapshot);
            let mut newer = this.get(&id).await?.map(Value::from);
            for await record in this.past().find(records_of(&id)).backwards().decode::<Record>().stream() {
                let Record { until, actor, deleted, document } = record?;
                let (document, mut differences) = (RawDocument::from_stored(document).parse()?, Vec::new());
                let older = Value::from(document.clone());
                newer.iter().filter(|_| !deleted).for_each(|newer| compare("", Some(&older), Some(newer), &mut differences));
                newer = Some(older);
                yield Version { document, until, actor, deleted, differences };
            }
        }))
    }

    /// Writes the fields that a document had at revision `rev` as its next revision, and answers that. A deleted
    /// document comes back. Hooks and validation run as for any write.
    pub async fn restore_version(&self, id: impl Into<Id>, rev: u64) -> Result<Document> {
        let (id, mut writing) = (id.into(), self.writing(Mode::Write).await?);
        writing.exclude_upserts().await?;
        let stored = writing.stored(&id).await?;
        let (mut versions, mut last_rev) =
            (Collection::of_write(&writing).history(&id), stored.as_ref().and_then(RawDocument::rev));
        let mut body = loop {
            let Some(Version { document, .. }) = versions.next().await.transpose()? else {
                let message =
                    format!("`{}` has no earlier version {rev} of document {}", self.name(), shown(&id));
                return Err(Error::new(ErrorKind::NotFound, message));
            };
            last_rev = last_rev.or(document.rev());
            if document.rev() == Some(rev) {
                break document;
            }
        };
        drop(versions);
        let has_passed =
            |name: &str, time: &Value| name == EXPIRES_AT && time.as_str() <= Some(&writing.origin.at);
        body.fields_mut().retain(|name, value| {
            !DELETION_FIELDS.contains(&name.as_str()) && name != "_updated_at" && !has_passed(name, value)
        });
        body.set("_rev", last_rev.unwrap_or(rev).saturating_add(1))?;
        if let Some(stored) = stored.filter(|stored| !writing.has_expired(stored)) {
            writing.restore(stored).await?;
            writing.flush().await?;
        }
        let before = writing.get(&id).await?;
        let draft = if before.is_some() { Draft::new(body)?.restamped() } else { Draft::new(body)? };
        let (restored, _) = writing.put(None, draft, before).await?;
        writing.finish().await.map(|()| restored)
    }

    /// Removes the earlier versions of a document for good, from its history and from the change log, and answers
    /// how many its history had. The document itself stays. A watcher that had yet to see them gets `Resync`.
    pub async fn erase_history(&self, id: impl Into<Id>) -> Result<u64> {
        let (id, writing) = (id.into(), self.writing(Mode::LongWrite).await?);
        // Locks it, so that no other transaction is about to add a version.
        writing.stored(&id).await?;
        let names = writing.definition.former_names.iter().cloned().chain([self.name().to_owned()]);
        writing.engine().erase_from_log(&id, &Vec::from_iter(names)).await?;
        let erased = Collection::of_write(&writing).past().find(records_of(&id)).purge().await?;
        writing.finish().await.map(|()| erased)
    }

    pub(crate) async fn sweep_history(&self, seconds: u64) -> Result<u64> {
        let (due, mut swept) =
            (self.past().find(field("until").lt(ago(Duration::from_secs(seconds)))).unordered(), 0);
        while due.clone().exists().await? {
            match due.clone().limit(1000).purge().await? {
                // A damaged index may list a version that is not there.
                0 => break,
                purged => swept += purged,
            }
        }
        Ok(swept)
    }
}
