//! Which documents hold which files.

use std::collections::{BTreeMap, HashSet};
use std::sync::LazyLock;

use drey_query::budget::Reservation;
use drey_query::{Id, RawDocument, field};
use futures_util::future::BoxFuture;
use memchr::memmem::Finder;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::Attachment;
use super::attachment::{hex, is_id};
use super::records::{HOLDS, Record, own, prepare};
use crate::base::names::LONGEST_PATH;
use crate::engine::Change;
use crate::{Db, Error, ErrorKind, Result, Violation};

/// An object in a document that claims to be an attachment.
pub(super) struct Mention {
    pub place: String,
    pub file: String,
    /// `None` if a field is missing or of the wrong type.
    pub attachment: Option<Attachment>,
}

pub(super) fn mentions(document: Option<&RawDocument>) -> Result<Vec<Mention>> {
    static MARKER: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(b"\"_file\""));
    let mut found = Vec::new();
    if let Some(document) = document.filter(|it| MARKER.find(it.as_str().as_bytes()).is_some()) {
        collect(&document.parse()?.into(), &mut String::new(), &mut found);
    }
    Ok(found)
}

fn collect(value: &Value, place: &mut String, found: &mut Vec<Mention>) {
    if let (Some(Value::String(file)), Some(_)) = (value.get("_file"), value.get("sha256")) {
        let attachment = Attachment::deserialize(value).ok();
        found.push(Mention {
            place: place.chars().take(LONGEST_PATH).collect(),
            file: file.clone(),
            attachment,
        });
    }
    // One text for all places, since a copy for each field would take quadratic time under a long name.
    let mut enter = |name: &str, inner| {
        let outside = place.len();
        place.extend([if outside == 0 { "" } else { "." }, name]);
        collect(inner, place, found);
        place.truncate(outside);
    };
    let is_nested = |inner: &Value| inner.is_object() || inner.is_array();
    for (name, inner) in value.as_object().into_iter().flatten().filter(|(_, inner)| is_nested(inner)) {
        enter(name, inner);
    }
    for (at, inner) in
        value.as_array().into_iter().flatten().enumerate().filter(|(_, inner)| is_nested(inner))
    {
        enter(&at.to_string(), inner);
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hold {
    #[serde(rename = "_id")]
    pub key: String,
    pub file: String,
    pub collection: String,
    pub document: Id,
}

impl Hold {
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

/// The attachments that one write takes and lets go of. They are in the order of the files' ids, in which
/// their records are locked.
#[derive(Default)]
pub(crate) struct Holds(BTreeMap<String, Moves>, Reservation);

/// About the memory of one change to the holds.
const MOVE_BYTES: usize = 1024;

#[derive(Default)]
struct Moves {
    /// Whether each document holds the file in the end.
    documents: BTreeMap<Id, bool>,
    /// What is new, each with the position of its document in the caller's input.
    claims: Vec<(Option<usize>, Mention)>,
}

impl Holds {
    pub fn note(&mut self, position: Option<usize>, change: &Change) -> Result<()> {
        let (before, after) = (mentions(change.before.as_ref())?, mentions(change.after.as_ref())?);
        if before.is_empty() && after.is_empty() {
            return Ok(());
        }
        let kept: HashSet<_> = after.iter().map(|it| &it.file).collect();
        for gone in before.iter().filter(|it| !kept.contains(&it.file)) {
            self.1.grow(MOVE_BYTES)?;
            self.0.entry(gone.file.clone()).or_default().documents.insert(change.id.clone(), false);
        }
        let known: HashSet<_> = before.into_iter().map(|it| (it.file, it.attachment)).collect();
        for new in after.into_iter().filter(|it| !known.contains(&(it.file.clone(), it.attachment.clone()))) {
            self.1.grow(MOVE_BYTES + new.place.len())?;
            let moves = self.0.entry(new.file.clone()).or_default();
            moves.documents.insert(change.id.clone(), true);
            moves.claims.push((position, new));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Runs in the write's transaction, after its last change. It is boxed because it writes too.
    pub fn settle<'a>(self, tx: &'a Db, collection: &'a str, is_import: bool) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if is_import {
                prepare(tx).await?;
            }
            let mut faults = Vec::new();
            for (file, Moves { documents, claims }) in self.0 {
                let record = Record::get(tx, &file).await?;
                let stored = record.as_ref().filter(|it| !it.has_expired()).map(|it| &it.file);
                let is_false = |claim: &Mention| stored.is_none() || claim.attachment.as_ref() != stored;
                let refused = claims.into_iter().filter(|(_, claim)| !is_import && is_false(claim));
                faults.extend(refused.map(|(position, claim)| (position, claim.place)));
                if faults.is_empty() && is_id(&file) {
                    for (document, holds) in documents {
                        let hold = Hold::new(&file, collection, document);
                        if holds { hold.add(tx).await? } else { hold.remove(tx).await? }
                    }
                    follow_holds(tx, record).await?;
                }
            }
            faults.sort();
            let Some(&(first, _)) = faults.first() else { return Ok(()) };
            // One message for all causes, so that it tells nothing about what is stored.
            let violation = |(_, place)| Violation::new(place, "is not the attachment of a stored file");
            Err(Error::invalid(faults.into_iter().filter(|fault| fault.0 == first).map(violation)).at(first))
        })
    }
}

async fn follow_holds(tx: &Db, record: Option<Record>) -> Result<()> {
    let Some(record) = record else { return Ok(()) };
    let loose_until = (!record.is_held(tx).await?).then(crate::base::clock::now);
    if loose_until == record.loose_until { Ok(()) } else { Record { loose_until, ..record }.save(tx).await }
}

/// Ends the holds of a collection, or passes them on to its new name.
async fn hand_over(tx: &Db, from: &str, to: Option<&str>) -> Result<()> {
    loop {
        let holds =
            own(tx, HOLDS).find(field("collection").eq(from)).limit(500).decode::<Hold>().all().await?;
        if holds.is_empty() {
            return Ok(());
        }
        for hold in holds {
            let record = Record::get(tx, &hold.file).await?;
            hold.remove(tx).await?;
            match to {
                Some(to) => Hold::new(&hold.file, to, hold.document).add(tx).await?,
                None => follow_holds(tx, record).await?,
            }
        }
    }
}

/// Runs in the transaction that drops `collection`.
pub(crate) async fn before_drop(tx: &Db, collection: &str) -> Result<()> {
    hand_over(tx, collection, None).await
}

pub(crate) async fn after_rename(tx: &Db, from: &str, to: &str) -> Result<()> {
    hand_over(tx, from, Some(to)).await
}
