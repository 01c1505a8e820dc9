use super::reader::{Origin, Reader};
use crate::{Db, Document, ImportMode, Imported, Result};

const CHUNK_DOCUMENTS: usize = 1000;
const CHUNK_TEXT_BYTES: usize = 512 * 1024;

/// Stores every document of `reader` in `collection`, or none of them.
///
/// The next documents are parsed on another thread while these are written, and other writers wait
/// until the import ends. An error names the input, the line and the document.
pub async fn import(db: &Db, collection: &str, reader: Reader, mode: ImportMode) -> Result<Imported> {
    let name = reader.name().to_owned();
    // The write lock is not taken until the input has something to give.
    let mut chunk = crate::pool::unblock(move || Chunk::read(reader)).await?;
    let tx = db.begin().await?;
    let mut total = Imported::default();
    loop {
        let Chunk { documents, origins, rest } = chunk;
        let next = rest.map(|reader| crate::pool::unblock(move || Chunk::read(reader)));
        let stored = tx.collection(collection).import(documents, mode).await.map_err(|error| match error
            .position()
            .and_then(|position| origins.get(position))
        {
            Some(origin) => error.context(format!("{name}, {origin}")).at(None),
            None => error,
        })?;
        total.inserted += stored.inserted;
        total.updated += stored.updated;
        match next {
            Some(next) => chunk = next.await?,
            None => return tx.commit().await.map(|()| total),
        }
    }
}

struct Chunk {
    documents: Vec<Document>,
    origins: Vec<Origin>,
    rest: Option<Reader>,
}

impl Chunk {
    fn read(mut reader: Reader) -> Result<Self> {
        let mut chunk = Self { documents: Vec::new(), origins: Vec::new(), rest: None };
        let mut text_bytes = 0;
        while let Some(record) = reader.record()? {
            text_bytes += record.text_bytes;
            chunk.documents.push(record.document);
            chunk.origins.push(record.origin);
            if chunk.documents.len() == CHUNK_DOCUMENTS || text_bytes >= CHUNK_TEXT_BYTES {
                chunk.rest = Some(reader);
                break;
            }
        }
        Ok(chunk)
    }
}
