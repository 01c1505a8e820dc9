use serde_json::{Value, json};

use crate::workdir::{Workdir, ids};

#[test]
fn export_import_and_export_give_the_same_bytes() {
    let dir = Workdir::with_books();
    let odd = json!({
        "_id": "x", "max": u64::MAX, "min": i64::MIN, "float": 1.0, "tiny": 5e-324, "a.b": {"$c": null}, "": [],
        "wrapper": {"$numberLong": "7"}, "code": "00123",
    });
    dir.run(&["insert", "books", &odd.to_string()]).succeeds();
    dir.run(&["update", "books", r#"{"_id":1}"#, r#"{"$inc":{"year":1}}"#]).succeeds();
    for (file, copy) in [("out.json", "a"), ("out.jsonl", "b")] {
        assert_eq!(dir.run(&["export", "books", file]).succeeds(), "");
        dir.run(&["import", copy, file]).succeeds();
        assert_eq!(dir.dump(copy), dir.dump("books"));
    }
    assert_eq!(serde_json::from_str::<Vec<Value>>(&dir.read("out.json")).unwrap().len(), 13);
    assert_eq!(dir.read("out.jsonl"), dir.dump("books"));
}

#[test]
fn the_filter_and_the_format_are_honoured() {
    let dir = Workdir::with_books();
    let array =
        |filter| dir.run(&["export", "books", "-", "--format", "json", "--filter", filter]).succeeds();
    assert_eq!(ids(&serde_json::from_str::<Vec<Value>>(&array(r#"{"tags":"sea"}"#)).unwrap()), [4, 10]);
    assert_eq!(array(r#"{"tags":"none"}"#), "[]\n");
    dir.run(&["export", "books", "out.json", "--format", "jsonl"]).succeeds();
    assert_eq!(dir.read("out.json"), dir.dump("books"));
}

#[test]
fn a_mistake_destroys_no_file() {
    let dir = Workdir::with_books();
    dir.write("older.json", "precious");
    dir.run(&["export", "boks", "older.json"]).fails(&["no collection `boks`"]);
    dir.run(&["export", "no/name", "older.json"]).fails(&["cannot name a collection"]);
    dir.run(&["export", "books", "older.json", "--filter", r#"{"$x":1}"#]).fails(&["$x"]);
    dir.run(&["export", "books", "drey.db"]).fails(&["drey.db is a database"]);
    dir.run(&["export", "books", "absent/out.json"]).fails(&["cannot write absent/out.json"]);
    assert_eq!(dir.read("older.json"), "precious");
    assert_eq!(dir.count("books", "{}"), 12);
    assert_eq!(dir.files(), ["drey.db", "older.json"]);
}

#[cfg(unix)]
mod unix {
    use std::fs;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use crate::workdir::{DREY, Run, Workdir, numbered};

    #[test]
    fn a_write_that_fails_midway_keeps_the_older_file() {
        let dir = Workdir::new();
        dir.pipe(&["import", "rows", "-"], numbered(5000)).succeeds();
        dir.write("out.json", "precious");
        let with_small_files = r#"trap '' XFSZ; ulimit -f 256; exec "$0" export rows out.json"#;
        Run::of(dir.program("sh").args(["-c", with_small_files, DREY]), b"")
            .fails(&["cannot write out.json"]);
        assert_eq!(dir.read("out.json"), "precious");
        assert_eq!(dir.files(), ["drey.db", "out.json"]);
    }

    #[test]
    fn a_replaced_file_keeps_its_permissions_and_its_link() {
        let dir = Workdir::with_books();
        dir.write("real.jsonl", "older");
        fs::set_permissions(dir.path("real.jsonl"), fs::Permissions::from_mode(0o640)).unwrap();
        symlink("real.jsonl", dir.path("link.jsonl")).unwrap();
        dir.run(&["export", "books", "link.jsonl"]).succeeds();
        assert_eq!(dir.read("real.jsonl"), dir.dump("books"));
        assert_eq!(dir.path("real.jsonl").metadata().unwrap().permissions().mode() & 0o777, 0o640);
        assert!(dir.path("link.jsonl").is_symlink());
    }

    #[test]
    fn a_pipe_or_stdout_is_written_in_place() {
        let dir = Workdir::with_books();
        assert_eq!(dir.run(&["export", "books", "/dev/fd/1"]).succeeds(), dir.dump("books"));
        dir.write("all.jsonl", "older\n");
        let appending = r#""$0" export books /dev/stdout >> all.jsonl"#;
        Run::of(dir.program("sh").args(["-c", appending, DREY]), b"").succeeds();
        assert_eq!(dir.read("all.jsonl"), format!("older\n{}", dir.dump("books")));
    }
}
