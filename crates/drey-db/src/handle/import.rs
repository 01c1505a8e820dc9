use std::collections::HashSet;

use drey_query::{Document, Id};

use crate::engine::Mode;
use crate::write::stamp::{Draft, SerializedDraft};
use crate::{Collection, Result};

const LOOKED_UP_TOGETHER: usize = 200;

/// What an import does with a document whose id already exists.
///
/// ```
/// use drey::ImportMode;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"_id": 1, "title": "Emma", "price": 12})).await?;
///
/// books.import(vec![r#"{"_id": 1, "price": 9}"#.parse()?], ImportMode::Replace).await?;
/// let book = books.get(1).await?.unwrap();
/// assert!(book["price"] == 9 && book.get("title").is_none());
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImportMode {
    /// It fails with `DuplicateKey`.
    #[default]
    Insert,
    /// It sets the top-level fields that it has, and keeps the others.
    Upsert,
    /// It replaces the stored document.
    Replace,
}

/// What an import did.
///
/// ```
/// use drey::ImportMode;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"_id": 1, "price": 12})).await?;
///
/// let documents = vec![r#"{"_id": 1, "price": 9}"#.parse()?, r#"{"_id": 2}"#.parse()?];
/// let imported = books.import(documents, ImportMode::Upsert).await?;
/// assert_eq!((imported.inserted, imported.updated), (1, 1));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Imported {
    /// How many documents were new.
    pub inserted: u64,
    /// How many documents had an id that already existed.
    pub updated: u64,
    /// How many invalid records were skipped.
    #[serde(skip_serializing_if = "is_zero")]
    pub skipped: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Collection {
    /// Stores all of the documents or none, with the `_rev`, `_created_at` and `_updated_at` that they bring.
    /// The revision of a stored document still only rises. Links are not checked, since their targets may
    /// come later.
    pub async fn import(&self, documents: Vec<Document>, mode: ImportMode) -> Result<Imported> {
        self.import_serialized(
            documents.into_iter().map(|document| Draft::new(document).map(Draft::into_serialized)).collect(),
            mode,
        )
        .await
    }

    pub(crate) async fn import_serialized(
        &self,
        documents: Vec<Result<SerializedDraft>>,
        mode: ImportMode,
    ) -> Result<Imported> {
        let mut write = self.start_write(Mode::LongWrite).await?;
        let mut imported = Imported::default();
        write.is_import = true;
        if mode == ImportMode::Insert {
            imported.inserted = documents.len() as u64;
            for (position, document) in documents.into_iter().enumerate() {
                write.insert_serialized(position, document).await?;
            }
            return write.finish().await.map(|()| imported);
        }
        write.lock_upserts().await?;
        let mut drafts = documents.into_iter().enumerate().peekable();
        while drafts.peek().is_some() {
            // A chunk ends before a repeated id, which must see the earlier document.
            let mut chunk = Vec::new();
            let mut ids = HashSet::new();
            while let Some(next) = drafts.next_if(|(_, draft)| {
                chunk.len() < LOOKED_UP_TOGETHER
                    && draft.as_ref().map_or(true, |draft| ids.insert(draft.id.clone()))
            }) {
                chunk.push(next);
            }
            write.flush().await?;
            let mut stored =
                Collection::of_write(&write).raw_by_id(&ids.into_iter().collect::<Vec<Id>>(), true).await?;
            for (position, draft) in chunk {
                let mut draft = match draft.and_then(SerializedDraft::parse) {
                    Ok(draft) => draft,
                    Err(error) => return Err(write.first_fault(error.at(position)).await),
                };
                let before = match stored.remove(&draft.id) {
                    Some(found) => write.current(found).await?,
                    None => None,
                };
                if let Some(before) = before.as_ref().filter(|_| mode == ImportMode::Upsert) {
                    draft.merge_over(before)?;
                }
                *if before.is_some() { &mut imported.updated } else { &mut imported.inserted } += 1;
                write.put(Some(position), draft, before).await?;
            }
        }
        write.finish().await.map(|()| imported)
    }
}
