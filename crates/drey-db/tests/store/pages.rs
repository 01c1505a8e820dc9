use drey_db::{Collation, ErrorKind, Filter, Result, Sort};
use serde_json::json;

use crate::reference::plain;
use crate::support::{Site, ids, numbered, paged_ids, refused};

on_every_engine!(
    ties_nulls_and_missing_values_come_once,
    long_runs_of_ties_keep_their_order_in_any_index,
    writes_between_pages_repeat_and_lose_nothing,
    a_projection_may_leave_out_the_sorted_field,
    a_foreign_or_damaged_cursor_is_refused,
);

async fn ties_nulls_and_missing_values_come_once(site: &Site) -> Result<()> {
    let values = [json!({"v": 1}), json!({"v": 1}), json!({"v": 1}), json!({"v": null}), json!({})];
    let items = site.items(numbered(5, |id| values[id as usize].clone())).await?;
    for index in ["other", "v", "-v", "v,other"] {
        let index = items.create_index(index).await?;
        assert_eq!(paged_ids(&items.all().sort("v"), 2).await?, json!([3, 4, 0, 1, 2]));
        assert_eq!(paged_ids(&items.all().sort("-v"), 2).await?, json!([0, 1, 2, 3, 4]));
        assert_eq!(paged_ids(&items.all().sort("-v").backwards(), 2).await?, json!([2, 1, 0, 4, 3]));
        items.drop_index(index.name()).await?;
    }
    Ok(())
}

async fn long_runs_of_ties_keep_their_order_in_any_index(site: &Site) -> Result<()> {
    let documents = numbered(1500, |id| json!({"a": if id % 5 == 0 { id % 7 } else { 3 }, "b": id % 11}));
    let raw: Vec<_> = documents.as_array().unwrap().iter().map(plain::raw).collect();
    let items = site.items(documents).await?;
    for index in ["a", "a,-b"] {
        let index = items.create_index(index).await?;
        for sort in ["a", "-a", "a,-_id", "a,b", "-a,b", "a,-b"] {
            for filter in [json!({}), json!({"a": {"$in": [1, 3]}, "b": {"$gt": 2}})] {
                let expected = plain::ids(&plain::find(&raw, &Filter::from(&filter), &Sort::from(sort))?);
                let find = items.find(&filter).sort(sort).hint(index.name());
                assert!(paged_ids(&find, 400).await? == expected, "{filter} by {sort} in {index:?}");
                assert!(ids(find).await? == expected, "{filter} by {sort} in {index:?}");
            }
        }
    }
    Ok(())
}

async fn writes_between_pages_repeat_and_lose_nothing(site: &Site) -> Result<()> {
    let items = site.items(numbered(6, |id| json!({"n": id * 10}))).await?;
    let cursor = items.all().sort("n").page(3).await?.next.unwrap();
    items.delete(2).await?;
    items.insert_many([json!({"_id": 6, "n": 5}), json!({"_id": 7, "n": 25})]).await?;
    let rest = items.all().sort("n").after(&cursor);
    assert_eq!(rest.clone().count().await?, 4);
    assert_eq!(ids(rest).await?, json!([7, 3, 4, 5]));
    Ok(())
}

async fn a_projection_may_leave_out_the_sorted_field(site: &Site) -> Result<()> {
    let items = site.items(numbered(4, |id| json!({"n": id}))).await?;
    assert_eq!(paged_ids(&items.all().sort("-n").fields("_id"), 2).await?, json!([3, 2, 1, 0]));
    Ok(())
}

async fn a_foreign_or_damaged_cursor_is_refused(site: &Site) -> Result<()> {
    let items = site.items(numbered(4, |id| json!({"n": id}))).await?;
    let by_n = items.all().sort("n");
    let cursor = by_n.clone().page(2).await?.next.unwrap();
    for other in [
        items.all(),
        items.all().sort("-n"),
        by_n.clone().backwards(),
        by_n.clone().collate(Collation::IgnoreCase),
    ] {
        refused(other.after(&cursor).page(2).await, ErrorKind::InvalidCursor);
    }
    for damaged in ["", "not a cursor", &cursor[..cursor.len() - 4], &cursor.to_lowercase()] {
        refused(by_n.clone().after(damaged).page(2).await, ErrorKind::InvalidCursor);
    }
    refused(by_n.page(0).await, ErrorKind::InvalidQuery);
    Ok(())
}
