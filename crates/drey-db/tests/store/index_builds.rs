//! An index on a large collection is built while writers go on.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use drey_db::{Collection, Db, ErrorKind, Index, Result, Schema, Update, field};
use futures_util::future::join;
use serde_json::{Value, json};

use crate::support::{Site, numbered, refused};

on_engines!([sqlite, memory, postgres, pgbouncer]:
    writes_during_a_build_end_up_in_the_index,
    a_duplicate_fails_the_build_and_leaves_nothing,
    a_duplicate_written_during_the_build_is_never_kept_under_the_index,
    a_schema_replaces_its_text_index_beside_writers,
    a_build_in_a_transaction_is_rolled_back_with_it,
);

pub const COUNT: i64 = 6000;

fn fields(n: i64) -> Value {
    json!({"n": n, "tags": [n % 7, n % 11], "title": format!("title{n}"), "body": format!("common word{} {n}", n % 50)})
}

pub async fn large(site: &Site) -> Result<Collection> {
    site.items(numbered(COUNT, fields)).await
}

/// One transaction with each kind of write that a build could miss or get wrong. All values of `n` stay distinct.
pub async fn mixed_writes(db: &Db, round: i64) -> Result<()> {
    let (items, id) = (db.collection("items"), |offset: i64| (round * 37 + offset * 1000) % COUNT);
    let n_of = async |id| Ok::<_, drey_db::Error>(items.get(id).await?.unwrap()["n"].as_i64().unwrap());
    items.replace(id(0), fields(-1 - round)).await?;
    // Two documents trade their unique keys.
    let (one, other) = (n_of(id(1)).await?, n_of(id(2)).await?);
    items.replace(id(1), fields(i64::MAX)).await?;
    items.replace(id(2), fields(one)).await?;
    items.replace(id(1), fields(other)).await?;
    // A deleted document comes back in a row that was written before its old one.
    let (moved, n) = (format!("moved{round}"), COUNT + 2 * round);
    items.put(&*moved, fields(n)).await?;
    if let Some(earlier) = items.get(format!("moved{}", round - 1)).await? {
        items.delete(&*moved).await?;
        items.delete(earlier.id().unwrap()).await?;
        items.put(earlier.id().unwrap(), fields(earlier["n"].as_i64().unwrap())).await?;
        items.put(&*moved, fields(n)).await?;
    }
    items.put(format!("brief{round}"), fields(n + 1)).await?;
    items.delete(format!("brief{}", round - 2)).await.map(drop)
}

/// Runs `build` beside a writer, and returns how many of that one's transactions began without `index` being listed.
async fn beside_a_writer(
    db: &Db,
    index: &Index,
    first_round: i64,
    build: impl Future<Output = Result<()>>,
) -> Result<i64> {
    let is_done = AtomicBool::new(false);
    let writer = async {
        let mut rounds = 0;
        while !is_done.load(SeqCst) {
            let tx = db.begin().await?;
            if tx.collection("items").indexes().await?.contains(index) {
                break;
            }
            mixed_writes(&tx, first_round + rounds).await?;
            tx.commit().await?;
            rounds += 1;
            tokio::task::yield_now().await;
        }
        Ok(rounds)
    };
    let builder = async {
        let built = build.await;
        is_done.store(true, SeqCst);
        built
    };
    let (built, rounds) = join(builder, writer).await;
    built.and(rounds)
}

async fn writes_during_a_build_end_up_in_the_index(site: &Site) -> Result<()> {
    let (items, mut round) = (large(site).await?, 0);
    for index in
        [Index::new("n").unique(), Index::new("tags,-n"), Index::text("title,body"), Index::all_paths()]
    {
        let build = async { items.create_index(index.clone()).await.map(drop) };
        let rounds = beside_a_writer(items.db(), &index, round, build).await?;
        assert!(rounds >= 3, "only {rounds} writes got in beside the build of {index:?}");
        round += rounds;
        assert_eq!(items.db().check().await?, []);
    }
    let changed = items.find(field("n").lt(0) | field("n").gte(COUNT));
    assert_eq!(changed.clone().hint("n_1").ids().await?, changed.scan().ids().await?);
    assert_eq!(items.all().search("common").all().await?.len() as u64, items.all().count().await?);
    assert_eq!(items.all().search(&format!("title{COUNT}")).all().await?[0].document["_id"], "moved0");
    refused(items.insert(fields(COUNT)).await, ErrorKind::DuplicateKey);
    Ok(())
}

async fn a_duplicate_fails_the_build_and_leaves_nothing(site: &Site) -> Result<()> {
    let items = large(site).await?;
    items.update(COUNT - 1, Update::new().set("n", 17)).await?;
    let error = refused(items.create_index(Index::new("n").unique()).await, ErrorKind::DuplicateKey);
    assert!(error.to_string().contains("`n` = 17"), "{error}");
    assert_eq!(items.indexes().await?, []);
    items.insert(json!({"n": 18})).await?;
    items.find(field("n").is_in([17, 18])).update(Update::new().unset("n")).await?;
    items.create_index(Index::new("n").unique().nulls_distinct()).await?;
    assert_eq!(items.db().check().await?, []);
    Ok(())
}

/// Either the build fails, or the write does.
async fn a_duplicate_written_during_the_build_is_never_kept_under_the_index(site: &Site) -> Result<()> {
    let items = large(site).await?;
    for delay in 0..8 {
        let writer = async {
            for _ in 0..delay {
                items.update(0, Update::new().inc("turns", 1)).await?;
                tokio::task::yield_now().await;
            }
            items.insert(json!({"_id": "twin", "n": delay * 700})).await
        };
        let outcomes = join(items.create_index(Index::new("n").unique()), writer).await;
        match outcomes {
            (Ok(_), written) => drop(refused(written, ErrorKind::DuplicateKey)),
            (built, _) => drop(refused(built, ErrorKind::DuplicateKey)),
        }
        items.delete("twin").await?;
        items.drop_index("n_1").await?;
    }
    Ok(())
}

async fn a_schema_replaces_its_text_index_beside_writers(site: &Site) -> Result<()> {
    let items = large(site).await?;
    let searching = |name: &str| Schema::new(json!({"properties": {name: {"search": true}}}));
    items.set_schema(&searching("title")?).await?;
    let schema = searching("body")?;
    let index = schema.indexes()[0].clone();
    let rounds = beside_a_writer(items.db(), &index, 0, items.set_schema(&schema)).await?;
    assert!(rounds >= 3, "only {rounds} writes got in");
    assert_eq!((items.indexes().await?, items.schema().await?), (vec![index], Some(schema)));
    assert_eq!(items.all().search("common").all().await?.len() as u64, items.all().count().await?);
    assert!(items.all().search("title5").all().await?.is_empty());
    assert_eq!(items.db().check().await?, []);
    Ok(())
}

async fn a_build_in_a_transaction_is_rolled_back_with_it(site: &Site) -> Result<()> {
    let items = large(site).await?;
    let tx = items.db().begin().await?;
    tx.collection("items").create_index("n").await?;
    assert_eq!(tx.collection("items").find(field("n").eq(5)).hint("n_1").count().await?, 1);
    tx.rollback();
    assert_eq!(items.indexes().await?, []);
    Ok(())
}
