//! The one path that every write takes: hooks, validation, the document with its indexes and its entry in
//! the change log, hooks again, and then what links require.

pub(crate) mod by_query;
pub(crate) mod expiry;
pub(crate) mod history;
mod hooks;
mod id_spool;
pub(crate) mod insert;
mod links;
mod side_record;
mod single;
pub(crate) mod stamp;
mod validate;

use std::sync::Arc;

use by_query::Removal;
use drey_query::budget;
use drey_query::compiled::CompiledUpdate;
use drey_query::{Document, Id, RawDocument};
use futures_util::future::BoxFuture;
pub use insert::NewDocument;
pub(crate) use links::values_at;
use links::{LinkWork, new_links};
use serde::de::IgnoredAny;
use serde_json::Value;
pub use side_record::SideRecord;
use stamp::{Draft, SerializedDraft};
pub(crate) use validate::conform;

use crate::base::clock::now;
use crate::base::document::{id_of, is_marked_deleted, is_storable};
use crate::catalog::schema::{CompiledSchema, DELETED_AT, DELETED_BY, DELETED_REASON, DELETION_FIELDS};
use crate::catalog::{Definition, PreparedKeys};
use crate::engine::{BackendTransaction, Batch, Change, Mode, Origin};
use crate::read::expiry::{expired, time_of};
use crate::read::spec::{Deleted, QuerySpec};
use crate::transaction::file_references::FileReferences;
use crate::transaction::{CollectionRef, Context, Guard, OpenTransaction, RegisteredModel, WriteEvent};
use crate::{Error, ErrorKind, Result};

const BATCH_CHANGES: usize = 1000;
const BATCH_BYTES: usize = 4 * 1024 * 1024;
/// Hooks that write may set off further hooks, down to this depth.
const HOOK_DEPTH: u8 = 16;

/// One atomic write to a collection, from its start to its commit.
pub(crate) struct WriteOperation {
    /// This is `None` for a nested write that a link has caused.
    guard: Option<Guard>,
    /// The context inside the transaction.
    pub context: Context,
    pub collection: CollectionRef,
    engine: Arc<dyn BackendTransaction>,
    pub origin: Origin,
    /// As stored, or the default if the collection does not exist.
    pub definition: Definition,
    pub exists: bool,
    pub declared: Option<Arc<CompiledSchema>>,
    model: Option<Arc<RegisteredModel>>,
    /// An import brings its own soft-delete fields, and may bring a link before its target.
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
    /// See [`Batch::keys`].
    keys: Option<PreparedKeys>,
    side_record: Option<Batch>,
}

/// Adds the id to a validation error, since the caller of an update has not seen the whole document.
pub(crate) fn with_document_id(id: &Id, error: Error) -> Error {
    if error.kind() == ErrorKind::Invalid { error.in_document(id) } else { error }
}

/// Permanently deletes what `spec` finds. Boxed because this call is recursive.
fn boxed_purge(spec: QuerySpec) -> BoxFuture<'static, Result<u64>> {
    Box::pin(spec.remove(Removal::Purge))
}

/// Runs `work` on the document as a JSON value.
fn as_value<T>(document: &mut Document, work: impl FnOnce(&mut Value) -> T) -> T {
    let mut value = Value::from(std::mem::take(document));
    let output = work(&mut value);
    *document = Document::from_value(value).unwrap_or_default();
    output
}

