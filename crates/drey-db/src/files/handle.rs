use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use drey_query::{Id, field};
use serde::Serialize;

use super::location::{FileStore, Setting};
use super::reader::{Source, not_found};
use super::records::{RECORDS, REFERENCES, Record, internal, time_in, with_prefix};
use super::references::FileReference;
use super::{Attachment, NewFile, Reader, State, Store, Writer};
use crate::base::error::display_id;
use crate::engine::Mode;
use crate::{Db, Documents, Error, ErrorKind, Result};

/// The files of a database, or of one of its transactions.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// // A file is kept for as long as a document refers to it.
/// let notes = db.transaction(async |tx| {
///     let notes = tx.files().put("emma/notes.txt", "Very funny.").await?;
///     tx.collection("books").insert(json!({"title": "Emma", "notes": notes})).await?;
///     Ok(notes)
/// });
/// let notes = notes.await?;
/// assert_eq!(db.files().read(&notes).await?.bytes().await?, b"Very funny.");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Files {
    db: Db,
}

/// A stored file: its attachment, and the metadata that the attachment lacks.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// db.files().put("reports/may.csv", "total\n12\n").await?;
///
/// let stored = db.files().list("reports/").next().await.unwrap()?;
/// assert_eq!(stored.attachment.path(), "reports/may.csv");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct StoredFile {
    /// The value that a document holds to refer to the file.
    #[serde(flatten)]
    pub attachment: Attachment,
    /// When the file was stored.
    pub stored_at: String,
    /// When the file expires, if it does.
    pub expires_at: Option<String>,
}

impl From<Record> for StoredFile {
    fn from(Record { file, stored_at, expires_at, .. }: Record) -> Self {
        Self { attachment: file, stored_at, expires_at }
    }
}

impl Db {
    /// Returns a handle for the database's [files](crate::files).
    pub fn files(&self) -> Files {
        // A replica may not have a file yet, or may refer to content that has been deleted.
        Files { db: self.primary() }
    }
}

