use super::read::{Origin, Reader};
use crate::write::stamp::{Draft, SerializedDraft};
use crate::{Collection, Db, Error, ImportMode, Imported, Result};

const CHUNK_DOCUMENTS: usize = 1000;
const CHUNK_TEXT_BYTES: usize = 1024 * 1024;

/// Stores every document of `reader` in `collection`, or none of them, unless the reader
/// [skips bad records](Reader::skip_bad).
///
/// The next documents are parsed on another thread while these are written, and other writers wait
/// until the import ends. An error names the input and the line.
pub async fn import(db: &Db, collection: &str, reader: Reader, mode: ImportMode) -> Result<Imported> {
    let skips_bad = reader.skipped().is_some();
    // The write lock is not taken until the first chunk has been read.
    let (mut chunk, mut reader) = crate::base::pool::unblock(move || Chunk::read(reader)).await?;
    let tx = db.begin().await?;
    let collection = tx.collection(collection);
    let mut total = Imported::default();
    loop {
        let is_last = chunk.is_last;
        let next = crate::base::pool::unblock(move || {
            if is_last { Ok((Chunk::default(), reader)) } else { Chunk::read(reader) }
        });
        let rejected = chunk.store(&collection, mode, skips_bad, &mut total).await?;
        (chunk, reader) = next.await?;
        rejected.into_iter().try_for_each(|(error, text)| reader.reject(error, &text))?;
        if is_last {
            return tx.commit().await.map(|()| Imported { skipped: reader.skipped().unwrap_or(0), ..total });
        }
    }
}

#[derive(Default)]
struct Chunk {
    documents: Vec<Result<SerializedDraft>>,
    /// The origin of each document, unless its error already names it, and its text.
    sources: Vec<(Option<Origin>, Vec<u8>)>,
    is_last: bool,
}

impl Chunk {
    fn read(mut reader: Reader) -> Result<(Self, Reader)> {
        let mut chunk = Self::default();
        let mut bytes = 0;
        while chunk.documents.len() < CHUNK_DOCUMENTS && bytes < CHUNK_TEXT_BYTES {
            let Some(record) = reader.record()? else { return Ok((Self { is_last: true, ..chunk }, reader)) };
            bytes += record.bytes;
            chunk.sources.push((record.document.is_ok().then_some(record.origin), record.text));
            chunk.documents.push(record.document.and_then(Draft::new).map(Draft::into_serialized));
        }
        Ok((chunk, reader))
    }

    /// Stores the chunk, and returns the records that were skipped.
    async fn store(
        mut self,
        collection: &Collection,
        mode: ImportMode,
        skips_bad: bool,
        total: &mut Imported,
    ) -> Result<Vec<(Error, Vec<u8>)>> {
        let mut rejected = Vec::new();
        let mut start = 0;
        let mut size = self.sources.len();
        while start < self.sources.len() {
            let end = self.sources.len().min(start + size);
            let part = if skips_bad {
                self.documents[start..end].to_vec()
            } else {
                std::mem::take(&mut self.documents)
            };
            let error = match collection.import_serialized(part, mode).await {
                Ok(stored) => {
                    (total.inserted, total.updated) =
                        (total.inserted + stored.inserted, total.updated + stored.updated);
                    (start, size) = (end, size * 2);
                    continue;
                }
                Err(error) => error,
            };
            let Some(position) =
                error.position().filter(|at| start + at < end && !error.is_database_failure())
            else {
                return Err(error);
            };
            // Store the documents before the bad one first.
            if skips_bad && position > 0 {
                size = position;
                continue;
            }
            let (origin, text) = std::mem::take(&mut self.sources[start + position]);
            let error = origin.into_iter().fold(error.at(None), Error::context);
            if !skips_bad {
                return Err(error);
            }
            rejected.push((error, text));
            (start, size) = (start + 1, 1);
        }
        Ok(rejected)
    }
}
