//! Which documents hold which files.

use drey_query::{Id, field};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::State;
use super::attachment::{hex, is_id};
use super::records::{HOLDS, Record, own, prepare};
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
        // A digest, because the document's id may be as long as an id can be.
        let holder = Sha256::new().chain_update(collection).chain_update([0]).chain_update(document.key());
        let key = format!("{file}/{}", hex(&holder.finalize()[..16]));
        Self { key, file: file.to_owned(), collection: collection.to_owned(), document }
    }

    pub async fn add(&self, tx: &Db) -> Result<()> {
        match own(tx, HOLDS).insert(self).await {
            Err(error) if error.kind() == ErrorKind::DuplicateKey => Ok(()),
            added => added.map(drop),
        }
    }

    async fn remove(&self, tx: &Db) -> Result<()> {
        own(tx, HOLDS).delete(self.key.as_str()).await.map(drop)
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
        Box::pin(async move { hand_over(&tx, from, to).await })
    }
}

async fn store(tx: &Db, collection: &str, references: FileReferences, is_import: bool) -> Result<()> {
    if is_import {
        prepare(tx).await?;
    }
    let mut faults = Vec::new();
    for (file, ReferenceChanges { documents, claims }) in references.by_file {
        let record = Record::get(tx, &file).await?;
        let stored = record.as_ref().filter(|it| !it.has_expired()).map(|it| &it.file);
        let is_false = |claim: &Mention| stored.is_none() || claim.attachment.as_ref() != stored;
        let refused = claims.into_iter().filter(|(_, claim)| !is_import && is_false(claim));
        faults.extend(refused.map(|(position, claim)| (position, claim.place)));
        if faults.is_empty() && is_id(&file) {
            for (document, holds) in documents {
                let hold = FileReference::new(&file, collection, document);
                if holds { hold.add(tx).await? } else { hold.remove(tx).await? }
            }
            update_unreferenced_mark(tx, record).await?;
        }
    }
    faults.sort();
    let Some(&(first, _)) = faults.first() else { return Ok(()) };
    // One message for all causes, so that it tells nothing about what is stored.
    let violation = |(_, place)| Violation::new(place, "is not the attachment of a stored file");
    Err(Error::invalid(faults.into_iter().filter(|fault| fault.0 == first).map(violation)).at(first))
}

/// Marks a file for the next sweep if no document refers to it, and removes the mark if one does.
async fn update_unreferenced_mark(tx: &Db, record: Option<Record>) -> Result<()> {
    let Some(record) = record else { return Ok(()) };
    let loose_until = (!record.is_held(tx).await?).then(crate::base::clock::now);
    if loose_until == record.loose_until { Ok(()) } else { Record { loose_until, ..record }.save(tx).await }
}

/// Ends the references of a collection, or passes them on to its new name.
async fn hand_over(tx: &Db, from: &str, to: Option<&str>) -> Result<()> {
    loop {
        let holds = own(tx, HOLDS)
            .find(field("collection").eq(from))
            .limit(500)
            .decode::<FileReference>()
            .all()
            .await?;
        if holds.is_empty() {
            return Ok(());
        }
        for hold in holds {
            let record = Record::get(tx, &hold.file).await?;
            hold.remove(tx).await?;
            match to {
                Some(to) => FileReference::new(&hold.file, to, hold.document).add(tx).await?,
                None => update_unreferenced_mark(tx, record).await?,
            }
        }
    }
}
