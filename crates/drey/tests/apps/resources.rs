//! Rules and hooks in Rust.

use drey::apps::access::{Call, Operation};
use drey::prelude::*;
use serde_json::Value;

use crate::world::*;

#[derive(Model, Serialize, Deserialize)]
struct Task {
    title: String,
    team: Option<String>,
}

async fn world_with(rules: Rules, settings: &str) -> World {
    let server = Server::new().setup(|app| {
        app.model::<Task>().api::<Task>(rules);
    });
    World::with("memory:", server, settings).await
}

#[tokio::test]
async fn the_ready_made_rules_open_what_they_say() {
    for (rules, settings, anonymous, other_user) in [
        (Rules::admin(), "", [401, 401, 404], [403, 403, 404]),
        (Rules::read_only(), "", [200, 401, 401], [200, 403, 403]),
        (Rules::user(), "", [401, 401, 404], [200, 201, 200]),
        (Rules::public(), "", [200, 201, 200], [200, 201, 200]),
        (Rules::owner(), "", [401, 401, 404], [200, 201, 404]),
        (Rules::owner(), "collections.tasks.read = 'public'", [200, 401, 401], [200, 201, 403]),
    ] {
        let world = world_with(rules, settings).await;
        world
            .db()
            .collection("tasks")
            .insert(json!({"_id": 1, "title": "a", "_owner": "someone"}))
            .await
            .unwrap();
        for (caller, expected) in [(world.anonymous(), anonymous), (world.user("bob", &[]).await, other_user)]
        {
            let body = || json!({"title": "b"});
            let list = caller.status("GET /api/tasks", Value::Null).await;
            assert_eq!(
                [
                    list,
                    caller.status("POST /api/tasks", body()).await,
                    caller.status("PATCH /api/tasks/1", body()).await
                ],
                expected
            );
        }
    }
}

fn team(call: &Call) -> &str {
    call.visit.header("x-team").unwrap_or_default()
}

#[tokio::test]
async fn hooks_allow_narrow_surround_and_replace() {
    let rules = Rules::public()
        .write_field("team", Rule::admin())
        .allow(async |call: Call| Ok(team(&call) != "banned"))
        .narrow(async |call: Call| Ok(field("team").eq(team(&call))))
        .before(Operation::Create, async |mut call: Call| {
            let team = team(&call).to_owned();
            call.document.as_mut().unwrap().set("team", team)?;
            Ok(call)
        })
        .after(Operation::Update, async |call: Call| {
            call.db.collection("log").insert(json!({"was": call.before.as_ref().unwrap()["title"]})).await?;
            if call.document.as_ref().unwrap()["title"] == "undo" {
                Err(Problem::bad_request("no"))
            } else {
                Ok(call)
            }
        })
        .after(Operation::List, async |mut call: Call| {
            call.items.iter_mut().try_for_each(|it| it.set("listed", true))?;
            Ok(call)
        })
        .instead(Operation::Delete, async |call: Call| {
            call.db
                .collection("tasks")
                .update(call.id.as_ref().unwrap(), Update::new().set("title", "archived"))
                .await?;
            Ok(call)
        });
    let world = world_with(rules, "").await;
    let send = |team, line, body| world.anonymous().send(line, body).header("x-team", team);
    assert_eq!(
        send("red", "POST /api/tasks", json!({"_id": "r", "title": "a"})).await.expect(201).json()["team"],
        "red"
    );
    send("blue", "POST /api/tasks", json!({"title": "b"})).await.expect(201);
    for (team, line, body, status) in [
        ("banned", "GET /api/tasks", Value::Null, 401),
        ("banned", "POST /api/tasks", json!({"title": "c"}), 401),
        ("blue", "GET /api/tasks/r", Value::Null, 404),
        ("blue", "DELETE /api/tasks/r", Value::Null, 404),
        ("red", "PATCH /api/tasks/r", json!({"title": "undo"}), 400),
        ("red", "PATCH /api/tasks/r", json!({"title": "new"}), 200),
        ("red", "DELETE /api/tasks/r", Value::Null, 204),
    ] {
        send(team, line, body).await.expect(status);
    }
    let list = send("red", "GET /api/tasks?count=true&fields=title,listed", Value::Null).await.json();
    assert_eq!(
        list,
        json!({"items": [{"_id": "r", "title": "archived", "listed": true}], "next": null, "total": 1})
    );
    assert_eq!(world.db().collection("log").all().count().await.unwrap(), 1);
}
