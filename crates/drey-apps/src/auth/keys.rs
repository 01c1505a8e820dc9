//! API keys, which have some of their user's rights.

use std::time::Duration;

use drey_db::{Error, Violation, field};
use drey_web::{Identity, Keys, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Accounts;
use crate::support::clock;

/// Lets secret scanners recognise a leaked key, and saves a lookup among the sessions.
pub(super) const PREFIX: &str = "drey_key.";
const MAX_KEYS: u64 = 100;

#[derive(Serialize, Deserialize)]
struct Key {
    #[serde(rename = "_id")]
    id: String,
    user: String,
    name: String,
    scopes: Vec<String>,
    #[serde(rename = "_created_at")]
    created_at: String,
    #[serde(rename = "_expires_at")]
    expires_at: Option<String>,
}

fn is_scope(scope: &str) -> bool {
    let is_name = |name: &str| {
        name == "*" || (!name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)))
    };
    match scope.split_once(':') {
        Some((collection, operation)) => {
            is_name(collection) && ["read", "create", "update", "delete", "*"].contains(&operation)
        }
        None => is_name(scope),
    }
}

impl Accounts {
    fn keys_of(&self, user: &str) -> drey_db::Find {
        self.credentials_of(user, "key")
    }

    /// Creates an API key. The result has the key itself under `key`; it cannot be retrieved later. See
    /// [`Identity::scoped`] for the scopes.
    pub async fn create_key(
        &self,
        user: &str,
        name: &str,
        scopes: &[String],
        lifetime: Option<Duration>,
    ) -> drey_db::Result<Value> {
        let refused = |field, message: String| Err(Error::invalid([Violation::new(field, message)]));
        if scopes.is_empty()
            || scopes.len() > MAX_KEYS as usize
            || !scopes.iter().all(|scope| scope.len() < 200 && is_scope(scope))
        {
            return refused("scopes", self.text("auth-bad-scopes"));
        }
        let key = format!("{PREFIX}{}", Keys::token());
        let mut record =
            json!({"_id": Keys::digest(&key), "user": user, "kind": "key", "name": name, "scopes": scopes});
        if let Some(lifetime) = lifetime {
            record["_expires_at"] = clock::time(clock::after(lifetime)).into();
        }
        let tx = self.db.begin().await?;
        tx.lock(&format!("keys of {user}")).await?;
        if self.on(&tx).keys_of(user).count().await? >= MAX_KEYS {
            return refused("", self.locale().text("auth-too-many-keys", json!({"most": MAX_KEYS})));
        }
        let mut created = json!(self.on(&tx).credentials().insert(record).await?.decode::<Key>()?);
        self.on(&tx).audit("key.created", user, json!({"name": name, "scopes": scopes})).await?;
        tx.commit().await?;
        created["key"] = key.into();
        Ok(created)
    }

    /// Lists a user's API keys, without their secret values.
    pub async fn list_keys(&self, user: &str) -> Result<Vec<Value>> {
        Ok(self
            .keys_of(user)
            .sort("_created_at")
            .decode::<Key>()
            .all()
            .await?
            .iter()
            .map(|key| json!(key))
            .collect())
    }

    /// Revokes an API key of a user, and returns whether it existed.
    pub async fn revoke_key(&self, user: &str, id: &str) -> Result<bool> {
        let tx = self.db.begin().await?;
        let existed = self.on(&tx).keys_of(user).filter(field("_id").eq(id)).delete().await? > 0;
        if existed {
            self.on(&tx).audit("key.revoked", user, json!({"key": id})).await?;
        }
        tx.commit().await?;
        self.site.rights_changed();
        Ok(existed)
    }

    pub(super) async fn identify_key(&self, key: &str) -> Result<Option<Identity>> {
        let Some(key) = self.credentials().get_as::<Key>(Keys::digest(key)).await? else { return Ok(None) };
        Ok(self
            .get(&key.user)
            .await?
            .and_then(|user| self.identity(&user))
            .map(|identity| identity.scoped(key.scopes)))
    }
}
