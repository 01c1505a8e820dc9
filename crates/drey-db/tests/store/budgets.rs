//! Work that would go on for hours, or take gigabytes, ends with its budget.

use std::time::Duration;

use drey_db::{Budget, Collection, Document, ErrorKind, Filter, Pipeline, Result, Schema, Update, field};
use serde_json::{Value, json};

use crate::support::{Site, contents, ids, numbered, refused};

on_every_engine!(
    endless_work_ends_at_the_deadline,
    another_thread_can_cancel,
    what_is_parsed_counts_by_its_size_in_memory,
    what_is_dropped_is_given_back,
    a_sort_that_has_no_room_moves_to_a_file,
    a_long_text_matches_as_it_does_without_a_budget,
    a_write_that_runs_out_changes_nothing,
    an_error_that_is_ignored_still_stops_the_commit,
    a_wait_for_a_lock_ends_at_the_deadline,
);

const MB: usize = 1_000_000;

fn briefly() -> Budget {
    Budget::new().time(Duration::from_millis(200))
}

/// Ten billion rows from one document.
fn unwinding() -> Pipeline {
    let names = ["a", "b", "c", "d", "e"];
    let lists: Value =
        names.iter().map(|name| (*name, json!({"$literal": Vec::from_iter(0..100)}))).collect();
    names.iter().fold(Pipeline::new().project(lists), |pipeline, name| pipeline.unwind(name))
}

fn letters(count: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    (0..count).map(|_| random.lowercase()).collect()
}

async fn count(items: &Collection, filter: Value) -> Result<u64> {
    items.find(filter).count().await
}

async fn endless_work_ends_at_the_deadline(site: &Site) -> Result<()> {
    let nested = (0..45).fold(json!(0), |inner, _| json!([{"0": inner}]));
    let items =
        site.items(json!([{"text": letters(4 * MB), "list": vec![0; 200_000], "nested": nested}])).await?;

    refused(briefly().run(items.aggregate(unwinding().count("n")).all()).await, ErrorKind::TimedOut);
    let regexes: Vec<_> =
        (850..900).map(|n| json!({"text": {"$regex": format!("[a-m].{{{n}}}#")}})).collect();
    let equalities: Vec<_> =
        (1..4000).map(|n| json!({"list": {"$elemMatch": {"$mod": [9999, n]}}})).collect();
    let path = format!("nested{}.x", ".0".repeat(80));
    for filter in [json!({"$or": regexes}), json!({"$or": equalities}), json!({&path: 1})] {
        refused(briefly().run(count(&items, filter)).await, ErrorKind::TimedOut);
    }
    refused(briefly().run(items.all().sort(&*path).all()).await, ErrorKind::TimedOut);
    assert_eq!(items.all().count().await?, 1);
    Ok(())
}

#[test]
fn a_spent_budget_neither_passes_a_document_nor_spoils_a_schema() -> Result<()> {
    let (budget, mut outcomes) = (Budget::new().memory(MB), None);
    let spend_and_check = async {
        refused(
            drey_db::transfer::read_json("it", json!(vec![0; 50_000]).to_string().as_bytes()),
            ErrorKind::OverBudget,
        );
        let schema = Schema::new(json!({"properties": {"a": {"type": "string", "index": true}}}))?;
        outcomes = Some((schema.check(&json!({"a": 1})), schema));
        Ok::<_, drey_db::Error>(())
    };
    refused(drey_db::block_on(budget.run(spend_and_check)), ErrorKind::OverBudget);
    let (checked, schema) = outcomes.unwrap();
    refused(checked, ErrorKind::OverBudget);
    assert_eq!(schema.check(&json!({"a": 1}))?.len(), 1);
    Ok(())
}

async fn another_thread_can_cancel(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1}])).await?;
    let budget = Budget::new();
    let canceller = budget.clone();
    let cancel = Filter::custom(move |_| {
        std::thread::scope(|scope| drop(scope.spawn(|| canceller.cancel())));
        true
    });
    let rows = items.aggregate(Pipeline::new().filter(cancel).then(unwinding()).count("n"));
    refused(budget.run(rows.all()).await, ErrorKind::Cancelled);
    refused(budget.run(items.insert(json!({}))).await, ErrorKind::Cancelled);
    assert_eq!(items.all().count().await?, 1);
    Ok(())
}

