//! The one path that every write takes: hooks, validation, the document with its indexes and its entry in
//! the change log, hooks again, and then what links require.

pub(crate) mod by_query;
pub(crate) mod expiry;
pub(crate) mod history;
mod hooks;
mod id_spool;
mod links;
mod single;
pub(crate) mod stamp;

use std::sync::Arc;

use by_query::Removal;
use drey_query::budget;
use drey_query::compiled::Edit;
use drey_query::{Document, Id, RawDocument};
use futures_util::future::BoxFuture;
use links::LinkWork;
pub(crate) use links::values_at;
use serde_json::Value;
use stamp::{Draft, Packed};

use crate::base::clock::now;
use crate::base::document::{id_of, is_marked_deleted, is_storable};
use crate::base::error::shown;
use crate::catalog::Definition;
use crate::catalog::schema::{DELETED_AT, DELETED_BY, DELETED_REASON, DELETION_FIELDS, Declared};
use crate::engine::{BackendTransaction, Batch, Change, Mode, Origin};
use crate::read::expiry::{expired, time_of};
use crate::read::spec::{Deleted, QuerySpec};
use crate::transaction::file_references::FileReferences;
use crate::transaction::{CollectionRef, Context, Guard, OpenTransaction, RegisteredModel, WriteEvent};
use crate::{Error, ErrorKind, Result, Violation};

const BATCH_CHANGES: usize = 1000;
const BATCH_BYTES: usize = 4 * 1024 * 1024;
/// Hooks that write may set off further hooks, down to this depth.
const HOOK_DEPTH: u8 = 16;

/// One all-or-none write to a collection.
pub(crate) struct Writing {
    /// `None` for a part of another write, which a link has led to.
    guard: Option<Guard>,
    /// The context inside the transaction.
    pub context: Context,
    pub collection: CollectionRef,
    engine: Arc<dyn BackendTransaction>,
    pub origin: Origin,
    /// As stored, or the default if the collection does not exist.
    pub definition: Definition,
    pub exists: bool,
    pub declared: Option<Arc<Declared>>,
    model: Option<Arc<RegisteredModel>>,
    /// An import brings its own marks of deletion, and may bring a link before its target.
    pub is_import: bool,
    is_optimistic: bool,
    pending: Pending,
    links: LinkWork,
    file_references: FileReferences,
}

/// Changes on their way to the engine, each with its position in the caller's input.
#[derive(Default)]
struct Pending {
    changes: Vec<Change>,
    positions: Vec<Option<usize>>,
    bytes: usize,
}

/// Brings the declared times to their stored form, and sets when the document expires. Times that cannot be read
/// stay as they are, for validation to report.
pub(crate) fn conform(declared: &Declared, document: &mut Document) {
    if !declared.times.places().is_empty() {
        as_value(document, |value| drop(declared.times.normalize(value)));
    }
    declared.lifetime.iter().for_each(|lifetime| expiry::derive(Some(lifetime), document));
}

/// Deletes what `spec` finds for good. Boxed because this call is recursive.
fn boxed_purge(spec: QuerySpec) -> BoxFuture<'static, Result<u64>> {
    Box::pin(spec.remove(Removal::Purge))
}

/// Lends out a document as the JSON value that it is.
fn as_value<T>(document: &mut Document, work: impl FnOnce(&mut Value) -> T) -> T {
    let mut value = Value::from(std::mem::take(document));
    let answer = work(&mut value);
    *document = Document::from_value(value).unwrap_or_default();
    answer
}

