use std::io::{BufRead, BufReader};

use serde_json::json;

use crate::workdir::{Workdir, ids, nested, numbered};

const LONG: &str = r#"{"pageCount":{"$gt":500}}"#;

#[test]
fn find_filters_sorts_pages_and_projects() {
    let dir = Workdir::with_books();
    assert_eq!(ids(&dir.run(&["find", "books", LONG, "--sort=-pageCount"]).lines()), [6, 8, 9, 4, 5]);
    let second = ["find", "books", "--sort", "-pageCount", "--skip", "1", "--limit", "1", "--fields", "year"];
    assert_eq!(dir.run(&second).json(), json!({"_id": 8, "year": 1869}));
    assert_eq!(dir.run(&["count", "books"]).succeeds(), "12\n");
    assert_eq!(dir.run(&["find", "absent"]).succeeds(), "");
}

#[test]
fn insert_prints_the_stored_document() {
    let dir = Workdir::new();
    let stored = dir.pipe(&["insert", "notes", "-"], "\u{feff}{\"big\": 18446744073709551615}\r\n").json();
    assert_eq!((&stored["big"], &stored["_rev"]), (&json!(u64::MAX), &json!(1)));
    assert_eq!(stored["_id"].as_str().unwrap().len(), 26);
    assert_eq!(dir.run(&["find", "notes"]).json(), stored);
}

