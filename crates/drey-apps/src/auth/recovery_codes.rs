//! Codes on paper, which stand in for a lost passkey or authenticator.

use axum::http::StatusCode;
use data_encoding::BASE32_NOPAD;
use drey_db::field;
use drey_web::{Keys, Problem, Result, Visit};
use serde_json::json;

use super::users::normalized;
use super::{Accounts, User};

const KIND: &str = "recovery";
const CODES: usize = 10;
/// Enough that a fast hash is safe.
const CODE_BYTES: usize = 10;

pub(super) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map(|()| bytes).map_err(Problem::internal)
}

fn new_code() -> Result<String> {
    let text = BASE32_NOPAD.encode(&random::<CODE_BYTES>()?).to_lowercase();
    Ok([0, 4, 8, 12].map(|at| &text[at..at + 4]).join("-"))
}

/// The same however the code is spaced or cased. Base32 has no 0 and no 1, so those are misread letters.
fn id(user: &str, code: &str) -> String {
    let plain: String = code.chars().filter(char::is_ascii_alphanumeric).collect();
    Keys::digest(&format!("{KIND} {user} {}", plain.to_lowercase().replace('0', "o").replace('1', "l")))
}

impl Accounts {
    pub(super) async fn codes_left(&self, user: &str) -> Result<u64> {
        Ok(self.credentials_of(user, KIND).count().await?)
    }

    /// Whether the user has something that a code stands in for.
    pub(super) async fn needs_codes(&self, user: &str) -> Result<bool> {
        let losable = field("user").eq(user) & field("kind").is_in(["passkey", "authenticator"]);
        Ok(self.credentials().find(losable).exists().await?)
    }

    /// Replaces the user's codes. Call it in a transaction.
    pub(super) async fn renew_codes(&self, user: &str) -> Result<Vec<String>> {
        let codes = (0..CODES).map(|_| new_code()).collect::<Result<Vec<_>>>()?;
        self.credentials_of(user, KIND).delete().await?;
        for code in &codes {
            let record = json!({"_id": id(user, code), "user": user, "kind": KIND, "second_factor": true});
            self.credentials().insert(record).await?;
        }
        self.note("recovery.created", user, json!({})).await.map(|()| codes)
    }

    /// New codes for a user who has none left.
    pub(super) async fn first_codes(&self, user: &str) -> Result<Vec<String>> {
        if self.codes_left(user).await? == 0 { self.renew_codes(user).await } else { Ok(Vec::new()) }
    }

    /// Otherwise forgotten codes would come to life with the next passkey.
    pub(super) async fn drop_idle_codes(&self, user: &str) -> Result<()> {
        if !self.needs_codes(user).await? {
            self.credentials_of(user, KIND).delete().await?;
        }
        Ok(())
    }

    pub(super) async fn spend_recovery_code(&self, user: &str, code: &str) -> Result<bool> {
        let (tx, inside) = self.locking(user).await?;
        let existed = inside.credentials().delete(id(user, code)).await?;
        if existed {
            inside.note("recovery.used", user, json!({})).await?;
        }
        Ok(tx.commit().await.map(|()| existed)?)
    }

    /// The user, if they have a passkey and this is one of their codes.
    pub(super) async fn check_recovery_code(&self, visit: &Visit, email: &str, code: &str) -> Result<User> {
        let attempt = self.attempt(visit, KIND, &normalized(email)).await?;
        let user = self.find(email).await?;
        let owner = user.as_ref().map_or("", |user| &user.id);
        let holds = self.credentials_of(owner, "passkey").exists().await?
            && self.spend_recovery_code(owner, code).await?;
        match user {
            Some(user) if holds => attempt.succeeded().await.map(|()| user),
            user => {
                self.note_failure(visit, user.as_ref().map(|it| &*it.id), KIND).await?;
                Err(self.refusal(StatusCode::UNAUTHORIZED, "auth-no-such-code"))
            }
        }
    }
}
