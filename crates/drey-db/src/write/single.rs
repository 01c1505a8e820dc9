//! The write of one document outside a transaction, which an engine may first try without locks.

use super::Writing;
use crate::engine::Mode;
use crate::transaction::{CollectionRef, Context};
use crate::{Error, ErrorKind, Result};

impl Writing {
    /// Runs `work`, which must end in [`finish`](Writing::finish) or [`leave`](Writing::leave), perhaps twice.
    pub fn single<I: Clone, T, F: Future<Output = Result<T>>>(
        context: &Context,
        collection: &CollectionRef,
        input: I,
        work: impl Fn(Writing, I) -> F,
    ) -> impl Future<Output = Result<T>> {
        // Boxed because each caller would otherwise hold copies of this large future on the stack, and hooks nest.
        Box::pin(Self::run_single(context, collection, input, work))
    }

    async fn run_single<I: Clone, T, F: Future<Output = Result<T>>>(
        context: &Context,
        collection: &CollectionRef,
        input: I,
        work: impl Fn(Writing, I) -> F,
    ) -> Result<T> {
        // Hooks must not run twice.
        let has_hooks = collection.model(context).is_some_and(|model| model.callbacks.has_hooks());
        if !has_hooks && let Some(tx) = context.begin_optimistic(collection.checked_name()?)? {
            let input = input.clone();
            let tried = Box::pin(async {
                let writing = Self::owning(tx, collection).await?;
                work(Writing { is_optimistic: true, ..writing }, input).await
            });
            match tried.await {
                // Any other refusal may come of an outdated definition, and has left nothing behind.
                Err(error) if !matches!(error.kind(), ErrorKind::Busy | ErrorKind::ConnectionLost) => {}
                settled => return settled,
            }
        }
        work(Self::begin(context, collection, Mode::Write).await?, input).await
    }

    /// Ends a write that has found nothing to do. Only its commit shows that an optimistic one saw the truth.
    pub fn leave(self) -> Result<()> {
        if self.is_optimistic { Err(Error::needs_locks()) } else { Ok(()) }
    }
}
