//! The write of one document outside a transaction, which an engine may first try without locks.

use super::WriteOperation;
use crate::engine::Mode;
use crate::transaction::{CollectionRef, Context};
use crate::{Error, ErrorKind, Result};

impl WriteOperation {
    /// Runs `work`, which must end in [`finish`](WriteOperation::finish) or
    /// [`finish_unchanged`](WriteOperation::finish_unchanged), perhaps twice.
    pub fn single<I: Clone, T, F: Future<Output = Result<T>>>(
        context: &Context,
        collection: &CollectionRef,
        input: I,
        work: impl Fn(WriteOperation, I) -> F,
    ) -> impl Future<Output = Result<T>> {
        // Boxed because each caller would otherwise hold copies of this large future on the stack, and hooks nest.
        Box::pin(Self::run_single(context, collection, input, work))
    }

    async fn run_single<I: Clone, T, F: Future<Output = Result<T>>>(
        context: &Context,
        collection: &CollectionRef,
        input: I,
        work: impl Fn(WriteOperation, I) -> F,
    ) -> Result<T> {
        // Hooks must not run twice.
        let has_hooks = collection.model(context).is_some_and(|model| model.callbacks.has_hooks());
        if !has_hooks && let Some(tx) = context.begin_optimistic(collection.checked_name()?)? {
            let input = input.clone();
            let tried = Box::pin(async {
                let write = Self::owning(tx, collection).await?;
                work(WriteOperation { is_optimistic: true, ..write }, input).await
            });
            match tried.await {
                // Any other refusal may come of an outdated definition, and has left nothing behind.
                Err(error) if !matches!(error.kind(), ErrorKind::Busy | ErrorKind::ConnectionLost) => {}
                settled => return settled,
            }
        }
        work(Self::begin(context, collection, Mode::Write).await?, input).await
    }

    /// Ends a write that found nothing to do. An optimistic write must be retried, since only its commit validates its
    /// reads.
    pub fn finish_unchanged(self) -> Result<()> {
        if self.is_optimistic { Err(Error::needs_locks()) } else { Ok(()) }
    }
}
