//! Stores objects as documents in the database itself, so that every engine can hold them.

use std::ops::Range;

use async_trait::async_trait;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::{IN_DATABASE, Sink, Store};
use crate::engine::Mode;
use crate::files::records::{CHUNKS, internal, with_prefix};
use crate::{Db, Error, ErrorKind, Result};

/// This is part of the stored format, because it turns an offset into a chunk's number.
pub(super) const CHUNK_BYTES: usize = 192 * 1024;

pub(in crate::files) struct Chunks(pub Db);

#[derive(Serialize, Deserialize)]
struct Chunk {
    #[serde(rename = "_id")]
    id: String,
    data: String,
}

fn chunk_id(key: &str, number: u64) -> String {
    format!("{key}/{number:010}")
}

#[async_trait]
impl Store for Chunks {
    fn location(&self) -> String {
        IN_DATABASE.to_owned()
    }

    async fn create(&self, key: &str) -> Result<Box<dyn Sink>> {
        Ok(Box::new(ChunkSink { db: self.0.clone(), key: key.to_owned(), stored: 0, rest: Vec::new() }))
    }

    async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let size = CHUNK_BYTES as u64;
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for number in range.start / size..range.end.div_ceil(size) {
            let id = chunk_id(key, number);
            let chunk = internal(&self.0, CHUNKS).get_as::<Chunk>(id.as_str()).await?;
            let data = chunk.and_then(|chunk| STANDARD.decode(chunk.data).ok()).unwrap_or_default();
            let start = number * size;
            let wanted = range.start.saturating_sub(start) as usize..(range.end - start).min(size) as usize;
            let damaged = || Error::new(ErrorKind::Corrupt, format!("the chunk {id} is missing or damaged"));
            bytes.extend_from_slice(data.get(wanted).ok_or_else(damaged)?);
        }
        Ok(bytes)
    }

    /// Uses short transactions, so that other writers are not blocked for long.
    async fn remove(&self, key: &str) -> Result<()> {
        const BATCH_SIZE: usize = 16;
        loop {
            let tx = self.0.begin_writing(Mode::Write).await?;
            let ids = internal(&tx, CHUNKS).find(with_prefix(key)).limit(BATCH_SIZE as u64).ids().await?;
            for id in &ids {
                internal(&tx, CHUNKS).delete(id.clone()).await?;
            }
            tx.commit().await?;
            if ids.len() < BATCH_SIZE {
                return Ok(());
            }
        }
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let first = chunk_id("", 0);
        let name = |chunk: &Chunk| Some(chunk.id.get(folder.len() + 1..)?.strip_suffix(&first)?.to_owned());
        let chunks = internal(&self.0, CHUNKS).find(with_prefix(folder)).decode::<Chunk>().all().await?;
        Ok(chunks.iter().filter_map(name).collect())
    }
}

struct ChunkSink {
    db: Db,
    key: String,
    /// The number of chunks stored so far.
    stored: u64,
    rest: Vec<u8>,
}

impl ChunkSink {
    async fn store(&mut self, bytes: &[u8]) -> Result<()> {
        let count = bytes.len().div_ceil(CHUNK_BYTES).max(1);
        let parts = bytes.chunks(CHUNK_BYTES).chain([&[][..]]).take(count);
        let chunks: Vec<_> = (self.stored..)
            .zip(parts)
            .map(|(number, part)| Chunk { id: chunk_id(&self.key, number), data: STANDARD.encode(part) })
            .collect();
        internal(&self.db, CHUNKS).insert_many(chunks).await?;
        self.stored += count as u64;
        Ok(())
    }
}

#[async_trait]
impl Sink for ChunkSink {
    async fn write(&mut self, mut bytes: Vec<u8>) -> Result<()> {
        bytes.splice(..0, std::mem::take(&mut self.rest));
        self.rest = bytes.split_off(bytes.len() - bytes.len() % CHUNK_BYTES);
        if bytes.is_empty() { Ok(()) } else { self.store(&bytes).await }
    }

    async fn finish(mut self: Box<Self>) -> Result<()> {
        let rest = std::mem::take(&mut self.rest);
        if rest.is_empty() && self.stored > 0 { Ok(()) } else { self.store(&rest).await }
    }
}
