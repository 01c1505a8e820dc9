//! Search, links, conditional requests and idempotency keys.

use drey::prelude::*;
use futures_util::future::join_all;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_every_engine!(
    a_write_with_a_key_happens_once,
    lists_search_and_expand,
    only_an_old_link_leads_to_the_trash
);

const BOOKS: &str = r#"
    [collections.books]
    read = "public"
    create = "user"
    update = "user"
    delete = "user"
    schema.properties = {title = {search = true}, sequel = {link = "books"}}
"#;

async fn lists_search_and_expand(place: &Site) -> drey::Result<()> {
    let world = World::on(place, BOOKS).await;
    let titles = ["The sea", "Sea, sea and seas", "Dune", "A long story of the sea"];
    let book = |(at, title)| json!({"_id": at, "title": title, "sequel": (at + 1) % 4});
    world.db().collection("books").insert_many(titles.into_iter().enumerate().map(book)).await?;
    let anyone = world.anonymous();
    let first = anyone.get("/api/books?search=seas&limit=2&count=true").await.expect(200).json();
    assert!(
        first["total"] == 3
            && first["items"][0]["_id"] == 1
            && first["items"][0]["_score"].as_f64() > first["items"][1]["_score"].as_f64()
    );
    assert_eq!(
        anyone.ids(&format!("/api/books?search=seas&after={}", first["next"].as_str().unwrap())).await,
        json!([3])
    );
    assert_eq!(
        anyone
            .ids(&format!("/api/books?search=sea&sort=-_id&filter={}", encoded(json!({"_id": {"$lt": 3}}))))
            .await,
        json!([1, 0])
    );
    let deep = anyone.get("/api/books?limit=1&expand=sequel.sequel&fields=sequel.sequel.title").await.json();
    assert_eq!(deep["items"], json!([{"_id": 0, "sequel": {"sequel": {"title": "Dune"}}}]));
    for (paths, cause) in [("title", "not a link"), ("sequel.sequel.sequel.sequel", "3 links deep")] {
        assert_has(&anyone.get(&format!("/api/books?expand={paths}")).await.expect(400).text(), &[cause]);
    }
    Ok(())
}

async fn only_an_old_link_leads_to_the_trash(place: &Site) -> drey::Result<()> {
    let world = World::on(place, &format!("{BOOKS}schema.soft_delete = true")).await;
    let (books, root) = (world.db().collection("books"), world.root());
    books.insert_many([json!({"_id": 1}), json!({"_id": 2, "sequel": 1}), json!({"_id": 3})]).await?;
    books.delete(1).await?;
    for line in ["POST /api/books", "PUT /api/books/3", "PATCH /api/books/3"] {
        assert_has(
            &root.send(line, json!({"sequel": 1})).await.expect(422).text(),
            &["sequel", "in the trash"],
        );
    }
    root.send("PUT /api/books/2", json!({"sequel": 1, "n": 1})).await.expect(200);
    root.send("DELETE /api/books/2", Value::Null).await.expect(204);
    assert_eq!(books.find(field("_id").eq(2)).restore().await?, 1);
    books.import(vec![drey::Document::from_value(json!({"sequel": 1}))?], drey::ImportMode::Insert).await?;
    assert_eq!(world.db().check().await?, []);

    books.all().restore().await?;
    root.send("PATCH /api/books/3", json!({"sequel": 1})).await.expect(200);
    Ok(())
}

#[tokio::test]
async fn what_the_client_has_is_not_sent_again() {
    let world = World::new(BOOKS).await;
    let books = world.db().collection("books");
    books.insert_many([json!({"_id": 1}), json!({"_id": 2, "sequel": 1})]).await.unwrap();
    for path in ["/api/books/1", "/api/books", "/api/books/2?expand=sequel"] {
        let tag = world.anonymous().get(path).await.header("etag").to_owned();
        let again = || world.anonymous().get(path).header("if-none-match", &format!("\"x\", {tag}"));
        assert!(again().await.expect(304).body.is_empty());
        books.update(1, Update::new().inc("n", 1)).await.unwrap();
        again().await.expect(200);
    }
}

