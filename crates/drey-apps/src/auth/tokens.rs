//! Tokens that expire and work once.

use std::time::Duration;

use drey_web::{Keys, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Accounts;
use crate::support::clock;

impl Accounts {
    /// Creates a single-use token for `value`, such as for a mailed link or a sign-in step. Only its hash is stored.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use drey::apps::auth::Accounts;
    /// use drey::prelude::*;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let client = TestClient::new(Server::new().app(Auth::new())).await?;
    /// let accounts = Accounts::of(client.site())?;
    ///
    /// let token = accounts.issue_token("download", 42, Duration::from_secs(600)).await?;
    /// assert_eq!(accounts.take_token::<u32>("download", &token).await?, Some(42));
    /// // It works only once.
    /// assert_eq!(accounts.take_token::<u32>("download", &token).await?, None);
    /// # Ok(()) }
    /// ```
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

    /// Returns the value of a token without using the token up.
    pub async fn peek_token<T: DeserializeOwned>(&self, purpose: &str, token: &str) -> Result<Option<T>> {
        let record = self.tokens().get(Keys::digest(&format!("{purpose} {token}"))).await?;
        Ok(record.and_then(|record| T::deserialize(&record["value"]).ok()))
    }

    /// Returns the value of a token and uses the token up. Of several concurrent callers, only one gets the value.
    pub async fn take_token<T: DeserializeOwned>(&self, purpose: &str, token: &str) -> Result<Option<T>> {
        let value = self.peek_token(purpose, token).await?;
        let is_first =
            value.is_some() && self.tokens().delete(Keys::digest(&format!("{purpose} {token}"))).await?;
        Ok(value.filter(|_| is_first))
    }
}
