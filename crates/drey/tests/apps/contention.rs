//! Requests that write the same documents at once all succeed, and limits hold among them.

use drey::prelude::*;
use futures_util::future::join_all;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_every_engine!(batches_in_any_order_all_succeed, a_user_gets_no_more_keys_than_the_limit);

async fn batches_in_any_order_all_succeed(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "").await;
    for name in ["a", "b"] {
        world
            .db()
            .collection(name)
            .insert_many([json!({"_id": 0}), json!({"_id": "1"}), json!({"_id": 2})])
            .await?;
    }
    let client = async |client: usize| {
        for round in 0..6 {
            let step = |(at, by): (usize, i64)| {
                let collection = ["a", "b"][at % 2];
                json!({"op": "update", "collection": collection, "id": at % 3, "patch": {"$inc": {"n": by}}})
            };
            let mut steps = [(round, 2), (round + 1, -1), (round + 2, -1)].map(step);
            steps.rotate_left(client % 3);
            let request = world.root().send("POST /api/_batch", json!(steps));
            let key = format!("{client}-{round}");
            if client < 3 { request.header("idempotency-key", &key) } else { request }.await.expect(200);
        }
    };
    join_all((0..8).map(client)).await;
    for name in ["a", "b"] {
        let settled = world.db().collection(name).find(field("n").eq(0) & field("_rev").eq(25));
        assert_eq!(settled.count().await?, 3);
    }
    Ok(())
}

async fn a_user_gets_no_more_keys_than_the_limit(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "").await;
    let ada = world.user("ada", &[]).await;
    let create = async |_| ada.status("POST /auth/keys", json!({"name": "key", "scopes": ["*:read"]})).await;
    for number in 0..97 {
        assert_eq!(create(number).await, 201);
    }
    let mut statuses = join_all((0..8).map(create)).await;
    statuses.sort();
    assert_eq!(statuses, [201, 201, 201, 422, 422, 422, 422, 422]);
    Ok(())
}

#[cfg(feature = "postgres")]
mod postgres_only {
    use super::*;

    on_engines!([postgres]: a_batch_that_loses_a_deadlock_runs_again);

    /// The batch locks one document and waits for a second, whose holder then wants the first.
    async fn a_batch_that_loses_a_deadlock_runs_again(place: &Site) -> drey::Result<()> {
        let world = World::on(place, "").await;
        world
            .db()
            .collection("items")
            .insert_many([json!({"_id": "first"}), json!({"_id": "second"})])
            .await?;
        let rival = world.db().begin().await?;
        rival.collection("items").get("second").await?;
        let update =
            |id| json!({"op": "update", "collection": "items", "id": id, "patch": {"$inc": {"n": 1}}});
        let batch: Value = json!([update("first"), update("second")]);
        let close_the_circle = async {
            let first = || field("_id").eq("first");
            loop {
                let probe = world.db().begin().await?;
                if probe
                    .collection("items")
                    .find(first())
                    .lock(drey::RowLock::SkipLocked)
                    .ids()
                    .await?
                    .is_empty()
                {
                    break;
                }
            }
            // The batch has waited longer, so it is the first to look for a deadlock, and the one to give way.
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            rival.collection("items").update("first", Update::new().inc("n", 10)).await?;
            rival.commit().await
        };
        let (answer, rival) =
            tokio::join!(world.root().send("POST /api/_batch", batch).into_future(), close_the_circle);
        rival?;
        assert_eq!(answer.expect(200).json()["items"][0]["n"], 11);
        Ok(())
    }
}
