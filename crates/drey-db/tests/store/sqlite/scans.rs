//! Scans that are long enough to spread over several threads.

use drey_db::{Collection, Id, Result, Update, field};
use serde_json::{Value, json};

use crate::support::{Site, ids, paged_ids};

on_engines!([sqlite]: a_long_scan_answers_as_a_short_one, a_long_scan_sees_one_state);

const COUNT: i64 = 20_000;

type Naming = fn(i64) -> Id;

fn residue(number: i64) -> i64 {
    number * 7919 % 100
}

async fn fill(items: &Collection, id: Naming) -> Result<()> {
    let padding = "x".repeat(200);
    // In another order than that of the ids.
    let numbers = (0..COUNT).map(|step| step * 7 % COUNT);
    let document = |n| json!({"_id": id(n), "n": n, "residue": residue(n), "padding": padding});
    items.insert_many(numbers.map(document)).await.map(drop)
}

async fn a_long_scan_answers_as_a_short_one(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let kinds: [(_, Naming); 3] = [
        ("dense", Id::Int),
        ("sparse", |n| Id::Int((n - COUNT / 2) * 900_000_000_000_000)),
        ("named", |n| Id::from(format!("n{n:06}"))),
    ];
    for (name, id) in kinds {
        let items = db.collection(name);
        fill(&items, id).await?;
        // Few matches, and more than a step may hold.
        for bound in [1, 90] {
            let find = items.find(field("residue").lt(bound));
            let numbers: Vec<_> = (0..COUNT).filter(|n| residue(*n) < bound).collect();
            let expected: Vec<_> = numbers.iter().copied().map(id).collect();
            let (all, backwards) = (expected.len(), Vec::from_iter(expected.iter().rev()));
            assert_eq!(find.clone().count().await?, all as u64, "{name}");
            assert_eq!(find.clone().limit(all as u64 - 1).count().await?, all as u64 - 1, "{name}");
            assert_eq!(ids(find.clone()).await?, json!(expected), "{name}");
            assert_eq!(ids(find.clone().sort("-_id")).await?, json!(backwards), "{name}");
            assert_eq!(ids(find.clone().sort("-n").limit(5)).await?, json!(backwards[..5]), "{name}");
            let late = find.clone().skip(all as u64 - 20).limit(7);
            assert_eq!(ids(late).await?, json!(expected[all - 20..][..7]), "{name}");
            assert_eq!(paged_ids(&find, all as u64 / 3).await?, json!(expected), "{name}");
            let mut unordered = find.clone().unordered().ids().await?;
            unordered.sort_by_key(Id::key);
            assert_eq!(unordered, expected, "{name}");

            let totals = json!({"_id": null, "sum": {"$sum": "$n"}, "last": {"$last": "$n"}});
            let rows = find.aggregate(json!([{"$group": totals}])).all().await?;
            let sum: i64 = numbers.iter().sum();
            assert_eq!(json!(rows), json!([{"_id": null, "sum": sum, "last": numbers.last()}]), "{name}");
        }
    }
    Ok(())
}

async fn a_long_scan_sees_one_state(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    fill(&items, Id::Int).await?;
    let low = || field("residue").lt(50);
    let (scanned, unused) = (db.snapshot().await?, db.snapshot().await?);
    assert_eq!(scanned.collection("items").find(low()).count().await?, COUNT as u64 / 2);
    items.find(low()).update(Update::new().set("residue", Value::Null)).await?;
    for snapshot in [scanned, unused] {
        assert_eq!(snapshot.collection("items").find(low()).count().await?, COUNT as u64 / 2);
    }
    assert_eq!(items.find(low()).count().await?, 0);
    Ok(())
}
