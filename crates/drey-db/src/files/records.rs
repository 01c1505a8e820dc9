//! What the database knows about files. A file refers to its content by hash, and content refers to an object in the
//! store. A writing transaction locks a file's record before it touches that file's references or content.

use std::time::{Duration, SystemTime};

use drey_query::compiled::format_time;
use drey_query::{Filter, Id, RawDocument, field};
use futures_util::stream::BoxStream;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Attachment;
use super::attachment::is_id;
use crate::base::clock::now;
use crate::base::document::id_of;
use crate::engine::Mode;
use crate::{Collection, Db, Index, Result};

pub(super) const RECORDS: &str = "_files.records";
pub(super) const REFERENCES: &str = "_files.holds";
pub(super) const CONTENTS: &str = "_files.contents";
pub(super) const OBJECTS: &str = "_files.objects";
pub(super) const CHUNKS: &str = "_files.chunks";
pub(super) const SETTING: &str = "_files.store";

pub(super) fn internal(db: &Db, name: &str) -> Collection {
    Collection::internal(db, name)
}

/// Creates all collections at once, so that two transactions cannot later wait for each other to create one.
pub(super) async fn ensure_collections(db: &Db) -> Result<()> {
    if internal(db, SETTING).exists().await? {
        return Ok(());
    }
    let tx = db.begin_writing(Mode::Write).await?;
    tx.engine().lock("files:setup", true).await?;
    if !internal(&tx, SETTING).exists().await? {
        internal(&tx, RECORDS).create_index(Index::new("file.path")).await?;
        for (name, path) in [(RECORDS, "due"), (REFERENCES, "collection"), (OBJECTS, "trash")] {
            internal(&tx, name).create_index(Index::new(path).sparse()).await?;
        }
        for name in [CONTENTS, CHUNKS, SETTING] {
            internal(&tx, name).create().await?;
        }
    }
    tx.commit().await
}

/// Matches the ids that start with `folder` and a `/`.
pub(super) fn with_prefix(folder: &str) -> Filter {
    field("_id").gte(format!("{folder}/")) & field("_id").lt(format!("{folder}0"))
}

/// Streams every document in pages, so that the caller may write meanwhile and no temporary file is needed.
pub(super) fn stream_all<T: DeserializeOwned + Send + 'static>(
    collection: Collection,
) -> BoxStream<'static, Result<T>> {
    Box::pin(async_stream::try_stream! {
        let mut last: Option<Id> = None;
        loop {
            let rest = last.map_or_else(|| collection.all(), |id| collection.find(field("_id").gt(id)));
            let page: Vec<RawDocument> = rest.limit(500).raw().all().await?;
            let Some(end) = page.last() else { break };
            last = Some(id_of(end)?);
            for document in page {
                yield document.decode()?;
            }
        }
    })
}

/// Returns the stored form of the time that is `wait` from now.
pub(super) fn time_in(wait: Duration) -> String {
    let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_add(wait).as_micros();
    micros.try_into().ok().and_then(format_time).unwrap_or_else(|| "9999-12-31T23:59:59.999999Z".to_owned())
}

fn has_passed(time: Option<&String>) -> bool {
    time.is_some_and(|time| *time <= now())
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub file: Attachment,
    pub stored_at: String,
    pub expires_at: Option<String>,
    /// When the file will be removed because no document refers to it.
    pub loose_until: Option<String>,
    /// Whether the file has expired and its content is gone, while documents still refer to it.
    pub emptied: bool,
}

impl Record {
    pub async fn get(db: &Db, id: &str) -> Result<Option<Self>> {
        if is_id(id) { internal(db, RECORDS).get_as(id).await } else { Ok(None) }
    }

    pub fn has_expired(&self) -> bool {
        self.emptied || has_passed(self.expires_at.as_ref())
    }

    /// Returns when a sweep next has to handle the file.
    fn due(&self) -> Option<&String> {
        self.expires_at.iter().filter(|_| !self.emptied).chain(&self.loose_until).min()
    }

    pub fn is_due(&self) -> bool {
        has_passed(self.due())
    }

    pub fn is_visible(&self) -> bool {
        !self.emptied && !self.is_due()
    }

    fn document(&self) -> serde_json::Value {
        let mut document = json!(self);
        document["_id"] = json!(self.file.id);
        if let Some(due) = self.due() {
            document["due"] = json!(due);
        }
        document
    }

    pub async fn insert(&self, tx: &Db) -> Result<()> {
        internal(tx, RECORDS).insert(self.document()).await.map(drop)
    }

    pub async fn save(&self, tx: &Db) -> Result<()> {
        internal(tx, RECORDS).replace(self.file.id.as_str(), self.document()).await.map(drop)
    }

    pub async fn is_referenced(&self, db: &Db) -> Result<bool> {
        internal(db, REFERENCES).find(with_prefix(&self.file.id)).exists().await
    }
}

/// Content that one or more files share.
#[derive(Serialize, Deserialize)]
pub(super) struct Content {
    #[serde(rename = "_id")]
    pub sha256: String,
    pub size: u64,
    pub object: String,
    pub files: u64,
}

impl Content {
    pub async fn get(db: &Db, sha256: &str) -> Result<Option<Self>> {
        internal(db, CONTENTS).get_as(sha256).await
    }

    /// Counts one more file for this content, and returns whether the content exists.
    pub async fn share(tx: &Db, sha256: &str) -> Result<bool> {
        Ok(internal(tx, CONTENTS).update(sha256, json!({"$inc": {"files": 1}})).await?.is_some())
    }

    /// Counts one file fewer, and discards the content after the last one.
    pub async fn release(tx: &Db, sha256: &str) -> Result<()> {
        match Self::get(tx, sha256).await? {
            Some(content) if content.files <= 1 => content.discard(tx).await,
            _ => internal(tx, CONTENTS).update(sha256, json!({"$inc": {"files": -1}})).await.map(drop),
        }
    }

    /// Marks the object as trash, for a sweep to remove after the commit.
    pub async fn discard(&self, tx: &Db) -> Result<()> {
        internal(tx, CONTENTS).delete(self.sha256.as_str()).await?;
        internal(tx, OBJECTS).replace(self.object.as_str(), json!({"trash": true})).await.map(drop)
    }
}
