//! `drey file`.

use serde_json::json;

use crate::workdir::{Run, Workdir};

#[test]
fn a_file_is_stored_attached_read_and_let_go() {
    let dir = Workdir::new();
    dir.write("a.bin", [0, 255, 13, 10]);
    let file = dir.run(&["file", "put", "a.bin"]).json();
    assert_eq!((&file["path"], &file["size"]), (&json!("a.bin"), &json!(4)));
    dir.run(&["insert", "items", &json!({"file": file}).to_string()]).succeeds();
    dir.run(&["file", "get", &file.to_string(), "copy"]).succeeds();
    assert_eq!(std::fs::read(dir.path("copy")).unwrap(), [0, 255, 13, 10]);
    dir.run(&["file", "get", "a.bin", "copy"]).fails(&["cannot create copy"]);
    dir.run(&["file", "delete", "a.bin"]).fails(&["`items` holds it"]);
    dir.run(&["file", "url", "a.bin"]).fails(&["S3"]);

    dir.run(&["delete", "items", "{}"]).succeeds();
    dir.run(&["file", "sweep"]).succeeds();
    assert_eq!(dir.run(&["file", "list"]).succeeds(), "");
    dir.run(&["insert", "items", &json!({"file": file}).to_string()]).fails(&["file", "stored file"]);
}

#[test]
fn a_write_yields_a_new_file() {
    let dir = Workdir::new();
    let old = dir.pipe(&["file", "put", "-", "--path", "logs/a.txt", "--expires-in", "1d"], "hello").json();
    let new = dir.pipe(&["file", "write", "logs/a.txt", "-"], " world").json();
    dir.run(&["file", "get", "logs/a.txt"]).fails(&["2 files"]);
    let [old, new] = [&old, &new].map(|file| file["_file"].as_str().unwrap());
    assert_eq!(dir.run(&["file", "get", new, "--offset", "4", "--length", "3"]).succeeds(), "o w");
    dir.run(&["file", "expire", old, "0s"]).succeeds();
    assert!(dir.run(&["file", "list", "logs/"]).json()["expires_at"].is_string());
    assert_eq!(dir.run(&["file", "get", "logs/a.txt"]).succeeds(), "hello world");
}

#[test]
fn a_mistake_leaves_no_database_behind() {
    let dir = Workdir::new();
    dir.run(&["file", "put", "missing.txt"]).fails(&["missing.txt"]);
    dir.run(&["file", "put", "-", "--path", "../a"]).fails(&["../a"]);
    assert_eq!(dir.run(&["file", "put", "-"]).status, Some(2));
    assert_eq!(dir.files(), [""; 0]);
}

#[test]
fn a_moved_folder_is_relocated() {
    let dir = Workdir::new();
    let with = |store, arguments: &[&str]| Run::of(dir.command(arguments).env("DREY_FILES", store), b"abc");
    with("old", &["file", "put", "-", "--path", "a"]).succeeds();
    std::fs::rename(dir.path("old"), dir.path("new")).unwrap();
    with("new", &["file", "get", "a"]).fails(&["drey file relocate"]);
    with("new", &["file", "relocate"]).succeeds();
    assert_eq!(dir.run(&["file", "get", "a"]).succeeds(), "abc");
}
