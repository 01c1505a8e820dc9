//! A small file system that only the test's own process sees, filled up or made read-only.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use drey::apps::auth::{Accounts, NewUser};
use drey::apps::webhooks::Webhooks;
use drey::prelude::*;
use drey::web::Config;
use drey::web::axum::routing::get;
use drey::web::testing::TestClient;
use drey::{Error, ErrorKind, Options, Result};

use crate::child::{Child, role};
use crate::servers::Cluster;
use crate::sites::{refused, run};

fn mount(arguments: &[&str], disk: &Path) {
    assert!(Command::new("mount").args(arguments).arg(disk).status().unwrap().success());
}

fn on_a_small_disk(test: impl AsyncFnOnce(&Path) -> Result<()>) {
    if let Some(disk) = role() {
        mount(&["-t", "tmpfs", "-o", "size=12m", "none"], disk.as_ref());
        return run(Box::pin(test(disk.as_ref())));
    }
    let folder = tempfile::tempdir().unwrap();
    let as_user = if folder.path().metadata().unwrap().uid() == 0 { &[][..] } else { &["-c", "--keep-caps"] };
    Child::start(&[&["unshare", "--mount"], as_user].concat(), folder.path().to_str().unwrap(), "").finish();
}

#[track_caller]
fn says(error: &Error, any_of: &[&str]) {
    assert!(any_of.iter().any(|words| error.to_string().contains(words)), "{error}");
}

/// Text that PostgreSQL cannot compress.
fn noise(bytes: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(bytes).collect()
}

async fn fill_and_free(url: &str, files: &str, disk: &Path) -> Result<()> {
    let db = Db::open_with(url, Options::new().files(files)).await?;
    let (notes, ballast) = (db.collection("notes"), disk.join("ballast"));
    notes.create_index("n").await?;
    db.files().put("first", "first").await?;
    let (mut stored, note) = (Vec::new(), |id: i64| json!({"_id": id, "n": id, "text": noise(20_000)}));
    let config = Config::default().set("db", url).set("files", files).set("admin_token", "root");
    let client = TestClient::with_config(Server::new().app(Api::new()), config).await.unwrap();
    let post = |id| client.post("/api/notes").header("authorization", "Bearer root").json(note(id));

    // Each round leaves another amount of room, so that the disk runs out at another step of a write.
    for round in 0..6 {
        assert!(std::fs::write(&ballast, vec![1; 13 << 20]).is_err());
        let file = std::fs::File::options().write(true).open(&ballast)?;
        file.set_len(file.metadata()?.len() - round as u64 * 50_000)?;
        let mut failures = 0;
        for together in (round * 10_000..).step_by(4).map(|first| first..first + 4) {
            let writes = together.clone().map(|id| notes.insert(note(id)));
            for (id, outcome) in together.zip(futures_util::future::join_all(writes).await) {
                match outcome {
                    Ok(_) => stored.push(id),
                    failed => {
                        says(&refused(failed, ErrorKind::DiskFull), &["disk is full", "No space left"]);
                        failures += 1;
                    }
                }
            }
            if failures >= 8 {
                break;
            }
        }
        refused(notes.insert_many((-400..0).map(note)).await, ErrorKind::DiskFull);
        refused(db.files().put("large", noise(3_000_000)).await, ErrorKind::DiskFull);
        refused(db.backup_to(disk.join("backup")).await, ErrorKind::DiskFull);
        let large = json!({"text": noise(3_000_000)});
        client.post("/api/notes").header("authorization", "Bearer root").json(large).await.expect(507);
        assert_eq!(json!(notes.find(field("n").exists(true)).ids().await?), json!(stored));

        drop(file);
        std::fs::remove_file(&ballast)?;
        notes.insert(note(round * 10_000 + 9998)).await?;
        post(round * 10_000 + 9999).await.expect(201);
        stored.extend([9998, 9999].map(|id| round * 10_000 + id));
    }
    client.stop().await.unwrap();
    db.close().await?;
    let db = Db::open(url).await?;
    assert_eq!(json!(db.collection("notes").all().ids().await?), json!(stored));
    assert_eq!(db.check().await?, []);
    Ok(())
}

#[test]
fn sqlite_goes_on_once_there_is_room() {
    on_a_small_disk(async |disk| {
        fill_and_free(&format!("sqlite://{}/test.db", disk.display()), "db:", disk).await
    });
}

#[test]
fn dir_goes_on_once_there_is_room() {
    on_a_small_disk(async |disk| {
        fill_and_free(&format!("dir://{}/data", disk.display()), &format!("{}/files", disk.display()), disk)
            .await
    });
}

#[test]
fn postgres_own_server_goes_on_once_there_is_room() {
    on_a_small_disk(async |disk| {
        let (cluster, tables) = (Cluster::start(), disk.join("tables"));
        std::fs::create_dir(&tables)?;
        std::os::unix::fs::chown(&tables, Some(cluster.sandbox.folder.metadata()?.uid()), None)?;
        cluster.sql(&format!("CREATE TABLESPACE small OWNER drey LOCATION '{}'", tables.display()));
        cluster.sql("ALTER DATABASE app SET default_tablespace = small");
        fill_and_free(&cluster.url(), "db:", disk).await
    });
}

