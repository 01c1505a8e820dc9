//! Writes under the rules. Each is checked before and after, in its own transaction or savepoint.

use axum::http::StatusCode;
use drey_db::{Document, Error, ErrorKind, Id, RawDocument, Update, metering};
use drey_query::compiled::SYSTEM_FIELDS;
use drey_web::{Identity, Problem, Result};
use serde_json::{Map, Value, json};

use super::described::spellings;
use super::fields::{graft, overlap, refusal, values_at};
use super::hooks::{Call, Moment};
use super::locks::retry_deadlocks;
use super::patch::{compared, has_operators, touches};
use super::rule::OWNER;
use super::{Guarded, Operation, Tag};
use crate::services::audit::Audit;

/// What a client may leave as it is, and not change.
const GUARDED: [&str; 2] = [OWNER, "_expires_at"];
const NOT_FOR_CLIENTS: &str = "this field is kept by the server and cannot be set";

/// A change to a document that exists.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Change {
    /// The whole document. The fields that the caller cannot see stay.
    Replace(Value),
    /// Update operators if a key starts with `$`, and a merge patch otherwise.
    Patch(Value),
    /// These top-level fields, each whole and whatever its name. The others stay.
    Fields(Map<String, Value>),
    /// A delete.
    Delete,
}

impl Change {
    fn operation(&self) -> Operation {
        if matches!(self, Self::Delete) { Operation::Delete } else { Operation::Update }
    }
}

/// The document that a change is for.
#[derive(Clone, Debug)]
pub struct Target {
    id: String,
    /// The document must match one of these.
    expected: Option<Vec<Tag>>,
    /// It must match none of these.
    excluded: Vec<Tag>,
    must_be_absent: bool,
}

impl Target {
    /// The document whose id is spelt so.
    pub fn new(id: impl ToString) -> Self {
        Self { id: id.to_string(), expected: None, excluded: Vec::new(), must_be_absent: false }
    }

    /// Only at one of these revisions. Any other is a 412.
    pub fn at(self, revisions: impl IntoIterator<Item = u64>) -> Self {
        self.matching(revisions.into_iter().map(Tag::bare))
    }

    /// Only in one of these versions, as `If-Match` asks.
    pub(crate) fn matching(self, tags: impl IntoIterator<Item = Tag>) -> Self {
        Self { expected: Some(tags.into_iter().collect()), ..self }
    }

    /// In none of these versions, as `If-None-Match` asks.
    pub(crate) fn excluding(self, tags: impl IntoIterator<Item = Tag>) -> Self {
        Self { excluded: tags.into_iter().collect(), ..self }
    }

    /// In no version at all, as `If-None-Match: *` asks.
    pub(crate) fn absent(self) -> Self {
        Self { must_be_absent: true, ..self }
    }

    /// The id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The 412, if `document` is at another revision.
    pub fn check(&self, document: &RawDocument) -> Result<()> {
        let is_among = |tags: &[Tag]| Tag::any_matches(tags, document);
        let cause = if self.expected.as_deref().is_some_and(|expected| !is_among(expected)) {
            "is not the version that the request expects"
        } else if self.must_be_absent || is_among(&self.excluded) {
            "exists in a version that `If-None-Match` rules out"
        } else {
            return Ok(());
        };
        let detail =
            format!("the document {cause}; it is at revision {}", document.rev().unwrap_or_default());
        Err(Problem::new(StatusCode::PRECONDITION_FAILED, detail))
    }
}

impl Guarded {
    /// Creates a document, which the caller then owns, and gives it as they may see it.
    pub async fn create(&self, body: Value) -> Result<RawDocument> {
        self.admit(Operation::Create)?;
        let mut document = Document::from_value(body)?;
        let given: Vec<_> = SYSTEM_FIELDS
            .into_iter()
            .chain(GUARDED)
            .filter(|name| document.fields().contains_key(*name))
            .collect();
        if !given.is_empty() {
            return Err(Problem::invalid(given.into_iter().map(|name| (name, NOT_FOR_CLIENTS))));
        }
        if let Some(owner) = self.access.identity().filter(|it| it.id != Identity::ADMIN_TOKEN) {
            document.fields_mut().insert(OWNER.to_owned(), owner.id.clone().into());
        }
        self.check_fields(None, &document, &[])?;
        let (this, db) = (self.clone(), self.db.clone());
        let created = db.transaction(async move |tx| {
            let this = this.on(tx);
            let call = Call { document: Some(document), ..this.call(Operation::Create, None) };
            Ok(this.perform(call, None, None).await?)
        });
        self.shown_after_write(
            created.await?.ok_or_else(|| Problem::internal("a hook took the new document away"))?,
        )
    }

