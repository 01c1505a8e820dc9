//! Recovery codes, which replace a lost passkey or authenticator.

use axum::http::StatusCode;
use data_encoding::BASE32_NOPAD;
use drey_db::field;
use drey_web::{Keys, Problem, Result, Visit};
use serde_json::json;

use super::users::normalized;
use super::{Accounts, User};

const KIND: &str = "recovery";
const CODE_COUNT: usize = 10;
/// Codes of this length are safe to store with a fast hash.
const CODE_BYTES: usize = 10;

pub(super) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map(|()| bytes).map_err(Problem::internal)
}

fn new_code() -> Result<String> {
    let text = BASE32_NOPAD.encode(&random::<CODE_BYTES>()?).to_lowercase();
    Ok([0, 4, 8, 12].map(|at| &text[at..at + 4]).join("-"))
}

/// Ignores the spacing and case of the code. Base32 has no 0 or 1, so those are read as the letters o and l.
fn id(user: &str, code: &str) -> String {
    let plain: String = code.chars().filter(char::is_ascii_alphanumeric).collect();
    Keys::digest(&format!("{KIND} {user} {}", plain.to_lowercase().replace('0', "o").replace('1', "l")))
}

impl Accounts {
    pub(super) async fn codes_left(&self, user: &str) -> Result<u64> {
        Ok(self.credentials_of(user, KIND).count().await?)
    }

    /// Returns whether the user has a passkey or an authenticator, which a recovery code could replace.
    pub(super) async fn needs_codes(&self, user: &str) -> Result<bool> {
        let recoverable = field("user").eq(user) & field("kind").is_in(["passkey", "authenticator"]);
        Ok(self.credentials().find(recoverable).exists().await?)
    }

    /// Replaces the user's codes. Call it in a transaction.
    pub(super) async fn renew_codes(&self, user: &str) -> Result<Vec<String>> {
        let codes = (0..CODE_COUNT).map(|_| new_code()).collect::<Result<Vec<_>>>()?;
        self.credentials_of(user, KIND).delete().await?;
        for code in &codes {
            let record = json!({"_id": id(user, code), "user": user, "kind": KIND, "second_factor": true});
            self.credentials().insert(record).await?;
        }
        self.audit("recovery.created", user, json!({})).await.map(|()| codes)
    }

    /// Creates new codes if the user has none left.
    pub(super) async fn ensure_codes(&self, user: &str) -> Result<Vec<String>> {
        if self.codes_left(user).await? == 0 { self.renew_codes(user).await } else { Ok(Vec::new()) }
    }

    /// Deletes codes that are no longer needed. Otherwise forgotten codes would become valid with the next passkey.
    pub(super) async fn delete_unneeded_codes(&self, user: &str) -> Result<()> {
        if !self.needs_codes(user).await? {
            self.credentials_of(user, KIND).delete().await?;
        }
        Ok(())
    }

    pub(super) async fn consume_recovery_code(&self, user: &str, code: &str) -> Result<bool> {
        let (tx, in_tx) = self.lock_credentials(user).await?;
        let existed = in_tx.credentials().delete(id(user, code)).await?;
        if existed {
            in_tx.audit("recovery.used", user, json!({})).await?;
        }
        Ok(tx.commit().await.map(|()| existed)?)
    }

    /// Returns the user if they have a passkey and `code` is one of their recovery codes.
    pub(super) async fn check_recovery_code(&self, visit: &Visit, email: &str, code: &str) -> Result<User> {
        let attempt = self.attempt(visit, KIND, &normalized(email)).await?;
        let user = self.find(email).await?;
        let owner = user.as_ref().map_or("", |user| &user.id);
        let is_valid = self.credentials_of(owner, "passkey").exists().await?
            && self.consume_recovery_code(owner, code).await?;
        match user {
            Some(user) if is_valid => attempt.succeeded().await.map(|()| user),
            user => {
                self.audit_failure(visit, user.as_ref().map(|user| &*user.id), KIND).await?;
                Err(self.refusal(StatusCode::UNAUTHORIZED, "auth-no-such-code"))
            }
        }
    }
}
