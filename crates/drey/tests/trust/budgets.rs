//! A small request cannot take unbounded time or memory. The work here would take hours, so no test needs a clock.

use std::io::Write;
use std::sync::mpsc::{Sender, channel};

use drey::prelude::*;
use drey::web::Config;
use drey::web::axum::extract::State;
use drey::web::axum::routing::{get, post};
use drey::{ErrorKind, Result, block_on};
use serde_json::Value;

use crate::child::PATIENCE;
use crate::http::{ADMIN, Client};
use crate::overload::{MIB, begin, capped, status};
use crate::servers::wait_until;
use crate::sites::Site;

fn unwinding() -> Value {
    let names = ["a", "b", "c", "d", "e", "f"];
    let lists: Value =
        names.iter().map(|name| (*name, json!({"$literal": Vec::from_iter(0..100)}))).collect();
    let unwinds = names.iter().map(|name| json!({"$unwind": format!("${name}")}));
    [json!({"$project": lists})].into_iter().chain(unwinds).chain([json!({"$count": "n"})]).collect()
}

/// A path that has 2^40 ways through the field `nested` of [`maze`].
fn endless_path() -> String {
    format!("nested{}.x", ".0".repeat(80))
}

fn maze() -> Value {
    json!({"_id": 1, "nested": (0..45).fold(json!(0), |inner, _| json!([{"0": inner}]))})
}