    /// Changes or deletes a document, and gives its new state as the caller may see it.
    pub async fn change(&self, target: Target, change: Change) -> Result<Option<RawDocument>> {
        let operation = change.operation();
        self.admit_to(&target.id, operation)?;
        let update = match &change {
            Change::Patch(patch) => {
                Some(if has_operators(patch) { Update::from(patch.clone()) } else { Update::merge(patch) })
            }
            _ => None,
        };
        update.iter().try_for_each(|update| update.compile().map(drop))?;
        if operation == Operation::Delete && !self.db.in_transaction() {
            // A cascade locks the referrers last, and another write may have locked them first.
            return retry_deadlocks(|| Box::pin(self.apply(target.clone(), Change::Delete, None))).await;
        }
        self.apply(target, change, update).await
    }

    async fn apply(
        &self,
        target: Target,
        change: Change,
        update: Option<Update>,
    ) -> Result<Option<RawDocument>> {
        let operation = change.operation();
        let (this, db) = (self.clone(), self.db.clone());
        let changed = db.transaction(async move |tx| {
            let this = this.on(tx);
            let (id, stored) = this.fetch(&target.id).await?;
            this.hold_to_rule(operation, &stored).await?;
            target.check(&stored)?;
            // A change holds the state before, the state that is proposed, and the store's own.
            let trees = if operation == Operation::Delete { 1 } else { 3 };
            metering::allocate_tree(stored.as_str().as_bytes(), trees)?;
            let before = stored.parse()?;
            let document = this.proposal(&stored, &before, change, update.as_ref())?;
            let call = Call { before: Some(before), document, ..this.call(operation, Some(&target.id)) };
            Ok(this.perform(call, Some(id), update).await?)
        });
        changed.await?.map(|written| self.shown_after_write(written)).transpose()
    }

    /// The budget is not asked, since a refusal now would deny a write that has been stored.
    fn shown_after_write(&self, document: RawDocument) -> Result<RawDocument> {
        metering::unmetered(|| self.mask.apply(document))
    }

    /// Whether the rules let the caller change this document as it is now. It is a 404 if they may change others and
    /// not read this one.
    pub async fn may_update(&self, id: &str) -> Result<bool> {
        if !self.may(Operation::Update) {
            return Ok(false);
        }
        let grant = self.grant(Operation::Update).and(self.scope(Operation::Update).await?);
        grant.covers(&self.fetch(id).await?.1, self.schema())
    }

    /// The document as the caller wants it, if they may want that.
    fn proposal(
        &self,
        stored: &RawDocument,
        before: &Document,
        change: Change,
        update: Option<&Update>,
    ) -> Result<Option<Document>> {
        let hidden: Vec<_> = self.mask.hidden_in(stored).collect();
        let mut undecided = Vec::new();
        let after = match change {
            Change::Delete => return Ok(None),
            Change::Fields(fields) => {
                let mut seen = self.mask.apply(stored.clone())?.parse()?;
                seen.fields_mut().extend(fields);
                return self.proposal(stored, before, Change::Replace(seen.into()), None);
            }
            Change::Patch(patch) => {
                undecided = compared(&patch);
                // Even a blind write tells, by the revision, whether the value was there before.
                let whole = if hidden.is_empty() { Value::Null } else { before.clone().into() };
                if let Some(hidden) = hidden.iter().find(|hidden| touches(&patch, &whole, hidden)) {
                    return Err(refusal(hidden));
                }
                let mut after = before.clone();
                update.iter().try_for_each(|update| update.apply(&mut after).map(drop))?;
                after
            }
            Change::Replace(body) => {
                let mut body = Value::from(Document::from_value(body)?);
                if let Some(hidden) = hidden.iter().find(|path| !values_at(&body, path).is_empty()) {
                    return Err(refusal(hidden));
                }
                let (seen, whole) =
                    (Value::from(self.mask.apply(stored.clone())?.parse()?), Value::from(before.clone()));
                if let Some(hidden) = hidden.iter().find(|path| !graft(&mut body, &seen, &whole, path)) {
                    return Err(Problem::new(
                        StatusCode::FORBIDDEN,
                        format!("this would move or remove `{hidden}`, which is hidden from you"),
                    ));
                }
                let mut after = Document::from_value(body)?;
                for (name, value) in
                    GUARDED.into_iter().filter_map(|name| Some((name, before.fields().get(name)?)))
                {
                    after.fields_mut().entry(name).or_insert_with(|| value.clone());
                }
                after
            }
        };
        if let Some(name) =
            GUARDED.into_iter().find(|name| before.fields().get(*name) != after.fields().get(*name))
        {
            return Err(Problem::invalid([(name, NOT_FOR_CLIENTS)]));
        }
        self.check_fields(Some(before), &after, &undecided).map(|()| Some(after))
    }

    /// The fields at `undecided` count as changed.
    fn check_fields(&self, before: Option<&Document>, after: &Document, undecided: &[String]) -> Result<()> {
        if self.rules.writing.is_empty() {
            return Ok(());
        }
        let (old, new) = (before.cloned().map(Value::from).unwrap_or_default(), Value::from(after.clone()));
        let changes = |path: &String| {
            values_at(&old, path) != values_at(&new, path) || undecided.iter().any(|it| overlap(it, path))
        };
        for (path, rule) in
            self.rules.writing.iter().filter(|(path, _)| spellings(self.schema(), path).iter().any(changes))
        {
            let grant = rule.grant(self.access.identity());
            for state in before.into_iter().chain([after]) {
                if !grant.covers(&state.into(), self.schema())? {
                    return Err(self.access.refusal(format!("the rules do not let you set `{path}`")));
                }
            }
        }
        Ok(())
    }

