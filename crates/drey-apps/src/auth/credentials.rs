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

    /// A transaction in which nobody else changes how `user` signs in, and these accounts inside it.
    pub(super) async fn locking(&self, user: &str) -> Result<(drey_db::Tx, Self)> {
        let tx = self.db.begin().await?;
        tx.lock(&format!("credentials of {user}")).await?;
        let inside = self.on(&tx);
        Ok((tx, inside))
    }

    /// Like [`locking`](Self::locking), unless the sessions of `user` have been ended since it was read: a slow
    /// request must not leave a way in behind a reset.
    pub(super) async fn locking_current(&self, user: &User) -> Result<(drey_db::Tx, Self)> {
        let (tx, inside) = self.locking(&user.id).await?;
        match inside.get(&user.id).await? {
            Some(now) if now.epoch == user.epoch => Ok((tx, inside)),
            _ => Err(self.refusal(StatusCode::UNAUTHORIZED, "auth-sign-in-again")),
        }
    }

    pub(super) fn refusal(&self, status: StatusCode, message: &str) -> Problem {
        Problem::new(status, self.text(message))
    }

    /// Removes the passkey or the link whose `key` has this `value`, unless it is the user's last way in.
    pub(super) async fn remove_way_in(&self, user: &User, kind: &str, key: &str, value: &str) -> Result<()> {
        let (tx, inside) = self.locking(&user.id).await?;
        if inside.credentials_of(&user.id, kind).filter(field(key).eq(value)).delete().await? == 0 {
            return Err(Problem::not_found(format!("you have no such {kind}")));
        }
        let others = field("user").eq(&user.id) & field("kind").is_in(["passkey", "provider"]);
        if user.password.is_none() && !inside.credentials().find(others).exists().await? {
            return Err(self.refusal(StatusCode::CONFLICT, "auth-last-way"));
        }
        inside.drop_idle_codes(&user.id).await?;
        inside.note(&format!("{kind}.removed"), &user.id, json!({kind: value})).await?;
        Ok(tx.commit().await?)
    }
}
