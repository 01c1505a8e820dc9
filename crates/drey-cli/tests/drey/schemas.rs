use serde_json::json;

use crate::server::Server;
use crate::workdir::{Workdir, ids};

const LOANS: &str = r#"
[collections.loans]
read = "public"
create = "public"

[collections.loans.schema]
required = ["book", "due"]
soft_delete = true
properties.book = { link = "books" }
properties.due = { type = "string", format = "date-time", index = true }
"#;
const LOAN: &str = r#"{"_id":1,"book":4,"due":"2026-01-02T10:00:00+01:00"}"#;

fn library() -> Workdir {
    let dir = Workdir::with_books();
    dir.write("drey.toml", LOANS);
    assert_eq!(dir.run(&["insert", "loans", LOAN]).json()["due"], "2026-01-02T09:00:00.000000Z");
    dir
}

#[test]
fn the_commands_keep_to_the_schema_in_the_settings() {
    let dir = library();
    dir.run(&["insert", "loans", r#"{"due":"soon"}"#]).fails(&["`book` is required", "`due` must be a time"]);
    dir.pipe(&["import", "loans", "-"], "\n{\"book\":1}").fails(&["line 2", "`due` is required"]);
    dir.run(&["delete", "books", r#"{"_id":4}"#]).fails(&["`book` of document 1 in `loans`"]);
    assert_eq!(dir.count("loans", r#"{"due":"2026-01-02T04:00:00-05:00"}"#), 1);

    dir.run(&["index", "create", "loans", "reader"]).succeeds();
    for options in [&[][..], &["--drop"]] {
        assert_eq!(dir.run(&[&["index", "stale", "loans"], options].concat()).json()["name"], "reader_1");
    }
    assert_eq!(dir.run(&["index", "list", "loans"]).lines().len(), 2);

    dir.write("drey.toml", "");
    dir.run(&["insert", "loans", "{}"]).fails(&["is required"]);
    assert_eq!(dir.run(&["schema", "loans", "--remove"]).json()["required"], json!(["book", "due"]));
    dir.run(&["insert", "loans", "{}"]).succeeds();
    dir.run(&["schema", "loans"]).fails(&["no schema"]);
}

#[test]
fn soft_deleted_documents_are_listed_exported_restored_and_purged() {
    let dir = library();
    assert_eq!(dir.run(&["delete", "loans", "{}", "--reason", "returned"]).json(), json!({"deleted": 1}));
    assert_eq!(dir.count("loans", "{}"), 0);
    assert_eq!(dir.run(&["find", "loans", "--deleted"]).json()["_deleted_reason"], "returned");
    let exported = dir.dump("loans");
    assert_eq!(dir.run(&["delete", "loans", "{}", "--purge"]).json(), json!({"deleted": 1}));
    dir.pipe(&["import", "loans", "-"], &exported).succeeds();
    assert_eq!((dir.count("loans", "{}"), dir.dump("loans")), (0, exported));
    assert_eq!(dir.run(&["undelete", "loans", "{}"]).json(), json!({"restored": 1}));
    assert_eq!(ids(&dir.run(&["find", "loans"]).lines()), [1]);
}

#[test]
fn a_schema_file_lies_beside_the_settings() {
    let dir = Workdir::new();
    std::fs::create_dir(dir.path("etc")).unwrap();
    dir.write("etc/app.toml", "[collections.notes]\nschema = \"note.json\"");
    let insert = || dir.run(&["--config", "etc/app.toml", "insert", "notes", "{}"]);
    insert().fails(&["[collections.notes]", "cannot read etc/note.json"]);
    dir.write("etc/note.json", r#"{"requierd": ["text"]}"#);
    insert().fails(&["etc/note.json", "`requierd`"]);
    assert_eq!(dir.files(), ["etc"]);
    dir.write("etc/note.json", "\u{feff}{\r\n\"required\": [\"text\"]}");
    insert().fails(&["`text` is required"]);
}

#[test]
fn the_server_reports_each_field_and_a_restricted_delete() {
    let dir = Workdir::with_books();
    let server = Server::start(&dir, LOANS);
    server.anonymous("POST /api/loans", LOAN).is(201);
    let problem = server.anonymous("POST /api/loans", r#"{"due":1}"#).is(422);
    let errors = [("due", "must be a string, not a number"), ("book", "is required")];
    assert_eq!(
        problem["errors"],
        json!(errors.map(|(field, detail)| json!({"field": field, "detail": detail})))
    );
    server.admin("DELETE /api/books/4", "").refuses(409, &["links to it"]);
}

#[test]
fn a_field_that_the_schema_hides_is_for_admins() {
    let dir = library();
    let server = Server::start(
        &dir,
        &format!("{LOANS}properties.pin.hidden = true\n[collections.books]\nread = \"public\""),
    );
    server.admin("PATCH /api/loans/1", r#"{"pin":"s3cret"}"#).is(200);
    let lookup = r#"[{"$lookup":{"from":"loans","localField":"_id","foreignField":"book","as":"loans"}}]"#;
    for (request, body) in
        [("GET /api/loans", ""), ("GET /api/loans/1", ""), ("POST /api/_aggregate/books", lookup)]
    {
        assert!(server.admin(request, body).is(200).to_string().contains("s3cret"), "{request}");
        assert!(!server.anonymous(request, body).is(200).to_string().contains("s3cret"), "{request}");
    }
    server.anonymous("GET /api/loans?sort=pin", "").refuses(403, &["`pin`"]);
}
