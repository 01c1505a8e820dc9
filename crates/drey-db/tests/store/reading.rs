use drey_db::{Collation, Documents, ErrorKind, Filter, Id, Options, Pipeline, Result, Sort, field};
use serde_json::{Value, json};

use crate::reference::{bare, plain, same};
use crate::support::{Site, ids, numbered, paged_ids, refused};

on_every_engine!(
    counts_honour_skip_and_limit,
    a_long_indexed_count_is_exact_and_leaves_its_transaction_whole,
    distinct_looks_into_arrays,
    collations_apply_with_and_without_an_index,
    a_condition_holds_beside_a_callers_or,
    streams_run_forwards_backwards_and_from_an_id,
    a_stream_sees_one_state,
    a_stream_reads_only_what_is_asked_for,
    split_gives_disjoint_even_parts,
    sorts_and_groups_spill_to_disk,
    lookup_joins_another_collection,
);

async fn streamed_ids(mut documents: Documents<drey_db::Document>) -> Result<Vec<i64>> {
    let mut ids = Vec::new();
    while let Some(document) = documents.next().await {
        ids.push(document?["_id"].as_i64().unwrap());
    }
    Ok(ids)
}

/// Enough that no engine answers in one batch.
fn bulky() -> Value {
    numbered(3000, |id| json!({"n": id * 7 % 100, "padding": "x".repeat(1000)}))
}

async fn a_long_indexed_count_is_exact_and_leaves_its_transaction_whole(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("items").create_index("n").await?;
    let tx = db.begin().await?;
    let items = tx.collection("items");
    items.insert_many((0..2600).map(|n| json!({"n": n}))).await?;
    for bound in [2600, 5, 1990, 2000, 2010, 2500] {
        assert_eq!(items.find(field("n").lt(bound)).count().await?, bound);
    }
    tx.commit().await?;
    assert_eq!(db.collection("items").find(field("n").gte(100)).count().await?, 2500);
    Ok(())
}

async fn counts_honour_skip_and_limit(site: &Site) -> Result<()> {
    let items = site.items(numbered(5, |id| json!({"n": id}))).await?;
    for (skip, limit, count) in
        [(0, 3, 3), (3, 3, 2), (9, 3, 0), (0, 0, 0), (1, u64::MAX, 4), (u64::MAX, u64::MAX, 0)]
    {
        let find = items.all().sort("-n").skip(skip).limit(limit);
        assert_eq!(find.clone().count().await?, count);
        assert_eq!(find.clone().exists().await?, count > 0);
        assert_eq!(find.clone().first().await?.is_some(), count > 0);
        assert_eq!(find.all().await?.len() as u64, count);
    }
    Ok(())
}

async fn distinct_looks_into_arrays(site: &Site) -> Result<()> {
    let items = site
        .items(json!([{"a": [2, "x", [2]]}, {"a": 2.0}, {"a": null}, {}, {"a": []}, {"a": true}]))
        .await?;
    assert_eq!(Value::from(items.all().distinct("a").await?), json!([null, 2, "x", [2], true]));
    refused(items.all().distinct("a..b").await, ErrorKind::InvalidQuery);
    Ok(())
}

async fn collations_apply_with_and_without_an_index(site: &Site) -> Result<()> {
    let words = ["Äpfel", "Москва", "apfel", "Zebra", "birne"];
    let items = site.items(numbered(5, |id| json!({"s": words[id as usize]}))).await?;
    for index in ["other", "s", "$**"] {
        items.create_index(index).await?;
        let equal = |word, collation| ids(items.find(field("s").eq(word)).collate(collation));
        assert_eq!(equal("äpfel", Collation::IgnoreCase).await?, json!([0]));
        assert_eq!(equal("москва", Collation::IgnoreCase).await?, json!([1]));
        assert_eq!(equal("APFEL", Collation::IgnoreCaseAndAccents).await?, json!([0, 2]));
        assert_eq!(ids(items.all().sort("s")).await?, json!([3, 2, 4, 0, 1]));
        let blind = items.all().sort("s").collate(Collation::IgnoreCaseAndAccents);
        assert_eq!(paged_ids(&blind, 1).await?, json!([0, 2, 4, 3, 1]));
    }
    Ok(())
}

async fn a_condition_holds_beside_a_callers_or(site: &Site) -> Result<()> {
    let items = site.items(numbered(6, |id| json!({"n": id, "deleted": id % 2 == 1}))).await?;
    let theirs = items.find(json!({"$or": [{"n": {"$lt": 2}}, {"n": 3}, {"_id": {"$gte": 4}}]}));
    for index in ["other", "n", "deleted"] {
        items.create_index(index).await?;
        assert_eq!(ids(theirs.clone().filter(field("deleted").eq(false))).await?, json!([0, 4]));
    }
    Ok(())
}

