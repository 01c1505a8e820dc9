use drey_db::{Document, ErrorKind, Filter, Id, ImportMode, Result, Schema, Update, Updated, field};
use serde_json::json;

use crate::reference::bare;
use crate::support::{Site, contents, ids, numbered, refused};

on_every_engine!(
    updates_count_matched_and_modified,
    a_document_is_updated_once,
    one_misfit_undoes_the_whole_update,
    upserts_insert_only_without_a_match,
    find_and_update_answers_both_states,
    closures_serve_as_filter_update_and_fold,
    each_document_is_replaced_by_a_closure,
    replace_each_keeps_the_owner_the_expiry_and_the_trash_mark,
    a_whole_replacement_swaps_the_owner_and_the_expiry_too,
    deletes_follow_filter_sort_and_limit,
    a_bad_filter_or_update_writes_nothing,
);

fn counts(updated: Updated) -> (u64, u64) {
    (updated.matched, updated.modified)
}

async fn updates_count_matched_and_modified(site: &Site) -> Result<()> {
    let items = site.items(numbered(4, |id| json!({"n": id}))).await?;
    assert_eq!(counts(items.find(field("n").gte(1)).update(Update::new().max("n", 2)).await?), (3, 1));
    assert_eq!(counts(items.find(field("n").eq(2)).update_one(json!({"$inc": {"n": 5}})).await?), (1, 1));
    assert_eq!(counts(items.all().sort("-n").update_one(Update::new().unset("n")).await?), (1, 1));
    assert_eq!(items.update(9, Update::new().set("n", 1)).await?, None);
    assert_eq!(
        contents(&items).await?,
        json!([{"_id": 0, "n": 0}, {"_id": 1}, {"_id": 2, "n": 2}, {"_id": 3, "n": 3}])
    );
    Ok(())
}

async fn a_document_is_updated_once(site: &Site) -> Result<()> {
    let items = site.items(numbered(1500, |id| json!({"n": id, "t": ["x", "y", "x"]}))).await?;
    let through_two_elements = items.find(field("t").is_in(["x", "y"]));
    assert_eq!(counts(through_two_elements.clone().update(Update::new().inc("n", 1)).await?), (1500, 1500));
    items.create_index("t").await?;
    items.create_index("n").await?;
    assert_eq!(counts(through_two_elements.update(Update::new().inc("n", 1)).await?), (1500, 1500));
    // Each document moves ahead of the scan of the index.
    let moving = items.find(field("n").gte(0)).sort("n").update(Update::new().inc("n", 10_000));
    assert_eq!(counts(moving.await?), (1500, 1500));
    assert_eq!(items.all().distinct("_rev").await?, [4]);
    Ok(())
}

async fn one_misfit_undoes_the_whole_update(site: &Site) -> Result<()> {
    let documents = numbered(1300, |id| json!({"n": if id == 1234 { json!("text") } else { json!(1) }}));
    let items = site.items(documents.clone()).await?;
    let error = refused(items.all().update(Update::new().inc("n", 1)).await, ErrorKind::Inapplicable);
    assert!(error.to_string().contains("1234") && error.place().as_deref() == Some("n"), "{error}");
    assert!(contents(&items).await? == documents);
    Ok(())
}

async fn upserts_insert_only_without_a_match(site: &Site) -> Result<()> {
    let items = site.items(json!([])).await?;
    let visit = Update::new().inc("visits", 1).set_on_insert("first", true);
    let page = items.find(json!({"_id": "home", "site.name": "a", "visits": {"$ne": 2}}));
    assert_eq!(page.clone().upsert(&visit).await?.upserted, Some(Id::from("home")));
    let second = page.clone().upsert_one(&visit).await?;
    assert_eq!((second.upserted.clone(), counts(second)), (None, (1, 1)));
    refused(page.upsert(&visit).await, ErrorKind::DuplicateKey);
    assert_eq!(
        contents(&items).await?,
        json!([{"_id": "home", "site": {"name": "a"}, "visits": 2, "first": true}])
    );
    Ok(())
}

