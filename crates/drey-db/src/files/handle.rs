use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use drey_query::{Id, field};
use serde::Serialize;

use super::location::{Setting, Shelf};
use super::reader::{Source, not_found};
use super::records::{HOLDS, RECORDS, Record, own, time_in, under};
use super::references::FileReference;
use super::{Attachment, NewFile, Reader, State, Store, Writer};
use crate::base::error::shown;
use crate::engine::Mode;
use crate::{Db, Documents, Error, ErrorKind, Result};

/// The files of a database, or of one of its transactions.
#[derive(Clone, Debug)]
pub struct Files {
    db: Db,
}

/// A file, with what its attachment does not say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct StoredFile {
    /// What a document holds.
    #[serde(flatten)]
    pub attachment: Attachment,
    /// When it was stored.
    pub stored_at: String,
    /// When it expires.
    pub expires_at: Option<String>,
}

impl From<Record> for StoredFile {
    fn from(Record { file, stored_at, expires_at, .. }: Record) -> Self {
        Self { attachment: file, stored_at, expires_at }
    }
}

impl Db {
    /// The [files](crate::files).
    pub fn files(&self) -> Files {
        // A replica may not have a file yet, or name content that is gone.
        Files { db: self.primary() }
    }
}

async fn stored(db: &Db, file: &Attachment) -> Result<Record> {
    let record = Record::get(db, &file.id).await?;
    record.filter(|record| record.is_visible() && record.file == *file).ok_or_else(|| not_found(file))
}

impl Files {
    /// Stores a file whose content is in memory.
    pub async fn put(&self, file: impl Into<NewFile>, content: impl AsRef<[u8]>) -> Result<Attachment> {
        let mut writer = self.create(file).await?;
        writer.write(content).await?;
        writer.finish().await
    }

    /// Starts a file of any size.
    pub async fn create(&self, file: impl Into<NewFile>) -> Result<Writer> {
        Writer::create(&self.db, file.into()).await
    }

    /// Starts a new file that continues `file`, with the same path, name, type and expiry.
    pub async fn append(&self, file: &Attachment) -> Result<Writer> {
        self.write_at(file, file.size).await
    }

    /// Like [`append`](Self::append), but writes over the bytes from `offset` on. Those that it does not reach
    /// stay.
    pub async fn write_at(&self, file: &Attachment, offset: u64) -> Result<Writer> {
        Writer::over(&self.db, stored(&self.db, file).await?, offset).await
    }

    /// Reads the whole content.
    pub async fn read(&self, file: &Attachment) -> Result<Reader> {
        self.read_range(file, ..).await
    }

    /// Reads a range of bytes, which is cut at the end of the file. One that starts past the end, or after its
    /// own end, is `Inapplicable`.
    pub async fn read_range(&self, file: &Attachment, range: impl RangeBounds<u64>) -> Result<Reader> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = file.size.min(match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        });
        let Attachment { path, size, .. } = stored(&self.db, file).await?.file;
        if start > end {
            let message = format!("cannot read from {start} to {end} in {path:?}, which has {size} bytes");
            return Err(Error::new(ErrorKind::Inapplicable, message));
        }
        Ok(Source::of(&self.db, file).await?.read(start..end))
    }

    /// A URL from which anyone can download the file for `valid_for`, if the store has those, as S3 does.
    pub async fn signed_url(&self, file: &Attachment, valid_for: Duration) -> Result<Option<String>> {
        stored(&self.db, file).await?;
        let source = Source::of(&self.db, file).await?;
        source.store.signed_url(&source.key, file, valid_for).await
    }

    /// The file with this [id](Attachment::id).
    pub async fn get(&self, id: &str) -> Result<Option<StoredFile>> {
        Ok(Record::get(&self.db, id).await?.filter(Record::is_visible).map(StoredFile::from))
    }

    /// The files whose paths start with `prefix`, in the order of their paths.
    pub fn list(&self, prefix: &str) -> Documents<StoredFile> {
        let find = own(&self.db, RECORDS).find(field("file.path").starts_with(prefix)).sort("file.path");
        let mut records = find.decode::<Record>().stream();
        Documents::from_stream(Box::pin(async_stream::try_stream! {
            while let Some(record) = records.next().await.transpose()? {
                if record.is_visible() {
                    yield record.into();
                }
            }
        }))
    }

    /// The collection and the id of each document that holds the file, soft-deleted ones too.
    pub async fn holders(&self, file: &Attachment) -> Result<Vec<(String, Id)>> {
        stored(&self.db, file).await?;
        let holds = own(&self.db, HOLDS).find(under(&file.id)).decode::<FileReference>().all().await?;
        let mut holders: Vec<_> = holds.into_iter().map(|hold| (hold.collection, hold.document)).collect();
        holders.sort();
        Ok(holders)
    }

    /// Lets the file expire after `time`, or never.
    pub async fn set_expiry(&self, file: &Attachment, time: Option<Duration>) -> Result<()> {
        let tx = self.db.begin_writing(Mode::Write).await?;
        Record { expires_at: time.map(time_in), ..stored(&tx, file).await? }.save(&tx).await?;
        tx.commit().await
    }

    /// Deletes a file. That is `Restricted` while a document holds it.
    pub async fn delete(&self, file: &Attachment) -> Result<()> {
        let tx = self.db.begin_writing(Mode::Write).await?;
        let record = stored(&tx, file).await?;
        if let Some(hold) = own(&tx, HOLDS).find(under(&file.id)).decode::<FileReference>().first().await? {
            let (path, document, collection) = (&file.path, shown(&hold.document), hold.collection);
            let message = format!("cannot delete {path:?}: document {document} in `{collection}` holds it");
            return Err(Error::new(ErrorKind::Restricted, message));
        }
        super::sweep::retire(&tx, record).await?;
        tx.commit().await
    }

    /// Removes the files that have expired or are held no more, and answers how many. Outside a transaction
    /// it also frees the content that no file has, and what unfinished uploads left.
    pub async fn sweep(&self) -> Result<u64> {
        super::sweep::run(&self.db, true).await
    }

    /// The URL of the store in use, without secrets. There is none before the first file.
    pub async fn location(&self) -> Result<Option<String>> {
        Ok(Setting::recorded(&self.db).await?.map(|setting| setting.location))
    }

    /// Records that the content now lies in the store that [`Options::files`](crate::Options::files) names, and
    /// answers its location. Move the content there first.
    pub async fn relocate(&self) -> Result<String> {
        Shelf::relocate(&self.db).await
    }

    /// Lets `open` make the store for URLs that start with `scheme:`. Call it before files are first used.
    pub fn register<S: Store>(&self, scheme: &str, open: impl Fn(&str) -> Result<S> + Send + Sync + 'static) {
        let opener = move |url: &str| Ok(Arc::new(open(url)?) as Arc<dyn Store>);
        State::of(&self.db).openers.lock().insert(scheme.to_ascii_lowercase(), Arc::new(opener));
    }
}
