//! Runs the compiler on programs that know only the crate `drey`. It reuses the library that this test was built
//! with, where a separate cargo project would build every dependency again.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

const PRELUDE: &str = "use drey::prelude::*;
    #[derive(Model, Serialize, Deserialize)] pub struct Book { title: String, pages: u32, tags: Vec<String> }
    #[derive(Model, Serialize, Deserialize)] pub struct Shelf { label: String }";

fn library() -> PathBuf {
    let files = std::env::current_exe().unwrap().with_file_name("").read_dir().unwrap().flatten();
    let is_drey = |name: &str| name.starts_with("libdrey-") && name.ends_with(".rlib");
    let builds = files.filter(|file| file.file_name().to_str().is_some_and(is_drey));
    builds.max_by_key(|file| file.metadata().unwrap().modified().unwrap()).unwrap().path()
}

/// The compiler's messages, if it refuses the program.
fn compile(program: &str) -> Option<String> {
    let (library, folder) = (library(), tempfile::tempdir().unwrap());
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()))
        .args(["-", "--edition=2024", "--crate-type=lib", "--emit=metadata", "--out-dir"])
        .arg(folder.path())
        .arg(format!("--extern=drey={}", library.display()))
        .arg(format!("-Ldependency={}", library.with_file_name("").display()))
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    writeln!(rustc.stdin.take().unwrap(), "{PRELUDE}\n{program}").unwrap();
    let output = rustc.wait_with_output().unwrap();
    (!output.status.success()).then(|| String::from_utf8(output.stderr).unwrap().replace("std::string::", ""))
}

#[track_caller]
fn assert_refused(program: &str, message: &str) {
    let errors = compile(program).unwrap_or_else(|| panic!("this compiles: {program}"));
    assert!(errors.contains(message), "{program}\n{errors}");
}

fn function(statement: &str) -> String {
    format!("pub fn run(db: Db) {{ let f = Book::fields(); let _ = {statement}; }}")
}

#[test]
fn a_program_needs_no_other_crate() {
    assert_eq!(compile(&function(r#"db.query().filter(f.pages().gt(5) & json!({"a": 1}))"#)), None);
}

#[test]
fn a_wrong_name_or_type_in_a_query_does_not_compile() {
    for (statement, message) in [
        ("f.titel()", "there is a method `title` with a similar name"),
        (r#"f.pages().gt("many")"#, "this field holds `u32`, so it cannot take `&str`"),
        ("f.title().set(7u8)", "this field holds `String`, so it cannot take `u8`"),
        ("f.tags().contains(7u8)", "this field holds `String`, so it cannot take `u8`"),
        ("f.title().inc(1)", "`String: drey::model::Numeric`"),
        ("db.query::<Shelf>().filter(f.pages().gt(5))", "`Where<Shelf>: From<Where<Book>>`"),
        ("db.query::<String>()", "`String` is not a model"),
    ] {
        assert_refused(&function(statement), message);
    }
}

#[test]
fn a_wrong_declaration_does_not_compile() {
    for (item, message) in [
        ("struct A { #[drey(uniqe)] a: u8 }", "unknown option; a field takes `index`, `unique`"),
        ("#[drey(softdelete)] struct A {}", "unknown option; a model takes `collection`"),
        ("#[drey(index(a, b))] struct A { a: u8 }", "there is no stored field `b`; there are `a`"),
        (r#"#[drey(collection = "_a")] struct A {}"#, "does not start with `_`"),
        ("#[drey(hooks)] struct A {}", "so it needs `impl Hooks for A`"),
        ("#[serde(deny_unknown_fields)] struct A {}", "a model must pass over unknown fields"),
        ("enum A { B }", "a model is a struct with named fields"),
        ("struct A<T> { a: T }", "cannot have generic parameters"),
        ("struct A { _rev: u64 }", "the store keeps `_rev`"),
        ("struct A { a: std::net::Ipv4Addr }", "a model cannot have a field of the type `Ipv4Addr`"),
        ("struct A { #[drey(min = 1)] a: String }", "this takes a number, and the field holds `String`"),
        ("struct A { #[drey(email)] a: u8 }", "this takes a string, and the field holds `u8`"),
        ("struct A { #[drey(on_delete = cascade)] a: String }", "this takes a `Link`"),
        ("struct A { #[drey(on_delete = unlink)] a: Link<Book> }", "make the field an `Option` or a `Vec`"),
    ] {
        assert_refused(&format!("#[derive(Model, Serialize, Deserialize)] {item}"), message);
    }
}
