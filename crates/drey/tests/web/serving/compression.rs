//! Compression of JSON responses.

use std::io::Read;
use std::pin::Pin;
use std::task::{Context, Poll};

use drey::web::Download;
use drey::web::axum::http::HeaderMap;
use drey::web::axum::response::Html;
use drey::web::testing::TestResponse;
use http_body::{Frame, SizeHint};

use super::*;

const ENCODINGS: [&str; 3] = ["gzip", "br", "zstd"];
const ALL: &str = "gzip, deflate, br, zstd";
const JSON: [(&str, &str); 1] = [("content-type", "application/json")];
const OPEN_NOTES: &str = "collections.notes = { read = 'public', create = 'public', update = 'public' }";

fn sample(items: usize) -> String {
    json!(Vec::from_iter((0..items).map(|n| json!({"n": n, "title": format!("Book {}", n * 7919)}))))
        .to_string()
}

/// A stream that knows its length, as the body of a proxied response does.
struct SizedStream(Vec<Bytes>);

impl http_body::Body for SizedStream {
    type Data = Bytes;
    type Error = Problem;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Problem>>> {
        Poll::Ready((!self.0.is_empty()).then(|| Ok(Frame::data(self.0.remove(0)))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.iter().map(|chunk| chunk.len() as u64).sum())
    }
}

fn server() -> Server {
    let chunks = || Vec::from_iter(sample(100).as_bytes().chunks(1500).map(Bytes::copy_from_slice));
    let with_header = async |visit: Visit| {
        let (name, value) = visit.header("x-add").unwrap().split_once(": ").unwrap();
        (JSON, [(name.to_owned(), value.to_owned())], sample(100))
    };
    let large = Bytes::from(sample(50_000));
    let routes = Router::new()
        .route("/json", get(async || (JSON, sample(100))))
        .route("/small", get(async || (JSON, sample(3))))
        .route("/large", get(async move || (JSON, large)))
        .route("/with-header", get(with_header))
        .route("/html", get(async || Html(sample(100))))
        .route("/download", get(async || Download::new("books.json", sample(100))))
        .route("/error", get(async || Problem::bad_request(sample(100))))
        .route(
            "/stream",
            get(async move || (JSON, Body::from_stream(stream::iter(chunks()).map(Ok::<_, Problem>)))),
        )
        .route("/sized-stream", get(async move || (JSON, Body::new(SizedStream(chunks())))))
        .route("/events", get(async || EventStream::new(stream::iter([Event::default().data(sample(100))]))))
        .route(
            "/late",
            get(async || {
                std::thread::sleep(Duration::from_millis(200));
                (JSON, sample(100))
            })
            .layer(TimeLimit::new(Duration::from_millis(50))),
        );
    Server::new().app(Api::new()).routes(routes)
}

async fn client(settings: &str) -> TestClient {
    TestClient::with_config(server(), config(settings)).await.unwrap()
}

/// Decodes a body as its `Content-Encoding` says, and checks its `Content-Length`.
#[track_caller]
fn decode(headers: &HeaderMap, body: &[u8]) -> String {
    if let Some(length) = headers.get("content-length") {
        assert_eq!(length, &body.len().to_string());
    }
    let mut reader: Box<dyn Read> = match headers.get("content-encoding").map(|name| name.to_str().unwrap()) {
        None => Box::new(body),
        Some("gzip") => Box::new(flate2::read::GzDecoder::new(body)),
        Some("br") => Box::new(brotli::Decompressor::new(body, 4096)),
        Some("zstd") => Box::new(zstd::Decoder::new(body).unwrap()),
        Some(other) => panic!("unknown encoding {other}"),
    };
    std::io::read_to_string(&mut reader).unwrap()
}

#[track_caller]
fn text(response: &TestResponse) -> String {
    decode(&response.headers, &response.body)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_arrives_whole_in_each_encoding() {
    let running = server().start(config(OPEN_NOTES)).await.unwrap();
    let notes = (0..200).map(|n| json!({"text": format!("Note {n}. ").repeat(200)}));
    running.site().db().collection("notes").insert_many(notes).await.unwrap();
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let fetch = |encoding: &str| {
        let request = agent.get(format!("{}/api/notes?limit=200", running.url()));
        let (head, mut body) = request.header("accept-encoding", encoding).call().unwrap().into_parts();
        assert_mentions(head.headers["vary"].to_str().unwrap(), &["Accept-Encoding", "Authorization"]);
        (head.headers, body.read_to_vec().unwrap())
    };
    let (_, plain) = fetch("identity");
    assert!(plain.len() > 300_000);
    for encoding in ENCODINGS {
        let (headers, body) = fetch(encoding);
        assert_eq!(headers["content-encoding"], encoding);
        assert_eq!(headers["content-type"], "application/json");
        assert!(headers.contains_key("content-length") && body.len() < plain.len() / 10);
        assert!(decode(&headers, &body).as_bytes() == plain);
    }
    running.stop().await.unwrap();
}

#[tokio::test]
async fn the_encoding_with_the_highest_weight_is_chosen() {
    let client = client("").await;
    for (accepted, chosen) in [
        (ALL, "zstd"),
        ("gzip, br", "br"),
        ("GZIP", "gzip"),
        ("x-gzip", "gzip"),
        ("zstd;q=0.2, br; q=0.5, gzip;Q=0.9", "gzip"),
        ("*", "gzip"),
        ("gzip;q=0, *", "br"),
        ("zstd;q=0.1, *;q=0.5", "gzip"),
        ("br, identity", "br"),
        ("br;q=0.5, identity", ""),
        ("gzip;q=0", ""),
        ("*;q=0", ""),
        ("gzip;q=high", ""),
        ("deflate", ""),
        ("", ""),
    ] {
        let response = client.get("/json").header("accept-encoding", accepted).await.expect(200);
        assert_eq!(response.header("content-encoding"), chosen, "{accepted}");
        assert_eq!(text(&response), sample(100));
    }
    let two_lines = client.get("/json").header("accept-encoding", "deflate").header("accept-encoding", "br");
    assert_eq!(two_lines.await.header("content-encoding"), "br");
    for request in [client.get("/json"), client.request("HEAD", "/json").header("accept-encoding", ALL)] {
        let response = request.await.expect(200);
        assert_eq!([response.header("content-encoding"), response.header("vary")], ["", "Accept-Encoding"]);
        assert_eq!(response.header("content-length"), sample(100).len().to_string());
    }
}

#[tokio::test]
async fn streams_pages_files_and_small_bodies_are_sent_as_they_are() {
    let client = client("").await;
    for path in ["/small", "/html", "/download", "/error", "/stream", "/sized-stream", "/events"] {
        let response = client.get(path).header("accept-encoding", ALL).await;
        assert_eq!(response.header("content-encoding"), "", "{path}");
        assert_eq!(response.body, client.get(path).await.body, "{path}");
    }
    assert_eq!(text(&client.get("/sized-stream").header("accept-encoding", ALL).await), sample(100));
}

#[tokio::test]
async fn a_header_marks_a_body_as_secret_or_exact() {
    let client = client("").await;
    for (header, encoding) in [
        ("cache-control: private, no-cache", "zstd"),
        ("content-type: application/vnd.api+json; profile=x", "zstd"),
        ("cache-control: private, No-Store", ""),
        ("cache-control: no-transform", ""),
        ("set-cookie: token=secret", ""),
        ("accept-ranges: bytes", ""),
        ("content-range: bytes 0-9/99", ""),
        ("content-digest: sha-256=:AA==:", ""),
        ("content-encoding: own", "own"),
    ] {
        let response =
            client.get("/with-header").header("accept-encoding", ALL).header("x-add", header).await;
        assert_eq!(response.header("content-encoding"), encoding, "{header}");
        assert_eq!(response.body == sample(100), encoding != "zstd");
    }
}

#[tokio::test]
async fn another_site_gets_no_compression_with_the_browsers_credentials() {
    let client = client("cors = { origins = ['https://app.example'], credentials = true }").await;
    for (site, origin, (name, credential), encoding) in [
        ("cross-site", "https://other.example", ("cookie", "id=1"), ""),
        ("same-site", "https://other.localhost", ("authorization", "Basic YTpi"), ""),
        ("cross-site", "https://other.example", ("authorization", "Bearer token"), "br"),
        ("cross-site", "https://app.example", ("cookie", "id=1"), "br"),
        ("same-origin", "http://localhost", ("cookie", "id=1"), "br"),
    ] {
        let request = client.get("/json").header("accept-encoding", "br").header(name, credential);
        let response = request.header("sec-fetch-site", site).header("origin", origin).await.expect(200);
        assert_eq!(response.header("content-encoding"), encoding, "{origin} {credential}");
    }
}

#[tokio::test]
async fn conditional_requests_work_in_every_encoding() {
    let client = client(OPEN_NOTES).await;
    client.post("/api/notes").json(json!({"_id": "a", "text": sample(100)})).await.expect(201);
    for encoding in ENCODINGS {
        let request = |method| client.request(method, "/api/notes/a").header("accept-encoding", encoding);
        let read = request("GET").await.expect(200);
        let tag = read.header("etag");
        assert_eq!(read.header("content-encoding"), encoding);
        assert_eq!(tag, client.get("/api/notes/a").await.header("etag"));
        let unchanged = request("GET").header("if-none-match", tag).await.expect(304);
        assert_eq!(
            [unchanged.header("vary"), unchanged.header("content-encoding")],
            [read.header("vary"), ""]
        );

        let patch = || request("PATCH").header("if-match", tag).json(json!({"seen": encoding}));
        let written = patch().await.expect(200);
        assert_eq!(written.header("content-encoding"), encoding);
        assert_eq!(text(&written), client.get("/api/notes/a").await.text());
        patch().await.expect(412);
    }
}

#[tokio::test]
async fn without_the_setting_the_memory_or_the_time_a_response_is_sent_uncompressed() {
    for (settings, path) in
        [("compression.enabled = false", "/json"), ("limits.request_memory = '1MiB'", "/json"), ("", "/late")]
    {
        let response = client(settings).await.get(path).header("accept-encoding", "br").await.expect(200);
        assert_eq!((response.header("content-encoding"), response.text()), ("", sample(100)), "{settings}");
    }
}

/// The test has one thread, so the small request can finish first only if the compressor yields.
#[tokio::test]
async fn a_large_response_lets_other_requests_run() {
    let client = client("").await;
    for encoding in ENCODINGS {
        let mut large = client.get("/large").header("accept-encoding", encoding).into_future();
        assert!(futures_util::FutureExt::now_or_never(&mut large).is_none());
        client.get("/small").await.expect(200);
        let large = large.await.expect(200);
        assert_eq!(large.header("content-encoding"), encoding);
        assert!(text(&large) == sample(50_000));
    }
}
