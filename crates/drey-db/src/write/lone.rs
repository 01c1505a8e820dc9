//! The write of one document outside a transaction, which an engine may first try without locks.

use super::Writing;
use crate::engine::Mode;
use crate::{Collection, Error, ErrorKind, Result};

impl Collection {
    /// Runs `work`, which must end in [`finish`](Writing::finish) or [`leave`](Writing::leave), perhaps twice.
    pub(crate) async fn write_one<I: Clone, T, F: Future<Output = Result<T>>>(
        &self,
        input: I,
        work: impl Fn(Writing, I) -> F,
    ) -> Result<T> {
        // Hooks must not run twice.
        let has_hooks = self.model().is_some_and(|model| model.behaviour.has_hooks());
        if !has_hooks && let Some(tx) = self.db.begin_optimistic(self.checked_name()?)? {
            let input = input.clone();
            let tried = Box::pin(async {
                let writing = Writing::inside(self.on(&tx), tx.engine().clone(), tx.origin()).await?;
                work(Writing { own: Some(tx), is_optimistic: true, ..writing }, input).await
            });
            match tried.await {
                // Any other refusal may come of an outdated definition, and has left nothing behind.
                Err(error) if !matches!(error.kind(), ErrorKind::Busy | ErrorKind::ConnectionLost) => {}
                settled => return settled,
            }
        }
        work(self.writing(Mode::Write).await?, input).await
    }
}

impl Writing {
    /// Ends a write that has found nothing to do. Only its commit shows that an optimistic one saw the truth.
    pub fn leave(self) -> Result<()> {
        if self.is_optimistic { Err(Error::needs_locks()) } else { Ok(()) }
    }
}
