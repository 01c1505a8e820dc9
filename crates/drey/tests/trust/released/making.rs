//! Uses every feature that stores something, and notes what a later version must find.

use std::time::{Duration, UNIX_EPOCH};

use drey::apps::auth::{Accounts, NewUser};
use drey::apps::jobs::{Clock, Queue};
use drey::apps::mail::{Mail, Mailer, Outbox};
use drey::prelude::*;
use drey::web::Config;
use futures_util::TryStreamExt;
use serde_json::{Map, Value};

use super::*;
use crate::codes::code;

const CENTURY: Duration = Duration::from_secs(36_500 * 86_400);

pub async fn fill(url: &str) -> drey::Result<Value> {
    let db = Db::open(url).await?;
    db.keep_changes(CENTURY, 1_000_000).await?;
    migrations().run(&db).await?;
    fill_store(&db).await?;
    let mut known = Box::pin(fill_apps(url)).await.unwrap();

    // No server runs, so this change waits for the webhook, and for whoever resumes.
    let mut events = db.collection("orders").watch(json!({})).start().await?;
    db.collection("orders").insert(json!({"_id": "seen"})).await?;
    known["token"] = json!(events.next().await.unwrap()?.token);
    drop(events);
    db.collection("orders").insert(json!({"_id": "missed"})).await?;

    known["collections"] = contents(&db).await?;
    known["answers"] = answers(&db).await?;
    db.close().await?;
    Ok(known)
}

async fn fill_store(db: &Db) -> drey::Result<()> {
    let values = db.collection("Values");
    let odd = json!([null, true, -0.5, 1.0, 1e300, i64::MIN, u64::MAX, "", "é 北京 🦊", [[1], []], {"b": 1, "a": {}}]);
    for (id, value) in odd.as_array().unwrap().iter().enumerate() {
        values.insert(json!({"_id": id, "value": value, "long": "x".repeat(id * 300)})).await?;
    }
    values.insert(json!({"_id": "A/b.ü", "value": "a string as the id"})).await?;
    values.insert(json!({"value": "a generated id"})).await?;
    for index in [Index::new("value"), Index::new("long,-value"), Index::all_paths()] {
        values.create_index(index).await?;
    }

    let books = db.collection("titles");
    books.create_index(Index::new("isbn").unique().sparse()).await?;
    books.create_index(Index::new("tags").unique().nulls_distinct()).await?;
    books.create_index(Index::text("title,summary").weight("title", 3)).await?;
    let tx = db.begin().await?;
    let notes = tx.files().put("moby/notes.txt", "Call me Ishmael.").await?;
    let moby = json!({"_id": "moby", "title": "Moby-Dick", "summary": "A captain hunts whales.", "isbn": 1, "tags": ["sea", "long"], "notes": notes});
    tx.collection("titles").insert(moby).await?;
    tx.commit().await?;
    books.insert(json!({"_id": "city", "title": "北京的鲸", "summary": "A whale in a café"})).await?;
    books.rename("books").await?;
    let books = db.collection("books");
    books.keep_history().await?;
    db.acting_as("ada").collection("books").update("moby", Update::new().set("stock", 2)).await?;

    let (loans, due) =
        (db.collection("loans"), json!({"type": "string", "format": "date-time", "index": true}));
    let properties =
        json!({"book": {"link": "books", "on_delete": "cascade"}, "due": due, "pin": {"hidden": true}});
    loans
        .set_schema(&drey::Schema::new(
            json!({"required": ["book"], "soft_delete": true, "properties": properties}),
        )?)
        .await?;
    for id in 1..=2 {
        loans.insert(json!({"_id": id, "book": "city", "due": "2027-01-01T01:00:00+01:00"})).await?;
    }
    loans.delete(2).await?;

    let offers = db.collection("offers");
    offers.insert(json!({"_id": "lasting", "_expires_at": "2200-01-01T00:00:00Z"})).await?;
    db.sweep().await?;
    offers.insert(json!({"_id": "over", "_expires_at": "2020-01-01T00:00:00Z"})).await.map(drop)
}

