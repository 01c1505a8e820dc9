//! Slow clients, streams and the end of a server.

use std::io::{BufRead, BufReader, Read, Write, read_to_string};
use std::time::Duration;

use tungstenite::client::IntoClientRequest;
use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::{Error, HandshakeError, Message};

use super::{assert_mentions, send, start};

const LAST: &str = "GET /who HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_client_loses_its_connection() {
    let running = start("[timeouts]\nheaders = '1s'\nidle = '1s'\nbody = '300ms'").await;
    let rest = |request| read_to_string(send(&running, request)).unwrap();
    assert_eq!(rest("GET /who HTTP/1.1\r\nHo"), "");
    assert_mentions(&rest("GET /who HTTP/1.1\r\nHost: a\r\n\r\n"), &["200 OK"]);
    let stalled = rest("POST /size HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nabc");
    assert_mentions(&stalled, &["408", "problem+json", "connection: close"]);
    let mut http2 = send(&running, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    assert!(http2.read_to_end(&mut Vec::new()).unwrap() > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_in_chunks_has_the_limit_and_its_time_is_not_the_handlers() {
    let running = start("limits.body = 5\ntimeouts.handler = '200ms'").await;
    for (last, expected) in [("2\r\nde", "200 OK"), ("3\r\ndef", "may have 5 bytes")] {
        let head =
            "POST /size HTTP/1.1\r\nHost: a\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n";
        let mut stream = send(&running, &format!("{head}3\r\nabc\r\n"));
        std::thread::sleep(Duration::from_millis(500));
        stream.write_all(format!("{last}\r\n0\r\n\r\n").as_bytes()).unwrap();
        assert_mentions(&read_to_string(stream).unwrap(), &[expected]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn at_the_cap_a_client_waits_until_one_that_does_not_read_is_dropped() {
    let running = start("limits.connections = 1\ntimeouts.write = '300ms'").await;
    let stuck = send(&running, "GET /endless HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_mentions(&read_to_string(send(&running, LAST)).unwrap(), &["200 OK"]);
    let bound = 200_000_000;
    assert!(std::io::copy(&mut stuck.take(bound), &mut std::io::sink()).unwrap() < bound);
}

#[tokio::test(flavor = "multi_thread")]
async fn events_outlast_the_time_outs_and_end_with_the_server() {
    let running = start("[timeouts]\nhandler = '100ms'\nidle = '200ms'\nshutdown = '1h'").await;
    let mut stream = BufReader::new(send(&running, "GET /events HTTP/1.1\r\nHost: a\r\n\r\n"));
    let mut lines = stream.by_ref().lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "data: first") && lines.any(|line| line.starts_with(':')));
    tokio::time::timeout(super::PATIENCE, running.stop()).await.unwrap().unwrap();
    assert!(read_to_string(stream).unwrap().ends_with("0\r\n\r\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_websocket_is_checked_pinged_and_closed_with_the_server() {
    let running = start("").await;
    let request = |origin: &str| {
        let mut request = format!("ws://{}/echo", running.address()).into_client_request().unwrap();
        request.headers_mut().insert("origin", origin.parse().unwrap());
        request
    };
    let foreign = tungstenite::client(request("https://other.test"), send(&running, ""));
    assert!(matches!(foreign, Err(HandshakeError::Failure(Error::Http(answer))) if answer.status() == 403));
    let (mut socket, _) = tungstenite::client(request(running.url()), send(&running, "")).unwrap();
    assert!(socket.read().unwrap().is_ping());
    socket.send("hello".into()).unwrap();
    let mut next = || std::iter::repeat_with(|| socket.read().unwrap()).find(|it| !it.is_ping()).unwrap();
    assert_eq!(next(), "hello".into());
    running.stop().await.unwrap();
    assert!(matches!(next(), Message::Close(Some(frame)) if frame.code == CloseCode::Away));
}
