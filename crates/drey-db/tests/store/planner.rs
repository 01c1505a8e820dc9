//! The choices of Drey's own planner, which the embedded engines with indexes share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use drey_db::{Collection, Filter, Result, field};
use serde_json::json;

use crate::support::{Site, numbered};

on_engines!([sqlite, memory]:
    conditions_find_their_index_in_any_order,
    an_index_gives_the_order,
    hints_overrule_the_planner,
    an_ordered_index_stops_at_the_limit,
);

async fn indexed(site: &Site) -> Result<Collection> {
    let fields = |id: i64| json!({"a": id % 10, "b": id, "s": format!("s{id}"), "t": [id, -id], "flag": true, "o": {"x": id}});
    let items = site.items(numbered(1000, fields)).await?;
    for index in ["flag", "a,-b", "s", "t"] {
        items.create_index(index).await?;
    }
    Ok(items)
}

async fn conditions_find_their_index_in_any_order(site: &Site) -> Result<()> {
    let items = indexed(site).await?;
    let rows = json!([
        [{}, []],
        [{"b": 5}, []],
        [{"_id": {"$gt": 990}}, ["_id"]],
        [{"a": 5, "_id": 5}, ["_id"]],
        [{"s": "s5"}, ["s_1"]],
        [{"s": {"$in": ["s5", "s6"]}}, ["s_1"]],
        [{"s": {"$regex": "^s99"}}, ["s_1"]],
        [{"t": 5}, ["t_1"]],
        [{"t": {"$elemMatch": {"$gt": 5, "$lt": 9}}}, ["t_1"]],
        [{"a": 5, "b": {"$lt": 100}}, ["a_1_b_-1"]],
        [{"b": {"$lt": 100}, "a": 5}, ["a_1_b_-1"]],
        [{"flag": true, "s": {"$gte": "s99"}}, ["s_1"]],
        [{"$and": [{"s": {"$gte": "s99"}}, {"flag": true}]}, ["s_1"]],
        [{"$or": [{"s": "s5"}, {"t": 6}]}, ["s_1", "t_1"]],
        [{"$or": [{"s": "s5"}, {"b": 6}]}, []],
    ]);
    for row in rows.as_array().unwrap() {
        let explanation = items.find(&row[0]).explain().await?;
        assert_eq!(json!(explanation.indexes), row[1], "{}", row[0]);
        assert_eq!(json!(explanation)["index"], row[1][0]);
    }
    items.create_index("$**").await?;
    assert_eq!(items.find(field("o.x").eq(5)).explain().await?.indexes, ["$**_1"]);
    assert_eq!(items.find(field("o.x").gt(5)).explain().await?.index, None);
    Ok(())
}

async fn an_index_gives_the_order(site: &Site) -> Result<()> {
    let items = indexed(site).await?;
    for (filter, sort, sorts) in [
        (json!({}), "-s", false),
        (json!({}), "a,-b", false),
        (json!({}), "-a,b", false),
        (json!({"a": 5}), "b", false),
        (json!({}), "a,b", true),
        (json!({}), "b", true),
        (json!({}), "t", true),
    ] {
        assert_eq!(
            items.find(&filter).sort(sort).limit(5).explain().await?.sorts,
            sorts,
            "{filter} by {sort}"
        );
    }
    Ok(())
}

async fn hints_overrule_the_planner(site: &Site) -> Result<()> {
    let find = indexed(site).await?.find(json!({"s": "s5", "flag": true}));
    assert_eq!(find.clone().hint("flag_1").explain().await?.indexes, ["flag_1"]);
    assert_eq!(find.scan().explain().await?.index, None);
    Ok(())
}

async fn an_ordered_index_stops_at_the_limit(site: &Site) -> Result<()> {
    let (items, seen) = (indexed(site).await?, Arc::new(AtomicU64::new(0)));
    let counter = seen.clone();
    let find =
        items.find(Filter::custom(move |_| counter.fetch_add(1, Ordering::Relaxed) < u64::MAX)).sort("-s");
    let cursor = find.clone().page(500).await?.next.unwrap();
    assert_eq!(seen.swap(0, Ordering::Relaxed), 501);
    find.after(&cursor).page(10).await?;
    assert_eq!(seen.load(Ordering::Relaxed), 11);
    Ok(())
}