async fn visible_record(db: &Db, file: &Attachment) -> Result<Record> {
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

    /// Starts writing a file of any size.
    pub async fn create(&self, file: impl Into<NewFile>) -> Result<Writer> {
        Writer::create(&self.db, file.into()).await
    }

    /// Starts a new file that begins with the content of `file`, and has the same path, name, type and expiry.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let db = Db::open("memory:").await?;
    /// let short = db.files().put("notes.txt", "Very").await?;
    ///
    /// // A stored file never changes, so this makes a new one.
    /// let mut writer = db.files().append(&short).await?;
    /// writer.write(" funny.").await?;
    /// let long = writer.finish().await?;
    /// assert_eq!(db.files().read(&long).await?.bytes().await?, b"Very funny.");
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn append(&self, file: &Attachment) -> Result<Writer> {
        self.write_at(file, file.size).await
    }

    /// Like [`append`](Self::append), but overwrites the bytes from `offset` on. Bytes after the written ones are kept.
    pub async fn write_at(&self, file: &Attachment, offset: u64) -> Result<Writer> {
        Writer::overwrite(&self.db, visible_record(&self.db, file).await?, offset).await
    }

    /// Reads the whole content.
    pub async fn read(&self, file: &Attachment) -> Result<Reader> {
        self.read_range(file, ..).await
    }

    /// Reads a range of bytes, which is truncated at the end of the file. Fails with `Inapplicable` if the range starts
    /// after the end of the file, or after its own end.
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
        let Attachment { path, size, .. } = visible_record(&self.db, file).await?.file;
        if start > end {
            let message = format!("cannot read from {start} to {end} in {path:?}, which has {size} bytes");
            return Err(Error::new(ErrorKind::Inapplicable, message));
        }
        Ok(Source::of(&self.db, file).await?.read(start..end))
    }

    /// Returns a URL from which anyone can download the file for `valid_for`, if the store supports that, as S3 does.
    pub async fn signed_url(&self, file: &Attachment, valid_for: Duration) -> Result<Option<String>> {
        visible_record(&self.db, file).await?;
        let source = Source::of(&self.db, file).await?;
        source.store.signed_url(&source.key, file, valid_for).await
    }

    /// Returns the file with this [id](Attachment::id).
    pub async fn get(&self, id: &str) -> Result<Option<StoredFile>> {
        Ok(Record::get(&self.db, id).await?.filter(Record::is_visible).map(StoredFile::from))
    }

    /// Lists the files whose paths start with `prefix`, sorted by path.
    pub fn list(&self, prefix: &str) -> Documents<StoredFile> {
        let find = internal(&self.db, RECORDS).find(field("file.path").starts_with(prefix)).sort("file.path");
        let mut records = find.decode::<Record>().stream();
        Documents::from_stream(Box::pin(async_stream::try_stream! {
            while let Some(record) = records.next().await.transpose()? {
                if record.is_visible() {
                    yield record.into();
                }
            }
        }))
    }

    /// Returns the collection and id of each document that refers to the file, including soft-deleted ones.
    pub async fn holders(&self, file: &Attachment) -> Result<Vec<(String, Id)>> {
        visible_record(&self.db, file).await?;
        let references = internal(&self.db, REFERENCES)
            .find(with_prefix(&file.id))
            .decode::<FileReference>()
            .all()
            .await?;
        let mut holders: Vec<_> =
            references.into_iter().map(|reference| (reference.collection, reference.document)).collect();
        holders.sort();
        Ok(holders)
    }

    /// Makes the file expire after `time`, or never if that is `None`.
    pub async fn set_expiry(&self, file: &Attachment, time: Option<Duration>) -> Result<()> {
        let tx = self.db.begin_writing(Mode::Write).await?;
        Record { expires_at: time.map(time_in), ..visible_record(&tx, file).await? }.save(&tx).await?;
        tx.commit().await
    }

    /// Deletes a file. Fails with `Restricted` while a document refers to it.
    pub async fn delete(&self, file: &Attachment) -> Result<()> {
        let tx = self.db.begin_writing(Mode::Write).await?;
        let record = visible_record(&tx, file).await?;
        if let Some(reference) =
            internal(&tx, REFERENCES).find(with_prefix(&file.id)).decode::<FileReference>().first().await?
        {
            let path = &file.path;
            let document = display_id(&reference.document);
            let collection = reference.collection;
            let message = format!("cannot delete {path:?}: document {document} in `{collection}` holds it");
            return Err(Error::new(ErrorKind::Restricted, message));
        }
        super::sweep::remove_file(&tx, record).await?;
        tx.commit().await
    }

    /// Removes the files that have expired or are no longer referred to, and returns their number. Outside a
    /// transaction, it also frees unused content and the remains of unfinished uploads.
    pub async fn sweep(&self) -> Result<u64> {
        super::sweep::run(&self.db, true).await
    }

    /// Returns the URL of the store in use, without secrets. There is none until the first file is stored.
    pub async fn location(&self) -> Result<Option<String>> {
        Ok(Setting::recorded(&self.db).await?.map(|setting| setting.location))
    }

    /// Records that the content is now in the store that [`Options::files`](crate::Options::files) names, and returns
    /// its location. Move the content there first.
    pub async fn relocate(&self) -> Result<String> {
        FileStore::relocate(&self.db).await
    }

    /// Registers `open` to create the store for URLs that start with `scheme:`. Call it before files are first used.
    pub fn register<S: Store>(&self, scheme: &str, open: impl Fn(&str) -> Result<S> + Send + Sync + 'static) {
        let opener = move |url: &str| Ok(Arc::new(open(url)?) as Arc<dyn Store>);
        State::of(&self.db).openers.lock().insert(scheme.to_ascii_lowercase(), Arc::new(opener));
    }
}
