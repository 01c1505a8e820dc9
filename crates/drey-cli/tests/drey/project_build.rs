//! A generated project, with all that `generate` adds, is built, tested and run.
//!
//! By itself it would compile Drey and every dependency again. So it becomes a member of a copy of this workspace,
//! whose folders are links: Cargo then finds the same packages, features and profile, and builds only the project.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use crate::projects::generate;
use crate::server::Server;
use crate::workdir::{Run, Workdir, assert_mentions};

const EVERY_KIND_OF_FIELD: &str = "model BlogComment post:Post parent:BlogComment:optional author:email:index \
    site:url:optional text:text:search stars:int price:float:optional seen:bool at:time:optional \
    photo:file:optional tags:strings:search type:string:unique";

/// Makes `copy` a copy of this workspace whose folders are links.
pub fn link_workspace(copy: &Path) {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    fs::create_dir_all(copy).unwrap();
    for file in ["Cargo.toml", "Cargo.lock"] {
        fs::copy(checkout.join(file), copy.join(file)).unwrap();
    }
    for folder in ["crates", "examples", "tools"] {
        symlink(checkout.join(folder).canonicalize().unwrap(), copy.join(folder)).unwrap();
    }
}

/// Lets any Cargo that `command` starts reuse what was compiled for this test.
pub fn use_this_build(command: &mut Command) {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    // Build scripts that watch what Cargo has told this test would run again.
    for (name, _) in std::env::vars_os() {
        let is_cargos = |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
        if name.to_str().is_some_and(is_cargos) {
            command.env_remove(name);
        }
    }
    command.env("CARGO_TARGET_DIR", target).env("CARGO_NET_OFFLINE", "true");
}

fn cargo(dir: &Workdir, folder: &str, words: &str) -> Run {
    let mut command = dir.program(env!("CARGO"));
    use_this_build(&mut command);
    Run::of(command.args(words.split(' ')).current_dir(dir.path(folder)), b"")
}

#[test]
fn a_generated_project_passes_its_tests_and_serves() {
    let dir = Workdir::new();
    link_workspace(&dir.path(""));
    let manifest = dir.read("Cargo.toml");

    dir.run(&["new", "my-blog", "--path", "."]).succeeds();
    for words in [EVERY_KIND_OF_FIELD, "model tag", "app gift-shop", "migration rename_title"] {
        generate(&dir, "my-blog", words).succeeds();
    }
    let formatted = cargo(&dir, "my-blog", "fmt --check");
    assert_eq!(formatted.status, Some(0), "{}{}", formatted.stdout, formatted.stderr);
    assert_mentions(&cargo(&dir, "my-blog", "tree --depth 1").succeeds(), &["my-blog v0.1.0", "drey v"]);

    let own = dir.read("my-blog/Cargo.toml");
    dir.write("my-blog/Cargo.toml", own.split_once("[profile").unwrap().0);
    dir.write("Cargo.toml", manifest.replacen("\nmembers = [", "\nmembers = [\"my-blog\", ", 1));
    let tested = cargo(&dir, "", "test --workspace --features drey/chrono --test site");
    eprintln!("{}", tested.stderr);
    assert_eq!(tested.status, Some(0), "{}", tested.stdout);
    assert_mentions(&tested.stdout, &["gift_shop::its_page_is_served ... ok", "4 passed"]);
    assert!(!tested.stderr.contains("--> my-blog"), "the project has warnings");

    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join("../debug/my-blog");
    let mut serve = dir.program(&program);
    serve.args(["serve", "--listen", "127.0.0.1:0"]).current_dir(dir.path("my-blog"));
    let server = Server::spawn(serve.env("DREY_ADMIN_TOKEN", crate::server::TOKEN));
    server.wait_for("/auth/setup");
    let post =
        r#"{"_id": "p", "title": "Hi", "text": "", "date": "2026-01-02T03:04:05Z", "published": true}"#;
    server.admin("POST /api/posts", post).is(201);
    let comment = r#"{"post": "p", "author": "ada@example.com", "text": "Fine", "stars": 5, "seen": false,
        "tags": ["praise"], "type": "review"}"#;
    server.admin("POST /api/blog_comments", comment).is(201);
    server.admin("POST /api/blog_comments", comment).is(409);
    server.admin("POST /api/tags", r#"{"name": 7}"#).is(422);
    server.anonymous("GET /api/blog_comments", "").is(401);
    server.stop();

    let mut status = dir.program(&program);
    let migrations =
        Run::of(status.args(["migrate", "--status"]).current_dir(dir.path("my-blog")), b"").lines();
    let applied = migrations.iter().filter(|it| it["applied_at"].is_string()).map(|it| &it["name"]);
    assert_eq!(applied.collect::<Vec<_>>(), ["main/0001_first_content", "main/0002_rename_title"]);
}
