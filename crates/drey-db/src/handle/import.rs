use std::collections::HashSet;

use drey_query::{Document, Id};

use crate::engine::Mode;
use crate::write::stamp::{Draft, Packed};
use crate::{Collection, Result};

const LOOKED_UP_TOGETHER: usize = 200;

/// What an import does with a document whose id is taken.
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Imported {
    /// Documents that were new.
    pub inserted: u64,
    /// Documents whose id was taken.
    pub updated: u64,
    /// Bad records that were set aside.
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
        self.import_packed(documents.into_iter().map(|it| Draft::new(it).map(Draft::pack)).collect(), mode)
            .await
    }

    pub(crate) async fn import_packed(
        &self,
        documents: Vec<Result<Packed>>,
        mode: ImportMode,
    ) -> Result<Imported> {
        let (mut writing, mut imported) = (self.writing(Mode::LongWrite).await?, Imported::default());
        writing.is_import = true;
        if mode == ImportMode::Insert {
            imported.inserted = documents.len() as u64;
            for (position, document) in documents.into_iter().enumerate() {
                writing.insert_packed(position, document).await?;
            }
            return writing.finish().await.map(|()| imported);
        }
        writing.exclude_upserts().await?;
        let mut drafts = documents.into_iter().enumerate().peekable();
        while drafts.peek().is_some() {
            // A chunk ends before a repeated id, which must see the earlier document.
            let (mut chunk, mut ids) = (Vec::new(), HashSet::new());
            while let Some(next) = drafts.next_if(|(_, draft)| {
                chunk.len() < LOOKED_UP_TOGETHER
                    && draft.as_ref().map_or(true, |draft| ids.insert(draft.id.clone()))
            }) {
                chunk.push(next);
            }
            writing.flush().await?;
            let mut stored =
                Collection::of_write(&writing).raw_by_id(&ids.into_iter().collect::<Vec<Id>>(), true).await?;
            for (position, draft) in chunk {
                let mut draft = match draft.and_then(Packed::unpack) {
                    Ok(draft) => draft,
                    Err(error) => return Err(writing.first_fault(error.at(position)).await),
                };
                let before = match stored.remove(&draft.id) {
                    Some(found) => writing.current(found).await?,
                    None => None,
                };
                if let Some(before) = before.as_ref().filter(|_| mode == ImportMode::Upsert) {
                    draft.lay_over(before)?;
                }
                *if before.is_some() { &mut imported.updated } else { &mut imported.inserted } += 1;
                writing.put(Some(position), draft, before).await?;
            }
        }
        writing.finish().await.map(|()| imported)
    }
}
