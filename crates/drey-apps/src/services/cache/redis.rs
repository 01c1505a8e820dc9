use std::time::Duration;

use async_trait::async_trait;
use drey_web::{Counter, Hits, Keys, Problem, Result};
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{Cmd, FromRedisValue, cmd};

use super::Store;
use crate::support::clock::millis;

const TIMEOUT: Duration = Duration::from_secs(2);
/// A script runs atomically, so no counter is left without an expiry.
const INCREMENT_SCRIPT: &str = "local n = redis.call('INCR', KEYS[1]) \
                     if n == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end \
                     return {n, redis.call('PTTL', KEYS[1])}";

pub(super) struct Redis {
    /// Reconnects automatically.
    connection: ConnectionManager,
    prefix: String,
}

fn failure(error: redis::RedisError) -> Problem {
    Problem::internal(format!("Redis: {error}"))
}

impl Redis {
    pub async fn connect(url: &str, prefix: &str) -> Result<Self> {
        let config = ConnectionManagerConfig::new()
            .set_number_of_retries(0)
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        let connection =
            ConnectionManager::new_with_config(redis::Client::open(url).map_err(failure)?, config).await;
        Ok(Self { connection: connection.map_err(failure)?, prefix: prefix.to_owned() })
    }

    fn key(&self, key: &str) -> String {
        format!("{}:{key}", self.prefix)
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        command.query_async(&mut self.connection.clone()).await.map_err(failure)
    }
}

#[async_trait]
impl Store for Redis {
    async fn get(&self, key: &str) -> Result<Option<String>> {
        self.run(cmd("GET").arg(self.key(key))).await
    }

    async fn set(&self, key: &str, text: String, time: Duration) -> Result<()> {
        self.run(cmd("SET").arg(self.key(key)).arg(text).arg("PX").arg(millis(time))).await
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.run(cmd("DEL").arg(self.key(key))).await
    }
}

#[async_trait]
impl Counter for Redis {
    async fn hit(&self, key: &str, window: Duration) -> Result<Hits> {
        let key = self.key(&Keys::digest(key));
        let window = millis(window).max(1);
        let (count, remaining): (u64, i64) =
            self.run(cmd("EVAL").arg(INCREMENT_SCRIPT).arg(1).arg(key).arg(window)).await?;
        Ok(Hits::new(count, Duration::from_millis(remaining.max(0).unsigned_abs())))
    }
}