impl WriteOperation {
    /// Starts a write in a transaction of its own, or in a savepoint of the transaction of `context`.
    pub async fn begin(context: &Context, collection: &CollectionRef, mode: Mode) -> Result<Self> {
        collection.checked_name()?;
        if context.hook_depth > HOOK_DEPTH {
            let message = format!(
                "hooks that write triggered each other more than {HOOK_DEPTH} times, at `{}`",
                collection.name()
            );
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        Self::owning(context.begin_writing(mode).await?, collection).await
    }

    /// Starts a write that commits `tx` when it finishes.
    async fn owning(tx: OpenTransaction, collection: &CollectionRef) -> Result<Self> {
        let origin = tx.context.origin();
        let mut write =
            Self::inside(tx.context, collection.clone(), tx.guard.engine().clone(), origin).await?;
        write.guard = Some(tx.guard);
        Ok(write)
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
            declared: collection.compiled_schema_in(&context, definition.as_ref())?,
            model: collection.model(&context).filter(|_| checked),
            links: LinkWork::new(
                definition
                    .iter()
                    .filter(|_| checked)
                    .flat_map(|definition| definition.referrers.clone())
                    .collect(),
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

    /// Starts a part of this write in another collection. Finishing the part does not commit.
    async fn nested_write(&self, collection: CollectionRef) -> Result<Self> {
        Self::inside(self.context.clone(), collection, self.engine.clone(), self.origin.clone()).await
    }

    pub fn engine(&self) -> &Arc<dyn BackendTransaction> {
        &self.engine
    }

    /// Returns the schema, unless this handle is unchecked.
    fn enforced_schema(&self) -> Option<&Arc<CompiledSchema>> {
        self.declared.as_ref().filter(|_| !self.context.unchecked)
    }

    pub fn soft_deletes(&self) -> bool {
        self.enforced_schema().is_some_and(|rules| rules.soft_delete)
    }

    /// Returns whether there is no schema, so that a document can be stored without being parsed.
    pub fn has_no_schema(&self) -> bool {
        self.declared.is_none()
    }

    /// Returns the stored document, even if it is soft-deleted or has expired.
    pub async fn stored(&self, id: &Id) -> Result<Option<RawDocument>> {
        if is_storable(id) { self.engine.get(self.collection.name(), id).await } else { Ok(None) }
    }

    pub async fn get(&self, id: &Id) -> Result<Option<RawDocument>> {
        let is_hidden = |document: &RawDocument| {
            (self.soft_deletes() && is_marked_deleted(document)) || self.has_expired(document)
        };
        Ok(self.stored(id).await?.filter(|document| !is_hidden(document)))
    }

    pub fn has_expired(&self, document: &RawDocument) -> bool {
        !self.context.unchecked && time_of(document).is_some_and(|at| *at <= *self.origin.at)
    }

    /// Returns the current state of `found`, since the hooks of earlier documents may have changed or deleted it.
    pub async fn current(&self, found: RawDocument) -> Result<Option<RawDocument>> {
        if self.hooks().is_some() { self.stored(&id_of(&found)?).await } else { Ok(Some(found)) }
    }

    /// Takes the collection's upsert lock, so that concurrent upserts that find nothing do not all insert.
    pub async fn lock_upserts(&self) -> Result<()> {
        self.engine.lock(&format!("upsert:{}", self.collection.name()), true).await.map(drop)
    }

    /// Stores `draft` over `before`, if that changes anything. Returns the new state, and whether it did.
    pub async fn put(
        &mut self,
        position: Option<usize>,
        draft: Draft,
        before: Option<RawDocument>,
    ) -> Result<(Document, bool)> {
        // A damaged document must not pass for one that merely differs.
        if let Some(Err(damage)) = before.as_ref().map(RawDocument::decode::<IgnoredAny>) {
            return Err(self.first_fault(Error::from(damage).at(position)).await);
        }
        self.put_over_parsed(position, draft, before).await
    }

    /// Like [`put`](Self::put), for a `before` that has been parsed and so is known to be undamaged.
    async fn put_over_parsed(
        &mut self,
        position: Option<usize>,
        draft: Draft,
        before: Option<RawDocument>,
    ) -> Result<(Document, bool)> {
        let event = WriteEvent::of_put(before.as_ref());
        match self.make_change(position, draft, before).await? {
            (Some(change), document) => self.store(position, event, change).await.map(|()| (document, true)),
            (None, document) => Ok((document, false)),
        }
    }

    /// Like [`put_over_parsed`](Self::put_over_parsed), but returns the new state both as text and as a tree.
    pub async fn put_returning_text(
        &mut self,
        draft: Draft,
        before: Option<RawDocument>,
    ) -> Result<(RawDocument, Document)> {
        let event = WriteEvent::of_put(before.as_ref());
        let (change, document) = self.make_change(None, draft, before).await?;
        let Some(change) = change else { return Ok((RawDocument::from(&document), document)) };
        let text = change.after.clone().ok_or_else(Error::ended)?;
        self.store(None, event, change).await.map(|()| (text, document))
    }

    /// Checks `draft`, and returns the change that stores it, if it differs from `before`, and the new state.
    async fn make_change(
        &mut self,
        position: Option<usize>,
        draft: Draft,
        before: Option<RawDocument>,
    ) -> Result<(Option<Change>, Document)> {
        let checked = self.checked(draft, before.as_ref()).await;
        let (change, mut document) = match checked.and_then(|draft| draft.change(before, &self.origin.at)) {
            Ok(made) => made,
            Err(error) => return Err(self.first_fault(error.at(position)).await),
        };
        if let (Some(change), Some(schema), false) = (&change, self.enforced_schema(), self.is_import) {
            let links = new_links(schema, change.before.as_ref(), &mut document)
                .map_err(|error| error.at(position))?;
            self.links.note_new(position, links)?;
        }
        Ok((change, document))
    }

    pub async fn insert_serialized(
        &mut self,
        position: usize,
        serialized: Result<SerializedDraft>,
    ) -> Result<Id> {
        let fault = match serialized {
            Ok(serialized) if !self.has_no_schema() => {
                let (stored, _) = self.put(Some(position), serialized.parse()?, None).await?;
                return Ok(Id::from_value(&stored["_id"])?);
            }
            serialized => match serialized.and_then(|serialized| serialized.insertion(&self.origin.at)) {
                Ok(change) => {
                    let id = change.id.clone();
                    return self.store(Some(position), WriteEvent::Insert, change).await.map(|()| id);
                }
                Err(error) => error,
            },
        };
        Err(self.first_fault(fault.at(position)).await)
    }

    /// Runs the `before` hooks, and validates the document that they leave.
    async fn checked(&self, mut draft: Draft, before: Option<&RawDocument>) -> Result<Draft> {
        let Some(declared) = &self.declared else { return Ok(draft) };
        conform(declared, &mut draft.body);
        if self.context.unchecked || before.is_some_and(|before| draft.has_fields_of(before)) {
            return Ok(draft);
        }
        // A document that does not fit the model skips its hooks, and fails below with all that is wrong.
        if let Some(hooks) = self.hooks()
            && let Some(changed) =
                self.run_before(hooks, WriteEvent::of_put(before), &draft.id, &draft.body, before).await?
        {
            draft = draft.with_body(changed, before.is_none())?;
            conform(declared, &mut draft.body);
        }
        let violations =
            validate::violations(declared, self.model.as_deref(), &mut draft.body, before, self.is_import);
        if violations.is_empty() { Ok(draft) } else { Err(Error::invalid(violations)) }
    }

    pub async fn edit(&mut self, edit: &CompiledUpdate, before: RawDocument) -> Result<(Document, bool)> {
        let id = id_of(&before)?;
        let edited = self.context.enclose(async { Draft::new(edit.apply(before.parse()?)?) }).await;
        let draft = edited.map_err(|error| error.in_document(&id))?.without_system_fields();
        self.put_over_parsed(None, draft, Some(before)).await.map_err(|error| with_document_id(&id, error))
    }

    /// Deletes softly if the schema says so. Returns whether that changed anything.
    pub async fn delete(&mut self, before: RawDocument, reason: Option<&str>) -> Result<bool> {
        if !self.soft_deletes() {
            return self.purge(before).await.map(|()| true);
        } else if is_marked_deleted(&before) {
            return Ok(false);
        }
        let id = id_of(&before)?;
        let mut document = before.parse()?;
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

    /// Undoes a soft delete. Returns whether there was one.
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
        let (change, _) =
            Draft::new(document)?.without_system_fields().change(Some(before), &self.origin.at)?;
        let Some(change) = change else { return Ok(false) };
        self.store(None, event, change).await.map(|()| true)
    }

    /// Deletes a document permanently.
    pub async fn purge(&mut self, before: RawDocument) -> Result<()> {
        let id = id_of(&before)?;
        if let Some(hooks) = self.hooks() {
            self.run_before(hooks, WriteEvent::Delete, &id, &before.parse()?, Some(&before)).await?;
        }
        self.links.note_deleted(&id)?;
        let change = Change { id, rev: before.rev().unwrap_or(1), before: Some(before), after: None };
        self.store(None, WriteEvent::Delete, change).await
    }

    /// Returns `error`, unless an earlier pending change fails too.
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
        let Pending { changes, positions, keys, side_record, .. } = std::mem::take(&mut self.pending);
        if changes.is_empty() {
            // The changes were already flushed for a hook.
            let Some(record) = side_record else { return Ok(()) };
            return self.engine.write(record).await.map_err(|error| error.at(None));
        }
        budget::check()?;
        self.context.scope.as_ref().map_or(Ok(()), |scope| scope.check())?;
        self.handle_expiry(&changes).await?;
        let batch = Batch {
            keys,
            ..Batch::new(self.collection.checked_name()?.clone(), changes, self.origin.clone())
        };
        let versions = self.definition.history.and_then(|_| history::records(&batch));
        self.context.shared.log_growth.count(&batch);
        let written = match side_record {
            Some(record) => self.engine.write_with_record(batch, record),
            None => self.engine.write(batch),
        };
        written.await.map_err(|error| {
            let position = error.position().and_then(|index| *positions.get(index)?);
            error.at(position)
        })?;
        let Some(versions) = versions else { return Ok(()) };
        self.engine.write(versions).await.map_err(|error| error.at(None))
    }

    /// Records that the collection has expiring documents, and deletes expired ones whose keys `changes` need.
    async fn handle_expiry(&mut self, changes: &[Change]) -> Result<()> {
        if self.definition.expires && !self.context.unchecked {
            // A lookup by id is much cheaper than a query, and every entry of the audit log comes this way.
            if let [only] = changes
                && only.id.twin().is_none()
                && !self.definition.indexes.iter().any(crate::Index::is_unique)
                && (only.before.is_some() || self.stored(&only.id).await?.is_none())
            {
                return Ok(());
            }
            let Some(wanted) = expiry::conflicting_documents(changes, &self.definition)? else {
                return Ok(());
            };
            let filter = expired(&now()) & wanted;
            let visible = QuerySpec::new(self.context.clone(), self.collection.clone(), filter);
            let purge = QuerySpec { deleted: Deleted::Included, include_expired: true, ..visible };
            return boxed_purge(purge).await.map(drop);
        } else if !self.definition.expires
            && changes.iter().filter_map(|change| change.after.as_ref()).any(|after| time_of(after).is_some())
        {
            Box::pin(self.collection.redefine(&self.context, |definition| definition.expires = true)).await?;
            self.definition.expires = true;
        }
        Ok(())
    }

    async fn store_file_references(&mut self) -> Result<()> {
        let references = std::mem::take(&mut self.file_references);
        if references.is_empty() {
            return Ok(());
        }
        let files = &self.context.shared.files;
        files.store_references(&self.context, self.collection.name(), references, self.is_import).await
    }

    pub async fn finish(mut self) -> Result<()> {
        self.complete().await?;
        self.commit().await
    }

    /// Stores what is pending, and does what files and links require.
    pub async fn complete(&mut self) -> Result<()> {
        self.flush().await?;
        self.store_file_references().await?;
        if self.links.is_empty() { Ok(()) } else { Box::pin(self.enforce_links()).await }
    }

    /// Ends a write that is [complete](Self::complete).
    pub async fn commit(self) -> Result<()> {
        match self.guard {
            Some(guard) => OpenTransaction { guard, context: self.context }.commit().await,
            None => Ok(()),
        }
    }
}
