//! The first release beside this one. These tests need its binary, which `scripts/try-first-release` builds.

use drey::{Db, block_on};

use crate::server::{SERVE, Server, TOKEN};
use crate::servers::Cluster;
use crate::workdir::{Run, Workdir, assert_mentions};

fn shares_a_database_until_its_format_is_raised(dir: &Workdir, url: &str) {
    let program =
        std::env::var_os("DREY_TEST_FIRST_RELEASE").expect("DREY_TEST_FIRST_RELEASE names the binary");
    let first = |arguments: &[&str]| {
        let mut command = dir.program(&program);
        command.args(arguments).env("DREY_DB", url).env("DREY_ADMIN_TOKEN", TOKEN);
        command
    };
    let current = |arguments: &[&str]| Run::of(dir.command(arguments).env("DREY_DB", url), b"");
    current(&["insert", "items", r#"{"_id": 1, "n": 1}"#]).succeeds();
    current(&["index", "create", "items", "n", "--unique"]).succeeds();

    let server = Server::spawn(&mut first(&SERVE));
    let authorization = format!("Bearer {TOKEN}");
    let send = |request, body| server.send(request, &[("authorization", &authorization)], body).status;
    assert_eq!(send("POST /api/items", r#"{"_id": 2, "n": 2}"#), 201);
    assert_eq!(send("POST /api/items", r#"{"n": 1}"#), 409);
    current(&["insert", "items", r#"{"_id": 3, "n": 3}"#]).succeeds();
    assert_eq!(send("PATCH /api/items/3", r#"{"n": 4}"#), 200);
    Run::of(&mut first(&["check"]), b"").succeeds();

    let items = current(&["export", "items"]).succeeds();
    block_on(async { Db::open(url).await?.collection("other").require_feature("test").await }).unwrap();
    for (request, body) in [
        ("POST /api/items", "{}"),
        ("PATCH /api/items/1", r#"{"n": 5}"#),
        ("DELETE /api/items/2", ""),
        ("GET /api/items", ""),
        ("GET /api/items/1", ""),
        ("POST /api/other", "{}"),
        ("POST /api/fresh", "{}"),
    ] {
        assert_eq!(send(request, body), 500, "{request}");
    }
    assert_mentions(&server.stop(), &["the database now has format 2; use a newer Drey"]);
    Run::of(&mut first(&["count", "items"]), b"").fails(&["it has format 2", "use a newer Drey"]);

    assert_eq!(current(&["export", "items"]).succeeds(), items);
    assert_eq!(current(&["count", "fresh"]).succeeds().trim(), "0");
    current(&["insert", "fresh", "{}"]).succeeds();
    current(&["check"]).succeeds();
}

#[test]
#[ignore = "scripts/try-first-release runs it"]
fn on_sqlite() {
    let dir = Workdir::new();
    shares_a_database_until_its_format_is_raised(
        &dir,
        &format!("sqlite://{}", dir.path("test.db").display()),
    );
}

#[test]
#[ignore = "scripts/try-first-release runs it"]
fn on_a_directory() {
    let dir = Workdir::new();
    shares_a_database_until_its_format_is_raised(&dir, &format!("dir://{}", dir.path("data").display()));
}

#[test]
#[ignore = "scripts/try-first-release runs it"]
fn on_postgres() {
    let cluster = Cluster::start();
    shares_a_database_until_its_format_is_raised(&Workdir::new(), &cluster.url());
}
