//! A cache store in a database, which removes expired entries itself.

use std::time::Duration;

use async_trait::async_trait;
use drey_db::{Collection, Db, field};
use drey_web::{Counter, Hits, Keys, Result};
use serde::Deserialize;
use serde_json::json;

use super::Store;
use crate::support::clock;

pub(super) struct DatabaseStore(pub Db);

#[derive(Deserialize)]
struct Entry {
    text: String,
}

impl DatabaseStore {
    fn entries(&self) -> Collection {
        self.0.reserved("cache.entries")
    }
}

#[async_trait]
impl Store for DatabaseStore {
    async fn get(&self, key: &str) -> Result<Option<String>> {
        Ok(self.entries().get_as::<Entry>(key).await?.map(|entry| entry.text))
    }

    async fn set(&self, key: &str, text: String, time: Duration) -> Result<()> {
        let entry = json!({"text": text, "_expires_at": clock::time(clock::after(time))});
        Ok(self.entries().put(key, entry).await.map(drop)?)
    }

    async fn remove(&self, key: &str) -> Result<()> {
        Ok(self.entries().delete(key).await.map(drop)?)
    }
}

#[async_trait]
impl Counter for DatabaseStore {
    async fn hit(&self, key: &str, window: Duration) -> Result<Hits> {
        let id = Keys::digest(key);
        let until = clock::after(window);
        let counted = self.0.transaction(async move |tx| {
            let counter = tx.reserved("cache.counts").find(field("_id").eq(id));
            let first = json!({"until": until, "_expires_at": clock::time(until)});
            counter.clone().upsert(json!({"$inc": {"count": 1}, "$setOnInsert": first})).await?;
            counter.first().await
        });
        let counted = counted.await?.unwrap_or_default();
        let remaining = counted["until"].as_u64().unwrap_or_default().saturating_sub(clock::now());
        Ok(Hits::new(counted["count"].as_u64().unwrap_or(1), Duration::from_millis(remaining)))
    }
}