/// The server starts with no room at all: for the first time, and again with a secret and indexes but no admin.
async fn start_when_full(url: &str, disk: &Path) -> Result<()> {
    let (db, ballast) = (Db::open(url).await?, disk.join("ballast"));
    db.collection("notes").insert(json!({"_id": 1})).await?;
    db.close().await?;
    let settings = "collections.notes = {read = 'public', create = 'public'}\n\
                    [webhooks.copy]\nurl = 'http://127.0.0.1:1/'\ncollections = ['others']\n\
                    secret = 'whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw'";
    let start = async || {
        let server = Server::new().app(Jobs::new()).app(Webhooks::new()).app(Auth::new()).app(Api::new());
        TestClient::with_config(server, Config::from_toml(settings).set("db", url)).await.unwrap()
    };
    for email in ["ada@example.com", "bob@example.com"] {
        assert!(std::fs::write(&ballast, vec![1; 13 << 20]).is_err());
        let client = start().await;
        assert_eq!(client.get("/api/notes/1").await.expect(200).json()["_id"], 1);
        client.post("/api/notes").json(json!({})).await.expect(507);

        std::fs::remove_file(&ballast)?;
        client.post("/api/notes").json(json!({})).await.expect(201);
        let accounts = Accounts::of(client.site()).unwrap();
        accounts.create(NewUser::new(email)).await?;
        refused(accounts.create(NewUser::new(email)).await, ErrorKind::DuplicateKey);
        client.stop().await.unwrap();
        start().await.stop().await.unwrap();
    }
    assert_eq!(Db::open(url).await?.check().await?, []);
    Ok(())
}

#[test]
fn sqlite_serves_reads_from_a_full_disk_without_an_admin() {
    on_a_small_disk(async |disk| {
        start_when_full(&format!("sqlite://{}/test.db", disk.display()), disk).await
    });
}

#[test]
fn dir_serves_reads_from_a_full_disk_without_an_admin() {
    on_a_small_disk(async |disk| start_when_full(&format!("dir://{}/data", disk.display()), disk).await);
}

#[test]
fn sessions_still_read_on_a_full_disk() {
    on_a_small_disk(async |disk| {
        let settings = "auth.session_idle = '30s'\nsessions.idle = '30s'\ncollections.notes.read = 'user'";
        let config = Config::from_toml(settings).set("db", format!("dir://{}/data", disk.display()));
        let name = get(async |session: Session| session.get::<String>("name").unwrap_or_default())
            .post(async |session: Session| session.set("name", "Ada"));
        let server =
            Server::new().app(Auth::new()).app(Api::new()).routes(Routes::new().route("/name", name));
        let client = TestClient::with_config(server, config).await.unwrap();
        let account = json!({"email": "ada@example.com", "password": "correct horse"});
        let signed_in = client.post("/auth/register").json(account).await.expect(200).json();
        let token = format!("Bearer {}", signed_in["token"].as_str().unwrap());
        client.post("/name").await.expect(200);

        // After a tenth of the idle time, a request notes its visit in the session.
        tokio::time::sleep(std::time::Duration::from_millis(3100)).await;
        assert!(std::fs::write(disk.join("ballast"), vec![1; 13 << 20]).is_err());
        client.get("/api/notes").header("authorization", &token).await.expect(200);
        assert_eq!(client.get("/name").await.expect(200).text(), "Ada");
        Ok(())
    });
}

async fn read_only(scheme: &str, disk: &Path) -> Result<()> {
    let url = |name: &str| format!("{scheme}://{}/{name}", disk.display());
    let (db, elsewhere) = (Db::open(&url("old")).await?, Db::open("memory:").await?);
    db.collection("notes").insert(json!({"_id": 1})).await?;
    db.close().await?;
    mount(&["-o", "remount,bind,ro"], disk);

    let write =
        async |name: &str| Db::open(&url(name)).await?.collection("notes").insert(json!({"_id": 2})).await;
    for name in ["old", "new"] {
        let error = refused(write(name).await, ErrorKind::ReadOnly);
        says(&error, &["Read-only file system"]);
        says(&error, &[disk.to_str().unwrap()]);
    }
    says(
        &refused(elsewhere.backup_to(disk.join("backup")).await, ErrorKind::ReadOnly),
        &["Read-only file system"],
    );

    mount(&["-o", "remount,bind,rw"], disk);
    write("old").await?;
    assert_eq!(Db::open(&url("old")).await?.collection("notes").all().count().await?, 2);
    Ok(())
}

#[test]
fn sqlite_names_a_read_only_folder() {
    on_a_small_disk(async |disk| read_only("sqlite", disk).await);
}

#[test]
fn dir_names_a_read_only_folder() {
    on_a_small_disk(async |disk| read_only("dir", disk).await);
}
