//! A server whose memory is capped refuses what is past a limit, and what it has no room for.

use std::io::{Read, Write};
use std::net::TcpStream;

use drey::prelude::*;
use drey::{Result, block_on};
use serde_json::Value;

use crate::child::Child;
use crate::http::{ADMIN, Client, serve_if_child, start};
use crate::servers::wait_until;
use crate::sites::Site;

/// An allocation past this ends the server.
const CAP: &str = "--data=700000000";
pub const MIB: usize = 1 << 20;

pub fn capped(settings: &str) -> (Site, Child, Client) {
    serve_if_child();
    let site = Site::sqlite();
    let (server, client) = start(&["prlimit", CAP], &format!("{}?sync=normal", site.url), 0, settings);
    (site, server, client.bearing(ADMIN))
}

/// Sends the head of a request, and leaves the rest to the caller.
pub fn begin(client: &Client, line: &str, headers: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", client.port)).unwrap();
    stream.set_read_timeout(Some(crate::child::PATIENCE)).unwrap();
    let head =
        format!("{line} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {ADMIN}\r\n{headers}\r\n");
    // It may be refused before its end.
    drop(stream.write_all(head.as_bytes()));
    stream
}

pub fn status(stream: &mut TcpStream) -> u16 {
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    String::from_utf8_lossy(&start[9..]).parse().unwrap()
}

fn numbered(count: usize, value: Value) -> Value {
    (0..count).map(|number| (format!("f{number}"), value.clone())).collect()
}