async fn a_write_with_a_key_happens_once(place: &Site) -> drey::Result<()> {
    let world = World::on(place, BOOKS).await;
    let (ada, bob) = (world.user("ada", &[]).await, world.user("bob", &[]).await);
    let send = |caller: &Caller, key: &str, line: &str, body: Value| {
        caller.send(line, body).header("idempotency-key", key).into_future()
    };
    let answers = join_all((0..4).map(|_| send(&ada, "a", "POST /api/books", json!({"n": 0})))).await;
    let location = answers[0].header("location");
    assert!(
        answers
            .iter()
            .all(|it| it.status == 201 && it.body == answers[0].body && it.header("location") == location)
    );
    assert_eq!(answers.iter().filter(|it| it.header("idempotent-replayed") == "true").count(), 3);
    send(&ada, "a", "POST /api/books", json!({"n": 1})).await.expect(422);
    assert_ne!(
        send(&bob, "a", "POST /api/books", json!({"n": 0})).await.expect(201).header("location"),
        location
    );

    let batch = json!([{"op": "update", "collection": "books", "id": answers[0].json()["_id"], "patch": {"$inc": {"n": 1}}}]);
    send(&ada, "b", &format!("PATCH {location}"), json!({"sequel": "none"})).await.expect(422);
    for _ in 0..2 {
        assert_eq!(
            send(&ada, "b", &format!("PATCH {location}"), json!({"$inc": {"n": 1}})).await.json()["n"],
            1
        );
        assert_eq!(send(&ada, "c", "POST /api/_batch", batch.clone()).await.json()["items"][0]["n"], 2);
    }
    for _ in 0..2 {
        send(&ada, "d", &format!("DELETE {location}"), Value::Null).await.expect(204);
    }
    assert_eq!(world.db().collection("books").all().count().await?, 1);
    Ok(())
}

mod limits {
    use std::io::Write;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    use std::time::Duration;

    use drey::web::Config;
    use tokio::time::sleep;

    use super::*;

    on_engines!([sqlite, postgres]: a_query_stops_when_its_time_is_up_or_its_client_leaves);

    const DOCUMENTS: u32 = 20_000;

    /// How many documents have been examined, once that has stopped growing.
    async fn settled(examined: &AtomicU32) -> u32 {
        loop {
            let before = examined.load(SeqCst);
            sleep(Duration::from_secs(1)).await;
            if examined.load(SeqCst) == before {
                return examined.swap(0, SeqCst);
            }
        }
    }

    async fn a_query_stops_when_its_time_is_up_or_its_client_leaves(place: &Site) -> drey::Result<()> {
        let examined = Arc::new(AtomicU32::new(0));
        let server = || {
            let examined = examined.clone();
            let slow = Filter::custom(move |_| {
                std::thread::sleep(Duration::from_millis(1));
                examined.fetch_add(1, SeqCst) == u32::MAX
            });
            Server::new().setup(move |app| {
                app.collection_api(
                    "notes",
                    Rules::public().narrow(move |_| std::future::ready(Ok(slow.clone()))),
                );
            })
        };
        let world = World::with(&place.url, server(), "api.query_time = '50ms'").await;
        world
            .db()
            .collection("notes")
            .insert_many((0..DOCUMENTS).map(|_| json!({"text": "x".repeat(1000)})))
            .await?;
        for (line, body) in [
            ("GET /api/notes?sort=text&count=true", Value::Null),
            ("POST /api/_aggregate/notes", json!([{"$count": "n"}])),
        ] {
            assert_has(&world.anonymous().send(line, body).await.expect(400).text(), &["may run for 50ms"]);
            assert!(settled(&examined).await < DOCUMENTS / 2, "{line}");
        }

        let config =
            Config::from_toml("listen = '127.0.0.1:0'\napi.query_time = '1h'").set("db", &*place.url);
        let running = server().start(config).await.unwrap();
        let mut client = std::net::TcpStream::connect(running.address())?;
        client.write_all(b"GET /api/notes HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
        while examined.load(SeqCst) == 0 {
            sleep(Duration::from_millis(5)).await;
        }
        drop(client);
        assert!(settled(&examined).await < DOCUMENTS / 2);
        Ok(())
    }
}

#[tokio::test]
async fn a_hidden_field_stays_hidden_under_its_earlier_names() {
    let card = "{aliases = ['bank'], properties.pin = {hidden = true, aliases = ['code']}}";
    let world =
        World::new(&format!("collections.people = {{read = 'public', schema.properties.card = {card}}}"))
            .await;
    let old = json!({"_id": 1, "card": {"code": 1, "kind": "a"}, "bank": {"pin": 2, "code": 3}});
    world.db().collection("people").insert(old).await.unwrap();
    let shown = world.anonymous().get("/api/people/1?fields=card,bank").await;
    assert_eq!(shown.header("cache-control"), "no-store");
    assert_eq!(shown.json(), json!({"_id": 1, "card": {"kind": "a"}, "bank": {}}));
}

#[test]
fn a_type_that_contains_itself_cannot_hide_a_field() {
    #[derive(Model, Serialize, Deserialize)]
    struct Comment {
        #[drey(hidden)]
        email: String,
        replies: Vec<Comment>,
    }
    let described = |whole: bool| {
        let node = json!({"properties": {"pin": {"hidden": !whole}, "next": {"$ref": "#/$defs/node"}}});
        drey::Schema::new(
            json!({"$defs": {"node": node}, "properties": {"first": {"$ref": "#/$defs/node", "hidden": whole}}}),
        )
    };
    for refused in [Comment::schema(), described(false)] {
        assert_has(&refused.unwrap_err().to_string(), &["contains itself"]);
    }
    assert_eq!(described(true).unwrap().hidden(), ["first"]);
}