impl Writing {
    /// Starts a write in a transaction of its own, or in a savepoint of the transaction of `context`.
    pub async fn begin(context: &Context, collection: &CollectionRef, mode: Mode) -> Result<Self> {
        collection.checked_name()?;
        if context.hook_depth > HOOK_DEPTH {
            let message = format!(
                "hooks that write set each other off more than {HOOK_DEPTH} times, at `{}`",
                collection.name()
            );
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        Self::owning(context.begin_writing(mode).await?, collection).await
    }

    /// A write that commits `tx` when it finishes.
    async fn owning(tx: OpenTransaction, collection: &CollectionRef) -> Result<Self> {
        let origin = tx.context.origin();
        let mut writing =
            Self::inside(tx.context, collection.clone(), tx.guard.engine().clone(), origin).await?;
        writing.guard = Some(tx.guard);
        Ok(writing)
    }

    async fn inside(
        context: Context,
        collection: CollectionRef,
        engine: Arc<dyn BackendTransaction>,
        origin: Origin,
    ) -> Result<Self> {
        let definition = engine.describe(collection.name()).await?;
        let checked = !context.unchecked;
        Ok(Self {
            guard: None,
            declared: collection.declared_in(&context, definition.as_ref())?,
            model: collection.model(&context).filter(|_| checked),
            links: LinkWork::new(
                definition.iter().filter(|_| checked).flat_map(|it| it.referrers.clone()).collect(),
            ),
            exists: definition.is_some(),
            definition: definition.unwrap_or_default(),
            is_import: false,
            is_optimistic: false,
            file_references: FileReferences::default(),
            pending: Pending::default(),
            context,
            collection,
            engine,
            origin,
        })
    }

    pub fn engine(&self) -> &Arc<dyn BackendTransaction> {
        &self.engine
    }

    /// The schema, unless this handle is free of it.
    fn rules(&self) -> Option<&Arc<Declared>> {
        self.declared.as_ref().filter(|_| !self.context.unchecked)
    }

    pub fn soft_deletes(&self) -> bool {
        self.rules().is_some_and(|rules| rules.soft_delete)
    }

    /// Whether a document can be stored as it is, without being looked at.
    pub fn is_plain(&self) -> bool {
        self.declared.is_none()
    }

    /// The stored document, even if it is soft-deleted or has expired.
    pub async fn stored(&self, id: &Id) -> Result<Option<RawDocument>> {
        if is_storable(id) { self.engine.get(self.collection.name(), id).await } else { Ok(None) }
    }

    pub async fn get(&self, id: &Id) -> Result<Option<RawDocument>> {
        let is_hidden =
            |it: &RawDocument| (self.soft_deletes() && is_marked_deleted(it)) || self.has_expired(it);
        Ok(self.stored(id).await?.filter(|document| !is_hidden(document)))
    }

    pub fn has_expired(&self, document: &RawDocument) -> bool {
        !self.context.unchecked && time_of(document).is_some_and(|at| *at <= *self.origin.at)
    }

    /// `found` as it is now, since the hooks of earlier documents may have changed or deleted it.
    pub async fn current(&self, found: RawDocument) -> Result<Option<RawDocument>> {
        if self.hooks().is_some() { self.stored(&id_of(&found)?).await } else { Ok(Some(found)) }
    }

    /// Waits for others who insert because they found nothing, so that they do not all insert.
    pub async fn exclude_upserts(&self) -> Result<()> {
        self.engine.lock(&format!("upsert:{}", self.collection.name()), true).await.map(drop)
    }

    /// Stores `draft` over `before`, if that changes anything. Answers the new state, and whether it did.
    pub async fn put(
        &mut self,
        position: Option<usize>,
        draft: Draft,
        before: Option<RawDocument>,
    ) -> Result<(Document, bool)> {
        let event = if before.is_some() { WriteEvent::Update } else { WriteEvent::Insert };
        let step = self
            .checked(event, draft, before.as_ref())
            .await
            .and_then(|it| it.change(before, &self.origin.at));
        match step {
            Ok((Some(change), mut document)) => {
                self.note_links(position, &change, &mut document)?;
                self.store(position, event, change).await.map(|()| (document, true))
            }
            Ok((None, document)) => Ok((document, false)),
            Err(error) => Err(self.first_fault(error.at(position)).await),
        }
    }

    pub async fn insert_packed(&mut self, position: usize, packed: Result<Packed>) -> Result<Id> {
        let fault = match packed {
            Ok(packed) if !self.is_plain() => {
                let (stored, _) = self.put(Some(position), packed.unpack()?, None).await?;
                return Ok(Id::from_value(&stored["_id"])?);
            }
            packed => match packed.and_then(|packed| packed.insertion(&self.origin.at)) {
                Ok(change) => {
                    let id = change.id.clone();
                    return self.store(Some(position), WriteEvent::Insert, change).await.map(|()| id);
                }
                Err(error) => error,
            },
        };
        Err(self.first_fault(fault.at(position)).await)
    }

    /// Runs the hooks that come before, and validates what they leave.
    async fn checked(
        &self,
        event: WriteEvent,
        mut draft: Draft,
        before: Option<&RawDocument>,
    ) -> Result<Draft> {
        let Some(declared) = &self.declared else { return Ok(draft) };
        conform(declared, &mut draft.body);
        if self.context.unchecked
            || before.map(|before| draft.has_fields_of(before)).transpose()? == Some(true)
        {
            return Ok(draft);
        }
        // A document that does not fit the model skips its hooks, and fails below with all that is wrong.
        if let Some(hooks) = self.hooks()
            && let Some(changed) = self.run_before(hooks, event, &draft.id, &draft.body, before).await?
        {
            draft = draft.with_body(changed, before.is_none())?;
            conform(declared, &mut draft.body);
        }
        let mut violations = as_value(&mut draft.body, |document| declared.validator.check(document));
        if declared.soft_delete && !self.is_import {
            let old =
                |name: &str| before?.json().field(format!("\"{name}\"").as_bytes()).map(|it| it.to_value());
            let changed =
                DELETION_FIELDS.into_iter().filter(|name| draft.body.get(name) != old(name).as_ref());
            violations
                .extend(changed.map(|name| Violation::new(name, "is kept by the store and cannot be set")));
        }
        if let Some(model) = &self.model {
            model.callbacks.validate(&draft.body, &mut violations);
        }
        if violations.is_empty() { Ok(draft) } else { Err(Error::invalid(violations)) }
    }

    pub async fn edit(&mut self, edit: &Edit, before: RawDocument) -> Result<(Document, bool)> {
        let id = id_of(&before)?;
        let edited = self.context.enclose(async { Draft::new(edit.apply(before.parse()?)?) }).await;
        let about = |error: Error| error.context(format!("document {}", shown(&id)));
        let stored = self.put(None, edited.map_err(about)?.restamped(), Some(before)).await;
        stored.map_err(|error| if error.kind() == ErrorKind::Invalid { about(error) } else { error })
    }

    /// Deletes softly if the schema says so. Answers whether that changed anything.
    pub async fn delete(&mut self, before: RawDocument, reason: Option<&str>) -> Result<bool> {
        if !self.soft_deletes() {
            return self.purge(before).await.map(|()| true);
        } else if is_marked_deleted(&before) {
            return Ok(false);
        }
        let (id, mut document) = (id_of(&before)?, before.parse()?);
        if let Some(hooks) = self.hooks() {
            self.run_before(hooks, WriteEvent::SoftDelete, &id, &document, Some(&before)).await?;
        }
        let marks = [
            (DELETED_AT, Some(&*self.origin.at)),
            (DELETED_BY, self.origin.actor.as_deref()),
            (DELETED_REASON, reason),
        ];
        document
            .fields_mut()
            .extend(marks.into_iter().filter_map(|(name, text)| Some((name.to_owned(), text?.into()))));
        self.mark(WriteEvent::SoftDelete, document, before).await
    }

    /// Takes back a soft delete. Answers whether there was one.
    pub async fn restore(&mut self, before: RawDocument) -> Result<bool> {
        let mut document = before.parse()?;
        document.fields_mut().retain(|name, _| !DELETION_FIELDS.contains(&name.as_str()));
        if is_marked_deleted(&before) {
            self.mark(WriteEvent::Restore, document, before).await
        } else {
            Ok(false)
        }
    }

    async fn mark(&mut self, event: WriteEvent, document: Document, before: RawDocument) -> Result<bool> {
        let (change, _) = Draft::new(document)?.restamped().change(Some(before), &self.origin.at)?;
        let Some(change) = change else { return Ok(false) };
        self.store(None, event, change).await.map(|()| true)
    }

    /// Deletes for good.
    pub async fn purge(&mut self, before: RawDocument) -> Result<()> {
        let id = id_of(&before)?;
        if let Some(hooks) = self.hooks() {
            self.run_before(hooks, WriteEvent::Delete, &id, &before.parse()?, Some(&before)).await?;
        }
        self.links.note_deleted(&id)?;
        let change = Change { id, rev: before.rev().unwrap_or(1), before: Some(before), after: None };
        self.store(None, WriteEvent::Delete, change).await
    }

    /// `error`, unless a change before it is at fault too.
    pub async fn first_fault(&mut self, error: Error) -> Error {
        if error.position().is_none() { error } else { self.flush().await.err().unwrap_or(error) }
    }

    pub async fn store(&mut self, position: Option<usize>, event: WriteEvent, change: Change) -> Result<()> {
        if !self.collection.is_internal() {
            self.file_references.note(position, &change)?;
        }
        budget::hold(self.pending.bytes + change.bytes())?;
        budget::work(change.bytes())?;
        let observed = self.hooks().map(|_| change.clone());
        self.pending.bytes += change.bytes();
        self.pending.changes.push(change);
        self.pending.positions.push(position);
        // A hook sees the writes before it.
        if observed.is_some()
            || self.pending.changes.len() >= BATCH_CHANGES
            || self.pending.bytes >= BATCH_BYTES
        {
            self.flush().await?;
        }
        match self.hooks().zip(observed) {
            Some((hooks, change)) => {
                self.run_after(hooks, event, &change).await.map_err(|error| error.at(position))
            }
            None => Ok(()),
        }
    }

    pub async fn flush(&mut self) -> Result<()> {
        let Pending { changes, positions, .. } = std::mem::take(&mut self.pending);
        if changes.is_empty() {
            return Ok(());
        }
        budget::check()?;
        self.context.scope.as_ref().map_or(Ok(()), |scope| scope.check())?;
        self.make_room(&changes).await?;
        let batch = Batch {
            collection: self.collection.checked_name()?.clone(),
            changes,
            origin: self.origin.clone(),
        };
        let versions = self.definition.history.and_then(|_| history::records(&batch));
        self.context.shared.log_growth.count(&batch);
        self.engine.write(batch).await.map_err(|error| {
            let position = error.position().and_then(|index| *positions.get(index)?);
            error.at(position)
        })?;
        let Some(versions) = versions else { return Ok(()) };
        self.engine.write(versions).await.map_err(|error| error.at(None))
    }

    /// Notes that the collection has documents that expire, and deletes the expired ones whose keys are wanted.
    async fn make_room(&mut self, changes: &[Change]) -> Result<()> {
        if self.definition.expires && !self.context.unchecked {
            // A look by id is much cheaper than a query, and every entry of the audit log comes this way.
            if let [only] = changes
                && only.id.twin().is_none()
                && !self.definition.indexes.iter().any(crate::Index::is_unique)
                && (only.before.is_some() || self.stored(&only.id).await?.is_none())
            {
                return Ok(());
            }
            let Some(wanted) = expiry::in_the_way(changes, &self.definition)? else { return Ok(()) };
            let filter = expired(&now()) & wanted;
            let visible = QuerySpec::new(self.context.clone(), self.collection.clone(), filter);
            let purge = QuerySpec { deleted: Deleted::Too, expired_too: true, ..visible };
            return boxed_purge(purge).await.map(drop);
        } else if !self.definition.expires
            && changes.iter().filter_map(|it| it.after.as_ref()).any(|it| time_of(it).is_some())
        {
            Box::pin(self.collection.redefine(&self.context, |definition| definition.expires = true)).await?;
            self.definition.expires = true;
        }
        Ok(())
    }

    async fn settle_files(&mut self) -> Result<()> {
        let references = std::mem::take(&mut self.file_references);
        if references.is_empty() {
            return Ok(());
        }
        let files = &self.context.shared.files;
        files.store_references(&self.context, self.collection.name(), references, self.is_import).await
    }

    pub async fn finish(mut self) -> Result<()> {
        self.flush().await?;
        self.settle_files().await?;
        if !self.links.is_empty() {
            Box::pin(self.settle_links()).await?;
        }
        match self.guard {
            Some(guard) => OpenTransaction { guard, context: self.context }.commit().await,
            None => Ok(()),
        }
    }
}
