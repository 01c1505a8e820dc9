//! Methods that an app registers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use drey::apps::access::Access;
use drey::apps::api::Method;
use drey::apps::realtime::Topic;
use drey::prelude::*;
use futures_util::future::join_all;

use crate::sites::Site;
use crate::world::*;

on_engines!([sqlite, postgres]: calls_take_turns_for_each_user_on_all_nodes);

pub const CHAT: Topic = Topic::new("chat");

#[derive(Embed, Deserialize)]
struct Sum {
    a: i32,
    #[drey(min = 0)]
    b: i32,
}

/// With the methods `add` and `closed`, and the topic `chat`.
pub fn server() -> Server {
    Server::new().setup(|app| {
        let add = async |_: Access, sum: Sum| Ok(i64::from(sum.a) + i64::from(sum.b));
        app.method(Method::new("add", add).rule(Rule::user() & Rule::filter(json!({"a": {"$ne": 13}}))))
            .method(Method::new("closed", add));
        CHAT.serve(app, Rule::user() & Rule::filter(json!({"data.to": {"$in": [null, "@user"]}})));
    })
}

#[tokio::test]
async fn a_method_checks_its_input_and_its_rule() {
    let world = World::with("memory:", server(), "").await;
    let ada = world.user("ada", &[]).await;
    assert_eq!(ada.send("POST /api/_method/add", json!({"a": 1, "b": 2})).await.expect(200).json(), 3);
    let refused = ada.send("POST /api/_method/add", json!({"b": -1})).await.expect(422).json();
    assert_eq!(refused["errors"].as_array().unwrap().len(), 2);
    ada.send("POST /api/_method/add", json!({"a": 13, "b": 0})).await.expect(403);
    ada.send("POST /api/_method/absent", json!({})).await.expect(404);
    for (scope, status) in [("method.add", 200), ("notes:*", 403)] {
        let key = world.accounts().create_key(&ada.id, "k", &[scope.into()], None).await.unwrap();
        world
            .bearing(key["key"].as_str().unwrap())
            .send("POST /api/_method/add", json!({"a": 1, "b": 2}))
            .await
            .expect(status);
    }
}

async fn calls_take_turns_for_each_user_on_all_nodes(place: &Site) -> drey::Result<()> {
    let (inside, meeting) = (Arc::new(AtomicU32::new(0)), Arc::new(tokio::sync::Barrier::new(2)));
    let node = async || {
        let (inside, meeting) = (inside.clone(), meeting.clone());
        let run = move |_: Access, sum: Sum| {
            let (inside, meeting) = (inside.clone(), meeting.clone());
            async move {
                let others = inside.fetch_add(1, SeqCst);
                if sum.a == 1 {
                    meeting.wait().await;
                } else {
                    tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                }
                inside.fetch_sub(1, SeqCst);
                assert_ne!(sum.a, 2, "a method that panics");
                Ok(others)
            }
        };
        let server = Server::new().setup(|app| {
            app.method(Method::new("turn", run).rule(Rule::user()).one_at_a_time());
        });
        World::with(&place.url, server, "").await
    };
    let (one, two) = (node().await, node().await);
    let (ada, bob) = (one.user("ada", &[]).await, one.user("bob", &[]).await);
    let elsewhere = two.bearing(ada.token.as_ref().unwrap());
    let call =
        |caller: &Caller, a: u8| caller.send("POST /api/_method/turn", json!({"a": a, "b": 0})).into_future();
    call(&ada, 2).await.expect(500);
    assert!(
        join_all([&ada, &elsewhere, &ada, &elsewhere].map(|it| call(it, 0)))
            .await
            .iter()
            .all(|it| it.json() == 0)
    );
    // Two users are inside together, or the barrier would hold them.
    assert!(join_all([&ada, &bob].map(|it| call(it, 1))).await.iter().all(|it| it.status == 200));
    Ok(())
}
