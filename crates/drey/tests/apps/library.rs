//! A small library, for the tests of JSON:API and OpenAPI.

use std::path::PathBuf;
use std::process::Command;

use drey::apps::mail::Outbox;
use drey::prelude::*;
use drey::web::{Config, Running};

use crate::world::*;

pub const RULES: &str = r##"
    [collections.books]
    read = "public"
    create = "public"
    update = "public"
    delete = "public"
    hidden = ["cost", "print.run"]
    fields.prize.write = "admin"
    [collections.books.schema]
    description = "What is on the shelves."
    required = ["title"]
    "$defs".print = {type = "object", properties = {city = {type = "string"}, run = {type = "integer"}}}
    [collections.books.schema.properties]
    title = {type = "string", minLength = 1, search = true, description = "As on the <cover>."}
    year = {type = "integer", minimum = 0, maximum = 3000}
    state = {enum = ["in", "out"]}
    due = {type = "string", format = "date-time"}
    cost = {type = "number"}
    prize = {type = "boolean"}
    print = {"$ref" = "#/$defs/print"}
    author = {type = ["string", "integer", "null"], link = "authors"}
    tags = {type = "array", items = {link = "tags"}}
    vault = {link = "vault"}
    [collections.authors]
    read = {alive = {"$ne" = "secretly"}}
    create = "public"
    schema.properties = {name = {type = "string"}, best = {link = "books", on_delete = "ignore"}}
    [collections.tags]
    read = "public"
    [collections.letters]
    create = "user"
    [collections.letters.schema]
    required = ["code"]
    additionalProperties = false
    properties = {code = {type = "string", hidden = true}, text = {type = "string"}}
"##;

pub async fn fill(db: &Db) -> drey::Result<()> {
    db.collection("vault").insert(json!({"_id": "v", "gold": 1})).await?;
    db.collection("tags")
        .insert_many([json!({"_id": "sea"}), json!({"_id": "7"}), json!({"_id": 8})])
        .await?;
    let authors = [
        json!({"_id": 1, "name": "Austen", "best": 1}),
        json!({"_id": 2, "name": "Elvis", "alive": "secretly"}),
    ];
    db.collection("authors").insert_many(authors).await?;
    let books = [
        json!({
            "_id": 1, "title": "Emma", "year": 1815, "author": 1, "tags": ["sea", 8], "cost": 5, "vault": "v",
            "print": {"city": "London", "run": 2000}, "type": "novel", "a.b c": 1,
        }),
        json!({"_id": 2, "title": "Persuasion", "year": 1817, "author": 1}),
        json!({"_id": "a/b", "title": "1984", "year": 1949, "author": 2}),
    ];
    db.collection("books").insert_many(books).await.map(drop)
}

pub async fn listening() -> Running {
    let config =
        Config::from_toml(RULES).set("db", "memory:").set("listen", "127.0.0.1:0").set("admin_token", "root");
    let server = bundled(crate::procedures::server(), &Outbox::default()).start(config).await.unwrap();
    fill(server.site().db()).await.unwrap();
    server
}

/// A program that `scripts/provide-schemathesis` installs.
pub fn python_tool(name: &str) -> Command {
    let home = || PathBuf::from(std::env::var_os("HOME").expect("HOME is set")).join(".cache");
    let path = std::env::var_os("XDG_CACHE_HOME")
        .map_or_else(home, PathBuf::from)
        .join("drey/schemathesis/bin")
        .join(name);
    assert!(path.exists(), "{} is missing; run scripts/provide-schemathesis", path.display());
    Command::new(path)
}

/// What a program prints, if it succeeds.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it).into_owned());
    assert!(output.status.success(), "{out}{errors}");
    out
}
