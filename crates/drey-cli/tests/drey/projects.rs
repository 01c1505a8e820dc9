//! `drey new` and `drey generate`, as far as they need no compiler.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::workdir::{Run, Workdir, assert_mentions};

/// With the project `blog`.
fn with_project() -> Workdir {
    let dir = Workdir::new();
    assert_eq!(dir.run(&["new", "blog", "--git", "https://example.com/drey.git"]).succeeds(), "");
    dir
}

pub fn generate(dir: &Workdir, folder: &str, words: &str) -> Run {
    let arguments: Vec<_> = ["generate"].into_iter().chain(words.split(' ')).collect();
    Run::of(dir.command(&arguments).current_dir(dir.path(folder)), b"")
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let each = |path: PathBuf| match fs::read(&path) {
        Ok(bytes) => [(path, bytes)].into(),
        Err(_) => contents(&path),
    };
    paths.flat_map(each).collect()
}

#[test]
fn a_project_takes_drey_from_where_it_is_told() {
    let dir = with_project();
    assert_mentions(&dir.read("blog/Cargo.toml"), &[r#"drey = { git = "https://example.com/drey.git" }"#]);
    assert_eq!(dir.files(), ["blog"], "no database is created");

    fs::create_dir_all(dir.path("my «drey» copy/crates/drey")).unwrap();
    dir.write("my «drey» copy/crates/drey/Cargo.toml", "");
    dir.write("my «drey» copy/Cargo.lock", "# tested");
    let whole = dir.path("my «drey» copy").canonicalize().unwrap().join("crates").join("drey");
    for (name, path) in [("sites/my-shop", "my «drey» copy"), ("wiki", "my «drey» copy/crates/drey")] {
        dir.run(&["new", name, "--path", path]).succeeds();
        let dependency = format!("drey = {{ path = {} }}", serde_json::json!(whole));
        assert_mentions(&dir.read(&format!("{name}/Cargo.toml")), &[&dependency]);
        assert_eq!(dir.read(&format!("{name}/Cargo.lock")), "# tested");
    }
    assert_mentions(&dir.read("sites/my-shop/src/main.rs"), &["my_shop::server()"]);
    assert_mentions(&dir.read("sites/my-shop/drey.toml"), &[r#"site_name = "My shop""#]);

    dir.run(&["new", "plain"]).succeeds();
    let own = Path::new(env!("CARGO_MANIFEST_DIR")).join("../drey").canonicalize().unwrap();
    assert_mentions(&dir.read("plain/Cargo.toml"), &[&serde_json::json!(own).to_string()]);
}

#[test]
fn a_bad_name_or_origin_is_refused_before_anything_is_written() {
    let dir = Workdir::new();
    for (arguments, cause) in [
        (&["my blog"][..], "start with a letter"),
        (&["1st"], "start with a letter"),
        (&["café"], "only a to z"),
        (&["a--b"], "between words"),
        (&["a\"b"], "only a to z"),
        (&["MyBlog"], "as in my-blog"),
        (&["match"], "a keyword of Rust"),
        (&["test"], "in use"),
        (&["drey-db"], "in use"),
        (&[&"a".repeat(41)], "at most 40"),
        (&["blog", "--path", "gone"], "--path gone"),
        (&["blog", "--path", "."], "is not a checkout of Drey"),
        (&["blog", "--git", "git@example.com:drey.git"], "ssh://git@example.com/drey.git"),
    ] {
        dir.run(&[&["new"], arguments].concat()).fails(&[cause]);
    }
    assert_eq!(dir.run(&["new", "blog", "--git", "https://example.com", "--path", "."]).status, Some(2));
    assert_eq!(dir.files(), [""; 0]);
}

#[test]
fn only_a_new_or_empty_folder_is_filled() {
    let dir = Workdir::new();
    fs::create_dir_all(dir.path("cloned/.git")).unwrap();
    Run::of(dir.command(&["new", "."]).current_dir(dir.path("cloned")), b"").succeeds();
    assert_mentions(&dir.read("cloned/Cargo.toml"), &[r#"name = "cloned""#]);

    fs::create_dir(dir.path("used")).unwrap();
    dir.write("used/thesis.txt", "years of work");
    dir.write("file", "");
    let before = contents(&dir.path(""));
    dir.run(&["new", "used"]).fails(&["used is not empty", "thesis.txt"]);
    dir.run(&["new", "cloned"]).fails(&["cloned is not empty"]);
    dir.run(&["new", "file"]).fails(&["cannot use file as the project's folder"]);
    assert_eq!(contents(&dir.path("")), before);
}

#[test]
fn a_refused_generate_changes_nothing() {
    let dir = with_project();
    generate(&dir, "", "app shop").fails(&["there is no Cargo.toml", "drey new"]);
    fs::create_dir(dir.path("blog/templates/wiki")).unwrap();
    dir.write("blog/templates/wiki/index.html", "mine");
    let before = contents(&dir.path(""));
    for (words, cause) in [
        ("model Post", "src/models/post.rs exists already"),
        ("app home", "src/apps/home.rs exists already"),
        ("app wiki", "templates/wiki/index.html exists already"),
        ("migration FirstContent", "m0001_first_content.rs exists already"),
        ("model ../Up", "cannot name a model"),
        ("model Type", "a keyword of Rust"),
        ("model Page", "in use"),
        ("app admin", "in use"),
        ("model Tag name:strng", "there is no type \"strng\"; there are string, text"),
        ("model Tag name:string:uniq", "there is no option \"uniq\""),
        ("model Tag uses:int:search", "only text can be searched"),
        ("model Tag name Name", "two fields named `name`"),
        ("model Tag _id", "cannot name a field"),
        ("model Tag self", "no field have this name"),
    ] {
        generate(&dir, "blog", words).fails(&[cause]);
    }
    assert_eq!(contents(&dir.path("")), before);

    dir.write("blog/src/apps/mod.rs", "mod home;\n");
    let before = contents(&dir.path(""));
    generate(&dir, "blog", "app shop")
        .fails(&["src/apps/mod.rs lacks", "// `drey generate app` adds its line"]);
    assert_eq!(contents(&dir.path("")), before);
}

#[test]
fn a_write_that_fails_takes_the_earlier_ones_back() {
    let dir = with_project();
    dir.write("blog/templates/shop", "a file where a folder must go");
    let before = contents(&dir.path(""));
    generate(&dir, "blog", "app shop").fails(&["cannot write", "index.html"]);
    assert_eq!(contents(&dir.path("")), before);
}

#[test]
fn generate_keeps_a_file_as_it_was_saved() {
    let dir = with_project();
    let marker = "\t// `drey generate model` adds its line above this one.\r\n}";
    let saved = |modules: &str, calls: &str| format!("\u{feff}{modules}\r\nfn setup() {{\r\n{calls}{marker}");
    dir.write("blog/src/models/mod.rs", saved("/// Mine.\r\npub mod post;\r\n", ""));
    generate(&dir, "blog/src/apps", "model HTTPLog").succeeds();
    assert_eq!(
        dir.read("blog/src/models/mod.rs"),
        saved("pub mod http_log;\r\n/// Mine.\r\npub mod post;\r\n", "\thttp_log::setup(app);\r\n")
    );

    dir.write("blog/tests/site/main.rs", "//! Mine.");
    generate(&dir, "blog", "app shop").succeeds();
    assert_eq!(dir.read("blog/tests/site/main.rs"), "//! Mine.\n\nmod shop;\n");
}

#[test]
fn the_package_has_every_template() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut cargo = Workdir::new().program(env!("CARGO"));
    cargo.args(["package", "--list", "--allow-dirty", "--offline"]).current_dir(root);
    let listed = Run::of(&mut cargo, b"").succeeds();
    let templates = contents(&root.join("templates"));
    assert!(templates.len() > 20);
    for path in templates.keys() {
        assert_mentions(&listed, &[path.strip_prefix(root).unwrap().to_str().unwrap()]);
    }
}
