//! Streams and sockets stay within the server's memory and their caller's limits.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use drey::prelude::*;
use serde_json::Value;
use tungstenite::client::IntoClientRequest;
use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::{Message, WebSocket};

use crate::child::PATIENCE;
use crate::http::Client;
use crate::overload::{MIB, begin, capped, status};
use crate::servers::wait_until;

const PUBLIC: &str = "collections.notes.read = 'public'";

struct Wamp(WebSocket<TcpStream>);

impl Wamp {
    fn open(client: &Client) -> Self {
        let mut request = format!("ws://127.0.0.1:{}/api/_wamp", client.port).into_client_request().unwrap();
        request.headers_mut().insert("sec-websocket-protocol", "wamp.2.json".parse().unwrap());
        let stream = TcpStream::connect(("127.0.0.1", client.port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut wamp = Self(tungstenite::client(request, stream).unwrap().0);
        assert_eq!(wamp.ask(json!([1, "drey", {}]))[0], 2);
        wamp
    }

    fn next(&mut self) -> Value {
        loop {
            if let Message::Text(text) = self.0.read().unwrap() {
                return text.parse().unwrap();
            }
        }
    }

    fn ask(&mut self, message: impl ToString) -> Value {
        self.0.send(message.to_string().into()).unwrap();
        self.next()
    }

    /// Returns the status of a refusal.
    fn subscribe(&mut self) -> Option<u64> {
        let answer = self.ask(json!([32, 1, {}, "changes.notes"]));
        if answer[0] == 33 {
            assert_eq!(self.next()[5]["event"], "ready");
        }
        answer[6]["status"].as_u64()
    }
}

fn events(client: &Client) -> TcpStream {
    let mut stream = begin(client, "GET /api/_changes/notes", "");
    assert_eq!(status(&mut stream), 200);
    stream
}

#[test]
fn subscribers_who_do_not_read_neither_fill_the_memory_nor_starve_those_who_do() {
    let (_site, server, client) = capped(PUBLIC);
    // Each would hold its own copy, of 1.6 GB in all.
    let _streams: Vec<_> = (0..60).map(|_| events(&client)).collect();
    let mut deaf = Wamp::open(&client);
    (0..100).for_each(|_| assert_eq!(deaf.subscribe(), None));
    let (mut listener, stream) = (Wamp::open(&client), client.open("GET /api/_changes/notes", b"").unwrap());
    listener.subscribe();

    let text = "x".repeat(10 * MIB);
    client.json("POST /api/notes", json!({"_id": 1, "text": text})).is(201);
    client.json("POST /api/notes", json!({"_id": 2})).is(201);
    let expected = [(json!(1), text.len()), (json!(2), 0)];
    let summary = |event: &Value| (event["_id"].clone(), event["doc"]["text"].as_str().map_or(0, str::len));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!([summary(&listener.next()[4][0]), summary(&listener.next()[4][0])], expected)
        });
        let lines = BufReader::new(stream.into_body().into_reader()).lines().map(Result::unwrap);
        let data = lines.filter_map(|line| Some(summary(&line.strip_prefix("data: ")?.parse().unwrap())));
        assert_eq!(data.take(2).collect::<Vec<_>>(), expected);
    });
    println!("the server took {} MB", server.peak_mb());
}

#[test]
fn large_changes_and_costly_filters_do_not_stop_the_events_of_others() {
    let (_site, _server, client) = capped(&format!("limits.memory = '80MiB'\n{PUBLIC}"));
    let subscribe = |filter: Value| {
        let answer = Wamp::open(&client).ask(json!([32, 1, {"filter": filter}, "changes.notes"]));
        answer[6]["detail"].to_string()
    };
    assert!(
        subscribe(json!({"$or": vec![json!({"a": {"$regex": r"\pL{20}"}}); 40]})).contains("8388608 bytes")
    );

    // Each collection keeps its latest changes for its subscribers.
    let (text, mut streams) = ("x".repeat(3 * MIB), Vec::new());
    for number in 0..10 {
        let stream = client.open(&format!("GET /api/_changes/c{number}"), b"").unwrap();
        let mut lines = BufReader::new(stream.into_body().into_reader()).lines().map(Result::unwrap);
        client.json(&format!("POST /api/c{number}"), json!({"_id": 1, "text": text})).is(201);
        client.json(&format!("PATCH /api/c{number}/1"), json!({"n": 1})).is(200);
        let events = lines.by_ref().filter(|line| line.starts_with("event: "));
        assert_eq!(events.take(2).collect::<Vec<_>>(), ["event: insert", "event: update"]);
        assert!(lines.any(|line| line.starts_with("data: ")));
        streams.push(lines);
    }
}

#[test]
fn a_caller_has_only_so_many_streams() {
    let (_site, _server, client) = capped(&format!("limits.streams = 3\n{PUBLIC}"));
    let mut streams: Vec<_> = (0..3).map(|_| events(&client)).collect();
    assert!(client.send("GET /api/_changes/notes", "").is(429).text.contains("may have 3 streams"));

    // Another caller has their own, and the socket is one of them.
    let mut wamp = Wamp::open(&client);
    assert_eq!([wamp.subscribe(), wamp.subscribe(), wamp.subscribe()], [None, None, Some(429)]);

    streams.pop();
    wait_until("the stream has ended", || status(&mut begin(&client, "GET /api/_changes/notes", "")) == 200);
}

#[test]
fn a_call_counts_in_the_rate_limit_of_its_route() {
    let limits = "rate_limits.'/api/notes' = {requests = 2, per = '1h'}\nrate_limits.'/api/_wamp' = {requests = 6, per = '1h'}";
    let (_site, _server, client) = capped(&format!("{limits}\n{PUBLIC}\ncollections.others.read = 'public'"));
    let mut wamp = Wamp::open(&client);
    let refusals = ["notes", "notes", "notes", "others", "others", "others"]
        .map(|name| wamp.ask(json!([48, 1, {}, format!("db.{name}.list")]))[6]["status"].as_u64());
    assert_eq!(refusals, [None, None, Some(429), None, None, Some(429)]);
    client.send("GET /api/notes", "").is(429);
}

#[test]
fn incoming_messages_count_as_they_arrive_and_as_they_are_parsed() {
    let (_site, _server, client) = capped(&format!("limits.memory = '16MiB'\n{PUBLIC}"));
    let heavy = format!(r#"[48,1,{{}},"db.notes.list",[{}0]]"#, r#"{"":0},"#.repeat(100_000));
    let abort = Wamp::open(&client).ask(heavy);
    assert!(abort[0] == 3 && abort[1]["message"].as_str().unwrap().contains("bytes of memory"), "{abort}");

    let long_sort = json!([48, 1, {}, "db.notes.list", [], {"sort": "a,".repeat(40_000)}]);
    assert_eq!(Wamp::open(&client).ask(long_sort)[6]["detail"], "a parameter may have 65536 bytes");

    // The start of a masked text frame of 10 MiB, which never ends. One caller's streams may take 2 MiB.
    let mut wamp = Wamp::open(&client);
    let head = [&[0x81, 0xff][..], &(10 * MIB as u64).to_be_bytes(), &[0; 4]].concat();
    let mut sender = wamp.0.get_ref().try_clone().unwrap();
    std::thread::spawn(move || sender.write_all(&[head, vec![b' '; 9 * MIB]].concat()));
    let Message::Close(Some(frame)) = wamp.0.read().unwrap() else { panic!("expected the end") };
    assert_eq!(frame.code, CloseCode::Again);
}
