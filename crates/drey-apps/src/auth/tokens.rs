//! Tokens that expire and work once.

use std::time::Duration;

use drey_web::{Keys, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Accounts;
use crate::support::clock;

impl Accounts {
    /// A token that stands for `value`, for a link in a mail or a step of a sign-in. Only its hash is stored.
    pub async fn issue_token(
        &self,
        purpose: &str,
        value: impl Serialize,
        lifetime: Duration,
    ) -> Result<String> {
        let token = Keys::token();
        let record = json!({"_id": Keys::digest(&format!("{purpose} {token}")), "value": value, "_expires_at": clock::time(clock::after(lifetime))});
        self.tokens().insert(record).await?;
        Ok(token)
    }

    /// The value of a token, which stays valid.
    pub async fn peek_token<T: DeserializeOwned>(&self, purpose: &str, token: &str) -> Result<Option<T>> {
        let record = self.tokens().get(Keys::digest(&format!("{purpose} {token}"))).await?;
        Ok(record.and_then(|record| T::deserialize(&record["value"]).ok()))
    }

    /// The value of a token, which then is spent. Of several callers at once, one gets it.
    pub async fn take_token<T: DeserializeOwned>(&self, purpose: &str, token: &str) -> Result<Option<T>> {
        let value = self.peek_token(purpose, token).await?;
        let is_won =
            value.is_some() && self.tokens().delete(Keys::digest(&format!("{purpose} {token}"))).await?;
        Ok(value.filter(|_| is_won))
    }
}
