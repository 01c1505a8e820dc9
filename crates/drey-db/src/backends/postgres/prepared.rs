//! The frequent statements of one connection, which the server then need not parse and plan again.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_postgres::{Client, Error};

use super::sql::Statement;

/// A plan made for a small table would continue scanning it while it grows, so it is not kept for long.
const KEPT_FOR: Duration = Duration::from_secs(1);
const ONLY_PLAN_KEPT_FOR: Duration = Duration::from_secs(60);
const MAX_STATEMENTS: usize = 128;
const LONGEST_SQL: usize = 16 * 1024;

/// The cache of prepared statements. It is `None` behind a pooler, where the next transaction may get another
/// connection.
pub(super) struct StatementCache(Option<Mutex<HashMap<String, Seen>>>);

struct Seen {
    until: Instant,
    prepared: Option<tokio_postgres::Statement>,
}

impl StatementCache {
    pub fn new(is_wanted: bool) -> Self {
        Self(is_wanted.then(Mutex::default))
    }

    /// Prepares a statement at its second use, since that costs a round trip.
    pub async fn get(
        &self,
        client: &Client,
        statement: &Statement,
    ) -> Result<Option<tokio_postgres::Statement>, Error> {
        let sql = &statement.sql;
        let kinds = || statement.parameters.iter().map(|(_, kind)| kind);
        let is_suited = sql.len() <= LONGEST_SQL && (sql.starts_with("SELECT") || sql.starts_with("WITH"));
        let Some(seen) = self.0.as_ref().filter(|_| is_suited) else { return Ok(None) };
        let now = Instant::now();
        {
            let mut seen = seen.lock();
            match seen.get(sql).filter(|entry| now < entry.until).map(|entry| &entry.prepared) {
                Some(Some(prepared)) => return Ok(kinds().eq(prepared.params()).then(|| prepared.clone())),
                Some(None) => {}
                None => {
                    seen.retain(|_, entry| now < entry.until);
                    if seen.len() < MAX_STATEMENTS {
                        seen.insert(sql.clone(), Seen { until: now + KEPT_FOR, prepared: None });
                    }
                    return Ok(None);
                }
            }
        }
        let prepared = client.prepare_typed(sql, &kinds().cloned().collect::<Vec<_>>()).await?;
        let until = now + if statement.has_one_plan { ONLY_PLAN_KEPT_FOR } else { KEPT_FOR };
        seen.lock().insert(sql.clone(), Seen { until, prepared: Some(prepared.clone()) });
        Ok(Some(prepared))
    }
}
