//! The one path that every write takes: hooks, validation, the document with its indexes and its entry in
//! the change log, hooks again, and then what links require.

mod behaviour;
mod id_spool;
mod links;
mod lone;
pub(crate) mod stamp;

use std::sync::Arc;

pub(crate) use behaviour::{Behaviour, Event, Registered};
use drey_query::budget;
use drey_query::compiled::Edit;
use drey_query::{Document, Id, RawDocument};
use futures_util::future::BoxFuture;
use links::LinkWork;
pub(crate) use links::values_at;
use serde_json::Value;

use crate::base::document::{id_of, is_marked_deleted, is_storable};
use crate::base::error::shown;
use crate::catalog::Definition;
use crate::catalog::schema::{DELETED_AT, DELETED_BY, DELETED_REASON, DELETION_FIELDS, Declared};
use crate::engine::{Backend, BackendTransaction, Batch, Change, Mode, Origin, Transaction};
use crate::files::Holds;
use crate::handle::{expiry, history};
use crate::{Collection, Db, Error, ErrorKind, Result, Tx, Violation};
use stamp::Draft;

const BATCH_CHANGES: usize = 1000;
const BATCH_BYTES: usize = 4 * 1024 * 1024;
/// Hooks that write may set off further hooks, down to this depth.
const HOOK_DEPTH: u8 = 16;

/// One all-or-none write to a collection.
pub(crate) struct Writing {
    /// `None` for a part of another write, which a link has led to.
    own: Option<Tx>,
    /// The collection, inside the transaction.
    pub collection: Collection,
    engine: Arc<dyn BackendTransaction>,
    pub origin: Origin,
    /// As stored, or the default if the collection does not exist.
    pub definition: Definition,
    pub exists: bool,
    pub declared: Option<Arc<Declared>>,
    model: Option<Arc<Registered>>,
    /// An import brings its own marks of deletion, and may bring a link before its target.
    pub is_import: bool,
    is_optimistic: bool,
    pending: Pending,
    links: LinkWork,
    holds: Holds,
}

/// Changes on their way to the engine, each with its position in the caller's input.
#[derive(Default)]
struct Pending {
    changes: Vec<Change>,
    positions: Vec<Option<usize>>,
    bytes: usize,
}

impl Collection {
    pub(crate) async fn writing(&self, mode: Mode) -> Result<Writing> {
        self.checked_name()?;
        if self.db.hook_depth > HOOK_DEPTH {
            let message = format!(
                "hooks that write set each other off more than {HOOK_DEPTH} times, at `{}`",
                self.name()
            );
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        let tx = self.db.begin_writing(mode).await?;
        let mut writing = Writing::inside(self.on(&tx), tx.engine().clone(), tx.origin()).await?;
        writing.own = Some(tx);
        Ok(writing)
    }
}

/// Brings the declared times to their stored form, and sets when the document expires. Times that cannot be read
/// stay as they are, for validation to report.
pub(crate) fn conform(declared: &Declared, document: &mut Document) {
    if !declared.times.places().is_empty() {
        as_value(document, |value| drop(declared.times.normalize(value)));
    }
    declared.lifetime.iter().for_each(|lifetime| expiry::derive(Some(lifetime), document));
}

/// A write inside a write needs a future with a name.
fn boxed_purge(find: crate::Find) -> BoxFuture<'static, Result<u64>> {
    Box::pin(find.purge())
}

/// Lends out a document as the JSON value that it is.
fn as_value<T>(document: &mut Document, work: impl FnOnce(&mut Value) -> T) -> T {
    let mut value = Value::from(std::mem::take(document));
    let answer = work(&mut value);
    *document = Document::from_value(value).unwrap_or_default();
    answer
}

impl Writing {
    async fn inside(
        collection: Collection,
        engine: Arc<dyn BackendTransaction>,
        origin: Origin,
    ) -> Result<Self> {
        let definition = engine.describe(collection.name()).await?;
        let checked = !collection.db.unchecked;
        Ok(Self {
            own: None,
            declared: collection.declared_in(definition.as_ref())?,
            model: collection.model().filter(|_| checked),
            links: LinkWork::new(
                definition.iter().filter(|_| checked).flat_map(|it| it.referrers.clone()).collect(),
            ),
            exists: definition.is_some(),
            definition: definition.unwrap_or_default(),
            is_import: false,
            is_optimistic: false,
            holds: Holds::default(),
            pending: Pending::default(),
            collection,
            engine,
            origin,
        })
    }

    pub fn db(&self) -> &Db {
        &self.collection.db
    }

    pub fn engine(&self) -> &Arc<dyn BackendTransaction> {
        &self.engine
    }

    /// The schema, unless this handle is free of it.
    fn rules(&self) -> Option<&Arc<Declared>> {
        self.declared.as_ref().filter(|_| !self.db().unchecked)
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
        !self.db().unchecked && expiry::time_of(document).is_some_and(|at| *at <= *self.origin.at)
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
        let event = if before.is_some() { Event::Update } else { Event::Insert };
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

    /// Runs the hooks that come before, and validates what they leave.
    async fn checked(&self, event: Event, mut draft: Draft, before: Option<&RawDocument>) -> Result<Draft> {
        let Some(declared) = &self.declared else { return Ok(draft) };
        conform(declared, &mut draft.body);
        if self.db().unchecked || before.map(|before| draft.has_fields_of(before)).transpose()? == Some(true)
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
            model.behaviour.validate(&draft.body, &mut violations);
        }
        if violations.is_empty() { Ok(draft) } else { Err(Error::invalid(violations)) }
    }

