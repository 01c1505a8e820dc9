use std::time::Duration;

use drey_web::{Counter, Hits, Keys, Problem, Result};
use futures_util::future::BoxFuture;
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{Cmd, FromRedisValue, cmd};

use super::Store;
use crate::clock::millis;

const PATIENCE: Duration = Duration::from_secs(2);
/// In one step, so that no count is left without an end.
const COUNT: &str = "local n = redis.call('INCR', KEYS[1]) \
                     if n == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end \
                     return {n, redis.call('PTTL', KEYS[1])}";

pub(super) struct Redis {
    /// It connects again by itself.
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
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let connection =
            ConnectionManager::new_with_config(redis::Client::open(url).map_err(failure)?, config).await;
        Ok(Self { connection: connection.map_err(failure)?, prefix: prefix.to_owned() })
    }

    fn key(&self, key: &str) -> String {
        format!("{}:{key}", self.prefix)
    }

    fn run<T: FromRedisValue>(&self, command: &Cmd) -> BoxFuture<'static, Result<T>> {
        let (command, mut connection) = (command.clone(), self.connection.clone());
        Box::pin(async move { command.query_async(&mut connection).await.map_err(failure) })
    }
}

impl Store for Redis {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<String>>> {
        self.run(cmd("GET").arg(self.key(key)))
    }

    fn set<'a>(&'a self, key: &'a str, text: String, time: Duration) -> BoxFuture<'a, Result<()>> {
        self.run(cmd("SET").arg(self.key(key)).arg(text).arg("PX").arg(millis(time)))
    }

    fn remove<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<()>> {
        self.run(cmd("DEL").arg(self.key(key)))
    }
}

impl Counter for Redis {
    fn hit<'a>(&'a self, key: &'a str, window: Duration) -> BoxFuture<'a, Result<Hits>> {
        let counted = self.run::<(u64, i64)>(
            cmd("EVAL").arg(COUNT).arg(1).arg(self.key(&Keys::digest(key))).arg(millis(window).max(1)),
        );
        Box::pin(async {
            counted
                .await
                .map(|(count, left)| Hits::new(count, Duration::from_millis(left.max(0).unsigned_abs())))
        })
    }
}
