#![cfg(unix)]

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::server::{PATIENCE, SERVE, Server, TOKEN};
use crate::workdir::{Workdir, assert_mentions};

#[test]
fn a_closed_server_says_how_to_get_in() {
    let dir = Workdir::with_books();
    let server = Server::spawn(dir.command(&SERVE).env("DREY_ADMIN_TOKEN", ""));
    assert_eq!(server.anonymous("GET /healthz", "").is(200), json!({"status": "ok"}));
    server.anonymous("GET /api/books", "").is(401);
    for credentials in ["Bearer ", "Bearer", "Bearer x", ""] {
        server.send("GET /api/books", &[("authorization", credentials)], "").is(401);
    }
    assert_mentions(&server.stop(), &["closed", "read = \"public\"", "DREY_ADMIN_TOKEN"]);
}

#[test]
fn the_log_has_the_rules_and_the_requests_but_no_secrets() {
    let dir = Workdir::with_books();
    let server =
        Server::start(&dir, "collections.books.read = 'public'\ncollections.notes.delete = 'public'");
    server.admin("GET /api/books?sort=private", "").is(200);
    let log = server.stop();
    assert_mentions(
        &log,
        &["/api/books  read: public", "To update or delete in /api/notes", "GET /api/books 200"],
    );
    assert!(!log.contains(TOKEN) && !log.contains("private"), "{log}");

    let server = Server::spawn(dir.command(&SERVE).env("DREY_ACCESS_LOG", "off"));
    server.anonymous("GET /healthz", "").is(200);
    assert!(!server.stop().contains("healthz"));
}

#[test]
fn a_request_under_way_is_finished_before_the_server_stops() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "collections.notes.create = 'public'");
    let mut client = TcpStream::connect(&server.address).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let head =
        "POST /api/notes HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n";
    client.write_all(head.as_bytes()).unwrap();
    client.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();

    server.signal("INT");
    server.wait_for("stopping");
    client.write_all(b"{}").unwrap();
    let mut answer = String::new();
    client.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 201"), "{answer}");
    server.ended();
    assert_eq!(dir.files(), ["drey.db", "drey.toml"]);
    assert_eq!(dir.count("notes", "{}"), 1);
}

#[test]
fn a_refusal_keeps_the_connection_or_says_that_it_ends() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "collections.open.create = 'public'");
    let exchange = |requests: String| {
        let mut client = TcpStream::connect(&server.address).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        client.write_all(requests.as_bytes()).unwrap();
        std::io::read_to_string(client).unwrap()
    };
    let post = |name: &str, rest: String| format!("POST /api/{name} HTTP/1.1\r\nHost: localhost\r\n{rest}");
    let (size, last) = (18 << 20, "GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    let body = " ".repeat(size);

    let sized = post("closed", format!("Content-Length: {size}\r\n\r\n{body}"));
    let chunked = post("open", format!("Transfer-Encoding: chunked\r\n\r\n{size:x}\r\n{body}\r\n0\r\n\r\n"));
    assert_mentions(&exchange(sized + &chunked + last), &["HTTP/1.1 401", "HTTP/1.1 413", "HTTP/1.1 200"]);

    let answer = exchange(post("open", format!("Content-Length: {size}\r\nExpect: 100-continue\r\n\r\n")));
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("connection: close"), "{answer}");
}

#[test]
fn an_acknowledged_write_outlives_a_killed_server() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "");
    let stored = server.admin("POST /api/notes", "{}").is(201);
    drop(server);
    assert_eq!(dir.run(&["find", "notes"]).json(), stored);
}

#[test]
fn the_server_and_the_command_share_a_file() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "");
    server.admin("GET /api/users/1", "").is(404);
    dir.run(&["insert", "users", r#"{"_id":1,"email":"a@example.com"}"#]).succeeds();
    dir.run(&["index", "create", "users", "email", "--unique"]).succeeds();
    server.admin("GET /api/users/1", "").is(200);
    server.admin("POST /api/users", r#"{"email":"a@example.com"}"#).refuses(409, &["email"]);
    server.admin("POST /api/users", r#"{"email":"b@example.com"}"#).is(201);
    assert_eq!(dir.count("users", r#"{"email":"b@example.com"}"#), 1);
}

#[test]
fn the_log_can_be_json_and_names_the_request_in_its_errors() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "log.format = 'json'\ntimeouts.handler = '200ms'");
    let entry = |fragment| serde_json::from_str::<serde_json::Value>(&server.wait_for(fragment)).unwrap();
    // A write waits for the lock that this holds.
    let db = drey::block_on(drey::Db::open(&dir.path("drey.db").display().to_string())).unwrap();
    let _lock = drey::block_on(db.begin()).unwrap();
    let answer = server.admin("POST /api/notes", "{}");
    let (error, access) = (entry("ERROR"), entry("drey::access"));
    assert_eq!([&error["id"], &access["id"]], [answer.header("x-request-id"); 2]);
    assert_eq!((&access["path"], &access["status"]), (&json!("/api/notes"), &json!(503)));
}

#[test]
fn a_command_switches_maintenance_mode_of_a_running_server() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "");
    assert_eq!(
        dir.run(&["maintenance", "on", "--message", "Back soon"]).json(),
        json!({"maintenance": true})
    );
    server.wait_for("maintenance mode is on");
    server.anonymous("GET /api/notes", "").refuses(503, &["Back soon"]);
    server.admin("GET /api/notes", "").is(200);
    dir.run(&["maintenance", "off"]).succeeds();
    server.wait_for("maintenance mode is off");
    server.anonymous("GET /api/notes", "").is(401);
}

#[test]
fn the_pid_file_lasts_as_long_as_the_server() {
    let dir = Workdir::new();
    dir.write("drey.pid", "99999999\n");
    let server = Server::start(&dir, "server.pid_file = 'drey.pid'");
    let second = dir.run(&SERVE);
    second.fails(&["a server that is running holds it"]);
    let kill = format!("kill {}", dir.read("drey.pid").trim().parse::<u32>().unwrap());
    assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    server.ended();
    assert_eq!(dir.files(), ["drey.db", "drey.toml"]);
}
