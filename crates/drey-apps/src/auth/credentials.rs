//! What passkeys, authenticators and links to providers have in common.

use axum::http::StatusCode;
use drey_db::{Find, field};
use drey_web::{Problem, Result};
use serde_json::json;

use super::{Accounts, User};

impl Accounts {
    pub(super) fn credentials_of(&self, user: &str, kind: &str) -> Find {
        self.credentials().find(field("user").eq(user) & field("kind").eq(kind))
    }

    /// Begins a transaction that locks the credentials of `user`. Also returns a handle that works inside it.
    pub(super) async fn lock_credentials(&self, user: &str) -> Result<(drey_db::Tx, Self)> {
        let tx = self.db.begin().await?;
        tx.lock(&format!("credentials of {user}")).await?;
        let in_tx = self.on(&tx);
        Ok((tx, in_tx))
    }

    /// Like [`lock_credentials`](Self::lock_credentials), but fails if the sessions of `user` have been ended since it
    /// was read. Otherwise a slow request could add a credential after a password reset.
    pub(super) async fn lock_current_credentials(&self, user: &User) -> Result<(drey_db::Tx, Self)> {
        let (tx, in_tx) = self.lock_credentials(&user.id).await?;
        match in_tx.get(&user.id).await? {
            Some(now) if now.epoch == user.epoch => Ok((tx, in_tx)),
            _ => Err(self.refusal(StatusCode::UNAUTHORIZED, "auth-sign-in-again")),
        }
    }

    pub(super) fn refusal(&self, status: StatusCode, message: &str) -> Problem {
        Problem::new(status, self.text(message))
    }

    /// Removes the passkey or provider link whose `key` has this `value`, unless it is the user's last sign-in method.
    pub(super) async fn remove_sign_in_method(
        &self,
        user: &User,
        kind: &str,
        key: &str,
        value: &str,
    ) -> Result<()> {
        let (tx, in_tx) = self.lock_credentials(&user.id).await?;
        if in_tx.credentials_of(&user.id, kind).filter(field(key).eq(value)).delete().await? == 0 {
            return Err(Problem::not_found(format!("you have no such {kind}")));
        }
        let others = field("user").eq(&user.id) & field("kind").is_in(["passkey", "provider"]);
        if user.password.is_none() && !in_tx.credentials().find(others).exists().await? {
            return Err(self.refusal(StatusCode::CONFLICT, "auth-last-way"));
        }
        in_tx.delete_unneeded_codes(&user.id).await?;
        in_tx.audit(&format!("{kind}.removed"), &user.id, json!({kind: value})).await?;
        Ok(tx.commit().await?)
    }
}