async fn fill_apps(url: &str) -> drey::web::Result<Value> {
    let receiver = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let config = Config::from_toml(SETTINGS).set("db", url).set("jobs.work", "false");
    let config = config.set("webhooks.crm.url", format!("http://{}", receiver.local_addr().unwrap()));
    let past = Clock::stopped_at(UNIX_EPOCH + Duration::from_secs(1_767_225_600));
    let client = program(config, past, &Outbox::default()).await;
    let (site, db) = (client.site(), client.site().db());
    let (accounts, jobs) = (Accounts::of(site)?, Queue::of(site)?);
    jobs.run_due(site).await?;

    let mut ada = NewUser::new("ada@example.com");
    (ada.password, ada.roles, ada.verified) = (Some(PASSWORD.into()), vec!["admin".into()], true);
    let ada = accounts.create(ada).await?;
    let login = json!({"email": ada.email, "password": PASSWORD});
    let session = client.another().post("/auth/login").json(login).await.expect(200).json()["token"].take();
    let bearer = format!("Bearer {}", session.as_str().unwrap());
    let send = async |path: &str, body: Value| {
        let answer = client.another().post(path).header("authorization", &bearer).json(body).await;
        assert!(answer.status.is_success(), "{path}: {}", answer.text());
        answer.json()
    };
    let authenticator = send("/auth/authenticator/setup", json!({})).await["secret"].take();
    let enrolled =
        send("/auth/authenticator", json!({"code": code(authenticator.as_str().unwrap(), 0)})).await;
    let asked = send("/auth/passkeys/options", json!({})).await;
    let mut passkey = device::register(&asked);
    passkey["name"] = json!("laptop");
    send("/auth/passkeys", passkey).await;
    send(
        "/api/pages",
        json!({"title": "About", "slug": "about", "body": "We sell **tea**.", "published": true}),
    )
    .await;

    jobs.enqueue(db, Note("waiting".into())).await?;
    let mail = Mail::new("bob@example.com", "Waiting", "Hello").attach("a.csv", "text/csv", "a\n1\n");
    Mailer::of(site).send(db, mail).await?;
    let visited = client.another().post("/visit").await.expect(200);
    let known = json!({
        "session": session,
        "cookie": visited.header("set-cookie").split(';').next(),
        "key": accounts.create_key(&ada.id, "script", &["*".into()], None).await?["key"],
        "authenticator": authenticator,
        "recovery": enrolled["recovery_codes"][0],
        "handle": asked["publicKey"]["user"]["id"],
        "link": accounts.issue_token("magic", &"payload", CENTURY).await?,
        "signed": site.keys().sign("test", &1, None)?,
        "encrypted": site.keys().encrypt("test", &2, None)?,
    });
    client.stop().await.unwrap();
    Ok(known)
}

/// The documents and indexes of each of the user's collections.
pub async fn contents(db: &Db) -> drey::Result<Value> {
    let mut all = Map::new();
    for name in db.collections().await? {
        let collection = db.collection(&name);
        let indexes = Vec::from_iter(collection.indexes().await?.iter().map(|it| it.name().to_owned()));
        all.insert(name, json!({"documents": collection.all().all().await?, "indexes": indexes}));
    }
    Ok(all.into())
}

/// What only the stored indexes and the history can answer.
pub async fn answers(db: &Db) -> drey::Result<Value> {
    let (values, books) = (db.collection("Values"), db.collection("books"));
    let mut answers = Vec::new();
    for (filter, sort) in
        [(json!({}), "value"), (json!({"value": 1}), "_id"), (json!({"long": {"$gt": "x"}}), "long")]
    {
        for index in values.indexes().await?.iter().filter(|it| it.name().contains("value")) {
            answers.push(json!(values.find(filter.clone()).sort(sort).hint(index.name()).ids().await?));
        }
    }
    for words in ["hunting whale", "whale", "北京", "cafe", "\"captain hunts\""] {
        let hits = books.all().search(words).all().await?;
        assert!(!hits.is_empty(), "{words}");
        answers.push(hits.iter().map(|it| json!([it.document["_id"], format!("{:.4}", it.score)])).collect());
    }
    let versions = books.history("moby").try_collect::<Vec<_>>().await?;
    answers.push(versions.iter().map(|it| json!([it.document, it.actor])).collect());
    Ok(answers.into())
}
