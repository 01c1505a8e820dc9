use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drey_web::Result;
use futures_util::future::BoxFuture;
use moka::policy::EvictionPolicy;

use super::Store;

/// What an entry takes beside its text.
const OVERHEAD: usize = 256;

pub(super) struct Memory(moka::sync::Cache<String, (Arc<str>, Instant)>);

impl Memory {
    pub fn new(bytes: u64) -> Self {
        let weight = |_: &String, (text, _): &(Arc<str>, Instant)| {
            (text.len() + OVERHEAD).try_into().unwrap_or(u32::MAX)
        };
        Self(
            moka::sync::Cache::builder()
                .max_capacity(bytes)
                .weigher(weight)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        )
    }
}

impl Store for Memory {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<String>>> {
        Box::pin(ready(Ok(self
            .0
            .get(key)
            .filter(|(_, end)| Instant::now() < *end)
            .map(|(text, _)| text.to_string()))))
    }

    fn set<'a>(&'a self, key: &'a str, text: String, time: Duration) -> BoxFuture<'a, Result<()>> {
        self.0.insert(key.to_owned(), (text.into(), Instant::now() + time));
        Box::pin(ready(Ok(())))
    }

    fn remove<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<()>> {
        self.0.invalidate(key);
        Box::pin(ready(Ok(())))
    }
}
