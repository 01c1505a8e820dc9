//! A cache in a database, whose sweeps remove what has expired.

use std::time::Duration;

use drey_db::{Collection, Db, field};
use drey_web::{Counter, Hits, Keys, Result};
use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::json;

use super::Store;
use crate::clock;

pub(super) struct Stored(pub Db);

#[derive(Deserialize)]
struct Entry {
    text: String,
}

impl Stored {
    fn entries(&self) -> Collection {
        self.0.reserved("cache.entries")
    }
}

impl Store for Stored {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<String>>> {
        Box::pin(async move { Ok(self.entries().get_as::<Entry>(key).await?.map(|entry| entry.text)) })
    }

    fn set<'a>(&'a self, key: &'a str, text: String, time: Duration) -> BoxFuture<'a, Result<()>> {
        let entry = json!({"text": text, "_expires_at": clock::time(clock::after(time))});
        Box::pin(async move { Ok(self.entries().upsert(key, entry).await.map(drop)?) })
    }

    fn remove<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move { Ok(self.entries().delete(key).await.map(drop)?) })
    }
}

impl Counter for Stored {
    fn hit<'a>(&'a self, key: &'a str, window: Duration) -> BoxFuture<'a, Result<Hits>> {
        let (id, until) = (Keys::digest(key), clock::after(window));
        Box::pin(async move {
            let counted = self.0.transaction(async move |tx| {
                let counter = tx.reserved("cache.counts").find(field("_id").eq(id));
                let first = json!({"until": until, "_expires_at": clock::time(until)});
                counter.clone().upsert(json!({"$inc": {"count": 1}, "$setOnInsert": first})).await?;
                counter.first().await
            });
            let counted = counted.await?.unwrap_or_default();
            let left = counted["until"].as_u64().unwrap_or_default().saturating_sub(clock::now());
            Ok(Hits::new(counted["count"].as_u64().unwrap_or(1), Duration::from_millis(left)))
        })
    }
}
