use std::fmt;
use std::ops::Range;

use super::attachment::random_id;
use super::reader::Source;
use super::records::{Record, time_in};
use super::upload::Upload;
use super::{Attachment, NewFile};
use crate::{Db, Error, ErrorKind, Result};

/// A file that is being written. It is not visible until [`finish`](Self::finish) is called. If the writer is dropped,
/// the next sweep removes what it wrote.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let mut writer = db.files().create("report.csv").await?;
/// writer.write("total\n").await?;
/// writer.write("12\n").await?;
/// assert_eq!(writer.finish().await?.size(), 9);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "the file is stored by `finish`"]
pub struct Writer {
    upload: Upload,
    file: NewFile,
    /// The existing file whose content this one starts with.
    base: Option<(Record, Source)>,
}

impl Writer {
    pub(super) async fn create(db: &Db, file: NewFile) -> Result<Self> {
        file.validate()?;
        Ok(Self { upload: Upload::start(db).await?, file, base: None })
    }

    pub(super) async fn overwrite(db: &Db, base: Record, offset: u64) -> Result<Self> {
        let Attachment { path, name, media_type, size, .. } = &base.file;
        if offset > *size {
            let message = format!("cannot write at {offset} in {path:?}, which has {size} bytes");
            return Err(Error::new(ErrorKind::Inapplicable, message));
        }
        let source = Source::of(db, &base.file).await?;
        let mut writer = Self::create(db, NewFile::new(path).name(name).media_type(media_type)).await?;
        writer.copy_from(&source, 0..offset).await?;
        Ok(Self { base: Some((base, source)), ..writer })
    }

    async fn copy_from(&mut self, source: &Source, range: Range<u64>) -> Result<()> {
        let mut reader = source.clone().read(range);
        while let Some(block) = reader.next().await {
            self.upload.write(&block?).await?;
        }
        Ok(())
    }

    /// Writes the next bytes. After a failure, the file cannot be finished.
    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        let bytes = bytes.as_ref();
        let NewFile { path, max_size, .. } = &self.file;
        if self.upload.size.saturating_add(bytes.len() as u64) > *max_size {
            self.upload.poison();
            return Err(Error::new(
                ErrorKind::TooLarge,
                format!("{path:?} may have {max_size} bytes at most"),
            ));
        }
        self.upload.write(bytes).await
    }

    /// Writes everything from `source`. It is read on another thread, so it may block.
    pub async fn write_from(&mut self, mut source: impl std::io::Read + Send + 'static) -> Result<()> {
        loop {
            let read = crate::base::pool::unblock(move || {
                let mut block = Vec::new();
                let limit = super::stores::BLOCK_BYTES as u64;
                std::io::copy(&mut std::io::Read::take(&mut source, limit), &mut block)?;
                Ok((source, block))
            });
            let block;
            (source, block) = read.await.inspect_err(|_| self.upload.poison())?;
            let is_last = block.len() < super::stores::BLOCK_BYTES;
            self.write(block).await?;
            if is_last {
                return Ok(());
            }
        }
    }

    /// Finishes and stores the file, and returns its attachment.
    pub async fn finish(mut self) -> Result<Attachment> {
        let mut expires_at = self.file.expires_in.map(time_in);
        if let Some((base, source)) = self.base.take() {
            self.copy_from(&source, self.upload.size.min(base.file.size)..base.file.size).await?;
            expires_at = base.expires_at;
        }
        let file = Attachment {
            id: random_id()?,
            media_type: self.file.chosen_type(),
            path: self.file.path,
            name: self.file.name,
            size: self.upload.size,
            sha256: self.upload.sha256(),
        };
        let stored_at = crate::base::clock::now();
        let loose_until = self.file.attach_within.map(time_in);
        let record = Record { file, stored_at, expires_at, loose_until, emptied: false };
        self.upload.commit(&record).await.map(|()| record.file)
    }

    /// Removes what was written immediately.
    pub async fn abort(self) -> Result<()> {
        self.upload.abort().await
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("path", &self.file.path).field("position", &self.upload.size).finish()
    }
}
