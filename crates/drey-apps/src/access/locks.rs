//! Keeps requests that write several documents from deadlocking on PostgreSQL, where writers lock rows.

use std::time::Duration;

use drey_db::field;
use drey_web::Result;

use super::Guarded;
use super::read::possible_ids;

const ATTEMPTS: u32 = 4;
/// Time for the winner of a deadlock to take the locks that it was waiting for.
const PAUSE: Duration = Duration::from_millis(25);

impl Guarded {
    /// Locks the documents with these ids until the transaction ends, in the order of their ids. A request that writes
    /// to several collections locks those in the order of their names.
    pub(crate) async fn lock_in_order(&self, ids: &[String]) -> Result<()> {
        if !self.db.shares_writing() {
            return Ok(());
        }
        let ids: Vec<_> = ids.iter().flat_map(|id| possible_ids(id)).collect();
        if !ids.is_empty() {
            self.db.unchecked().collection(self.name()).find(field("_id").is_in(ids)).ids().await?;
        }
        Ok(())
    }
}

/// Runs a transaction again if it lost a deadlock. No order of locks covers cascades, unique keys and hooks.
pub(crate) async fn retry_deadlocks<T, F: Future<Output = Result<T>>>(
    mut transaction: impl FnMut() -> F,
) -> Result<T> {
    for attempt in 1..ATTEMPTS {
        match transaction().await {
            Err(problem) if problem.is_deadlock() => {
                tracing::debug!("running a write again: {}", problem.cause())
            }
            outcome => return outcome,
        }
        tokio::time::sleep(PAUSE * attempt).await;
    }
    transaction().await
}