    /// Runs the hooks and the write, and holds its result to the rule.
    async fn perform(
        &self,
        call: Call,
        id: Option<Id>,
        update: Option<Update>,
    ) -> Result<Option<RawDocument>> {
        let operation = call.operation;
        if !self.is_allowed(&call).await? {
            return Err(self.closed(operation));
        }
        let mut call = self.run(Moment::Before, call).await?;
        if self.has_hook(operation, Moment::Instead) {
            call = self.run(Moment::Instead, call).await?;
        } else {
            // The store applies operators itself, since it knows which fields are times.
            let update = update.filter(|_| !self.has_hook(operation, Moment::Before));
            let written = match (id, update, call.document.take()) {
                (Some(id), ..) if operation == Operation::Delete => {
                    self.collection.delete(id).await.map(|_| None)
                }
                (Some(id), Some(update), _) => self.collection.update(id, update).await,
                (Some(id), None, Some(document)) => self.collection.replace(id, document).await.map(Some),
                (None, _, Some(document)) if !self.has_hook(operation, Moment::After) => {
                    return self.insert(document).await.map(Some);
                }
                (None, _, Some(document)) => self.collection.insert(document).await.map(Some),
                (.., None) => return Err(Problem::internal("a hook took the document away")),
            };
            call.document = written.map_err(|error| self.scrubbed(error))?;
        }
        let stored = call.document.as_ref().filter(|_| operation != Operation::Delete).map(RawDocument::from);
        if let Some(stored) = &stored {
            self.hold_to_rule(operation, stored).await?;
        }
        self.record(&call).await?;
        if stored.is_none() || !self.has_hook(operation, Moment::After) {
            return self.run(Moment::After, call).await.map(|_| stored);
        }
        Ok(self.run(Moment::After, call).await?.document.as_ref().map(RawDocument::from))
    }

    /// A create whose result no hook reads, so that other writers do not wait while it is parsed.
    async fn insert(&self, document: Document) -> Result<RawDocument> {
        let stored = self.collection.insert_raw(document).await.map_err(|error| self.scrubbed(error))?;
        self.hold_to_rule(Operation::Create, &stored).await?;
        let details = json!({"collection": self.name(), "id": stored.id()});
        self.note(Operation::Create.name(), details).await.map(|()| stored)
    }

    async fn hold_to_rule(&self, operation: Operation, document: &RawDocument) -> Result<()> {
        let grant = self.grant(operation).and(self.scope(operation).await?);
        if grant.covers(document, self.schema())? { Ok(()) } else { Err(self.closed(operation)) }
    }

    /// The store's words may quote a hidden value, or name a document of someone else.
    pub(super) fn scrubbed(&self, error: Error) -> Problem {
        let is_admin = self.access.identity().is_some_and(|it| it.holds("admin"));
        match error.kind() {
            ErrorKind::DuplicateKey if !self.mask.is_empty() => {
                let entry = json!({"field": error.place(), "detail": "is already taken"});
                Problem::new(StatusCode::CONFLICT, "duplicate key: another document has this value")
                    .with("errors", vec![entry])
            }
            ErrorKind::Restricted if !is_admin => {
                Problem::new(StatusCode::CONFLICT, "another document links to this one")
            }
            _ => error.into(),
        }
    }

    async fn record(&self, call: &Call) -> Result<()> {
        if self.audit().is_none() {
            return Ok(());
        }
        let id = call.document.as_ref().or(call.before.as_ref()).and_then(Document::id);
        let mut details = json!({"collection": self.name(), "id": id});
        if let (Some(before), Some(after), Operation::Update) = (&call.before, &call.document, call.operation)
        {
            let (before, after) = (before.fields(), after.fields());
            let names = after.keys().chain(before.keys().filter(|name| !after.contains_key(*name)));
            let changed: Vec<_> = names
                .filter(|name| {
                    !SYSTEM_FIELDS.contains(&name.as_str()) && before.get(*name) != after.get(*name)
                })
                .take(100)
                .collect();
            if changed.is_empty() {
                return Ok(());
            }
            details["fields"] = json!(changed);
        }
        self.note(call.operation.name(), details).await
    }

    fn audit(&self) -> Option<std::sync::Arc<Audit>> {
        self.access.visit.site().service::<Audit>().ok().filter(|it| it.changes)
    }

    /// Adds an entry to the audit log, if that records changes.
    pub(super) async fn note(&self, action: &str, details: Value) -> Result<()> {
        let Some(audit) = self.audit() else { return Ok(()) };
        let log = if self.is_in_main() {
            &self.db
        } else {
            self.access.inside.as_ref().unwrap_or(self.access.visit.site().db())
        };
        audit.record(log, Some(&self.access.visit), self.access.actor(), action, details).await
    }
}
