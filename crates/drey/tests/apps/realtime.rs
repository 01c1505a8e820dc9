//! Live queries and topics over server-sent events.

use std::time::Duration;

use drey::prelude::*;
use drey::web::axum::body::BodyDataStream;
use drey::web::testing::TestRequest;
use futures_util::StreamExt;
use serde_json::Value;

use crate::procedures::{CHAT, server};
use crate::sites::Site;
use crate::world::*;

on_every_engine!(
    events_follow_the_filter_and_the_rules,
    a_client_that_falls_behind_or_returns_misses_nothing
);

mod nodes {
    use super::*;

    on_engines!([sqlite, postgres]: another_node_resumes_the_stream_and_hears_of_a_sign_out);
}

pub const NOTES: &str = r#"
    [collections.notes]
    read = ["owner", "role:editor", {open = true}]
    create = "user"
    update = "owner"
    delete = "owner"
    hidden = ["secret"]
"#;

struct Stream {
    body: BodyDataStream,
    text: String,
    /// As a browser keeps it.
    last_id: String,
}

impl Stream {
    async fn open(request: TestRequest) -> Self {
        let response = request.stream().await;
        assert_eq!(
            (response.status().as_u16(), response.headers()["content-type"].to_str().unwrap()),
            (200, "text/event-stream")
        );
        let mut stream = Self {
            body: response.into_body().into_data_stream(),
            text: String::new(),
            last_id: String::new(),
        };
        stream.block().await;
        stream
    }

    async fn block(&mut self) -> Option<String> {
        while !self.text.contains("\n\n") {
            self.text += std::str::from_utf8(&self.body.next().await?.unwrap()).unwrap();
        }
        let block: String = self.text.drain(..self.text.find("\n\n")? + 2).collect();
        self.last_id = line(&block, "id").unwrap_or(&self.last_id).to_owned();
        Some(block)
    }

    /// `None` when the stream has ended.
    async fn next(&mut self) -> Option<(String, Value)> {
        let next = async {
            loop {
                let block = self.block().await?;
                if let Some(event) = line(&block, "event") {
                    assert!(line(&block, "id").is_some() && !block.contains("s3cret"), "{block}");
                    return Some((event.to_owned(), serde_json::from_str(line(&block, "data")?).unwrap()));
                }
            }
        };
        tokio::time::timeout(Duration::from_secs(120), next).await.expect("an event, or the end")
    }

    /// Each as `event id`.
    async fn take(&mut self, count: usize) -> Vec<String> {
        let mut taken = Vec::new();
        while taken.len() < count {
            let (event, data) = self.next().await.unwrap();
            assert_eq!(
                data.get("doc").is_some(),
                ["insert", "update", "enter"].contains(&&*event),
                "{event} {data}"
            );
            taken.push(format!("{event} {}", data["_id"]));
        }
        taken
    }
}

fn line<'a>(block: &'a str, name: &str) -> Option<&'a str> {
    block.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

async fn events_follow_the_filter_and_the_rules(place: &Site) -> drey::Result<()> {
    let world = World::on(place, NOTES).await;
    let (ada, bob) = (world.user("ada", &[]).await, world.user("bob", &[]).await);
    let mut others = Stream::open(bob.get("/api/_changes/notes")).await;
    ada.send("POST /api/notes", json!({"_id": 0, "n": 1})).await.expect(201);
    let mut own =
        Stream::open(ada.get(&format!("/api/_changes/notes?filter={}", encoded(json!({"n": {"$gt": 0}})))))
            .await;
    for (line, body) in [
        ("POST /api/notes", json!({"_id": 1, "n": 1, "secret": "s3cret", "text": "a\n\nevent: forged"})),
        ("PATCH /api/notes/1", json!({"open": true})),
        ("PATCH /api/notes/1", json!({"n": 0})),
        ("PATCH /api/notes/1", json!({"n": 2, "open": false})),
        ("DELETE /api/notes/1", Value::Null),
        ("POST /api/notes", json!({"_id": 2, "n": 1, "open": true})),
    ] {
        assert!(ada.send(line, body).await.status.is_success());
    }
    assert_eq!(own.take(6).await, ["insert 1", "update 1", "leave 1", "enter 1", "delete 1", "insert 2"]);
    assert_eq!(others.take(4).await, ["enter 1", "update 1", "leave 1", "insert 2"]);
    for (query, status) in [
        (format!("filter={}", encoded(json!({"secret": "s3cret"}))), 403),
        ("filter={".into(), 400),
        ("sort=a".into(), 400),
    ] {
        bob.get(&format!("/api/_changes/notes?{query}")).await.expect(status);
    }
    Ok(())
}

async fn a_client_that_falls_behind_or_returns_misses_nothing(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "collections.notes.read = 'public'").await;
    let (notes, open) = (world.db().collection("notes"), || world.anonymous().get("/api/_changes/notes"));
    let (mut quick, mut slow, left) =
        (Stream::open(open()).await, Stream::open(open()).await, Stream::open(open()).await.last_id);
    // More than the shared tail keeps.
    for id in 0..24 {
        notes.insert(json!({"_id": id, "text": "x".repeat(512 * 1024)})).await?;
        assert_eq!(quick.take(1).await, [format!("insert {id}")]);
    }
    let mut back = Stream::open(open().header("last-event-id", &left)).await;
    let write = async {
        for id in 24..60 {
            notes.insert(json!({"_id": id})).await.unwrap();
        }
    };
    let (slow_saw, back_saw, ()) = tokio::join!(slow.take(60), back.take(60), write);
    let expected: Vec<_> = (0..60).map(|id| format!("insert {id}")).collect();
    assert_eq!((&slow_saw, &back_saw), (&expected, &expected));
    notes.delete(0).await?;
    assert_eq!([slow.take(1).await, back.take(1).await], [["delete 0"], ["delete 0"]]);
    Ok(())
}

