//! Further connections that see the same state as a reader, so that a scan can use several cores.

use std::sync::LazyLock;

use tokio::sync::Semaphore;

use super::OrFail;
use super::session::Session;
use crate::Result;
use crate::backends::keyed::log_end;

/// The most helpers for one scan. With more, memory bandwidth is the limit.
const MAX_HELPERS: usize = 3;

static SPARE_CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(0, |cores| cores.get() - 1));
/// All scans of the process together take no more threads than there are spare cores.
static CORES: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*SPARE_CORES));

impl Session {
    /// Returns a value that changes with every commit to a logged collection.
    fn state(&mut self) -> Result<(String, i64)> {
        let tables = self.connection()?.raw.query_row("PRAGMA schema_version", [], |row| row.get(0));
        Ok((log_end(self)?, tables.or_fail()?))
    }

    /// Finds the helpers on first use. After a commit since this transaction began, there are none.
    pub(super) fn has_helpers(&mut self) -> Result<bool> {
        let pool = match self {
            Self::Reading(reading) if reading.helpers.is_none() => reading.pool.clone(),
            Self::Reading(reading) => return Ok(reading.helpers.iter().flatten().next().is_some()),
            Self::Writing(_) => return Ok(false),
        };
        let own = self.state()?;
        let mut helpers = Vec::new();
        for _ in 0..SPARE_CORES.min(MAX_HELPERS) {
            let mut helper = Self::reading(&pool, false)?;
            if helper.state()? == own {
                helpers.push(helper);
            }
        }
        self.keep_helpers(helpers);
        self.has_helpers()
    }

    fn keep_helpers(&mut self, helpers: Vec<Self>) {
        if let Self::Reading(reading) = self {
            reading.helpers = Some(helpers);
        }
    }

    pub(super) fn with_helpers(&mut self, work: &(dyn Fn(&mut Self) -> Result<()> + Sync)) -> Result<()> {
        let Self::Reading(reading) = self else { return work(self) };
        let mut helpers = reading.helpers.take().unwrap_or_default();
        let outcome = std::thread::scope(|scope| {
            let start = |helper| {
                let core = CORES.try_acquire().ok()?;
                let thread = std::thread::Builder::new().name("drey-scan".into());
                thread.spawn_scoped(scope, drey_query::budget::carry(move || (work(helper), core).0)).ok()
            };
            let threads: Vec<_> = helpers.iter_mut().map_while(start).collect();
            let own = work(self);
            let others = threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            others.fold(own, Result::and)
        });
        self.keep_helpers(helpers);
        outcome
    }
}