#[test]
fn input_past_a_limit_is_refused_by_that_limit() {
    let (_site, server, client) = capped("uploads.fields.notes.file = {max_size = '1MB'}");
    client
        .json("POST /api/notes", json!({"_id": 1, "list": Vec::from_iter(0..2000), "text": "x".repeat(MIB)}))
        .is(201);
    let (create, patch, pipe) = ("POST /api/notes", "PATCH /api/notes/1", "POST /api/_aggregate/notes");
    let matching = |filter: Value| json!([{"$match": filter}]).to_string();
    let doubling = vec![json!({"$project": {"text": {"$concat": ["$text", "$text"]}}}); 60];
    let refusals = [
        (create, " ".repeat(18 * MIB), 413, "17825792"),
        (create, json!({"a": "x".repeat(16 * MIB)}).to_string(), 413, "16777216"),
        (create, "[".repeat(10 * MIB), 400, "levels"),
        (create, format!("{}1{}", r#"{"a":"#.repeat(101), "}".repeat(101)), 422, "100"),
        (create, json!({"_id": "x".repeat(2000)}).to_string(), 422, "1024"),
        (patch, json!({"$set": {"list.999999999": 1}}).to_string(), 422, "100000"),
        (patch, json!({"$set": {"a.".repeat(MIB) + "a": 1}}).to_string(), 422, "100"),
        (patch, json!({"$set": numbered(20_000, json!(1))}).to_string(), 413, "10000"),
        (pipe, matching(numbered(20_000, json!(1))), 400, "10000"),
        (pipe, matching(numbered(65, json!({"$regex": "a"}))), 400, "64"),
        (pipe, matching(json!({"a": {"$regex": "a".repeat(5000)}})), 400, "4096"),
        (pipe, matching(json!({"a": {"$regex": "((a{999}){999}){999}"}})), 400, "1048576"),
        (pipe, json!([{"$sort": numbered(33, json!(1))}]).to_string(), 400, "32"),
        (pipe, json!(vec![json!({"$skip": 0}); 101]).to_string(), 400, "100"),
        (pipe, json!(doubling).to_string(), 400, "16777216"),
        (pipe, json!([{"$project": {"a": vec!["$text"; 5000]}}]).to_string(), 400, "16777216"),
        (pipe, json!([{"$project": numbered(5000, json!("$text"))}]).to_string(), 400, "16777216"),
        (pipe, json!([{"$unwind": "$list"}]).to_string(), 400, "67108864"),
        (pipe, json!([{"$unwind": "$list"}, {"$group": {"_id": 1, "a": {"$push": "$text"}}}]).to_string(), 400, "16777216"),
        (pipe, json!([{"$project": {"a": "$list", "b": "$list"}}, {"$unwind": "$a"}, {"$project": {"b": {"$literal": vec![0; 9]}}}, {"$unwind": "$b"}]).to_string(), 400, "10000"),
        ("POST /api/_batch", json!(vec![json!({"op": "create", "collection": "a", "doc": {}}); 1001]).to_string(), 400, "1000"),
        ("GET /api/notes?limit=1001", String::new(), 400, "1000"),
        (&format!("GET /api/notes?expand={}", ["a"; 21].join(",")), String::new(), 400, "20"),
    ];
    let mut wrong = Vec::new();
    for (line, body, status, limit) in refusals {
        let answer = client.with("content-type", "application/json").try_send(line, &body);
        let answer = answer.unwrap_or_else(|error| panic!("{line} {body:.80}: {error}"));
        if answer.status != status
            || !answer.json()["detail"].as_str().unwrap().replace(',', "").contains(limit)
        {
            wrong.push(format!("{line} {body:.60}: {:.300}", answer.text));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");

    let long = "x".repeat(MIB);
    assert_eq!(status(&mut begin(&client, &format!("GET /?{}", &long[..70_000]), "")), 414);
    assert_eq!(status(&mut begin(&client, "GET /", &format!("a: {long}\r\n"))), 431);
    assert_eq!(
        status(&mut begin(&client, create, "content-length: 999999999999\r\nexpect: 100-continue\r\n")),
        413
    );
    let upload = client.with("content-type", "multipart/form-data; boundary=b");
    let part = format!(
        "--b\r\ncontent-disposition: form-data; name=\"file\"; filename=\"a\"\r\n\r\n{long}\r\n--b--\r\n"
    );
    upload.send("POST /api/_files/notes", part).is(413);
    client.send("GET /api/notes/1", "").is(200);
    println!("the server took {} MB", server.peak_mb());
}

#[test]
fn requests_that_pile_up_get_a_503_and_have_done_nothing() -> Result<()> {
    let (site, _server, client) = capped("limits.requests = 20");
    let db = block_on(site.open())?;
    let lock = block_on(db.begin())?;
    let (sender, answers) = std::sync::mpsc::channel();
    let statuses: Vec<_> = std::thread::scope(|scope| {
        for _ in 0..100 {
            scope.spawn(|| sender.send(client.json("POST /api/notes", json!({}))).unwrap());
        }
        // Each of the server's threads may have let one more in.
        let threads = std::thread::available_parallelism().unwrap().get().min(20);
        for answer in answers.iter().take(80 - threads) {
            assert_eq!(answer.is(503).header("retry-after"), "1");
        }
        client.send("GET /healthz", "").is(200);
        drop(lock);
        answers.iter().take(20 + threads).map(|answer| answer.status).collect()
    });
    let created = statuses.iter().filter(|status| **status == 201).count() as u64;
    assert!(created >= 20 && statuses.iter().all(|status| [201, 503].contains(status)), "{statuses:?}");
    assert_eq!(block_on(db.collection("notes").all().count())?, created);
    client.json("POST /api/notes", json!({})).is(201);
    Ok(())
}

#[test]
fn a_gigabyte_of_bodies_at_once_gets_503s() {
    let (_site, server, client) = capped("");
    let body = format!("{{}}{}", " ".repeat(16 * MIB));
    let (most, last) = body.as_bytes().split_at(body.len() - 1);
    let mut streams = Vec::from_iter((0..64).map(|_| {
        let mut stream = begin(&client, "POST /api/notes", &format!("content-length: {}\r\n", body.len()));
        stream.write_all(most).map(|()| stream).unwrap()
    }));
    client.json("POST /api/notes", json!({"small": true})).is(201);
    // One that was refused long ago is closed by now.
    streams.iter_mut().for_each(|stream| drop(stream.write_all(last)));
    let statuses: Vec<_> = streams.iter_mut().map(status).collect();
    let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
    assert!((1..=4).contains(&count(201)) && count(201) + count(503) == 64, "{statuses:?}");
    client.send("POST /api/notes", &body).is(201);
    println!("the server took {} MB", server.peak_mb());
}

#[test]
fn a_gigabyte_of_answers_that_nobody_reads_gets_503s() -> Result<()> {
    let (site, server, client) = capped("limits.answers = '100MiB'");
    let notes = block_on(site.open())?.collection("notes");
    let text = "x".repeat(15 * MIB);
    (0..8).try_for_each(|id| block_on(notes.insert_raw(json!({"_id": id, "text": text}))).map(drop))?;
    assert!(client.send("GET /api/notes?fields=_id", "").is(400).text.contains("104857600"));

    let (mut streams, mut statuses) = (Vec::new(), Vec::new());
    for path in ["notes/0", "notes?limit=1"].iter().cycle().take(70) {
        streams.push(begin(&client, &format!("GET /api/{path}"), ""));
        statuses.extend(streams.last_mut().map(status));
    }
    let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
    assert!(count(200) > 0 && count(503) > 35 && count(200) + count(503) == 70, "{statuses:?}");
    client.json("POST /api/small", json!({})).is(201);
    drop(streams);
    wait_until("there is room again", || client.send("GET /api/notes?limit=3", "").status == 200);
    println!("the server took {} MB", server.peak_mb());
    Ok(())
}
