//! The attachments that a write adds and removes, and the callbacks through which `files/` records them.

use std::any::Any;
use std::collections::{BTreeMap, HashSet};
use std::sync::LazyLock;

use drey_query::budget::Reservation;
use drey_query::{Id, RawDocument};
use futures_util::future::BoxFuture;
use memchr::memmem::Finder;
use serde::Deserialize;
use serde_json::Value;

use super::Context;
use crate::Result;
use crate::base::attachment::Attachment;
use crate::base::names::MAX_PATH_BYTES;
use crate::engine::Change;

/// What a write needs of `files/`, which is built on the handle and so cannot be called by name from here.
pub(crate) trait FileCallbacks: Any + Send + Sync {
    /// Checks and stores `references`. It runs in the write's transaction, after its last change.
    fn store_references<'a>(
        &self,
        tx: &Context,
        collection: &'a str,
        references: FileReferences,
        is_import: bool,
    ) -> BoxFuture<'a, Result<()>>;

    /// Moves the references of a collection to its new name, or removes them if that is `None`.
    fn move_references<'a>(
        &self,
        tx: &Context,
        from: &'a str,
        to: Option<&'a str>,
    ) -> BoxFuture<'a, Result<()>>;
}

/// An object in a document that claims to be an attachment.
pub(crate) struct Mention {
    pub place: String,
    pub file: String,
    /// `None` if a field is missing or of the wrong type.
    pub attachment: Option<Attachment>,
}

pub(crate) fn mentions(document: Option<&RawDocument>) -> Result<Vec<Mention>> {
    static MARKER: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(b"\"_file\""));
    let mut found = Vec::new();
    if let Some(document) = document.filter(|document| MARKER.find(document.as_str().as_bytes()).is_some()) {
        collect(&document.parse()?.into(), &mut String::new(), &mut found);
    }
    Ok(found)
}

fn collect(value: &Value, place: &mut String, found: &mut Vec<Mention>) {
    if let (Some(Value::String(file)), Some(_)) = (value.get("_file"), value.get("sha256")) {
        let attachment = Attachment::deserialize(value).ok();
        found.push(Mention {
            place: place.chars().take(MAX_PATH_BYTES).collect(),
            file: file.clone(),
            attachment,
        });
    }
    // One string is reused for all paths, since a copy for each field would take quadratic time under a long name.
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

/// The attachments that one write adds and removes. They are in the order of the files' ids, in which
/// their records are locked.
#[derive(Default)]
pub(crate) struct FileReferences {
    pub by_file: BTreeMap<String, ReferenceChanges>,
    memory: Reservation,
}

/// The approximate memory of one changed reference.
const CHANGE_BYTES: usize = 1024;

#[derive(Default)]
pub(crate) struct ReferenceChanges {
    /// Whether each document refers to the file after the write.
    pub documents: BTreeMap<Id, bool>,
    /// The new references, each with the position of its document in the caller's input.
    pub claims: Vec<(Option<usize>, Mention)>,
}

impl FileReferences {
    pub fn note(&mut self, position: Option<usize>, change: &Change) -> Result<()> {
        let (before, after) = (mentions(change.before.as_ref())?, mentions(change.after.as_ref())?);
        if before.is_empty() && after.is_empty() {
            return Ok(());
        }
        let kept: HashSet<_> = after.iter().map(|mention| &mention.file).collect();
        for gone in before.iter().filter(|mention| !kept.contains(&mention.file)) {
            self.memory.grow(CHANGE_BYTES)?;
            self.by_file.entry(gone.file.clone()).or_default().documents.insert(change.id.clone(), false);
        }
        let known: HashSet<_> =
            before.into_iter().map(|mention| (mention.file, mention.attachment)).collect();
        for new in after
            .into_iter()
            .filter(|mention| !known.contains(&(mention.file.clone(), mention.attachment.clone())))
        {
            self.memory.grow(CHANGE_BYTES + new.place.len())?;
            let changes = self.by_file.entry(new.file.clone()).or_default();
            changes.documents.insert(change.id.clone(), true);
            changes.claims.push((position, new));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.by_file.is_empty()
    }
}
