//! Reads, restores and erases the earlier versions of documents.

use std::time::Duration;

use drey_query::compiled::SYSTEM_FIELDS;
use drey_query::{Document, Id, RawDocument, field};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::clock::ago;
use crate::base::error::display_id;
use crate::base::names::{MAX_PATH_BYTES, join};
use crate::catalog::schema::DELETION_FIELDS;
use crate::engine::Mode;
use crate::read::expiry::EXPIRES_AT;
use crate::write::history::{name_for, records_of};
use crate::write::stamp::Draft;
use crate::{Collection, Documents, Error, ErrorKind, Result};

/// An earlier state of a document, and the write that replaced it.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let pages = Db::open("memory:").await?.collection("pages");
/// pages.keep_history().await?;
/// pages.insert(json!({"_id": "home", "text": "Hello"})).await?;
/// pages.update("home", Update::new().set("text", "Welcome")).await?;
///
/// let version = pages.history("home").next().await.unwrap()?;
/// assert_eq!(version.document["text"], "Hello");
/// assert_eq!(pages.restore_version("home", 1).await?["text"], "Hello");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Version {
    /// The document as it was, with its `_rev` and its times.
    pub document: Document,
    /// Who replaced or deleted it. See [`Db::acting_as`](crate::Db::acting_as).
    pub until: String,
    /// Who did that. See [`Db::acting_as`](crate::Db::acting_as).
    pub actor: Option<String>,
    /// Whether the document was then permanently deleted.
    pub deleted: bool,
    /// How the next newer version differs.
    pub differences: Vec<Difference>,
}

/// One field in which two versions differ. An array counts as one field.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.keep_history().await?;
/// books.insert(json!({"_id": "emma", "price": 12})).await?;
/// books.update("emma", Update::new().set("price", 9)).await?;
///
/// let version = books.history("emma").next().await.unwrap()?;
/// let price = &version.differences[0];
/// assert_eq!((&*price.field, &price.from, &price.to), ("price", &Some(json!(12)), &Some(json!(9))));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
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
    /// This is text, which keeps the record shallow and keeps its attachments from counting as references.
    document: String,
}

fn compare(field: &str, from: Option<&Value>, to: Option<&Value>, found: &mut Vec<Difference>) {
    if let (Some(Value::Object(from)), Some(Value::Object(to))) = (from, to)
        && field.len() <= MAX_PATH_BYTES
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
    fn history_collection(&self) -> Collection {
        Collection::internal(&self.db, &name_for(self.name()))
    }

    /// Makes every program record the versions that it replaces or deletes from now on. They are kept forever.
    pub async fn keep_history(&self) -> Result<()> {
        self.keep_history_for(Duration::MAX).await
    }

    /// Like [`keep_history`](Self::keep_history), but a version is removed `retention` after it was replaced.
    pub async fn keep_history_for(&self, retention: Duration) -> Result<()> {
        let seconds = Some(retention.as_secs());
        if self.definition().await?.and_then(|definition| definition.history) == seconds {
            return Ok(());
        }
        let tx = self.db.begin().await?;
        self.on(&tx).redefine(|definition| definition.history = seconds).await?;
        self.on(&tx).history_collection().create_index("until").await?;
        tx.commit().await
    }

    /// Stops recording. The versions that are there stay until they are erased.
    pub async fn stop_history(&self) -> Result<()> {
        let records = self.definition().await?.is_some_and(|definition| definition.history.is_some());
        if records { self.redefine(|definition| definition.history = None).await } else { Ok(()) }
    }

    /// Returns whether earlier versions are recorded.
    pub async fn keeps_history(&self) -> Result<bool> {
        Ok(self.definition().await?.is_some_and(|definition| definition.history.is_some()))
    }

    /// Returns the earlier versions of a document, which may have been deleted, newest first.
    pub fn history(&self, id: impl Into<Id>) -> Documents<Version> {
        let this = self.clone();
        let id = id.into();
        Documents::from_stream(Box::pin(async_stream::try_stream! {
            let snapshot = this.db.unchecked().snapshot().await?;
            let this = this.on(&snapshot);
            let mut newer = this.get(&id).await?.map(Value::from);
            let records = this.history_collection().find(records_of(&id)).backwards();
            for await record in records.decode::<Record>().stream() {
                let Record { until, actor, deleted, document } = record?;
                let document = RawDocument::from_stored(document).parse()?;
                let mut differences = Vec::new();
                let older = Value::from(document.clone());
                newer.iter().filter(|_| !deleted).for_each(|newer| compare("", Some(&older), Some(newer), &mut differences));
                newer = Some(older);
                yield Version { document, until, actor, deleted, differences };
            }
        }))
    }

    /// Writes the fields that a document had at revision `rev` as its next revision, and returns that. A deleted
    /// document comes back. Hooks and validation run as for any write.
    pub async fn restore_version(&self, id: impl Into<Id>, rev: u64) -> Result<Document> {
        let id = id.into();
        let mut write = self.start_write(Mode::Write).await?;
        write.lock_upserts().await?;
        let stored = write.stored(&id).await?;
        let mut versions = Collection::of_write(&write).history(&id);
        let mut last_rev = stored.as_ref().and_then(RawDocument::rev);
        let mut body = loop {
            let Some(Version { document, .. }) = versions.next().await.transpose()? else {
                let message =
                    format!("`{}` has no earlier version {rev} of document {}", self.name(), display_id(&id));
                return Err(Error::new(ErrorKind::NotFound, message));
            };
            last_rev = last_rev.or(document.rev());
            if document.rev() == Some(rev) {
                break document;
            }
        };
        drop(versions);
        let has_passed =
            |name: &str, time: &Value| name == EXPIRES_AT && time.as_str() <= Some(&write.origin.at);
        body.fields_mut().retain(|name, value| {
            !DELETION_FIELDS.contains(&name.as_str()) && name != "_updated_at" && !has_passed(name, value)
        });
        body.set("_rev", last_rev.unwrap_or(rev).saturating_add(1))?;
        if let Some(stored) = stored.filter(|stored| !write.has_expired(stored)) {
            write.restore(stored).await?;
            write.flush().await?;
        }
        let before = write.get(&id).await?;
        let draft =
            if before.is_some() { Draft::new(body)?.without_system_fields() } else { Draft::new(body)? };
        let (restored, _) = write.put(None, draft, before).await?;
        write.finish().await.map(|()| restored)
    }

    /// Permanently removes the earlier versions of a document from its history and from the change log, and returns how
    /// many its history had. The document itself stays. A watcher that has not seen them yet gets `Resync`.
    pub async fn erase_history(&self, id: impl Into<Id>) -> Result<u64> {
        let id = id.into();
        let write = self.start_write(Mode::LongWrite).await?;
        // This locks the document, so that no other transaction is about to add a version.
        write.stored(&id).await?;
        let names = write.definition.former_names.iter().cloned().chain([self.name().to_owned()]);
        write.engine().erase_from_log(&id, &Vec::from_iter(names)).await?;
        let erased = Collection::of_write(&write).history_collection().find(records_of(&id)).purge().await?;
        write.finish().await.map(|()| erased)
    }

    pub(crate) async fn sweep_history(&self, seconds: u64) -> Result<u64> {
        let due =
            self.history_collection().find(field("until").lt(ago(Duration::from_secs(seconds)))).unordered();
        let mut swept = 0;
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