/// JSON that takes eighty times its `bytes` once it is parsed.
fn heavy(bytes: usize) -> String {
    format!("[{}0]", r#"{"":0},"#.repeat(bytes / 7))
}

#[test]
fn a_query_ends_at_its_time() {
    let (_site, _server, client) = capped("api.query_time = '300ms'");
    client.json("POST /api/notes", maze()).is(201);
    let answers = [
        client.json("POST /api/_aggregate/notes", unwinding()),
        client.send(&format!("GET /api/notes?sort={}", endless_path()), ""),
        client.send(&format!("GET /api/notes?filter=%7B%22{}%22:1%7D", endless_path()), ""),
    ];
    for answer in answers {
        assert!(answer.is(400).text.contains("a query may run for 300ms"));
    }
}

#[test]
fn a_body_counts_by_its_size_in_memory() {
    let (_site, server, client) = capped("");
    let (anonymous, body) = (Client::new(client.port), format!(r#"{{"x":{}}}"#, heavy(16 * MIB)));
    for path in ["/auth/login", "/auth/register", "/api/_batch"] {
        let answer = anonymous.with("content-type", "application/json").send(&format!("POST {path}"), &body);
        assert!(answer.is(413).text.contains("268435456 bytes of memory"), "{path}");
    }
    let utf16: Vec<_> =
        format!("[\"\u{2022}\",{}]", heavy(4 * MIB)).encode_utf16().flat_map(u16::to_le_bytes).collect();
    client.send("POST /api/_batch", utf16).is(413);
    client.json("POST /api/notes", json!({"text": "x".repeat(15 * MIB)})).is(201);
    println!("the server took {} MB", server.peak_mb());
}

#[test]
fn stored_documents_count_where_they_are_parsed() -> Result<()> {
    let schema = "collections.notes.schema.properties.other = {link = 'notes'}";
    let (site, _server, client) = capped(&format!("limits.request_memory = '20MiB'\n{schema}"));
    let notes = block_on(site.open())?.collection("notes");
    let list: Value = heavy(100_000).parse().unwrap();
    (0..8).try_for_each(|id| {
        block_on(notes.insert_raw(json!({"_id": id, "other": 0, "list": list}))).map(drop)
    })?;

    client.send("GET /api/notes", "").is(200);
    client.send("GET /api/notes/1?expand=other", "").is(200);
    let refusals = [
        client.send("GET /api/notes?expand=other", "").is(400),
        client.with("accept", "application/vnd.api+json").send("GET /api/notes", "").is(400),
        client
            .json("POST /api/_aggregate/notes", json!([{"$group": {"_id": 1, "a": {"$push": "$list"}}}]))
            .is(400),
        client.json("PATCH /api/notes/1", json!({"a": 1})).is(413),
    ];
    assert!(refusals.iter().all(|answer| answer.text.contains("20971520 bytes of memory")), "{refusals:?}");
    assert_eq!(block_on(notes.get_raw(1))?.unwrap().rev(), Some(1));
    Ok(())
}

#[test]
fn a_write_is_not_denied_when_only_its_answer_is_too_large() -> Result<()> {
    let schema = "collections.notes.schema.properties.other = {link = 'large'}";
    let (site, _server, client) = capped(&format!("limits.request_memory = '20MiB'\n{schema}"));
    let db = block_on(site.open())?;
    block_on(
        db.collection("large").insert_raw(json!({"_id": "a", "list": heavy(MIB).parse::<Value>().unwrap()})),
    )?;
    let media_type = "application/vnd.api+json";
    let other = json!({"data": {"type": "large", "id": "a"}});
    let body = json!({"data": {"type": "notes", "id": "n", "relationships": {"other": other}}});
    let client = client.with("accept", media_type).with("content-type", media_type);
    let answer = client.send("POST /api/notes?include=other", body.to_string()).is(201).json();
    assert_eq!(answer["data"], json!({"type": "notes", "id": "n"}));
    assert!(answer["meta"]["incomplete"].as_str().unwrap().contains("bytes of memory"));
    assert_eq!(block_on(db.collection("notes").all().count())?, 1);
    Ok(())
}

#[test]
fn a_long_name_is_not_repeated_without_bound() {
    let schema = "collections.notes.schema.additionalProperties.additionalProperties.type = 'string'";
    let (_site, _server, client) = capped(schema);
    let faults: Value = (0..100).map(|number| (number.to_string(), 0)).collect();
    client.json("POST /api/notes", json!({"short": faults})).is(422);
    client.json("POST /api/notes", json!({"x".repeat(8 * MIB): faults})).is(413);
}

#[test]
fn a_short_request_cannot_multiply_the_work_on_a_document() {
    let (_site, _server, client) = capped("");
    let wide: Value = (0..20_000).map(|number| (format!("f{number}"), 1)).collect();
    let id = client.json("POST /api/notes", wide.clone()).is(201).json()["_id"].as_str().unwrap().to_owned();
    let push = json!({"$push": {"list": {"$each": vec![0; 100_000], "$sort": wide}}});
    assert!(client.json(&format!("PATCH /api/notes/{id}"), push).is(422).text.contains("32 fields"));
    client.with("if-match", &[r#""9""#; 80_000].join(",")).send(&format!("GET /api/notes/{id}"), "").is(412);

    let json_api = client.with("accept", "application/vnd.api+json");
    let names = ",".repeat(60_000) + "f7";
    let page = json_api.send(&format!("GET /api/notes?fields%5Bnotes%5D={names}"), "").is(200).json();
    assert_eq!(page["data"][0]["attributes"], json!({"f7": 1}));
    json_api.with("host", &"a".repeat(1000)).send("GET /api/notes", "").is(400);
}

#[test]
fn requests_share_one_total_and_give_it_back() {
    let (_site, _server, client) = capped("limits.memory = '16MiB'");
    let body = format!(r#"{{"text":"{}"}}"#, "x".repeat(2 * MIB));
    let mut slow = begin(&client, "POST /api/notes", &format!("content-length: {}\r\n", 14 * MIB));
    slow.write_all(" ".repeat(13 * MIB).as_bytes()).unwrap();
    wait_until("the memory is taken", || client.send("POST /api/notes", &body).status == 503);
    assert_eq!(client.send("POST /api/notes", &body).is(503).header("retry-after"), "1");
    client.json("POST /api/notes", json!({"small": true})).is(201);
    drop(slow);
    wait_until("there is room again", || client.send("POST /api/notes", &body).status == 201);
    (0..20).for_each(|_| drop(client.send("POST /api/notes", &body).is(201)));
}

#[test]
fn the_temporary_files_of_queries_are_bounded() {
    let (_site, _server, client) = capped("api = {query_disk = '50MiB', query_time = '1h'}");
    client.json("POST /api/notes", json!({"text": "x".repeat(MIB), "n": Vec::from_iter(0..100)})).is(201);
    let sorting = |rows| json!([{"$unwind": "$n"}, {"$limit": rows}, {"$sort": {"n": -1}}, {"$count": "n"}]);
    let answer = client.json("POST /api/_aggregate/notes", sorting(100));
    assert!(answer.is(400).text.contains("52428800 bytes of temporary files"));
    assert_eq!(client.json("POST /api/_aggregate/notes", sorting(40)).is(200).json()["items"][0]["n"], 40);
}

/// Serves `GET /endless`, which says when its query has begun and how it ended, until `test` returns.
fn with_endless_route(
    settings: &str,
    test: impl FnOnce(Client, &dyn Fn() -> Option<ErrorKind>, &mut dyn FnMut()),
) {
    let (site, (sender, news)) = (Site::sqlite(), channel());
    let endless = async |State(db): State<Db>, sender: Sender<Option<ErrorKind>>| {
        sender.send(None).unwrap();
        let counted = db.collection("notes").find(field(endless_path()).eq(1)).count().await;
        sender.send(counted.as_ref().err().map(drey::Error::kind)).unwrap();
        drey::web::Result::<_>::Ok(counted?.to_string())
    };
    let write = async |State(db): State<Db>| {
        let work = db.transaction(async |tx| {
            tx.collection("drafts").insert(json!({})).await?;
            tx.collection("notes").find(field(endless_path()).eq(1)).delete().await
        });
        drey::web::Result::<_>::Ok(work.await?.to_string())
    };
    let routes =
        Routes::new().route("/endless", get(move |db| endless(db, sender))).route("/write", post(write));
    let config = Config::from_toml(settings)
        .set("db", &*site.url)
        .set("listen", "127.0.0.1:0")
        .set("admin_token", ADMIN);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    let server = runtime.block_on(Server::new().app(Api::new()).routes(routes).start(config)).unwrap();
    let (client, mut server) = (Client::new(server.address().port()).bearing(ADMIN), Some(server));
    client.json("POST /api/notes", maze()).is(201);
    let mut stop = || runtime.block_on(server.take().unwrap().stop()).unwrap();
    test(client, &|| news.recv_timeout(PATIENCE).unwrap(), &mut stop);
}

#[test]
fn the_server_answers_beside_long_work_which_ends_with_its_client() {
    with_endless_route("timeouts.handler = '1h'", |client, next, _| {
        // More than the server has threads.
        let streams: Vec<_> = (0..5).map(|_| begin(&client, "GET /endless", "")).collect();
        (0..5).for_each(|_| assert_eq!(next(), None));
        client.send("GET /healthz", "").is(200);
        client.send("GET /api/notes/1", "").is(200);
        drop(streams);
        (0..5).for_each(|_| assert_eq!(next(), Some(ErrorKind::Cancelled)));
    });
}

#[test]
fn long_work_ends_when_the_server_stops() {
    with_endless_route("timeouts = {handler = '1h', shutdown = '1s'}", |client, next, stop| {
        let _stream = begin(&client, "GET /endless", "");
        assert_eq!(next(), None);
        stop();
        assert_eq!(next(), Some(ErrorKind::Cancelled));
    });
}

#[test]
fn a_handler_that_never_waits_ends_at_its_time() {
    with_endless_route("timeouts.handler = '2s'", |client, next, _| {
        assert_eq!(status(&mut begin(&client, "GET /endless", "")), 503);
        assert_eq!([next(), next()], [None, Some(ErrorKind::TimedOut)]);
    });
}

#[test]
fn a_transaction_keeps_other_writers_waiting_only_so_long() {
    with_endless_route("timeouts = {handler = '1h', transaction = '2s'}", |client, _, _| {
        assert!(
            client.send("POST /write", "").is(503).text.contains("may keep other writers waiting for 2s")
        );
        assert_eq!(client.send("GET /api/drafts", "").is(200).json()["items"], json!([]));
        client.json("POST /api/drafts", json!({})).is(201);
    });
}
