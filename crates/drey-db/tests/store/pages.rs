use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use drey_db::{Collation, ErrorKind, Filter, Index, Result, Sort, Update, field};
use serde_json::json;

use crate::reference::plain;
use crate::support::{Site, ids, numbered, paged_ids, refused};

on_every_engine!(
    ties_nulls_and_missing_values_come_once,
    long_runs_of_ties_keep_their_order_in_any_index,
    writes_between_pages_repeat_and_lose_nothing,
    a_projection_may_leave_out_the_sorted_field,
    a_foreign_or_damaged_cursor_is_refused,
    long_sorted_values_give_short_cursors,
    a_short_cursor_outlives_its_documents_or_says_so,
    a_released_long_cursor_still_works,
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

/// A text that differs from the others only after 70,000 characters.
fn long(end: i64) -> String {
    format!("{} {end}", "a".repeat(70_000))
}

async fn long_sorted_values_give_short_cursors(site: &Site) -> Result<()> {
    let ends = [2, 1, 1, 0, 1, 3];
    let items =
        site.items(numbered(6, |id| json!({"n": 0, "text": long(ends[id as usize]), "word": "fox"}))).await?;
    items.create_index(Index::text("word")).await?;
    for index in ["n", "text"] {
        items.create_index(index).await?;
        for size in [1, 2] {
            assert_eq!(paged_ids(&items.all().sort("text"), size).await?, json!([3, 1, 2, 4, 0, 5]));
            assert_eq!(
                paged_ids(&items.all().sort("n,-text").backwards(), size).await?,
                json!([5, 0, 4, 2, 1, 3])
            );
        }
    }
    let by_text = items.all().sort("text");
    let cursor = by_text.clone().page(2).await?.next.unwrap();
    let found = by_text.clone().search("fox").page(2).await?.next.unwrap();
    assert!(cursor.len() < 2000 && found.len() < 2000);
    let hits = by_text.clone().search("fox").after(&found).all().await?;
    assert_eq!(Vec::from_iter(hits.iter().map(|hit| &hit.document["_id"])), [2, 4, 0, 5]);
    refused(items.all().sort("-text").after(&cursor).all().await, ErrorKind::InvalidCursor);

    let rest = by_text.after(&cursor);
    assert_eq!(rest.clone().count().await?, 4);
    assert_eq!(rest.clone().fold(0, |count, _| count + 1).await?, 4);
    assert_eq!(rest.clone().aggregate(json!([{"$count": "n"}])).all().await?[0]["n"], 4);
    assert_eq!(rest.delete().await?, 4);
    assert_eq!(ids(items.all()).await?, json!([1, 3]));
    Ok(())
}

async fn a_short_cursor_outlives_its_documents_or_says_so(site: &Site) -> Result<()> {
    let items = site.open().await?.collection("items");
    type Text = fn(i64) -> String;
    let cases: [(Text, &[i64], _); 5] = [
        // The next document marks the position.
        (long, &[2], Some(json!([3, 4, 5]))),
        (long, &[0, 1, 2], Some(json!([3, 4, 5]))),
        // Another document has the same value.
        (|_| long(0), &[2, 3], Some(json!([4, 5]))),
        // The start of the value is enough.
        (|id| format!("{id} {}", long(0)), &[2, 3], Some(json!([4, 5]))),
        (long, &[2, 3], None),
    ];
    for (text, changed, expected) in cases {
        for deletes in [true, false] {
            items.clear().await?;
            items.insert_many(numbered(6, |id| json!({"text": text(id)})).as_array().unwrap()).await?;
            let cursor = items.all().sort("text").page(3).await?.next.unwrap();
            let changed = items.find(field("_id").is_in(changed));
            if deletes {
                changed.delete().await?;
            } else {
                changed.update(Update::new().set("text", "")).await?;
            }
            let rest = ids(items.all().sort("text").after(&cursor)).await;
            match &expected {
                Some(expected) => assert_eq!(rest?, *expected),
                None => assert!(refused(rest, ErrorKind::InvalidCursor).to_string().contains("first page")),
            }
        }
    }
    Ok(())
}

async fn a_released_long_cursor_still_works(site: &Site) -> Result<()> {
    let items = site.items(numbered(3, |id| json!({"text": long(id)}))).await?;
    // Format 1 has the checksum of the sort, each key behind its length, and the checksum of it all.
    let mut bytes = crc32fast::hash(b"text\0\0\0\0").to_be_bytes().to_vec();
    for key in [drey_db::Id::from(long(1)).key(), drey_db::Id::from(1).key()] {
        bytes.extend((key.len() as u32).to_be_bytes());
        bytes.extend(key);
    }
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    assert_eq!(ids(items.all().sort("text").after(&BASE64_URL_SAFE_NO_PAD.encode(bytes))).await?, json!([2]));
    Ok(())
}
