//! Rate limits on guessing and on mail. They are counted in the database, so they apply across nodes and restarts.

use std::net::IpAddr;

use axum::http::StatusCode;
use drey_db::{Collection, Update, field};
use drey_web::{Keys, Problem, Result, Visit};
use serde::Deserialize;
use serde_json::json;

use super::Accounts;
use crate::support::clock;

/// Returns the caller's network. One IPv6 subscriber has a whole /64.
fn network(visit: &Visit) -> String {
    match visit.address().to_canonical() {
        IpAddr::V6(address) => format!("{:x}", address.to_bits() >> 64),
        address => address.to_string(),
    }
}

#[derive(Deserialize)]
struct Counter {
    count: u64,
    until: u64,
}

/// A guess, which counts as failed until `succeeded` is called, so that parallel guesses cannot exceed the limit.
pub(super) struct Attempt(Collection, Vec<String>);

impl Attempt {
    pub async fn succeeded(self) -> Result<()> {
        let counted = self.0.find(field("_id").is_in(self.1) & field("count").gt(0));
        Ok(counted.update(Update::new().inc("count", -1)).await.map(drop)?)
    }
}

impl Accounts {
    /// Increments the counter for each key, or fails with 429 if any has reached its limit.
    async fn count(&self, limits: &[(String, u64)]) -> Result<Attempt> {
        let counters = self.db.reserved("auth.attempts");
        let ids: Vec<_> = limits.iter().map(|(key, _)| Keys::digest(key)).collect();
        let refusal = |counter: Counter| {
            let seconds = counter.until.saturating_sub(clock::now()).div_ceil(1000).max(1);
            let detail = self.locale().text("auth-too-many", json!({"minutes": seconds.div_ceil(60)}));
            Problem::new(StatusCode::TOO_MANY_REQUESTS, detail).header("retry-after", seconds)
        };
        // Read first, so that a flood writes nothing.
        for (id, (_, limit)) in ids.iter().zip(limits) {
            if let Some(counter) =
                counters.get_as::<Counter>(id).await?.filter(|counter| counter.count >= *limit)
            {
                return Err(refusal(counter));
            }
        }
        let tx = self.db.begin().await?;
        let until = clock::after(self.settings().limits.window.0);
        for (id, (_, limit)) in ids.iter().zip(limits) {
            let counter = tx.reserved("auth.attempts").find(field("_id").eq(id));
            let first = json!({"until": until, "_expires_at": clock::time(until)});
            counter.clone().upsert(json!({"$inc": {"count": 1}, "$setOnInsert": first})).await?;
            if let Some(counter) =
                counter.decode::<Counter>().first().await?.filter(|counter| counter.count > *limit)
            {
                return Err(refusal(counter));
            }
        }
        tx.commit().await?;
        Ok(Attempt(counters, ids))
    }

    /// Counts a guess at a secret of this `kind` for `account`. One IP address alone cannot lock others out of the
    /// account.
    pub(super) async fn attempt(&self, visit: &Visit, kind: &str, account: &str) -> Result<Attempt> {
        let network = network(visit);
        let limit = self.settings().limits.failures;
        let wider = limit.saturating_mul(10);
        self.count(&[
            (format!("{kind} of {account}"), wider),
            (format!("{kind} from {network}"), wider),
            (format!("{kind} at {network} {account}"), limit),
        ])
        .await
    }

    /// Counts a guess at a second factor. It has only six digits, so more IP addresses must not allow more guesses.
    pub(super) async fn attempt_code(&self, user: &str) -> Result<Attempt> {
        self.count(&[(format!("code of {user}"), self.settings().limits.failures)]).await
    }

    /// Counts the exchange of an OAuth code, because a provider would block a site that sends it many false ones.
    pub(super) async fn attempt_exchange(&self, visit: &Visit) -> Result<Attempt> {
        let limit = self.settings().limits.failures.saturating_mul(10);
        self.count(&[(format!("exchange from {}", network(visit)), limit)]).await
    }

    pub(super) async fn count_registration(&self, visit: &Visit) -> Result<()> {
        self.count(&[(format!("register from {}", network(visit)), self.settings().limits.registrations)])
            .await
            .map(drop)
    }

    pub(super) async fn count_mail(&self, visit: &Visit, email: &str) -> Result<()> {
        let limit = self.settings().limits.mails;
        self.count(&[
            (format!("mail to {email}"), limit),
            (format!("mail from {}", network(visit)), limit.saturating_mul(10)),
        ])
        .await
        .map(drop)
    }
}