#[test]
fn update_and_delete_print_their_counts() {
    let dir = Workdir::with_books();
    let mark = r#"{"$set":{"long":true}}"#;
    assert_eq!(
        dir.run(&["update", "books", LONG, mark, "--one"]).json(),
        json!({"matched": 1, "modified": 1})
    );
    assert_eq!(dir.run(&["update", "books", LONG, mark]).succeeds(), "{\"matched\":5,\"modified\":4}\n");
    let upserted = dir.run(&["update", "books", r#"{"_id":99}"#, mark, "--upsert"]).json();
    assert_eq!(upserted, json!({"matched": 0, "modified": 0, "upserted": 99}));
    assert_eq!(dir.run(&["delete", "books", r#"{"long":true}"#, "--one"]).succeeds(), "{\"deleted\":1}\n");
    assert_eq!(dir.run(&["delete", "books", r#"{"long":true}"#]).json(), json!({"deleted": 5}));
    assert_eq!(dir.count("books", "{}"), 7);
}

#[test]
fn aggregate_reads_its_pipeline_from_stdin() {
    let pipeline = json!([
        {"$unwind": "$tags"}, {"$group": {"_id": "$tags", "n": {"$sum": 1}}}, {"$sort": {"n": -1}}, {"$limit": 1}
    ]);
    let row = Workdir::with_books().pipe(&["aggregate", "books", "-"], pipeline.to_string()).json();
    assert_eq!(row, json!({"_id": "novel", "n": 9}));
}

#[test]
fn an_index_is_created_used_listed_and_dropped() {
    let dir = Workdir::with_books();
    let used = || dir.run(&["explain", "books", LONG, "--sort=-pageCount"]).json()["index"].clone();
    assert_eq!(used(), json!(null));
    let index =
        dir.run(&["index", "create", "books", "-pageCount,year", "--unique", "--name", "size"]).json();
    assert_eq!(index, json!({"name": "size", "fields": "-pageCount,year", "unique": true, "sparse": false}));
    assert_eq!(used(), "size");
    assert_eq!(dir.run(&["index", "list", "books"]).json(), index);
    dir.run(&["insert", "books", r#"{"pageCount":635,"year":1851}"#]).fails(&["duplicate", "size"]);
    assert_eq!(dir.run(&["index", "drop", "books", "-pageCount,year"]).json(), json!({"dropped": "size"}));
    dir.run(&["index", "drop", "books", "size"]).fails(&["no index named `size`"]);
    dir.run(&["index", "create", "books", "tags", "--unique"]).fails(&["duplicate"]);
    assert_eq!(dir.run(&["index", "list", "books"]).succeeds(), "");
}

#[test]
fn collections_are_listed_measured_and_dropped() {
    let dir = Workdir::with_books();
    dir.run(&["index", "create", "authors", "name", "--sparse"]).succeeds();
    let expected = [json!({"name": "authors", "documents": 0}), json!({"name": "books", "documents": 12})];
    assert_eq!(dir.run(&["collections"]).lines(), expected);
    assert_eq!(dir.run(&["stats"]).lines()[0]["indexes"], json!(["name_1"]));
    assert_eq!(dir.run(&["stats", "books"]).json()["bytes"], dir.dump("books").len() - 12);
    assert_eq!(dir.run(&["drop", "authors"]).json(), json!({"dropped": "authors"}));
    dir.run(&["drop", "authors"]).fails(&["no collection `authors`"]);
    assert_eq!(dir.run(&["collections"]).json(), expected[1]);
}

#[test]
fn bad_input_names_its_cause_and_changes_nothing() {
    let dir = Workdir::with_books();
    dir.run(&["update", "books", r#"{"_id":12}"#, r#"{"$set":{"year":"late"}}"#]).succeeds();
    let before = dir.dump("books");
    let long_regex = json!({"title": {"$regex": "a".repeat(5000)}}).to_string();
    let cases: [(&[&str], &[&str]); 16] = [
        (&["find", "books", r#"{"year":"#], &["the filter, line 1, column 9", "ends inside"]),
        (&["find", "books", "{year:1851}"], &["key must be a string", "double quotes"]),
        (&["find", "books", r#"{"$or":[{"year":{"$gtt":1}}]}"#], &["$gtt", "$or.0.year"]),
        (&["find", "books", &long_regex], &["4096", "title"]),
        (&["find", "books", r#"{"title":{"$regex":"((a{999}){999}){999}"}}"#], &["title"]),
        (&["delete", "books", r#"{"year":1,"year":{"$gt":0}}"#], &["column 16", "\"year\" is given twice"]),
        (&["delete", "books", ""], &["the filter", "expected JSON"]),
        (&["delete", "books", "{} {}"], &["nothing after"]),
        (&["update", "books", "{}", r#"{"year":1}"#], &["$set"]),
        (&["update", "books", "{}", r#"{"$inc":{"year":1}}"#], &["year", "number"]),
        (&["aggregate", "books", r#"[{"$limit":1},{"$out":"x"}]"#], &["$out", "`1`"]),
        (&["insert", "books", r#"{"_id":"7"}"#], &["duplicate", "7"]),
        (&["insert", "books", r#"{"a":{"b":"\u0000"}}"#], &["U+0000", "a.b"]),
        (&["insert", "books", "[{}]"], &["not an array"]),
        (&["insert", "books", &nested(5000)], &["100 levels"]),
        (&["insert", "../books", "{}"], &["cannot name a collection"]),
    ];
    for (arguments, fragments) in cases {
        dir.run(arguments).fails(fragments);
    }
    assert_eq!(dir.dump("books"), before);
}

#[test]
fn wrong_usage_is_status_2() {
    let dir = Workdir::new();
    let cases: [&[&str]; 8] = [
        &[],
        &["fnid", "books"],
        &["delete", "books"],
        &["find", "books", "--limit", "many"],
        &["find", "books", "--sort", "--json"],
        &["find", "books", "--sort", r#"{"year":-1}"#],
        &["index", "create", "books", "--uniqe"],
        &["export", "books", "books.xlsx"],
    ];
    for arguments in cases {
        let run = dir.run(arguments);
        assert_eq!((run.status, run.stdout.as_str()), (Some(2), ""), "{arguments:?}");
        assert_ne!(run.stderr, "");
    }
}

#[test]
fn reads_and_mistakes_create_no_database() {
    let dir = Workdir::new();
    let run = dir.run(&["count", "books"]);
    assert!(run.stderr.contains("drey.db"), "{run:?}");
    assert_eq!(run.succeeds(), "0\n");
    for arguments in [&["find", "books"][..], &["export", "books"], &["collections"], &["stats"]] {
        assert_eq!(dir.run(arguments).succeeds(), "");
    }
    assert_eq!(dir.run(&["delete", "books", "{}"]).json(), json!({"deleted": 0}));
    dir.run(&["import", "books", "absent.json"]).fails(&["cannot read absent.json"]);
    dir.run(&["insert", "books", "{"]).fails(&["invalid JSON"]);
    assert_eq!(dir.files(), [""; 0]);
}

#[test]
fn a_file_that_is_no_database_is_left_untouched() {
    let dir = Workdir::new();
    dir.write("books.json", numbered(50));
    dir.run(&["--db", "books.json", "insert", "books", "{}"]).fails(&["books.json", "not a database"]);
    assert_eq!(dir.read("books.json"), numbered(50));
    assert_eq!(dir.files(), ["books.json"]);
}

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let dir = Workdir::new();
    dir.pipe(&["import", "rows", "-"], numbered(5000)).succeeds();
    for command in ["find", "export"] {
        let mut child = dir.command(&[command, "rows"]).spawn().unwrap();
        let first = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert!(first.starts_with(r#"{"_id":0,"#));
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
    }
}
