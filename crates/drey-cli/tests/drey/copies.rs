use serde_json::json;

use crate::workdir::{Workdir, assert_mentions};

#[test]
fn a_database_goes_through_postgres_and_a_folder_and_comes_back() {
    let (dir, postgres) = (Workdir::with_books(), crate::servers::fresh_url());
    dir.run(&["index", "create", "books", "title", "--unique"]).succeeds();
    for hop in ["drey.db", &postgres, "dir://data", "back.db"].windows(2) {
        let copy = dir.run(&["--db", hop[0], "copy", hop[1]]);
        assert_mentions(&copy.stderr, &["books: verified 12 of 12"]);
        assert_eq!(copy.json(), json!({"collections": 1, "documents": 12, "indexes": 1, "files": 0}));
    }
    for command in [&["export", "books"][..], &["index", "list", "books"]] {
        assert_eq!(dir.run(&[&["--db", "back.db"], command].concat()).lines(), dir.run(command).lines());
    }
    dir.run(&["copy", &postgres]).fails(&["already has a collection `books`"]);
}

#[test]
fn there_is_no_copy_of_a_missing_database() {
    let dir = Workdir::new();
    dir.run(&["copy", "other.db"]).fails(&["drey.db"]);
    assert_eq!(dir.files(), [""; 0]);
}
