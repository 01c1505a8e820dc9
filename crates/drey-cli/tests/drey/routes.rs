use std::thread;

use serde_json::{Value, json};

use crate::server::Server;
use crate::workdir::{Workdir, nested};

fn faulty_fields(problem: &Value) -> Vec<&str> {
    problem["errors"].as_array().unwrap().iter().map(|error| error["field"].as_str().unwrap()).collect()
}

#[test]
fn a_document_is_created_read_changed_and_deleted() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "");
    let answer = server.admin("POST /api/notes", r#"{"a":{"b":1,"c":2},"n":1}"#);
    let path = answer.header("location").to_owned();
    assert!(answer.header("etag").starts_with("\"1-"));
    let created = answer.is(201);
    assert_eq!(server.admin(&format!("GET {path}"), "").is(200), created);

    let merge_patch = ("content-type", "application/merge-patch+json; charset=utf-8");
    let merged =
        server.admin_with(&format!("PATCH {path}"), merge_patch, r#"{"a":{"b":null,"d":3}}"#).is(200);
    assert_eq!(merged["a"], json!({"c": 2, "d": 3}));
    assert_eq!(server.admin(&format!("PATCH {path}"), r#"{"$inc":{"n":2}}"#).is(200)["n"], 3);

    let answer = server.admin(&format!("PUT {path}"), r#"{"only":true}"#);
    assert!(answer.header("etag").starts_with("\"4-"));
    let replaced = answer.is(200);
    assert_eq!((replaced.get("n"), &replaced["_created_at"]), (None, &created["_created_at"]));
    assert_eq!(dir.run(&["find", "notes"]).json(), replaced);

    server.admin(&format!("DELETE {path}"), "").is(204);
    for method in ["GET", "PUT", "PATCH", "DELETE"] {
        server.admin(&format!("{method} {path}"), "{}").is(404);
    }
    assert_eq!(dir.count("notes", "{}"), 0);
}

#[test]
fn location_leads_to_any_id() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "");
    for id in [json!(7), json!("8"), json!("007"), json!(-1), json!("a/b?c#d %2F+é\r\nX: y"), json!("_batch")]
    {
        let answer = server.admin("POST /api/b%C3%BCcher", &json!({"_id": id}).to_string());
        let path = answer.header("location").to_owned();
        answer.is(201);
        for method in ["GET", "PUT", "PATCH"] {
            assert_eq!(server.admin(&format!("{method} {path}"), "{}").is(200)["_id"], id);
        }
    }
    server.admin("POST /api/b%C3%BCcher", r#"{"_id":"7"}"#).refuses(409, &["duplicate"]);
    server.admin("GET /api/b%C3%BCcher/%00", "").is(404);
}

#[test]
fn if_match_guards_every_method() {
    let dir = Workdir::with_books();
    let server = Server::start(&dir, "");
    let mut read = server.admin("GET /api/books/1", "").is(200);
    read["year"] = 1.into();
    assert_eq!(server.admin("PUT /api/books/1", &read.to_string()).is(200)["_rev"], 2);
    let before = dir.dump("books");
    server.admin("PUT /api/books/1", &read.to_string()).refuses(409, &["revision 2"]);
    for method in ["GET", "PUT", "PATCH", "DELETE"] {
        for stale in ["\"1\"", "W/\"2\"", "2", "\"x\""] {
            server.admin_with(&format!("{method} /api/books/1"), ("if-match", stale), r#"{"a":1}"#).is(412);
        }
    }
    assert_eq!(dir.dump("books"), before);
    server.admin_with("PATCH /api/books/1", ("if-match", "\"1\", \"2\""), r#"{"a":1}"#).is(200);
    server.admin_with("PUT /api/books/1", ("if-match", "*"), "{}").is(200);
    server.admin_with("DELETE /api/books/1", ("if-match", "\"4\""), "").is(204);
}

#[test]
fn parallel_writers_lose_nothing_and_one_wins_a_revision() {
    let dir = Workdir::with_books();
    let server = Server::start(&dir, "");
    let increment = r#"{"$inc":{"n":1}}"#;
    let client = || {
        let status = server.admin_with("PATCH /api/books/1", ("if-match", "\"1\""), increment).status;
        (0..10).for_each(|_| drop(server.admin("PATCH /api/books/2", increment).is(200)));
        status
    };
    let mut statuses =
        thread::scope(|scope| [(); 6].map(|()| scope.spawn(client)).map(|it| it.join().unwrap()));
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 412, 412, 412, 412, 412]);
    assert_eq!(dir.count("books", r#"{"$or":[{"_id":1,"n":1},{"_id":2,"n":60}]}"#), 2);
}

#[test]
fn a_client_sets_no_system_field_but_the_id() {
    let dir = Workdir::new();
    dir.run(&["insert", "notes", r#"{"_id":1,"_owner":"ada","a":1}"#]).succeeds();
    let (server, before) = (Server::start(&dir, ""), dir.dump("notes"));
    let all = r#"{"_id":2,"_rev":1,"_created_at":null,"_updated_at":"x","_owner":"eve"}"#;
    let problem = server.admin("POST /api/notes", all).is(422);
    assert_eq!(faulty_fields(&problem), ["_rev", "_created_at", "_updated_at", "_owner"]);
    let cases = [
        ("PUT", r#"{"_id":2}"#, "_id"),
        ("PUT", r#"{"_owner":"eve"}"#, "_owner"),
        ("PATCH", r#"{"_id":2}"#, "_id"),
        ("PATCH", r#"{"_rev":9}"#, "_rev"),
        ("PATCH", r#"{"_owner":null}"#, "_owner"),
        ("PATCH", r#"{"$rename":{"a":"_owner"}}"#, "_owner"),
    ];
    for (method, body, field) in cases {
        assert_eq!(faulty_fields(&server.admin(&format!("{method} /api/notes/1"), body).is(422)), [field]);
    }
    server.admin("PATCH /api/notes/1", r#"{"$set":{"_rev":9}}"#).refuses(400, &["_rev"]);
    assert_eq!(dir.dump("notes"), before);
    let replaced = server.admin("PUT /api/notes/1", r#"{"_created_at":"2000-01-01T00:00:00Z"}"#).is(200);
    assert_eq!(replaced["_owner"], "ada");
    assert!(before.contains(replaced["_created_at"].as_str().unwrap()));
}

#[test]
fn a_bad_request_names_its_cause_and_changes_nothing() {
    let dir = Workdir::with_books();
    let (server, before) = (Server::start(&dir, ""), dir.dump("books"));
    let of_size = |bytes: usize| json!({"a": "x".repeat(bytes)}).to_string();
    let cases: [(&str, &str, u16, &[&str]); 17] = [
        ("POST /api/books", "{\n\"a\": }", 400, &["line 2, column 6"]),
        ("POST /api/books", "", 400, &["expected JSON"]),
        ("POST /api/books", r#"{"a":1,"a":2}"#, 400, &["twice"]),
        ("POST /api/books", &nested(50_000), 400, &["100 levels"]),
        ("POST /api/books", &nested(101), 422, &["100 levels"]),
        ("POST /api/books", "[]", 422, &["object"]),
        ("POST /api/books", r#"{"a":["\u0000"]}"#, 422, &["U+0000", "a.0"]),
        ("POST /api/books", r#"{"_id":true}"#, 422, &["_id"]),
        ("POST /api/books", r#"{"_id":1}"#, 409, &["duplicate"]),
        ("POST /api/books", &of_size(16 << 20), 413, &["16777216"]),
        ("POST /api/books", &of_size(30 << 20), 413, &["17825792"]),
        ("PATCH /api/books/1", r#"{"$sett":{"a":1}}"#, 400, &["$sett"]),
        ("PATCH /api/books/1", r#"{"$set":{"a":1},"b":2}"#, 400, &["`b`"]),
        ("PATCH /api/books/1", r#"{"$set":{"a":1},"$inc":{"title":1}}"#, 422, &["title"]),
        ("DELETE /api/books/1?dry_run=true", "", 400, &["dry_run"]),
        ("DELETE /api/books", "", 405, &["DELETE"]),
        ("GET /api/books/1/more/still", "", 404, &["no route"]),
    ];
    for (request, body, status, fragments) in cases {
        server.admin(request, body).refuses(status, fragments);
    }
    assert_eq!(server.admin("PUT /api/books", "{}").header("allow"), "GET,HEAD,POST");
    assert_eq!(dir.dump("books"), before);
}

#[test]
fn a_form_passes_for_json_only_outside_a_browser() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "collections.notes.create = 'public'");
    let own = format!("http://{}", server.address);
    let (form, origin) = (("content-type", "application/x-www-form-urlencoded"), ("origin", &*own));
    let post = |headers: &[(&str, &str)]| server.send("POST /api/notes", headers, "{}");
    post(&[form, origin]).refuses(415, &["application/json"]);
    post(&[("content-type", "text/plain")]).is(415);
    // It is read as JSON:API, and has no `data`.
    assert_eq!(post(&[("content-type", "application/vnd.api+json")]).status, 400);
    post(&[("content-type", "application/json"), ("origin", "null")]).is(403);
    post(&[form]).is(201);
    post(&[("content-type", "Application/JSON"), origin]).is(201);
    assert_eq!(dir.count("notes", "{}"), 2);
}
