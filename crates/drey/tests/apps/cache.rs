//! The cache, in each of its places.

use std::collections::HashMap;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use drey::apps::cache::{Cache, Caching, Keep, Store};
use drey::async_trait;
use drey::prelude::*;
use drey::web::axum::routing::get;
use drey::web::testing::TestClient;
use drey::web::{Config, Result};
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::sites::Site;

on_engines!([sqlite, postgres]: in_the_store);

const HOUR: Duration = Duration::from_secs(3600);

/// A throwaway redis-server on loopback. It ends when its input closes.
struct Redis(Child, u16);

impl Redis {
    fn start(port: u16) -> Self {
        let port = TcpListener::bind(("127.0.0.1", port)).unwrap().local_addr().unwrap().port();
        let script = r#"redis-server --bind 127.0.0.1 --port "$0" --save '' --requirepass s3cret & cat; kill $!; wait"#;
        let keeper = Command::new("sh")
            .args(["-c", script, &port.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn();
        let redis = Self(keeper.unwrap(), port);
        let is_up = |_| {
            TcpStream::connect(("127.0.0.1", port))
                .inspect_err(|_| std::thread::sleep(Duration::from_millis(50)))
                .is_ok()
        };
        assert!((0..1200).any(is_up), "redis-server does not start");
        redis
    }

    fn url(&self, password: &str) -> String {
        format!("redis://:{password}@127.0.0.1:{}", self.1)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}

async fn node(db: &str, url: &str) -> (TestClient, Cache) {
    let config = Config::from_toml("rate_limits.'/limited' = {requests = 3, per = '1h'}")
        .set("db", db)
        .set("cache.url", url);
    let server =
        Server::new().app(Caching::new()).routes(Routes::new().route("/limited", get(async |_: Cache| "")));
    let client =
        TestClient::with_config(server, config.set("cache.rate_limits", url != "memory:")).await.unwrap();
    let cache = Cache::of(client.site()).await.unwrap();
    (client, cache)
}

async fn behaves(cache: &Cache) -> Result<()> {
    let key = "a \0 long ключ".repeat(200);
    cache.set(&key, &("line\nbreak\0", u64::MAX), Keep::lasting(HOUR).tag("a").tag("b")).await?;
    cache.set("other", &1, Keep::lasting(HOUR).tag("a")).await?;
    assert_eq!(
        (cache.get(&key).await?, cache.get::<bool>(&key).await?),
        (Some(("line\nbreak\0".to_owned(), u64::MAX)), None)
    );
    cache.remove_tag("b").await?;
    assert_eq!((cache.get::<(String, u64)>(&key).await?, cache.get("other").await?), (None, Some(1)));
    cache.remove("other").await?;
    cache.set("brief", &1, Duration::from_millis(20)).await?;
    sleep(Duration::from_millis(40)).await;
    assert_eq!([cache.get::<u8>("other").await?, cache.get("brief").await?], [None, None]);
    cache.set("large", &"x".repeat(5_000_000), HOUR).await.unwrap_err();

    let runs = AtomicU32::new(0);
    let compute = async || {
        sleep(Duration::from_millis(20)).await;
        Ok(runs.fetch_add(1, SeqCst))
    };
    cache.get_or::<u32, _>("slow", HOUR, async { Err(Problem::internal("no")) }).await.unwrap_err();
    let all = join_all((0..20).map(|_| cache.get_or("slow", Keep::lasting(HOUR).tag("c"), compute()))).await;
    assert_eq!((all.into_iter().sum::<Result<u32>>()?, runs.load(SeqCst)), (0, 1));

    let overtaken = async { cache.remove_tag("c").await.map(|()| 7) };
    assert_eq!(
        (
            cache.get_or("stale", Keep::lasting(HOUR).tag("c"), overtaken).await?,
            cache.get::<u8>("stale").await?
        ),
        (7, None)
    );
    Ok(())
}

async fn is_shared(db: &str, url: &str) -> Result<()> {
    let ((one, cache), (two, other)) = (node(db, url).await, node(db, url).await);
    behaves(&cache).await?;
    cache.set("shared", &1, Keep::lasting(HOUR).tag("t")).await?;
    assert_eq!(other.get("shared").await?, Some(1));
    other.remove_tag("t").await?;
    assert_eq!(cache.get::<u8>("shared").await?, None);
    let answers =
        join_all([&one, &two, &one, &two, &one, &two].map(|node| node.get("/limited").into_future())).await;
    assert_eq!(answers.iter().filter(|it| it.status == 200).count(), 3);
    Ok(())
}

#[tokio::test]
async fn in_memory() -> Result<()> {
    behaves(&node("memory:", "memory:").await.1).await
}

#[tokio::test]
async fn on_disk() -> Result<()> {
    let folder = tempfile::tempdir()?;
    is_shared("memory:", &format!("file://{}/cache.db", folder.path().display())).await
}

async fn in_the_store(place: &Site) -> drey::Result<()> {
    Ok(is_shared(&place.url, "db:").await?)
}

#[tokio::test]
async fn in_redis() -> Result<()> {
    let redis = Redis::start(0);
    let refused = TestClient::with_config(
        Server::new().app(Caching::new()),
        Config::default().set("cache.url", redis.url("hunter2")),
    )
    .await;
    assert!(refused.is_err_and(|error| error.to_string().contains("Redis") && !error.to_string().contains("hunter2")));
    is_shared("memory:", &redis.url("s3cret")).await
}

#[tokio::test]
async fn the_site_outlives_its_redis() -> Result<()> {
    let redis = Redis::start(0);
    let ((client, cache), port) = (node("memory:", &redis.url("s3cret")).await, redis.1);
    drop(redis);
    assert_eq!(cache.get_or("a", HOUR, async { Ok(1) }).await?, 1);
    for status in [200, 200, 200, 429] {
        client.get("/limited").await.expect(status);
    }
    let _redis = Redis::start(port);
    for _ in 0..600 {
        if cache.set("a", &2, HOUR).await.is_ok() {
            break;
        }
        sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(cache.get("a").await?, Some(2));
    Ok(())
}

#[derive(Default)]
struct Own(Mutex<HashMap<String, (String, std::time::Instant)>>);

#[async_trait]
impl Store for Own {
    async fn get(&self, key: &str) -> Result<Option<String>> {
        Ok(self.0.lock().unwrap().get(key).filter(|(_, end)| end.elapsed().is_zero()).map(|it| it.0.clone()))
    }

    async fn set(&self, key: &str, text: String, time: Duration) -> Result<()> {
        self.0.lock().unwrap().insert(key.to_owned(), (text, std::time::Instant::now() + time));
        Ok(())
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.0.lock().unwrap().remove(key);
        Ok(())
    }
}

#[tokio::test]
async fn in_a_store_of_ones_own() -> Result<()> {
    let client = TestClient::new(Server::new().app(Caching::in_store(Own::default()))).await.unwrap();
    behaves(&Cache::of(client.site()).await?).await
}
