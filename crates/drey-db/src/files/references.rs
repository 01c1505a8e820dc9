//! Tracks which documents refer to which files.

use drey_query::{Id, field};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::State;
use super::attachment::{hex, is_id};
use super::records::{REFERENCES, Record, ensure_collections, internal};
use crate::transaction::Context;
use crate::transaction::file_references::{FileCallbacks, FileReferences, Mention, ReferenceChanges};
use crate::{Db, Error, ErrorKind, Result, Violation};

#[derive(Serialize, Deserialize)]
pub(super) struct FileReference {
    #[serde(rename = "_id")]
    pub key: String,
    pub file: String,
    pub collection: String,
    pub document: Id,
}

impl FileReference {
    pub fn new(file: &str, collection: &str, document: Id) -> Self {
        // The key uses a digest, because the document's id may already have the maximum length of an id.
        let holder = Sha256::new().chain_update(collection).chain_update([0]).chain_update(document.key());
        let key = format!("{file}/{}", hex(&holder.finalize()[..16]));
        Self { key, file: file.to_owned(), collection: collection.to_owned(), document }
    }

    pub async fn add(&self, tx: &Db) -> Result<()> {
        match internal(tx, REFERENCES).insert(self).await {
            Err(error) if error.kind() == ErrorKind::DuplicateKey => Ok(()),
            added => added.map(drop),
        }
    }

    async fn remove(&self, tx: &Db) -> Result<()> {
        internal(tx, REFERENCES).delete(self.key.as_str()).await.map(drop)
    }
}

impl FileCallbacks for State {
    fn store_references<'a>(
        &self,
        tx: &Context,
        collection: &'a str,
        references: FileReferences,
        is_import: bool,
    ) -> BoxFuture<'a, Result<()>> {
        let tx = Db { context: tx.clone() };
        Box::pin(async move { store(&tx, collection, references, is_import).await })
    }

    fn move_references<'a>(
        &self,
        tx: &Context,
        from: &'a str,
        to: Option<&'a str>,
    ) -> BoxFuture<'a, Result<()>> {
        let tx = Db { context: tx.clone() };
        Box::pin(async move { move_or_remove(&tx, from, to).await })
    }
}

async fn store(tx: &Db, collection: &str, references: FileReferences, is_import: bool) -> Result<()> {
    if is_import {
        ensure_collections(tx).await?;
    }
    let mut faults = Vec::new();
    for (file, ReferenceChanges { documents, claims }) in references.by_file {
        let record = Record::get(tx, &file).await?;
        let stored = record.as_ref().filter(|record| !record.has_expired()).map(|record| &record.file);
        let is_invalid = |claim: &Mention| stored.is_none() || claim.attachment.as_ref() != stored;
        let refused = claims.into_iter().filter(|(_, claim)| !is_import && is_invalid(claim));
        faults.extend(refused.map(|(position, claim)| (position, claim.place)));
        if faults.is_empty() && is_id(&file) {
            for (document, is_referring) in documents {
                let reference = FileReference::new(&file, collection, document);
                if is_referring { reference.add(tx).await? } else { reference.remove(tx).await? }
            }
            update_unreferenced_mark(tx, record).await?;
        }
    }
    faults.sort();
    let Some(&(first, _)) = faults.first() else { return Ok(()) };
    // Every cause gets the same message, so that it reveals nothing about what is stored.
    let violation = |(_, place)| Violation::new(place, "is not the attachment of a stored file");
    Err(Error::invalid(faults.into_iter().filter(|fault| fault.0 == first).map(violation)).at(first))
}

/// Marks a file for the next sweep if no document refers to it, and removes the mark if one does.
async fn update_unreferenced_mark(tx: &Db, record: Option<Record>) -> Result<()> {
    let Some(record) = record else { return Ok(()) };
    let loose_until = (!record.is_referenced(tx).await?).then(crate::base::clock::now);
    if loose_until == record.loose_until { Ok(()) } else { Record { loose_until, ..record }.save(tx).await }
}

/// Removes the references of a collection, or moves them to its new name.
async fn move_or_remove(tx: &Db, from: &str, to: Option<&str>) -> Result<()> {
    loop {
        let references = internal(tx, REFERENCES)
            .find(field("collection").eq(from))
            .limit(500)
            .decode::<FileReference>()
            .all()
            .await?;
        if references.is_empty() {
            return Ok(());
        }
        for reference in references {
            let record = Record::get(tx, &reference.file).await?;
            reference.remove(tx).await?;
            match to {
                Some(to) => FileReference::new(&reference.file, to, reference.document).add(tx).await?,
                None => update_unreferenced_mark(tx, record).await?,
            }
        }
    }
}
