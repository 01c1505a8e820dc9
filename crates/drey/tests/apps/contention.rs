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

    async fn a_batch_that_loses_a_deadlock_runs_again(place: &Site) -> drey::Result<()> {
        let world = World::on(place, "").await;
        let (items, mut batches) = (world.db().collection("items"), 0);
        items.insert_many([json!({"_id": "first"}), json!({"_id": "second"})]).await?;
        let update =
            |id| json!({"op": "update", "collection": "items", "id": id, "patch": {"$inc": {"n": 1}}});
        let batch: Value = json!([update("first"), update("second")]);
        for has_key in [false, true] {
            // The server chooses the loser. It is mostly the batch, which has waited longer.
            loop {
                batches += 1;
                let rival = world.db().begin().await?;
                rival.collection("items").get("second").await?;
                let request = world.root().send("POST /api/_batch", batch.clone());
                let request =
                    if has_key { request.header("idempotency-key", &batches.to_string()) } else { request };
                let (answer, rival) = tokio::join!(request.into_future(), take_first(world.db(), rival));
                assert_eq!(answer.expect(200).json()["items"][0]["n"], batches);
                match rival {
                    Ok(()) => break,
                    Err(error) => assert_eq!(error.kind(), drey::ErrorKind::Deadlock),
                }
            }
        }
        Ok(())
    }

    /// Waits until the batch has locked the first document, and then asks for that too.
    async fn take_first(db: &Db, rival: drey::Tx) -> drey::Result<()> {
        let is_free = async |tx: &Db| {
            tx.collection("items").find(field("_id").eq("first")).lock(drey::RowLock::SkipLocked).ids().await
        };
        while !db.transaction(is_free).await?.is_empty() {}
        rival.collection("items").get("first").await?;
        rival.commit().await
    }
}