#[tokio::test]
async fn a_token_that_leads_nowhere_gets_resync() {
    let settings = format!("secret = '{}'\ncollections.notes.read = 'public'", "s".repeat(32));
    let (world, other) = (World::new(&settings).await, World::new(&settings).await);
    other.db().collection("notes").insert_many([json!({}), json!({})]).await.unwrap();
    let foreign = Stream::open(other.anonymous().get("/api/_changes/notes")).await.last_id;
    let elsewhere = Stream::open(world.root().get("/api/_changes/others")).await.last_id;
    let unsigned = world.db().collection("notes").all().watch().feed().await.unwrap().token();
    for (id, token) in [(1, "damaged"), (2, &foreign), (3, &elsewhere), (4, &unsigned)] {
        let mut stream =
            Stream::open(world.anonymous().get("/api/_changes/notes").header("last-event-id", token)).await;
        assert_eq!(stream.take(1).await, ["resync null"]);
        world.db().collection("notes").insert(json!({"_id": id})).await.unwrap();
        assert_eq!(stream.take(1).await, [format!("insert {id}")]);
    }
}

#[tokio::test]
async fn a_stream_follows_a_change_of_role_and_ends_with_its_session() {
    let world = World::new(NOTES).await;
    let (ada, notes) = (world.user("ada", &["editor"]).await, world.db().collection("notes"));
    let mut stream = Stream::open(ada.get("/api/_changes/notes")).await;
    notes.insert(json!({"_id": 1})).await.unwrap();
    assert_eq!(stream.take(1).await, ["insert 1"]);
    world.accounts().set_roles(&ada.id, &[]).await.unwrap();
    assert_eq!(stream.take(1).await, ["resync null"]);
    notes.insert_many([json!({"_id": 2}), json!({"_id": 3, "open": true})]).await.unwrap();
    assert_eq!(stream.take(1).await, ["insert 3"]);
    ada.send("POST /auth/logout", Value::Null).await.expect(204);
    notes.insert(json!({"_id": 4, "open": true})).await.unwrap();
    assert_eq!(stream.next().await, None);
}

async fn another_node_resumes_the_stream_and_hears_of_a_sign_out(place: &Site) -> drey::Result<()> {
    let (one, two) =
        (World::with(&place.url, server(), NOTES).await, World::with(&place.url, server(), NOTES).await);
    let ada = one.user("ada", &[]).await;
    let there = two.bearing(ada.token.as_ref().unwrap());
    let (first, mut chat) = (
        Stream::open(ada.get("/api/_changes/notes")).await.last_id,
        Stream::open(there.get("/api/_topics/chat")).await,
    );
    ada.send("POST /api/notes", json!({"_id": 1})).await.expect(201);
    let mut resumed = Stream::open(there.get("/api/_changes/notes").header("last-event-id", &first)).await;
    ada.send("POST /api/notes", json!({"_id": 2})).await.expect(201);
    assert_eq!(resumed.take(2).await, ["insert 1", "insert 2"]);

    let undone = one.db().begin().await?;
    CHAT.publish(&undone, json!({"text": "never"})).await?;
    undone.rollback();
    for message in [json!({"to": "someone else"}), json!({"to": ada.id}), json!({"text": "all"})] {
        CHAT.publish(one.db(), message).await?;
    }
    assert_eq!(
        [chat.next().await.unwrap().1, chat.next().await.unwrap().1],
        [json!({"to": ada.id}), json!({"text": "all"})]
    );
    ada.send("POST /auth/logout", Value::Null).await.expect(204);
    assert_eq!(resumed.next().await, None);
    Ok(())
}

mod chromium {
    use drey::web::Config;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn an_event_source_gets_what_it_missed_during_a_restart() {
        let place = Site::sqlite();
        let start = async |listen: &str| {
            let config = Config::from_toml("collections.notes.read = 'public'")
                .set("db", &*place.url)
                .set("listen", listen);
            Server::new().app(Realtime::new()).start(config).await.unwrap()
        };
        let (first, browser, db) =
            (start("127.0.0.1:0").await, crate::browser::Browser::start(), place.open().await.unwrap());
        let (address, notes) = (first.address().to_string(), db.collection("notes"));
        browser.open(&format!("{}/no-page", first.url()));
        browser.evaluate(
            "(window.seen = [], window.source = new EventSource('/api/_changes/notes'), \
             source.addEventListener('insert', event => seen.push(JSON.parse(event.data).doc._id)))",
        );
        browser.wait_until("source.readyState == 1");
        notes.insert(json!({"_id": 1})).await.unwrap();
        browser.wait_until("seen.length == 1");
        first.stop().await.unwrap();
        notes.insert(json!({"_id": 2})).await.unwrap();
        let _second = start(&address).await;
        notes.insert(json!({"_id": 3})).await.unwrap();
        browser.wait_until("seen.length >= 3");
        assert_eq!(browser.evaluate("seen"), json!([1, 2, 3]));
    }
}

#[tokio::test]
async fn an_event_hides_the_expiry_of_a_hidden_field() {
    let until = "{format = 'date-time', expires = true, hidden = true}";
    let world =
        World::new(&format!("collections.offers = {{read = 'public', schema.properties.until = {until}}}"))
            .await;
    let mut stream = Stream::open(world.anonymous().get("/api/_changes/offers")).await;
    world.db().collection("offers").insert(json!({"_id": 1, "until": "2999-01-02T03:04:05Z"})).await.unwrap();
    let (kind, data) = stream.next().await.unwrap();
    assert!(kind == "insert" && !data.to_string().contains("2999-"), "{data}");
}
