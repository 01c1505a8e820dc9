//! Calls the hooks of a model around a write.

use drey_query::{Document, Id, RawDocument};

use super::WriteOperation;
use crate::base::error::display_id;
use crate::engine::Change;
use crate::transaction::{Context, ModelCallbacks, WriteEvent};
use crate::{Error, ErrorKind, Result};

impl WriteOperation {
    pub(super) fn hooks(&self) -> Option<&dyn ModelCallbacks> {
        self.model.as_ref().map(|model| &*model.callbacks).filter(|callbacks| callbacks.has_hooks())
    }

    fn context_for_hooks(&self) -> Context {
        Context { hook_depth: self.context.hook_depth + 1, ..self.context.clone() }
    }

    pub(super) async fn run_before(
        &self,
        hooks: &dyn ModelCallbacks,
        event: WriteEvent,
        id: &Id,
        document: &Document,
        stored: Option<&RawDocument>,
    ) -> Result<Option<Document>> {
        let tx = self.context_for_hooks();
        let changed = self.context.enclose(hooks.before(event, id, document, stored, tx)).await?;
        if stored.is_some() && self.stored(id).await?.as_ref() != stored {
            let message = format!(
                "a hook wrote document {} while it was being written; change the hook's argument",
                display_id(id)
            );
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        Ok(changed)
    }

    pub(super) async fn run_after(
        &self,
        hooks: &dyn ModelCallbacks,
        event: WriteEvent,
        change: &Change,
    ) -> Result<()> {
        let tx = self.context_for_hooks();
        self.context.enclose(hooks.after(event, change, tx)).await
    }
}
