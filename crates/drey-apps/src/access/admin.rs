//! What the admin needs beyond the API, under the same rules: the trash, history, and what a caller may change.

use drey_db::{Document, Documents, RawDocument, Version, field};
use drey_web::{Problem, Result};
use serde_json::json;

use super::hooks::{Call, HookPhase};
use super::read::possible_ids;
use super::rule::Grant;
use super::{Guarded, Operation, Query};

/// What a caller may do with one document.
#[derive(Default)]
pub(crate) struct Rights {
    pub write: bool,
    pub delete: bool,
    /// The paths that they do not see.
    pub hidden: Vec<String>,
    /// The paths that they cannot set.
    pub locked: Vec<String>,
}

/// An earlier state of a document, without its hidden fields.
pub(crate) struct EarlierVersion {
    pub document: Document,
    /// Who replaced or deleted it.
    pub actor: Option<String>,
}

impl Guarded {
    /// Returns whether there is a trash, and the caller may look into it. It is for those who may delete.
    pub(crate) fn has_trash(&self) -> bool {
        self.schema().is_some_and(drey_db::Schema::soft_deletes) && self.may(Operation::Delete)
    }

    /// Returns a copy whose lists find only the soft-deleted documents that the caller may delete.
    pub(crate) async fn trash(&self) -> Result<Self> {
        self.admit(Operation::Delete)?;
        let readable = self.readable.clone().and(self.grant(Operation::Delete));
        let readable = readable.and(self.scope(Operation::Delete).await?);
        Ok(Self { readable, is_trash: true, ..self.clone() })
    }

    /// Restores a document from the [trash](Self::trash), or else deletes it permanently. This needs a transaction.
    pub(crate) async fn take_from_trash(&self, id: &str, restores: bool) -> Result<()> {
        let found = self.find(&field("_id").is_in(possible_ids(id)))?;
        let before = found.clone().first().await?.ok_or_else(|| self.not_found(id))?.parse()?;
        let details = json!({"collection": self.name(), "id": before.id()});
        if !self.is_allowed(&Call { before: Some(before), ..self.call(Operation::Delete, Some(id)) }).await? {
            return Err(self.denied(Operation::Delete));
        }
        let outcome = if restores { found.restore().await } else { found.purge().await };
        outcome.map_err(|error| self.without_secrets(error))?;
        self.record(if restores { "restore" } else { "purge" }, details).await
    }

    /// Counts the matching documents, up to `limit`. Returns `None` if a hook makes the list.
    pub(crate) async fn count_up_to(&self, query: &Query, limit: u64) -> Result<Option<u64>> {
        if self.has_hook(Operation::List, HookPhase::Instead) {
            return Ok(None);
        }
        let matches = self.find(&query.filter)?.limit(limit);
        let Some(text) = &query.search else { return Ok(Some(matches.count().await?)) };
        let blind = self.search_mask().await?.into_iter();
        Ok(Some(blind.fold(matches.search(text), drey_db::Search::blind_to).count().await?))
    }

    /// Returns whether a search has an index to use.
    pub(crate) async fn has_text_index(&self) -> Result<bool> {
        Ok(self.collection.indexes().await?.iter().any(|index| index.text_language().is_some()))
    }

    /// Returns whether the collection exists, or has rules.
    pub(crate) async fn is_known(&self) -> Result<bool> {
        let is_ruled = self.access.registry.all().iter().any(|(name, _)| name == self.name());
        Ok(is_ruled || self.collection.exists().await?)
    }

    /// Returns what the rules let the caller do with a stored document, or with a new one.
    pub(crate) async fn rights(&self, id: Option<&str>) -> Result<Rights> {
        let grants = self.rules.writing.iter().map(|(path, rule)| (path, rule.grant(self.access.identity())));
        let Some(id) = id else {
            let locked = grants.filter(|(_, grant)| matches!(grant, Grant::Nothing));
            return Ok(Rights {
                write: self.may(Operation::Create),
                delete: false,
                hidden: self.mask.paths(true),
                locked: locked.map(|(path, _)| path.clone()).collect(),
            });
        };
        // A hook can return a document that is not stored.
        let Ok((_, stored)) = self.fetch(id).await else { return Ok(Rights::default()) };
        let mut rights =
            Rights { hidden: self.mask.hidden_in(&stored).map(str::to_owned).collect(), ..Rights::default() };
        for (operation, right) in
            [(Operation::Update, &mut rights.write), (Operation::Delete, &mut rights.delete)]
        {
            *right =
                self.grant(operation).and(self.scope(operation).await?).covers(&stored, self.schema())?;
        }
        for (path, grant) in grants {
            if !grant.covers(&stored, self.schema())? {
                rights.locked.push(path.clone());
            }
        }
        Ok(rights)
    }

    /// Returns whether the caller may see earlier versions. Read hooks do not run for those, so with such hooks only
    /// admins may.
    pub(crate) async fn shows_history(&self) -> Result<bool> {
        let is_admin = self.access.identity().is_some_and(|caller| caller.may("admin"));
        Ok((is_admin || !self.has_hooks(Operation::Read)) && self.collection.keeps_history().await?)
    }

    /// Returns the stored document, and its earlier states, newest first.
    async fn past(&self, id: &str) -> Result<(RawDocument, Documents<Version>)> {
        let (id, stored) = self.fetch(id).await?;
        if !self.shows_history().await? {
            return Err(Problem::not_found(format!("`{}` shows no history", self.name())));
        }
        Ok((stored, self.collection.history(id)))
    }

    /// Returns an earlier state, if the caller could have read it, without what is hidden in it or in the stored one.
    fn visible_version(&self, version: Version, stored: &RawDocument) -> Result<Option<EarlierVersion>> {
        let state = RawDocument::from(&version.document);
        if !self.readable.covers(&state, self.schema())? {
            return Ok(None);
        }
        Ok(Some(EarlierVersion {
            document: self.mask.apply_with(state, stored)?.parse()?,
            actor: version.actor,
        }))
    }

    /// Up to `limit` earlier states, newest first, after `skip`. One that the caller could not have read is `None`.
    pub(crate) async fn history(
        &self,
        id: &str,
        mut skip: usize,
        limit: usize,
    ) -> Result<Vec<Option<EarlierVersion>>> {
        let ((stored, mut versions), mut found) = (self.past(id).await?, Vec::new());
        while found.len() < limit
            && let Some(version) = versions.next().await.transpose()?
        {
            match skip.checked_sub(1) {
                Some(left) => skip = left,
                None => found.push(self.visible_version(version, &stored)?),
            }
        }
        Ok(found)
    }

    /// Returns the newest of the earlier states that `predicate` accepts.
    pub(crate) async fn earlier(
        &self,
        id: &str,
        predicate: impl Fn(&Document) -> bool,
    ) -> Result<Option<Document>> {
        let (stored, mut versions) = self.past(id).await?;
        while let Some(version) = versions.next().await.transpose()? {
            if predicate(&version.document) {
                return Ok(self.visible_version(version, &stored)?.map(|version| version.document));
            }
        }
        Ok(None)
    }
}
