//! Every route, crossed with every kind of caller.

mod core;
mod methods;
mod spec;

use std::collections::BTreeSet;

use drey::prelude::*;
use serde_json::Value;
use tokio::sync::OnceCell;

use crate::world::*;

/// The callers, in the order of a row's statuses. `ada` owns what the paths name.
const CALLERS: [&str; 5] = ["anonymous", "ada", "bob", "editor", "admin"];
/// No caller but the admin may ever see this.
const SECRET: &str = "s3cret";

const RULES: &str = r#"
    [collections.notes]
    read = ["owner", "role:editor"]
    create = "user"
    update = "owner"
    delete = "owner"
    hidden = ["secret"]
"#;

pub struct Row {
    /// The method and the path. `<ada>`, `<session>` and `<key>` stand for ids.
    line: &'static str,
    body: Value,
    statuses: [u16; 5],
    /// The collections that a success changes. Anything else changes none.
    writes: &'static [&'static str],
}

pub fn row(line: &'static str, body: Value, statuses: [u16; 5], writes: &'static [&'static str]) -> Row {
    Row { line, body, statuses, writes }
}

fn rows() -> Vec<Row> {
    [core::rows(), methods::rows(), spec::rows()].into_iter().flatten().collect()
}

async fn stored(world: &World) -> Vec<(&'static str, Vec<Document>)> {
    let mut all = vec![("notes", world.db().collection("notes").all().all().await.unwrap())];
    for name in ["users", "sessions", "credentials"] {
        all.push((name, world.db().reserved(&format!("auth.{name}")).all().all().await.unwrap()));
    }
    all
}

/// A fresh world, its callers, and the ids for the paths.
async fn stage() -> (World, [Caller; 5], [(&'static str, String); 3]) {
    static HASH: OnceCell<Value> = OnceCell::const_new();
    let world = World::with("memory:", crate::procedures::server(), RULES).await;
    let (ada, bob) = (world.user("ada", &[]).await, world.user("bob", &[]).await);
    let (editor, admin) = (world.user("editor", &["editor"]).await, world.user("admin", &["admin"]).await);
    let hash = HASH.get_or_init(async || {
        let other = World::new("").await;
        other.register("a@example.com").await;
        other.db().reserved("auth.users").all().first().await.unwrap().unwrap()["password"].clone()
    });
    world.db().reserved("auth.users").all().update(Update::new().set("password", hash.await)).await.unwrap();
    let file = world.db().files().put("a.txt", "a").await.unwrap();
    ada.send("POST /api/notes", json!({"_id": 1, "text": "a", "secret": SECRET, "file": file}))
        .await
        .expect(201);
    let id = |value: &Value| value["_id"].as_str().unwrap().to_owned();
    let key = id(&world.accounts().create_key(&ada.id, "key", &["*".into()], None).await.unwrap());
    for other in [&bob, &editor, &admin] {
        world.accounts().create_key(&other.id, "key", &["*".into()], None).await.unwrap();
    }
    let ids = [
        ("<ada>", ada.id.clone()),
        ("<session>", id(&ada.get("/auth/sessions").await.json()["items"][0])),
        ("<key>", key),
    ];
    let callers = [world.anonymous(), ada, bob, editor, admin];
    (world, callers, ids)
}

#[tokio::test]
async fn each_caller_gets_its_answer_and_stores_what_it_should() {
    let mut current = stage().await;
    for Row { line, body, statuses, writes } in rows() {
        for (at, name) in CALLERS.into_iter().enumerate() {
            let (world, callers, ids) = &current;
            let (before, filled) = (
                stored(world).await,
                ids.iter().fold(line.to_owned(), |line, (name, id)| line.replace(name, id)),
            );
            let response = callers[at].send(&filled, body.clone()).stream().await;
            let (status, is_stream) = (
                response.status(),
                response.headers().get("content-type").is_some_and(|it| it == "text/event-stream"),
            );
            let bytes = if is_stream {
                Default::default()
            } else {
                drey::web::axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap()
            };
            let text = String::from_utf8_lossy(&bytes);
            assert_eq!(status, statuses[at], "{line} as {name}: {text}");
            assert!(
                !text.contains("$argon2") && (name == "admin" || !text.contains(SECRET)),
                "{line} as {name}: {text}"
            );
            let changed: Vec<_> = stored(world)
                .await
                .into_iter()
                .filter(|it| !before.contains(it))
                .map(|(name, _)| name)
                .collect();
            assert_eq!(changed, if status.is_success() { writes } else { &[] }, "{line} as {name}");
            if !changed.is_empty() {
                current = stage().await;
            }
        }
    }
}

#[tokio::test]
async fn every_route_has_a_row() {
    let world = World::new(RULES).await;
    let routes: Vec<_> = world.client.site().routes().iter().filter(|route| route.app != "main").collect();
    let reached = |line: &str| {
        let (method, path) = line.split('?').next().unwrap().split_once(' ').unwrap();
        let fits = |pattern: &str| {
            let is_open = pattern.contains("{*") || pattern.split('/').count() == path.split('/').count();
            is_open
                && pattern
                    .split('/')
                    .zip(path.split('/'))
                    .all(|(own, given)| own == given || own.starts_with('{'))
        };
        // As in the router, a fixed part wins over a parameter.
        let route = routes
            .iter()
            .filter(|route| fits(&route.path))
            .min_by_key(|route| route.path.matches('{').count());
        format!("{method} {}", route.unwrap_or_else(|| panic!("{line} has no route")).path)
    };
    let covered: BTreeSet<_> = rows().iter().map(|row| reached(row.line)).collect();
    let lines = routes.iter().flat_map(|route| {
        let methods = if route.methods.is_empty() { vec!["GET".to_owned()] } else { route.methods.clone() };
        methods.into_iter().map(|method| format!("{method} {}", route.path))
    });
    assert_eq!(lines.filter(|line| !covered.contains(line)).collect::<Vec<_>>(), Vec::<String>::new());
}
