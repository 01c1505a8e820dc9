//! What each release has stored opens whole. The folders `tests/format-N` never change once they are released.

mod device;
mod making;
mod opening;

use std::path::{Path, PathBuf};
use std::process::Command;

use drey::apps::cache::Caching;
use drey::apps::content::Content;
use drey::apps::jobs::{Attempt, Clock};
use drey::apps::mail::{Mailer, Mailing, Outbox};
use drey::apps::webhooks::Webhooks;
use drey::prelude::*;
use drey::web::axum::routing::post;
use drey::web::testing::TestClient;
use drey::web::{Config, Result};
use drey::{Backup, Migrations};
use serde_json::Value;

use crate::servers::Cluster;

const PASSWORD: &str = "correct horse";
const ORIGIN: &str = "https://drey.test";

/// Nothing may run out while the fixtures are in use.
const SETTINGS: &str = r#"
    public_url = "https://drey.test"
    sessions = { idle = "36500d", lifetime = "36500d" }
    auth = { session_idle = "36500d", session_lifetime = "36500d", link_lifetime = "36500d" }
    audit.keep = "36500d"
    jobs.poll = "50ms"
    cache.url = "db:"
    webhooks.crm = { secret = "MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIz", collections = ["orders"] }
"#;

#[derive(Serialize, Deserialize)]
struct Note(String);

impl Job for Note {
    const KIND: &'static str = "note";

    async fn run(self, attempt: &Attempt) -> Result<()> {
        Ok(attempt.db().collection("notes").put(self.0, json!({})).await.map(drop)?)
    }
}

fn migrations() -> Migrations {
    Migrations::new().then("open the shop", |tx: Db| async move {
        tx.collection("openings").insert(json!({"by": "a migration"})).await.map(drop)
    })
}

async fn visit(session: Session) -> Result<String> {
    let visits = session.get::<u32>("visits").unwrap_or(0) + 1;
    session.set("visits", visits).map(|()| visits.to_string())
}

/// The program that stored the fixtures.
async fn program(config: Config, clock: Clock, outbox: &Outbox) -> TestClient {
    let mailer = Mailer::new(outbox.clone());
    let server = Server::new().app(Jobs::new().clock(clock)).app(Mailing::new()).app(Caching::new());
    let server = server.app(Auth::new()).app(Api::new()).app(Webhooks::new()).app(Content::new());
    let server = server.setup(|app| {
        app.job::<Note>().schedule("daily", "@daily", "UTC", Note("scheduled".into()));
        app.provide(mailer).routes(Routes::new().route("/visit", post(visit)));
    });
    TestClient::with_config(server, config).await.unwrap()
}

/// Fills `folder` as a release does: a database of each engine, and what is known to be in it.
async fn store(folder: &Path) -> drey::Result<()> {
    let cluster = Cluster::start();
    for (engine, url) in places(folder, &cluster) {
        std::fs::write(folder.join(format!("{engine}.json")), format!("{:#}\n", making::fill(&url).await?))?;
        if engine == "sqlite" {
            let db = Db::open(&url).await?;
            db.backup_to(folder.join("sqlite.bak")).await?;
            db.close().await?;
        }
    }
    // As a folder, its own `.gitignore` would keep most of it out of the repository.
    tar(folder, &["-czf", "dir.tar.gz", "--numeric-owner", "--remove-files", "dir"]);
    Ok(std::fs::write(folder.join("postgres.sql"), cluster.dump())?)
}

fn tar(folder: &Path, arguments: &[&str]) {
    assert!(Command::new("tar").args(arguments).current_dir(folder).status().unwrap().success());
}

fn places(folder: &Path, cluster: &Cluster) -> [(&'static str, String); 3] {
    let within = |scheme, name| format!("{scheme}://{}", folder.join(name).display());
    [("sqlite", within("sqlite", "sqlite.db")), ("dir", within("dir", "dir")), ("postgres", cluster.url())]
}

async fn open(fixtures: &Path) -> drey::Result<()> {
    let (copy, cluster) = (tempfile::tempdir()?, Cluster::start());
    for file in std::fs::read_dir(fixtures)? {
        let name = file?.file_name();
        std::fs::copy(fixtures.join(&name), copy.path().join(&name))?;
    }
    tar(copy.path(), &["-xzf", "dir.tar.gz"]);
    let read = |name: &str| std::fs::read_to_string(copy.path().join(name)).unwrap();
    let known = |engine: &str| serde_json::from_str::<Value>(&read(&format!("{engine}.json"))).unwrap();
    cluster.load(&read("postgres.sql"));
    for (engine, url) in places(copy.path(), &cluster) {
        println!("opening {engine}");
        opening::check(&url, &known(engine), Origin::Itself { engine }).await?;
    }
    println!("opening the backup");
    let url = crate::servers::with_fresh_namespace(&cluster.url());
    Db::open(&url).await?.restore_from(&Backup::open(copy.path().join("sqlite.bak")).await?).await?;
    opening::check(&url, &known("sqlite"), Origin::Backup).await
}

/// A backup has no change log, and the log of a PostgreSQL dump is another server's.
#[derive(Clone, Copy)]
enum Origin {
    Itself { engine: &'static str },
    Backup,
}

impl Origin {
    fn has_its_log(self) -> bool {
        matches!(self, Self::Itself { engine } if engine != "postgres")
    }
}

#[test]
fn format_1_opens_whole_with_an_own_server() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/format-1");
    crate::sites::run(Box::pin(open(&fixtures)));
}

/// `DREY_TEST_FIXTURES` names a new folder in which they stay, for a release with a new format.
#[test]
fn what_this_version_stores_opens_whole_with_an_own_server() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = std::env::var_os("DREY_TEST_FIXTURES").map_or(temporary.path().join("new"), PathBuf::from);
    std::fs::create_dir(&folder).expect("fixtures are never replaced");
    crate::sites::run(Box::pin(async {
        store(&folder).await?;
        open(&folder).await
    }));
}