async fn find_and_update_answers_both_states(site: &Site) -> Result<()> {
    let items = site.items(numbered(2, |id| json!({"rank": id, "state": "new"}))).await?;
    let (next, take) =
        (items.find(field("state").eq("new")).sort("-rank"), Update::new().set("state", "taken"));
    refused(next.clone().decode::<u8>().find_and_update(&take).await, ErrorKind::Decode);
    for id in [1, 0] {
        let revised = next.clone().fields("state").find_and_update(&take).await?.unwrap();
        let states = json!([{"_id": id, "state": "new"}, {"_id": id, "state": "taken"}]);
        assert_eq!(bare(vec![revised.before, revised.after]), states);
    }
    assert_eq!(next.find_and_update(&take).await?, None);
    Ok(())
}

async fn closures_serve_as_filter_update_and_fold(site: &Site) -> Result<()> {
    let items = site.items(numbered(10, |id| json!({"n": id}))).await?;
    let odd = Filter::custom(|item| item["n"].as_i64().unwrap() % 2 == 1);
    let square = Update::custom(|item| item.set("n", item["n"].as_i64().unwrap().pow(2)).unwrap());
    assert_eq!(counts(items.find(odd.clone() & field("n").lt(6)).update(square).await?), (3, 2));
    assert_eq!(ids(items.find(odd.clone()).sort("-n").skip(1).limit(2)).await?, json!([3, 9]));
    assert_eq!(items.find(!odd.clone() | field("n").eq(1)).count().await?, 6);
    assert_eq!(
        items.find(odd).fold(0, |sum, item| sum + item["n"].as_i64().unwrap()).await?,
        1 + 9 + 25 + 7 + 9
    );
    Ok(())
}

async fn each_document_is_replaced_by_a_closure(site: &Site) -> Result<()> {
    let items = site.items((1..=5).map(|id| json!({"_id": id, "n": id, "tag": "old"})).collect()).await?;
    items.create_index("tag").await?;
    let first = items.get(1).await?.unwrap();
    let change = |item: Document| match item["n"].as_i64() {
        Some(1) => Some(json!({"_id": 1, "tag": "much longer", "_rev": 1})),
        Some(2) => Some(json!({"_id": 2, "tag": "much longer"})),
        Some(3) => Some(json!({"_id": 3, "tag": "old", "n": 3})),
        Some(4) => Some(json!({"tag": "new", "n": 4})),
        _ => None,
    };
    assert_eq!(counts(items.all().replace_each(change).await?), (5, 3));
    let (all, long) = (items.all().all().await?, json!({"tag": "much longer"}));
    assert_eq!(all.iter().filter_map(Document::rev).collect::<Vec<_>>(), [2, 2, 1, 2, 1]);
    assert_eq!(all[1]["_created_at"], first["_created_at"]);
    assert_eq!(all[1]["_updated_at"], all[0]["_updated_at"]);
    assert_eq!(ids(items.find(long)).await?, json!([1, 2]));
    assert_eq!(ids(items.find(field("n").gt(0))).await?, json!([3, 4, 5]));

    let before = contents(&items).await?;
    let all_the_first = items.all().replace_each(|_| Some(json!({"_id": 1})));
    refused(all_the_first.await, ErrorKind::Inapplicable);
    assert_eq!(contents(&items).await?, before);
    Ok(())
}

const LATER: &str = "2999-01-01T00:00:00.000000Z";

async fn replace_each_keeps_the_owner_the_expiry_and_the_trash_mark(site: &Site) -> Result<()> {
    let items = site.items(numbered(3, |_| json!({"n": 0, "_owner": "ada", "_expires_at": LATER}))).await?;
    let change = |item: Document| {
        Some(match item["_id"].as_i64()? {
            0 => json!({"_id": 0, "text": "a replacement of another length"}),
            1 => json!({"n": 0}),
            _ => json!({"_owner": "bob", "_expires_at": null}),
        })
    };
    assert_eq!(counts(items.all().replace_each(change).await?), (3, 2));
    let kept = items.all().all().await?.into_iter().map(|item| json!([item["_owner"], item["_expires_at"]]));
    assert_eq!(json!(Vec::from_iter(kept)), json!([["ada", LATER], ["ada", LATER], ["bob", null]]));

    items.set_schema(&Schema::new(json!({"soft_delete": true}))?).await?;
    items.db().acting_as("eve").collection("items").find(json!({"_id": 1})).delete_because("spam").await?;
    for (n, db) in [items.db().clone(), items.db().unchecked()].iter().enumerate() {
        let all = db.collection("items").all().with_deleted();
        assert_eq!(counts(all.replace_each(|_| Some(json!({"round": n}))).await?), (3, 3));
        let trashed = items.all().only_deleted().all().await?;
        let marks =
            trashed.iter().map(|item| json!([item["_id"], item["_deleted_by"], item["_deleted_reason"]]));
        assert_eq!(Vec::from_iter(marks), [json!([1, "eve", "spam"])]);
    }
    Ok(())
}

