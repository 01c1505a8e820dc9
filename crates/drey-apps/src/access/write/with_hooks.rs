//! A write whose rules have hooks. They run in its transaction, around the store's own write.

use drey_db::{Document, Id, RawDocument, Update};
use drey_query::compiled::CompiledUpdate;
use drey_web::{Problem, Result};

use super::audit::{created_or_deleted, updated};
use super::{Change, Target, parse_for_change};
use crate::access::hooks::{Call, HookPhase};
use crate::access::{Guarded, Operation};

impl Guarded {
    pub(super) async fn create_with_hooks(&self, document: Document) -> Result<RawDocument> {
        let this = self.clone();
        let created = self.db.transaction(async move |tx| {
            let this = this.on(tx);
            let call = Call { document: Some(document), ..this.call(Operation::Create, None) };
            Ok(this.perform(call, None, None).await?)
        });
        created.await?.ok_or_else(|| Problem::internal("a hook removed the new document from the call"))
    }

    /// `edit` is the compiled patch, if `change` is one.
    pub(super) async fn change_with_hooks(
        &self,
        target: Target,
        change: Change,
        edit: Option<CompiledUpdate>,
    ) -> Result<Option<RawDocument>> {
        let operation = change.operation();
        let this = self.clone();
        let changed = self.db.transaction(async move |tx| {
            let this = this.on(tx);
            let (id, stored) = this.fetch(target.id()).await?;
            this.require_with_hooks(operation, &stored).await?;
            target.check(&stored)?;
            let update = change.update();
            let mut call = this.call(operation, Some(target.id()));
            if operation == Operation::Delete {
                call.before = Some(stored.parse()?);
            } else {
                let before = parse_for_change(&stored)?;
                let patch =
                    |document| Ok(edit.iter().try_fold(document, |document, edit| edit.apply(document))?);
                call.document = Some(this.proposed_state(&stored, before.clone(), change, patch)?);
                call.before = Some(before);
            }
            Ok(this.perform(call, Some(id), update).await?)
        });
        Ok(changed.await?)
    }

    /// Runs the hooks and the write, and checks its result against the rule.
    async fn perform(
        &self,
        call: Call,
        id: Option<Id>,
        update: Option<Update>,
    ) -> Result<Option<RawDocument>> {
        let operation = call.operation;
        if !self.is_allowed(&call).await? {
            return Err(self.denied(operation));
        }
        let mut call = self.run(HookPhase::Before, call).await?;
        if self.has_hook(operation, HookPhase::Instead) {
            call = self.run(HookPhase::Instead, call).await?;
        } else {
            // The store applies operators itself, since it knows which fields are times.
            let update = update.filter(|_| !self.has_hook(operation, HookPhase::Before));
            let written = match (id, update, call.document.take()) {
                (Some(id), ..) if operation == Operation::Delete => {
                    self.collection.delete(id).await.map(|_| None)
                }
                (Some(id), Some(update), _) => self.collection.update(id, update).await,
                (Some(id), None, Some(document)) => self.collection.replace(id, document).await.map(Some),
                (None, _, Some(document)) => self.collection.insert(document).await.map(Some),
                (.., None) => return Err(Problem::internal("a hook removed the document from the call")),
            };
            call.document = written.map_err(|error| self.without_secrets(error))?;
        }
        let stored = call.document.as_ref().filter(|_| operation != Operation::Delete).map(RawDocument::from);
        if let Some(stored) = &stored {
            self.require_with_hooks(operation, stored).await?;
        }
        self.record_call(&call, stored.as_ref()).await?;
        if stored.is_none() || !self.has_hook(operation, HookPhase::After) {
            return self.run(HookPhase::After, call).await.map(|_| stored);
        }
        Ok(self.run(HookPhase::After, call).await?.document.as_ref().map(RawDocument::from))
    }

    /// Refuses `operation` unless its rule and the `narrow` hooks cover the document.
    async fn require_with_hooks(&self, operation: Operation, document: &RawDocument) -> Result<()> {
        self.require(&self.grant(operation).and(self.scope(operation).await?), operation, document)
    }

    async fn record_call(&self, call: &Call, after: Option<&RawDocument>) -> Result<()> {
        if self.audit().is_none() {
            return Ok(());
        }
        let details = match (&call.before, after, call.operation) {
            (Some(before), Some(after), Operation::Update) => updated(self.name(), &before.into(), after),
            _ => {
                let id = call.document.as_ref().or(call.before.as_ref()).and_then(Document::id);
                Some(created_or_deleted(self.name(), id.as_ref()))
            }
        };
        let Some(details) = details else { return Ok(()) };
        self.record(call.operation.name(), details).await
    }
}
