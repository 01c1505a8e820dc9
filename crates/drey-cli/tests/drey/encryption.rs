use crate::workdir::{Run, Workdir};

fn keyed(dir: &Workdir, variables: &[(&str, &str)], arguments: &[&str]) -> Run {
    Run::of(dir.command(arguments).envs(variables.iter().copied()), b"")
}

const OLD: (&str, &str) = ("DREY_DB_KEY", "it's \"old\"");

#[cfg(not(feature = "encryption"))]
#[test]
fn a_build_without_the_feature_refuses_a_key() {
    let dir = Workdir::with_books();
    keyed(&dir, &[OLD], &["--db", "new.db", "insert", "books", "{}"]).fails(&["feature `encryption`"]);
    dir.pipe(&["key", "set"], "new").fails(&["feature `encryption`"]);
    assert_eq!(dir.files(), ["drey.db"]);
    assert_eq!(dir.count("books", "{}"), 12);
}

#[cfg(feature = "encryption")]
#[test]
fn a_key_is_set_changed_and_removed() {
    let (dir, new) = (Workdir::with_books(), ("DREY_DB_KEY", "new"));
    let books = dir.dump("books");
    dir.pipe(&["key", "set"], "\n").fails(&["empty"]);
    dir.pipe(&["key", "set"], "two\nlines").fails(&["one line"]);
    dir.pipe(&["key", "set"], format!("\u{feff}{}\r\n", OLD.1)).succeeds();
    dir.run(&["count", "books"]).fails(&["encrypted", "DREY_DB_KEY"]);
    let wrong = keyed(&dir, &[new], &["count", "books"]);
    assert_eq!(wrong.stderr.lines().count(), 1, "{}", wrong.stderr);
    wrong.fails(&["the key is wrong"]);

    keyed(&dir, &[OLD], &["backup", "bak"]).succeeds();
    keyed(&dir, &[OLD, ("DREY_NEW_DB_KEY", "new")], &["key", "set"]).succeeds();
    keyed(&dir, &[OLD], &["restore", "bak"]).fails(&["drey.db", "the key is wrong"]);
    keyed(&dir, &[new], &["restore", "bak"]).fails(&["bak", "the key is wrong"]);
    keyed(&dir, &[new, ("DREY_BACKUP_KEY", OLD.1)], &["restore", "bak"]).succeeds();
    keyed(&dir, &[new], &["key", "remove"]).succeeds();
    keyed(&dir, &[OLD], &["restore", "bak"]).fails(&["not encrypted"]);
    assert_eq!(dir.dump("books"), books);
    assert_eq!(dir.files(), ["bak", "drey.db"]);
}

#[cfg(feature = "encryption")]
#[test]
fn a_copy_or_a_restore_takes_the_key_where_it_can() {
    let dir = Workdir::with_books();
    keyed(&dir, &[("DREY_NEW_DB_KEY", OLD.1)], &["copy", "a.db"]).succeeds();
    keyed(&dir, &[OLD], &["--db", "a.db", "copy", "b.db"]).succeeds();
    dir.run(&["backup", "bak"]).succeeds();
    keyed(&dir, &[OLD], &["--db", "c.db", "restore", "bak"]).succeeds();
    for copy in ["b.db", "c.db"] {
        assert_eq!(keyed(&dir, &[OLD], &["--db", copy, "count", "books"]).json(), 12);
    }
    let plain = keyed(&dir, &[OLD], &["--db", "b.db", "copy", "dir://data"]);
    crate::workdir::assert_mentions(&plain.stderr, &["not encrypted"]);
    assert_eq!(plain.json()["documents"], 12);
}

#[cfg(feature = "encryption")]
#[test]
fn a_damaged_encrypted_database_is_kept_aside() {
    let dir = Workdir::new();
    keyed(&dir, &[OLD], &["insert", "books", "{}"]).succeeds();
    keyed(&dir, &[OLD], &["backup", "bak"]).succeeds();
    for page in [1, 3] {
        let mut bytes = std::fs::read(dir.path("drey.db")).unwrap();
        bytes[page * 4096 + 50] ^= 1;
        dir.write("drey.db", bytes);
        keyed(&dir, &[OLD], &["restore", "bak"]).succeeds();
    }
    assert_eq!(dir.files(), ["bak", "drey.db", "drey.db.damaged", "drey.db.damaged-2"]);
    assert_eq!(keyed(&dir, &[OLD], &["count", "books"]).json(), 1);
}
