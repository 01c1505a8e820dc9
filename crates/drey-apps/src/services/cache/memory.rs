use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use drey_web::Result;

use super::Store;
use crate::support::recently_used::RecentlyUsed;

pub(super) struct Memory(RecentlyUsed<(Arc<str>, Instant)>);

impl Memory {
    pub fn new(bytes: u64) -> Self {
        Self(RecentlyUsed::new(bytes))
    }
}

#[async_trait]
impl Store for Memory {
    async fn get(&self, key: &str) -> Result<Option<String>> {
        let current = self.0.get(key).filter(|(_, end)| Instant::now() < *end);
        Ok(current.map(|(text, _)| text.to_string()))
    }

    async fn set(&self, key: &str, text: String, time: Duration) -> Result<()> {
        self.0.set(key, Some((text.as_str().into(), Instant::now() + time)), text.len());
        Ok(())
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.0.set(key, None, 0);
        Ok(())
    }
}
