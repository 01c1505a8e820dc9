//! The fast path of a write: at most one read, and one batch that holds the document and its audit entry.
//!
//! A refusal by the rules travels inside the store's error, as any error that ends a transaction does.

use drey_db::{Document, DocumentWrite, Id, RawDocument, Result};
use drey_query::compiled::CompiledUpdate;

use super::audit::{created_or_deleted, updated};
use super::{Change, Target, parse_for_change};
use crate::access::read::possible_ids;
use crate::access::{Guarded, Operation};

impl Guarded {
    pub(super) async fn create_directly(&self, document: Document) -> Result<RawDocument> {
        let new = self.collection.prepare_insert(document).await?;
        let grant = &self.grant(Operation::Create);
        let insert = |mut write: DocumentWrite, new| async move {
            let stored = write.insert(new).await?;
            let details = || Some(created_or_deleted(self.name(), stored.id().as_ref()));
            let entry = self.audit_entry(Operation::Create, details)?;
            write.commit(entry, || Ok(self.require(grant, Operation::Create, &stored)?)).await?;
            Ok(stored)
        };
        self.collection.write_document(new, insert).await
    }

    /// `edit` is the compiled patch, if `change` is one.
    pub(super) async fn change_directly(
        &self,
        target: &Target,
        change: Change,
        edit: Option<CompiledUpdate>,
    ) -> Result<Option<RawDocument>> {
        let work = |write, (change, edit)| self.change_in(write, target, change, edit);
        self.collection.write_document((change, edit), work).await
    }

    async fn change_in(
        &self,
        mut write: DocumentWrite,
        target: &Target,
        change: Change,
        edit: Option<CompiledUpdate>,
    ) -> Result<Option<RawDocument>> {
        let operation = change.operation();
        let grant = self.grant(operation);
        let (id, before) = self.fetch_in(&write, target.id()).await?;
        self.require(&grant, operation, &before)?;
        target.check(&before)?;
        if operation == Operation::Delete {
            write.delete(before).await?;
            let entry = self.audit_entry(operation, || Some(created_or_deleted(self.name(), Some(&id))))?;
            return write.commit(entry, || Ok(())).await.map(|()| None);
        }
        let is_patch = edit.is_some();
        let patch =
            |document| edit.into_iter().try_fold(document, |document, edit| write.apply(edit, document));
        let proposed = self.proposed_state(&before, parse_for_change(&before)?, change, patch)?;
        let after = if is_patch {
            write.update(&id, before.clone(), proposed).await?
        } else {
            write.replace(&id, before.clone(), proposed).await?
        };
        let entry = self.audit_entry(operation, || updated(self.name(), &before, &after))?;
        write.commit(entry, || Ok(self.require(&grant, operation, &after)?)).await?;
        Ok(Some(after))
    }

    /// Like [`fetch`](Self::fetch), inside a write.
    async fn fetch_in(&self, write: &DocumentWrite, id: &str) -> Result<(Id, RawDocument)> {
        for id in possible_ids(id) {
            if let Some(document) = write.get(&id).await?
                && self.readable.covers(&document, self.schema())?
            {
                return Ok((id, document));
            }
        }
        Err(self.not_found(id).into())
    }
}