async fn what_is_parsed_counts_by_its_size_in_memory(site: &Site) -> Result<()> {
    // 140 kB of text, which takes 11 MB as a tree.
    let items = site.items(json!([{"_id": 1, "list": vec![json!({"": 0}); 20_000]}])).await?;
    let budget = || Budget::new().memory(4 * MB);
    assert_eq!(budget().run(items.all().raw().all()).await?.len(), 1);

    refused(budget().run(items.all().all()).await, ErrorKind::OverBudget);
    refused(budget().run(items.get(1)).await, ErrorKind::OverBudget);
    refused(budget().run(items.update(1, Update::new().set("a", 1))).await, ErrorKind::OverBudget);
    refused(budget().run(items.all().filter(Filter::custom(|_| true)).count()).await, ErrorKind::OverBudget);
    let stages = [
        json!({"$project": {"copy": "$list"}}),
        json!({"$group": {"_id": null, "all": {"$push": "$$ROOT"}}}),
        json!({"$lookup": {"from": "items", "localField": "_id", "foreignField": "_id", "as": "same"}}),
        json!({"$match": {"n": {"$in": Vec::from_iter(0..50_000)}}}),
    ];
    for stage in stages {
        refused(budget().run(items.aggregate(json!([stage])).raw().all()).await, ErrorKind::OverBudget);
    }
    let regexes: Vec<_> = (850..900).map(|n| json!({"text": {"$regex": format!(".{{{n}}}")}})).collect();
    refused(budget().run(count(&items, json!({"$or": regexes}))).await, ErrorKind::OverBudget);
    Ok(())
}

async fn what_is_dropped_is_given_back(site: &Site) -> Result<()> {
    let items =
        site.items(numbered(100, |id| json!({"list": Vec::from_iter(id * 1000..(id + 1) * 1000)}))).await?;
    let budget = || Budget::new().memory(4 * MB);
    refused(budget().run(items.all().all()).await, ErrorKind::OverBudget);
    refused(budget().run(items.all().distinct("list")).await, ErrorKind::OverBudget);
    let (reused, length) = (budget(), |sum, item: Document| sum + item["list"].as_array().unwrap().len());
    for _ in 0..3 {
        assert_eq!(reused.run(items.all().fold(0, length)).await?, 100_000);
        assert_eq!(reused.run(items.all().limit(10).all()).await?.len(), 10);
    }
    Ok(())
}

async fn a_sort_that_has_no_room_moves_to_a_file(site: &Site) -> Result<()> {
    let items = site.items(json!([{"text": letters(10_000), "n": Vec::from_iter(0..2000)}])).await?;
    let pipeline = Pipeline::new().unwind("n").sort("-n").project("n,-_id");
    let rows = Budget::new().memory(6 * MB).run(items.aggregate(pipeline).all()).await?;
    assert!(rows.iter().map(|row| row["n"].as_i64().unwrap()).eq((0..2000).rev()));
    Ok(())
}

async fn a_long_text_matches_as_it_does_without_a_budget(site: &Site) -> Result<()> {
    let filler = "ä ".repeat(200_000);
    let texts =
        [format!("{filler}Needle 42"), format!("needle{filler}"), format!("{filler}needles\n{filler}")];
    let items = site.items(numbered(3, |id| json!({"text": texts[id as usize]}))).await?;
    for (pattern, expected) in [
        (r"(?i)needle \d+$", json!([0])),
        (r"^needle\pL", json!([1])),
        (r"(?m)\bneedle\w{1,40}$", json!([2])),
        (r"\pL{9}", json!([])),
    ] {
        let find = || items.find(field("text").regex(pattern));
        assert_eq!(ids(find()).await?, expected, "{pattern}");
        assert_eq!(Budget::new().run(ids(find())).await?, expected, "{pattern}");
    }
    Ok(())
}

async fn a_write_that_runs_out_changes_nothing(site: &Site) -> Result<()> {
    let items = site.items(numbered(1500, |_| json!({"n": 0}))).await?;
    let (before, budget) = (contents(&items).await?, Budget::new());
    let replaced = items.all().replace_each(|item: Document| {
        // By now the first thousand have gone to the engine.
        if item["_id"] == 1200 {
            budget.cancel();
        }
        Some(json!({"n": 1}))
    });
    refused(budget.run(replaced).await, ErrorKind::Cancelled);
    refused(
        Budget::new().memory(MB).run(items.insert(json!({"a": vec![0; 50_000]}))).await,
        ErrorKind::OverBudget,
    );
    assert!(contents(&items).await? == before);
    Ok(())
}

async fn an_error_that_is_ignored_still_stops_the_commit(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("large").insert(json!({"_id": 1, "a": vec![0; 50_000]})).await?;
    let work = db.transaction(async |tx| {
        tx.collection("notes").insert(json!({})).await?;
        refused(tx.collection("large").get(1).await, ErrorKind::OverBudget);
        Ok(())
    });
    refused(Budget::new().memory(MB).run(work).await, ErrorKind::OverBudget);
    assert_eq!(db.collection("notes").all().count().await?, 0);
    Ok(())
}

async fn a_wait_for_a_lock_ends_at_the_deadline(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    items.insert(json!({"_id": 1, "n": 0})).await?;
    let holder = db.begin().await?;
    holder.collection("items").update(1, Update::new().inc("n", 1)).await?;
    let waiting =
        db.transaction(async |tx| tx.collection("items").update(1, Update::new().inc("n", 10)).await);
    refused(briefly().run(waiting).await, ErrorKind::TimedOut);
    holder.commit().await?;
    assert_eq!(items.get(1).await?.unwrap()["n"], 1);
    Ok(())
}