    pub async fn edit(&mut self, edit: &Edit, before: RawDocument) -> Result<(Document, bool)> {
        let id = id_of(&before)?;
        let edited = self.db().enclose(async { Draft::new(edit.apply(before.parse()?)?) }).await;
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
            self.run_before(hooks, Event::SoftDelete, &id, &document, Some(&before)).await?;
        }
        let marks = [
            (DELETED_AT, Some(&*self.origin.at)),
            (DELETED_BY, self.origin.actor.as_deref()),
            (DELETED_REASON, reason),
        ];
        document
            .fields_mut()
            .extend(marks.into_iter().filter_map(|(name, text)| Some((name.to_owned(), text?.into()))));
        self.mark(Event::SoftDelete, document, before).await
    }

    /// Takes back a soft delete. Answers whether there was one.
    pub async fn restore(&mut self, before: RawDocument) -> Result<bool> {
        let mut document = before.parse()?;
        document.fields_mut().retain(|name, _| !DELETION_FIELDS.contains(&name.as_str()));
        if is_marked_deleted(&before) { self.mark(Event::Restore, document, before).await } else { Ok(false) }
    }

    async fn mark(&mut self, event: Event, document: Document, before: RawDocument) -> Result<bool> {
        let (change, _) = Draft::new(document)?.restamped().change(Some(before), &self.origin.at)?;
        let Some(change) = change else { return Ok(false) };
        self.store(None, event, change).await.map(|()| true)
    }

    /// Deletes for good.
    pub async fn purge(&mut self, before: RawDocument) -> Result<()> {
        let id = id_of(&before)?;
        if let Some(hooks) = self.hooks() {
            self.run_before(hooks, Event::Delete, &id, &before.parse()?, Some(&before)).await?;
        }
        self.links.note_deleted(&id)?;
        let change = Change { id, rev: before.rev().unwrap_or(1), before: Some(before), after: None };
        self.store(None, Event::Delete, change).await
    }

    /// `error`, unless a change before it is at fault too.
    pub async fn first_fault(&mut self, error: Error) -> Error {
        if error.position().is_none() { error } else { self.flush().await.err().unwrap_or(error) }
    }

    pub async fn store(&mut self, position: Option<usize>, event: Event, change: Change) -> Result<()> {
        if !self.collection.is_internal() {
            self.holds.note(position, &change)?;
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
        self.db().scope.as_ref().map_or(Ok(()), |scope| scope.check())?;
        self.make_room(&changes).await?;
        let batch = Batch {
            collection: self.collection.checked_name()?.clone(),
            changes,
            origin: self.origin.clone(),
        };
        let versions = self.definition.history.and_then(|_| history::records(&batch));
        self.db().shared.log_growth.count(&batch);
        self.engine.write(batch).await.map_err(|error| {
            let position = error.position().and_then(|index| *positions.get(index)?);
            error.at(position)
        })?;
        let Some(versions) = versions else { return Ok(()) };
        self.engine.write(versions).await.map_err(|error| error.at(None))
    }

    /// Notes that the collection has documents that expire, and deletes the expired ones whose keys are wanted.
    async fn make_room(&mut self, changes: &[Change]) -> Result<()> {
        if self.definition.expires && !self.db().unchecked {
            // A look by id is much cheaper than a query, and every entry of the audit log comes this way.
            if let [only] = changes
                && only.id.twin().is_none()
                && !self.definition.indexes.iter().any(crate::Index::is_unique)
                && (only.before.is_some() || self.stored(&only.id).await?.is_none())
            {
                return Ok(());
            }
            let Some(wanted) = expiry::in_the_way(changes, &self.definition)? else { return Ok(()) };
            let purge =
                self.collection.find(expiry::expired(&crate::base::clock::now()) & wanted).with_expired();
            return boxed_purge(purge).await.map(drop);
        } else if !self.definition.expires
            && changes.iter().filter_map(|it| it.after.as_ref()).any(|it| expiry::time_of(it).is_some())
        {
            Box::pin(self.collection.redefine(|definition| definition.expires = true)).await?;
            self.definition.expires = true;
        }
        Ok(())
    }

    async fn settle_files(&mut self) -> Result<()> {
        let holds = std::mem::take(&mut self.holds);
        if holds.is_empty() {
            return Ok(());
        }
        let settled: BoxFuture<'_, _> =
            Box::pin(holds.settle(self.db(), self.collection.name(), self.is_import));
        settled.await
    }

    pub async fn finish(mut self) -> Result<()> {
        self.flush().await?;
        self.settle_files().await?;
        if !self.links.is_empty() {
            Box::pin(self.settle_links()).await?;
        }
        match self.own {
            Some(tx) => tx.commit().await,
            None => Ok(()),
        }
    }
}
