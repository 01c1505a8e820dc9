use crate::server::{SERVE, Server};
use crate::workdir::{Run, Workdir};

#[test]
fn flags_win_over_the_environment_and_that_over_the_file() {
    let dir = Workdir::new();
    dir.write("drey.toml", "\u{feff}db = \"file.db\"\r\n");
    dir.write("other.toml", "db = \"sqlite://other.db\"");
    let cases: [(&[&str], (&str, &str), &str); 5] = [
        (&[], ("DREY_DB", ""), "file.db"),
        (&[], ("DREY_DB", "variable.db"), "variable.db"),
        (&["--db", "flag.db"], ("DREY_DB", "variable.db"), "flag.db"),
        (&[], ("DREY_CONFIG", "other.toml"), "other.db"),
        (&["--config", "other.toml"], ("DREY_CONFIG", "drey.toml"), "other.db"),
    ];
    for (flags, (name, value), expected) in cases {
        Run::of(dir.command(flags).args(["insert", "notes", "{}"]).env(name, value), b"").succeeds();
        std::fs::remove_file(dir.path(expected)).unwrap();
        assert_eq!(dir.files(), ["drey.toml", "other.toml"]);
    }
}

#[test]
fn a_bad_setting_is_refused_by_name() {
    let dir = Workdir::new();
    dir.run(&["--config", "absent.toml", "collections"]).fails(&["cannot read absent.toml"]);
    dir.write("drey.toml", "\ndb = drey.db");
    dir.run(&["collections"]).fails(&["drey.toml, line 2"]);
    dir.write("drey.toml", "database = \"a.db\"\nlisten = 80\nadmin_token = \"hunter2\"");
    let run = Run::of(dir.command(&["collections"]).env("DREY_ACCESS_LOG", "quiet"), b"");
    assert!(!run.stderr.contains("hunter2"));
    run.fails(&["`database` is not a setting", "`listen`: invalid type", "DREY_ADMIN_TOKEN", "\"quiet\""]);
}

#[test]
fn a_rule_that_cannot_be_enforced_keeps_the_server_from_starting() {
    let dir = Workdir::new();
    let rules = r#"
        [collections.notes]
        read = "owners"
        update = {status = {"$like" = "d"}}
        write = "public"
        [collections._users]
        read = "public"
    "#;
    dir.write("drey.toml", rules);
    let faults = ["[collections.notes]", "\"owners\"", "$like", "`write`", "_users"];
    dir.run(&SERVE).fails(&faults);
    dir.write("drey.toml", "[collection.notes]\nread = \"public\"");
    dir.run(&SERVE).fails(&["unknown table `[collection]`"]);
    dir.write("drey.toml", "");
    Run::of(dir.command(&SERVE).env("DREY_ADMIN_TOKEN", "two words"), b"").fails(&["DREY_ADMIN_TOKEN"]);
}

#[test]
fn an_address_that_cannot_be_used_gets_a_hint() {
    let dir = Workdir::new();
    dir.write("drey.toml", "listen = \"127.0.0.1:0\"");
    let first = Server::spawn(&mut dir.command(&["serve"]));
    Run::of(dir.command(&["serve"]).env("DREY_LISTEN", &first.address), b"")
        .fails(&[&first.address, "--listen"]);
    dir.run(&["serve", "--listen", "8080"]).fails(&["HOST:PORT"]);
}

#[test]
fn markdown_pages_are_off_until_a_setting_turns_them_on() {
    for (settings, status) in [("", 401), ("content.enabled = true", 200)] {
        let dir = Workdir::new();
        let server = Server::start(&dir, settings);
        server.anonymous("GET /api/pages", "").is(status);
        server.stop();
        assert_eq!(dir.run(&["collections"]).lines().len(), usize::from(status == 200));
    }
}
