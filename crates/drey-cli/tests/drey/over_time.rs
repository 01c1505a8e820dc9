use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::server::Server;
use crate::workdir::{Workdir, assert_mentions, ids};

#[test]
fn search_prints_the_best_first() {
    let dir = Workdir::with_books();
    dir.run(&["search", "books", "species"]).fails(&["drey index create books FIELDS --text"]);
    let index = dir.run(&["index", "create", "books", "title,tags", "--text", "--weight", "title=3"]).json();
    assert_eq!((&index["language"], &index["weights"]), (&json!("english"), &json!({"title": 3, "tags": 1})));
    let hit = dir.run(&["search", "books", "MISERABLE", "--snippets"]).json();
    assert_eq!((&hit["_id"], &hit["_snippet"]), (&json!(6), &json!("Les [Misérables]")));
    assert!(hit["_score"].as_f64().unwrap() > 0.0);
    for nothing in ["", "\"", "-les"] {
        assert_eq!(dir.run(&["search", "books", nothing]).succeeds(), "");
    }
    dir.pipe(&["import", "notes", "-"], crate::workdir::numbered(2100)).succeeds();
    dir.run(&["index", "create", "notes", "text", "--text", "--language", "none"]).succeeds();
    assert_eq!(ids(&dir.run(&["search", "notes", "ee*", "--skip", "5"]).lines()), Vec::from_iter(5..2100));
    assert_eq!(
        ids(&dir
            .run(&["search", "notes", "ee*", "--limit", "2", "--filter", r#"{"_id":{"$gt":7}}"#])
            .lines()),
        [8, 9]
    );
}

#[test]
fn history_is_listed_restored_and_erased() {
    let dir = Workdir::with_books();
    assert_mentions(&dir.run(&["history", "books", "4"]).stderr, &["history = true"]);
    dir.write("drey.toml", "[collections.books]\nhistory = true");
    for title in ["A", "B"] {
        dir.run(&["update", "books", r#"{"_id":4}"#, &json!({"$set": {"title": title}}).to_string()])
            .succeeds();
    }
    let versions = dir.run(&["history", "books", "4"]).lines();
    assert_eq!(Value::from_iter(versions.iter().map(|it| it["title"].clone())), json!(["A", "Moby-Dick"]));
    assert_eq!(versions[0]["_history"]["differences"], json!([{"field": "title", "from": "A", "to": "B"}]));
    assert_eq!(dir.run(&["history", "books", "4", "--restore", "1"]).json()["title"], "Moby-Dick");
    assert_eq!(dir.run(&["history", "books", "4", "--erase"]).json(), json!({"erased": 3}));
    dir.write("drey.toml", "[collections.books]\nhistory = \"a while\"\n[changes]\nkeeep = 1");
    dir.run(&["count", "books"]).fails(&["not a length of time", "unknown key `keeep`"]);
}

#[test]
fn watch_sees_other_processes_and_resumes() {
    let dir = Workdir::with_books();
    let events = |options: &[&str], count, meanwhile: &dyn Fn()| {
        let mut watcher =
            dir.command(&[&["watch", "books", r#"{"_id":4}"#], options].concat()).spawn().unwrap();
        let mut notes = BufReader::new(watcher.stderr.take().unwrap()).lines();
        assert_mentions(&notes.next().unwrap().unwrap(), &["watching"]);
        meanwhile();
        let lines = BufReader::new(watcher.stdout.take().unwrap()).lines().take(count);
        let events: Vec<Value> = lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect();
        watcher.kill().unwrap();
        watcher.wait().unwrap();
        events
    };
    let first = events(&["--snapshot"], 3, &|| drop(dir.run(&["delete", "books", "{}"]).succeeds()));
    assert_eq!(
        Value::from_iter(first.iter().map(|it| it["event"].clone())),
        json!(["existing", "ready", "delete"])
    );
    dir.run(&["insert", "books", r#"{"_id":4}"#]).succeeds();
    let resume = ["--resume", first[2]["token"].as_str().unwrap()];
    assert_eq!(events(&resume, 1, &|| {})[0]["doc"]["_id"], 4);

    dir.write("drey.toml", "[changes]\nentries = 0\nbytes = \"10MB\"");
    dir.run(&["insert", "books", "{}"]).succeeds();
    assert_eq!(events(&resume, 1, &|| {})[0]["event"], "resync");
}

#[test]
fn documents_expire_but_no_client_says_when() {
    let dir = Workdir::with_books();
    dir.run(&["expire", "books", "4", "0s"]).succeeds();
    dir.run(&["expire", "books", "4", "never"]).fails(&["no document"]);
    dir.run(&["expire", "books", "5", "2 weeks"]).succeeds();
    assert_eq!((dir.count("books", "{}"), &dir.run(&["sweep"]).json()["documents"]), (11, &json!(1)));

    let server = Server::start(&dir, "");
    server.admin("POST /api/books", r#"{"_expires_at":"2030-01-01"}"#).is(422);
    server.admin("PATCH /api/books/5", r#"{"_expires_at":null}"#).is(422);
    assert!(server.admin("PUT /api/books/5", "{}").is(200)["_expires_at"].is_string());
}

#[test]
fn check_reports_each_fault() {
    let dir = Workdir::with_books();
    assert_eq!(dir.run(&["check", "--rebuild"]).json(), json!({"ok": true}));
    dir.write("drey.toml", "[collections.books.schema]\nproperties.pageCount.maximum = 1000");
    let check = dir.run(&["check"]);
    assert_eq!((check.status, check.stdout.lines().count()), (Some(1), 2));
    assert_mentions(&check.stdout, &["document 6: `pageCount` must be at most 1000"]);
}
