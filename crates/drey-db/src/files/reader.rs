use std::fmt;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use sha2::{Digest, Sha256};

use super::Attachment;
use super::attachment::hex;
use super::location::FileStore;
use super::records::Content;
use super::stores::{BLOCK_BYTES, Store};
use crate::{Db, Error, ErrorKind, Result};

/// The content of a file, as a `Stream` of blocks. A read of the whole file is checked against its hash. If they
/// differ, it fails with `Corrupt` instead of returning the last block.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let file = db.files().put("greeting.txt", "Hello, world").await?;
///
/// let mut reader = db.files().read_range(&file, 7..).await?;
/// let mut content = Vec::new();
/// while let Some(block) = reader.next().await {
///     content.extend(block?);
/// }
/// assert_eq!(content, b"world");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
pub struct Reader {
    blocks: BoxStream<'static, Result<Vec<u8>>>,
    range: Range<u64>,
}

impl Reader {
    /// Returns the byte range of the file that is being read.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Returns the next block, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<Vec<u8>>> {
        self.blocks.next().await
    }

    /// Reads all remaining blocks into memory.
    pub async fn bytes(self) -> Result<Vec<u8>> {
        self.blocks.try_concat().await
    }
}

impl Stream for Reader {
    type Item = Result<Vec<u8>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.blocks.poll_next_unpin(context)
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("range", &self.range).finish()
    }
}

/// The location of a file's content.
#[derive(Clone)]
pub(super) struct Source {
    pub store: Arc<dyn Store>,
    pub key: String,
    file: Attachment,
}

impl Source {
    pub async fn of(db: &Db, file: &Attachment) -> Result<Self> {
        let file_store = FileStore::required(db).await?;
        let content = Content::get(db, &file.sha256).await?.ok_or_else(|| not_found(file))?;
        Ok(Self { key: file_store.content_key(&content.object), store: file_store.store, file: file.clone() })
    }

    pub fn read(self, range: Range<u64>) -> Reader {
        let Self { store, key, file } = self;
        let Range { mut start, end } = range.clone();
        let mut hasher = (range == (0..file.size)).then(Sha256::new);
        let damaged = |how: &str| Err::<(), _>(Error::new(ErrorKind::Corrupt, format!("its content {how}")));
        let path = file.path;
        let blocks = async_stream::try_stream! {
            while start < end {
                let stop = end.min(start + BLOCK_BYTES as u64);
                let block = store.read(&key, start..stop).await?;
                if block.len() as u64 != stop - start {
                    damaged("has the wrong length")?;
                }
                hasher.iter_mut().for_each(|hasher| hasher.update(&block));
                if stop == end && hasher.take().is_some_and(|hasher| hex(&hasher.finalize()) != file.sha256) {
                    damaged("does not fit its SHA-256")?;
                }
                start = stop;
                yield block;
            }
        };
        let blocks = blocks.map_err(move |error: Error| error.context(format!("cannot read {path:?}")));
        Reader { blocks: Box::pin(blocks), range }
    }
}

pub(super) fn not_found(file: &Attachment) -> Error {
    let message = format!("the file {:?} is not stored: it may have expired or been deleted", file.path);
    Error::new(ErrorKind::NotFound, message)
}
