use std::time::{Duration, SystemTime};

use drey::apps::jobs::{Clock, JobFilter, JobInfo, Queue};
use drey::web::testing::TestClient;
use drey::web::{Config, Server};
use drey::{Db, Result};

use crate::sites::Site;

/// Settings under which jobs run only by [`Node::run_due`].
pub const BY_HAND: &str = "jobs.work = false\n";
pub const HOUR: Duration = Duration::from_secs(3600);

/// One server with the app `Jobs`.
pub struct Node {
    pub client: TestClient,
    pub db: Db,
    pub queue: Queue,
}

impl Node {
    pub async fn start(site: &Site, server: Server, settings: &str) -> Self {
        let config = Config::from_toml(settings).set("db", &*site.url);
        let client = TestClient::with_config(server, config).await.unwrap();
        Self { db: client.site().db().clone(), queue: Queue::of(client.site()).unwrap(), client }
    }

    pub async fn run_due(&self) -> u64 {
        self.queue.run_due(self.client.site()).await.unwrap()
    }

    pub async fn job(&self, id: &str) -> JobInfo {
        self.queue.get(&self.db, id).await.unwrap().unwrap()
    }

    /// The newest first.
    pub async fn jobs(&self) -> Vec<JobInfo> {
        self.queue.list(&self.db, &JobFilter::default(), 1000).await.unwrap()
    }

    pub async fn stop(self) {
        self.client.stop().await.unwrap();
    }
}

pub fn time(text: &str) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(text.parse::<jiff::Timestamp>().unwrap().as_second() as u64)
}

/// A Monday.
pub fn clock() -> Clock {
    Clock::stopped_at(time("2026-01-05T00:00:00Z"))
}

/// Why `server` does not start with these settings.
pub async fn faults(server: Server, settings: &str) -> String {
    TestClient::with_config(server, Config::from_toml(settings)).await.unwrap_err().to_string()
}

#[track_caller]
pub fn assert_mentions(text: &str, fragments: &[&str]) {
    fragments.iter().for_each(|fragment| assert!(text.contains(fragment), "{fragment:?} is not in: {text}"));
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> Result<bool>) {
    let started = std::time::Instant::now();
    while !holds().await.unwrap() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