async fn streams_run_forwards_backwards_and_from_an_id(site: &Site) -> Result<()> {
    let items = site.items(bulky()).await?;
    assert!(streamed_ids(items.all().stream()).await?.into_iter().eq(0..3000));
    assert!(streamed_ids(items.all().backwards().stream()).await?.into_iter().eq((0..3000).rev()));
    assert!(streamed_ids(items.all().from_id(700).skip(5).stream()).await?.into_iter().eq(705..3000));
    assert!(
        streamed_ids(items.all().backwards().from_id(2000).stream()).await?.into_iter().eq((0..=2000).rev())
    );
    let mut unordered = streamed_ids(items.all().unordered().stream()).await?;
    unordered.sort();
    assert!(unordered.into_iter().eq(0..3000));
    refused(items.find(json!({"$bad": 1})).stream().next().await.unwrap(), ErrorKind::InvalidQuery);
    Ok(())
}

async fn a_stream_sees_one_state(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("items").insert_many(bulky().as_array().unwrap()).await?;
    for (inside, last) in [(false, 2999), (true, 2998)] {
        let tx = if inside { Some(db.begin().await?) } else { None };
        let items = tx.as_deref().unwrap_or(&db).collection("items");
        let mut stream = items.all().stream();
        stream.next().await.unwrap()?;
        items.delete(last).await?;
        assert!(streamed_ids(stream).await?.into_iter().eq(1..=last));
    }
    Ok(())
}

async fn a_stream_reads_only_what_is_asked_for(site: &Site) -> Result<()> {
    let items = site.items(bulky()).await?;
    let early = Filter::custom(|item| {
        assert!(item["_id"].as_i64() < Some(2500), "the stream read far ahead");
        true
    });
    let mut stream = items.find(early).stream();
    assert_eq!(stream.next().await.unwrap()?.id(), Some(Id::Int(0)));
    Ok(())
}

async fn split_gives_disjoint_even_parts(site: &Site) -> Result<()> {
    let items = site.items(numbered(100, |id| json!({"odd": id % 2 == 1}))).await?;
    let parts = items.find(field("odd").eq(true)).split(5).await?;
    let workers: Vec<_> = parts.into_iter().map(|part| tokio::spawn(streamed_ids(part.stream()))).collect();
    for (worker, start) in workers.into_iter().zip([1, 21, 41, 61, 81]) {
        assert_eq!(worker.await.unwrap()?, Vec::from_iter((start..start + 19).step_by(2)));
    }
    let mut found = Vec::new();
    for part in items.all().from_id(97).split(8).await? {
        found.extend(part.ids().await?);
    }
    assert_eq!(Value::from(found), json!([97, 98, 99]));
    refused(items.all().split(0).await, ErrorKind::InvalidQuery);
    Ok(())
}

async fn sorts_and_groups_spill_to_disk(site: &Site) -> Result<()> {
    let items = site.open_with(Options::new().sort_memory(20_000)).await?.collection("items");
    let documents =
        numbered(2000, |id| json!({"n": id * 7 % 300, "t": [id % 3, id % 5], "padding": "x".repeat(200)}));
    items.insert_many(documents.as_array().unwrap()).await?;
    let raw: Vec<_> = documents.as_array().unwrap().iter().map(plain::raw).collect();
    let sorted = plain::find(&raw, &Filter::all(), &Sort::from("-n,t"))?;
    assert!(ids(items.all().sort("-n,t")).await? == plain::ids(&sorted));
    assert!(ids(items.all().sort("-n,t").skip(900).limit(100)).await? == plain::ids(&sorted[900..1000]));
    let grouped =
        json!({"_id": "$n", "ids": {"$push": "$_id"}, "first": {"$first": "$t"}, "sum": {"$sum": "$t"}});
    let pipeline = Pipeline::new().unwind("t").sort("-t").group(grouped).sort("sum");
    let expected = plain::values(&plain::aggregate(&|_| raw.clone(), "items", &pipeline)?);
    assert!(same(&items.aggregate(pipeline).all().await?.into(), &expected, 0.0));
    Ok(())
}

async fn lookup_joins_another_collection(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("authors").insert_many([json!({"_id": "ada"}), json!({"_id": "bob"})]).await?;
    let books = db.collection("books");
    books.insert_many([json!({"_id": 1, "by": ["bob", "ada"]}), json!({"_id": 2, "by": "eve"})]).await?;
    let joined = Pipeline::new().lookup("authors", "by", "_id", "by").lookup("missing", "by", "_id", "none");
    let mut rows = books.aggregate(joined).stream();
    assert_eq!(
        bare(rows.next().await.unwrap()?),
        json!({"_id": 1, "by": [{"_id": "ada"}, {"_id": "bob"}], "none": []})
    );
    assert_eq!(bare(rows.next().await.unwrap()?), json!({"_id": 2, "by": [], "none": []}));
    assert!(rows.next().await.is_none());
    Ok(())
}