async fn a_whole_replacement_swaps_the_owner_and_the_expiry_too(site: &Site) -> Result<()> {
    let items = site.items(numbered(5, |_| json!({"_owner": "ada", "_expires_at": LATER}))).await?;
    items.set_schema(&Schema::new(json!({"soft_delete": true}))?).await?;
    let import = async |id: i64| {
        items.import(vec![Document::from_value(json!({"_id": id}))?], ImportMode::Replace).await
    };
    items.replace(0, json!({})).await?;
    items.put(1, json!({})).await?;
    items.update(2, Update::replace(json!({}))).await?;
    import(3).await?;

    items.delete(4).await?;
    refused(items.replace(4, json!({})).await, ErrorKind::NotFound);
    refused(items.put(4, json!({})).await, ErrorKind::DuplicateKey);
    import(4).await?;
    assert_eq!(contents(&items).await?, numbered(5, |_| json!({})));
    Ok(())
}

async fn deletes_follow_filter_sort_and_limit(site: &Site) -> Result<()> {
    let items = site.items(numbered(8, |id| json!({"odd": id % 2 == 1}))).await?;
    assert_eq!([items.delete(0).await?, items.delete(0).await?], [true, false]);
    assert_eq!(items.find(field("odd").eq(true)).delete_one().await?, 1);
    assert_eq!(items.find(field("odd").eq(true)).backwards().limit(2).delete().await?, 2);
    assert_eq!(ids(items.all()).await?, json!([2, 3, 4, 6]));
    assert_eq!(items.find(field("odd").eq(false)).delete().await?, 3);
    assert_eq!(ids(items.all()).await?, json!([3]));
    Ok(())
}

async fn a_bad_filter_or_update_writes_nothing(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1}])).await?;
    let error = refused(items.find(json!({"a": {"$nee": 1}})).delete().await, ErrorKind::InvalidQuery);
    assert_eq!(error.to_string(), "unknown operator `$nee` (at `a` in the filter)");
    refused(items.find(field("a").regex(&"a".repeat(100_000))).delete().await, ErrorKind::TooLarge);
    refused(items.all().update(json!({"a": 1})).await, ErrorKind::InvalidQuery);
    refused(items.update(1, json!({"$set": {"_id": 2}})).await, ErrorKind::Inapplicable);
    assert_eq!(contents(&items).await?, json!([{"_id": 1}]));
    Ok(())
}

mod many {
    use drey_db::Schema;

    use super::*;

    on_engines!([sqlite, memory, postgres]: a_delete_of_more_ids_than_fit_in_memory_settles_every_link);

    async fn a_delete_of_more_ids_than_fit_in_memory_settles_every_link(site: &Site) -> Result<()> {
        let (db, id) = (site.open().await?, |n: usize| format!("{n:0500}"));
        let (items, notes) = (db.collection("items"), db.collection("notes"));
        let links = json!({"on": {"link": "items", "on_delete": "cascade"}, "keeps": {"link": "items"}});
        notes.set_schema(&Schema::new(json!({"properties": links}))?).await?;
        items.insert_many((0..2500).map(|n| json!({"_id": id(n)}))).await?;
        notes.insert_many([0, 999, 1000, 2499].map(|n| json!({"on": id(n), "keeps": id(1)}))).await?;
        notes.insert(json!({"_id": "last", "keeps": id(2498)})).await?;
        refused(items.all().delete().await, ErrorKind::Restricted);
        assert_eq!((items.all().count().await?, notes.all().count().await?), (2500, 5));
        notes.delete("last").await?;
        assert_eq!((items.all().delete().await?, notes.all().count().await?), (2500, 0));
        Ok(())
    }
}
