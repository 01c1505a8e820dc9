use std::fs;

use serde_json::json;

use crate::workdir::{Workdir, assert_mentions};

/// The books, backed up as `bak`, and what an export of them gives.
fn backed_up() -> (Workdir, String) {
    let dir = Workdir::with_books();
    let summary = json!({"collections": 1, "documents": 12, "indexes": 0, "files": 0});
    assert_eq!(dir.run(&["backup", "bak"]).json(), summary);
    let books = dir.dump("books");
    (dir, books)
}

#[test]
fn a_backup_is_restored_to_any_engine() {
    let (dir, _) = backed_up();
    let books = dir.run(&["export", "books"]).lines();
    for url in ["drey.db", &crate::servers::fresh_url(), "dir://data", "new.db"] {
        let run = |arguments: &[&str]| dir.run(&[&["--db", url], arguments].concat());
        run(&["insert", "later", "{}"]).succeeds();
        for command in [&["restore", "bak"][..], &["compact"], &["checkpoint"], &["backup", "bak"]] {
            run(command).succeeds();
        }
        assert_eq!(run(&["collections"]).json(), json!({"name": "books", "documents": 12}));
        assert_eq!(run(&["export", "books"]).lines(), books);
    }
}

#[test]
fn a_backup_survives_being_read_under_other_settings() {
    let (dir, books) = backed_up();
    let settings = "[collections.books]\nhistory = true\n\
                    schema.properties = {title = {search = true}, year = {index = true}}\n\
                    [changes]\nentries = 5";
    dir.write("drey.toml", settings);
    let sealed = fs::read(dir.path("bak")).unwrap();
    let word = dir.run(&["find", "books", r#"{"_id":1}"#]).json()["title"].as_str().unwrap().to_owned();
    let hits = dir.run(&["search", "books", &word]).lines();
    assert_eq!(hits[0]["_id"], 1);
    let on_backup = |arguments: &[&str]| dir.run(&[&["--db", "bak"], arguments].concat());
    assert_eq!(on_backup(&["search", "books", &word]).lines(), hits);
    assert_eq!(on_backup(&["export", "books"]).succeeds(), books);
    let reads = [
        "find books",
        "count books",
        "explain books",
        "aggregate books []",
        "collections",
        "stats",
        "check",
        "index list books",
        "index stale books",
        "file list",
        "copy copied.db",
        "backup second",
        "user list",
        "jobs list",
        "jobs count",
        "types",
        "migrate --status",
    ];
    for read in reads {
        on_backup(&read.split(' ').collect::<Vec<_>>()).succeeds();
        assert!(fs::read(dir.path("bak")).unwrap() == sealed, "{read}");
    }
    assert_eq!(dir.pipe(&["--db", "bak", "shell"], "count books\ncount books").lines(), [12, 12]);
    assert!(fs::read(dir.path("bak")).unwrap() == sealed);
    dir.run(&["restore", "bak"]).succeeds();
    assert_eq!(dir.dump("books"), books);

    // A write puts it to use as a database, under the settings.
    let counts = dir.pipe(&["--db", "bak", "shell"], "count books\ninsert books {}\ncount books").lines();
    assert_eq!([&counts[0], &counts[2]], [12, 13]);
    assert_eq!(on_backup(&["index", "list", "books"]).lines().len(), 2);
    dir.run(&["restore", "bak"]).fails(&["was written to"]);
}

#[test]
fn a_cut_off_backup_changes_nothing() {
    let (dir, books) = backed_up();
    let whole = fs::read(dir.path("bak")).unwrap();
    dir.write("bak", &whole[..whole.len() / 2]);
    dir.run(&["restore", "bak"]).fails(&["bak"]);
    dir.run(&["--db", "new.db", "restore", "bak"]).fails(&["bak"]);
    dir.run(&["restore", "drey.db"]).fails(&["not a backup"]);
    assert_eq!(dir.files(), ["bak", "drey.db"]);
    assert_eq!(dir.dump("books"), books);
}

#[test]
fn a_missing_database_is_restored_whatever_its_log_says() {
    let (dir, books) = backed_up();
    let log = drey::block_on(async {
        let db = drey::Db::open(dir.path("drey.db").to_str().unwrap()).await.unwrap();
        db.collection("stale").insert(json!({})).await.unwrap();
        fs::read(dir.path("drey.db-wal")).unwrap()
    });
    fs::remove_file(dir.path("drey.db")).unwrap();
    dir.write("drey.db-wal", log);
    dir.run(&["restore", "bak"]).succeeds();
    assert_eq!(dir.run(&["collections"]).json()["name"], "books");
    assert_eq!(dir.dump("books"), books);
}

#[test]
fn a_damaged_database_is_kept_aside() {
    let (dir, books) = backed_up();
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[..100].fill(0),
        |bytes| bytes[4096..].fill(0xa5),
        |bytes| bytes[3 * 4096..4 * 4096].fill(0),
    ];
    for (damage, aside) in damages.into_iter().zip(["", "-2", "-3", "-4"]) {
        let mut bytes = fs::read(dir.path("drey.db")).unwrap();
        damage(&mut bytes);
        dir.write("drey.db", &bytes);
        let (restore, aside) = (dir.run(&["restore", "bak"]), format!("drey.db.damaged{aside}"));
        assert_mentions(&restore.stderr, &[&aside]);
        restore.succeeds();
        assert!(fs::read(dir.path(&aside)).unwrap() == bytes, "{aside} was changed");
        assert_eq!(dir.dump("books"), books);
    }
}

#[test]
fn a_foreign_or_newer_file_is_never_replaced() {
    let (dir, _) = backed_up();
    let mut newer = fs::read(dir.path("drey.db")).unwrap();
    // The one row of its page, ("format", 1), grows by a byte to ("format", 99).
    let row = newer.windows(8).position(|bytes| bytes == b"\x19\x09format").unwrap();
    let cell = row - 2;
    newer.splice(cell - 1..row + 8, *b"\x0a\x03\x19\x01format\x63");
    let page = cell / 4096 * 4096;
    for pointer in [page + 5, page + 8] {
        newer[pointer..pointer + 2].copy_from_slice(&((cell - 1 - page) as u16).to_be_bytes());
    }
    for (bytes, cause) in
        [(b"a,b\n".repeat(500), "not a database"), (vec![7; 8192], "encrypted"), (newer, "format 99")]
    {
        dir.write("drey.db", &bytes);
        dir.run(&["restore", "bak"]).fails(&["drey.db", cause]);
        assert!(fs::read(dir.path("drey.db")).unwrap() == bytes);
        assert_eq!(dir.files(), ["bak", "drey.db"]);
    }
}

#[test]
fn a_missing_database_gets_no_backup_or_upkeep() {
    let dir = Workdir::new();
    for command in [&["backup", "bak"][..], &["compact"], &["checkpoint"]] {
        dir.run(command).fails(&["drey.db"]);
    }
    assert_eq!(dir.run(&["backup", "-"]).status, Some(2));
    assert_eq!(dir.files(), [""; 0]);
}
