//! Finds everything that `making` has stored, through the public API, and goes on using it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::time::{Duration, SystemTime};

use drey::apps::auth::Accounts;
use drey::apps::jobs::Clock;
use drey::apps::mail::Outbox;
use drey::prelude::*;
use drey::web::Config;
use drey::{ErrorKind, EventKind};
use futures_util::TryStreamExt;
use serde_json::Value;

use super::*;
use crate::codes::code;
use crate::sites::refused;

pub async fn check(url: &str, known: &Value, origin: Origin) -> drey::Result<()> {
    let db = Db::open(url).await?;
    assert_eq!(db.check().await?, []);
    migrations().run(&db).await?;
    assert_eq!(making::contents(&db).await?, known["collections"]);
    assert_eq!(making::answers(&db).await?, known["answers"]);

    let token = known["token"].as_str().unwrap();
    let event =
        db.collection("orders").watch(json!({})).resume(token).start().await?.next().await.unwrap()?;
    let expected = if origin.has_its_log() {
        (EventKind::Insert, json!("missed"))
    } else {
        (EventKind::Resync, json!(null))
    };
    assert_eq!((event.kind, json!(event.id)), expected);

    check_store(&db).await?;
    Box::pin(check_apps(url, known, origin)).await.unwrap();
    assert_eq!(db.check().await?, []);
    db.close().await
}

async fn check_store(db: &Db) -> drey::Result<()> {
    let [books, loans, offers] = ["books", "loans", "offers"].map(|name| db.collection(name));
    let notes = serde_json::from_value(books.get("moby").await?.unwrap()["notes"].clone()).unwrap();
    assert_eq!(db.files().read(&notes).await?.bytes().await?, b"Call me Ishmael.");
    refused(books.insert(json!({"isbn": 1})).await, ErrorKind::DuplicateKey);
    refused(books.insert(json!({"tags": ["sea"]})).await, ErrorKind::DuplicateKey);
    books.restore_version("moby", 1).await?;
    assert_eq!(books.history("moby").try_collect::<Vec<_>>().await?.len(), 2);

    refused(loans.insert(json!({"due": "soon"})).await, ErrorKind::Invalid);
    assert_eq!(loans.all().only_deleted().restore().await?, 1);
    assert_eq!(loans.find(field("due").eq("2026-12-31T19:00:00-05:00")).count().await?, 2);
    books.delete("city").await?;
    assert_eq!(loans.all().count().await?, 0);

    offers.insert(json!({"_id": "over"})).await?;
    books.delete("moby").await?;
    assert_eq!(db.files().sweep().await?, 1);
    Ok(())
}

async fn check_apps(url: &str, known: &Value, origin: Origin) -> drey::web::Result<()> {
    let (receiver, outbox) = (TcpListener::bind("127.0.0.1:0").unwrap(), Outbox::default());
    let config = Config::from_toml(SETTINGS).set("db", url);
    let config = config.set("webhooks.crm.url", format!("http://{}", receiver.local_addr().unwrap()));
    let client = program(config, Clock::stopped_at(SystemTime::now()), &outbox).await;
    let (site, text) = (client.site(), |name: &str| known[name].as_str().unwrap());

    for bearer in [text("session"), text("key")] {
        let me = client.another().get("/auth/me").header("authorization", &format!("Bearer {bearer}"));
        assert_eq!(me.await.expect(200).json()["roles"], json!(["admin"]));
    }
    let post = |path: &str, body: Value| client.another().post(path).json(body);
    // A step ahead, because the code of the present one may have turned the authenticator on.
    for code in [&code(text("authenticator"), 30), text("recovery")] {
        let asked = post("/auth/login", json!({"email": "ada@example.com", "password": PASSWORD})).await;
        let challenge = asked.expect(401).json()["challenge"].take();
        post("/auth/code", json!({"challenge": challenge, "code": code})).await.expect(200);
    }
    let asked = post("/auth/login/passkey/options", json!({})).await.expect(200).json();
    post("/auth/login/passkey", device::sign_in(&asked, &known["handle"])).await.expect(200);
    assert_eq!(Accounts::of(site)?.take_token("magic", text("link")).await?, Some("payload".to_owned()));
    let audit = client.another().get("/auth/audit?action=passkey.added");
    let audit =
        audit.header("authorization", &format!("Bearer {}", text("session"))).await.expect(200).json();
    assert_eq!(audit["items"][0]["details"]["name"], "laptop");

    assert_eq!(client.another().post("/visit").header("cookie", text("cookie")).await.text(), "2");
    assert_eq!(site.keys().verify("test", text("signed")), Some(1));
    assert_eq!(site.keys().decrypt("test", text("encrypted")), Some(2));
    assert!(client.get("/about").await.text().contains("<strong>tea</strong>"));

    assert_eq!(outbox.next().await.subject, "Waiting");
    while site.db().collection("notes").all().ids().await? != ["scheduled".into(), "waiting".into()] {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let awaited = if origin.has_its_log() { "\"missed\"" } else { "orders.resync" };
    tokio::task::spawn_blocking(move || while !receive(&receiver).to_string().contains(awaited) {})
        .await
        .unwrap();
    client.stop().await.unwrap();
    Ok(())
}

/// The body of the next webhook.
fn receive(receiver: &TcpListener) -> Value {
    let mut wire = BufReader::new(receiver.accept().unwrap().0);
    wire.by_ref().lines().map(std::io::Result::unwrap).find(String::is_empty);
    let body = serde_json::Deserializer::from_reader(&mut wire).into_iter().next().unwrap().unwrap();
    wire.get_mut().write_all(b"HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n").unwrap();
    body
}
