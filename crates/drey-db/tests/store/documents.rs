use drey_db::{Document, ErrorKind, Id, ImportMode, Result, Update, field, limits};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::reference::bare;
use crate::support::{Site, contents, ids, numbered, refused};

on_every_engine!(
    insert_adds_an_id_a_revision_and_times,
    values_come_back_exactly,
    any_id_works_and_twins_are_duplicates,
    rust_types_go_in_and_out,
    get_many_keeps_the_order_asked_for,
    what_cannot_be_stored_is_refused,
    the_limits_of_size_and_depth_are_exact,
    insert_many_stores_all_or_none,
    replace_checks_the_revision,
    a_write_that_changes_nothing_keeps_the_revision,
    import_keeps_system_fields_and_merges_or_replaces,
);

async fn insert_adds_an_id_a_revision_and_times(site: &Site) -> Result<()> {
    let items = site.items(json!([])).await?;
    let stored = items.insert(json!({"a": 1, "_rev": 9, "_created_at": "long ago"})).await?;
    assert_eq!((stored["_id"].as_str().map(str::len), stored.rev()), (Some(26), Some(1)));
    let time = stored["_created_at"].as_str().unwrap();
    assert_eq!(time.replace(|c: char| c.is_ascii_digit(), "0"), "0000-00-00T00:00:00.000000Z");
    assert_eq!(stored["_updated_at"], time);
    assert_eq!(items.get(stored.id().unwrap()).await?.as_ref(), Some(&stored));

    let later = items.insert_many(vec![json!({}); 50]).await?;
    assert_eq!(items.all().skip(1).ids().await?, later, "new ids sort as they were made");
    Ok(())
}

async fn values_come_back_exactly(site: &Site) -> Result<()> {
    let document = json!({
        "_id": 1,
        "integers": [0, -1, i64::MIN, i64::MAX, u64::MAX, 9007199254740993_i64],
        "floats": [1.0, 0.1, 1e18, 1e21, 5e-324, f64::MAX, -2.5e-7, 9007199254740992.0],
        "strings": ["", "\"\\/\u{1}\n\u{7f}\u{2028}", "😀\u{10ffff}", "\\u0000", "00123"],
        "a.b": {"$gt": {"": [[], {}, [[null]], false]}, "$date": 1},
    });
    let items = site.items(json!([document])).await?;
    assert_eq!(contents(&items).await?, json!([document]));
    assert_eq!(items.get_raw(1).await?.unwrap().parse()?, items.get(1).await?.unwrap());
    Ok(())
}

async fn any_id_works_and_twins_are_duplicates(site: &Site) -> Result<()> {
    let longest = "é".repeat(limits::ID_BYTES / 2);
    let sorted = json!([
        i64::MIN,
        -1,
        7,
        10,
        i64::MAX,
        "",
        " ",
        ".",
        "..",
        "../x",
        "07",
        "8",
        "A",
        "CON",
        "a",
        "a/b",
        longest
    ]);
    let all: Vec<Id> = serde_json::from_value(sorted.clone()).unwrap();
    let items = site.items(all.iter().rev().map(|id| json!({"_id": id})).collect()).await?;
    assert_eq!(ids(items.all()).await?, sorted);
    for id in all {
        assert_eq!(items.get(&id).await?.and_then(|document| document.id()), Some(id));
    }
    for id in [Id::from("7"), Id::from(8), Id::from(7)] {
        let error = refused(items.insert(json!({"_id": id})).await, ErrorKind::DuplicateKey);
        assert_eq!(error.place().as_deref(), Some("_id"));
    }
    refused(items.put("7", json!({})).await, ErrorKind::DuplicateKey);
    for absent in ["7", "a\0", &"x".repeat(5000)] {
        assert_eq!((items.get(absent).await?, items.delete(absent).await?), (None, false));
    }
    assert_eq!(ids(items.find(json!({"_id": 7.0}))).await?, json!([7]));
    Ok(())
}

async fn rust_types_go_in_and_out(site: &Site) -> Result<()> {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Book {
        #[serde(rename = "_id")]
        id: i64,
        price: f64,
    }
    let (items, book) = (site.items(json!([{"_id": 2, "price": "free"}])).await?, Book { id: 1, price: 9.5 });
    items.insert(&book).await?;
    assert_eq!(items.get_as(1).await?, Some(book.clone()));
    assert_eq!(items.find(field("price").lt(10)).decode::<Book>().all().await?, [book]);
    assert_eq!(refused(items.get_as::<Book>(2).await, ErrorKind::Decode).place().as_deref(), Some("price"));
    let error = refused(items.insert(Book { id: 3, price: f64::NAN }).await, ErrorKind::InvalidDocument);
    assert_eq!(error.place().as_deref(), Some("price"));
    Ok(())
}

async fn get_many_keeps_the_order_asked_for(site: &Site) -> Result<()> {
    let items = site.items(numbered(3, |_| json!({}))).await?;
    let found = items.get_many([2.into(), 9.into(), 0.into(), Id::from("\0"), 2.into()]).await?;
    assert_eq!(bare(found), json!([{"_id": 2}, null, {"_id": 0}, null, {"_id": 2}]));
    Ok(())
}

async fn what_cannot_be_stored_is_refused(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1}])).await?;
    for (document, place) in [
        (json!([1]), None),
        (json!({"a": [{"b": "x\0"}]}), Some("a.0.b")),
        (json!({"_id": 1.5}), Some("_id")),
        (json!({"_id": {"a": 1}}), Some("_id")),
        (json!({"_id": u64::MAX}), Some("_id")),
    ] {
        assert_eq!(
            refused(items.insert(document).await, ErrorKind::InvalidDocument).place().as_deref(),
            place
        );
    }
    refused(items.update(1, Update::merge(json!({"a": "\0"}))).await, ErrorKind::InvalidDocument);
    assert_eq!(contents(&items).await?, json!([{"_id": 1}]));
    Ok(())
}

async fn the_limits_of_size_and_depth_are_exact(site: &Site) -> Result<()> {
    let sized = |bytes: usize| json!({"_id": 1, "s": "x".repeat(bytes - r#"{"_id":1,"s":""}"#.len())});
    let nested =
        |levels: usize| json!({"_id": 2, "a": (1..levels).fold(json!(1), |inner, _| json!([inner]))});
    let items = site.items(json!([])).await?;
    refused(items.insert(sized(limits::DOCUMENT_BYTES + 1)).await, ErrorKind::TooLarge);
    refused(items.insert(nested(limits::DEPTH + 1)).await, ErrorKind::TooLarge);
    items.insert_many([sized(limits::DOCUMENT_BYTES), nested(limits::DEPTH)]).await?;
    refused(items.update(1, Update::new().set("t", 1)).await, ErrorKind::TooLarge);
    refused(items.update(2, Update::new().rename("a", "b.c")).await, ErrorKind::TooLarge);
    assert!(contents(&items).await? == json!([sized(limits::DOCUMENT_BYTES), nested(limits::DEPTH)]));
    Ok(())
}

async fn insert_many_stores_all_or_none(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": "taken"}])).await?;
    for (fault, kind) in [
        (json!({"_id": "taken"}), ErrorKind::DuplicateKey),
        (json!({"_id": "3"}), ErrorKind::DuplicateKey),
        (json!({"s": "\0"}), ErrorKind::InvalidDocument),
    ] {
        let mut documents = numbered(1300, |_| json!({}));
        (documents[1200], documents[1250]) = (fault, json!("a later fault"));
        assert_eq!(
            refused(items.insert_many(documents.as_array().unwrap()).await, kind).position(),
            Some(1200)
        );
        assert_eq!(ids(items.all()).await?, json!(["taken"]));
    }
    Ok(())
}

async fn replace_checks_the_revision(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1, "a": 1, "b": 1}])).await?;
    let mut read = items.get(1).await?.unwrap();
    read.remove("b");
    let second = items.replace(1, &read).await?;
    assert_eq!((bare(second.clone()), second.rev()), (json!({"_id": 1, "a": 1}), Some(2)));
    assert_eq!(second["_created_at"], read["_created_at"]);
    assert!(second["_updated_at"].as_str() > read["_updated_at"].as_str());

    refused(items.replace(1, &read).await, ErrorKind::Conflict);
    refused(items.put(1, &read).await, ErrorKind::Conflict);
    refused(items.replace(1, json!({"_id": 2})).await, ErrorKind::Inapplicable);
    refused(items.replace(2, json!({})).await, ErrorKind::NotFound);
    assert_eq!(items.put(1, json!({"c": 1})).await?.rev(), Some(3));
    assert_eq!(items.put(2, json!({"c": 2})).await?.rev(), Some(1));
    assert_eq!(contents(&items).await?, json!([{"_id": 1, "c": 1}, {"_id": 2, "c": 2}]));
    Ok(())
}

async fn a_write_that_changes_nothing_keeps_the_revision(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1, "a": 1, "b": {"x": 1, "y": 2}}])).await?;
    let before = items.get(1).await?.unwrap();
    assert_eq!(items.update(1, Update::new().set("a", 1)).await?.as_ref(), Some(&before));
    assert_eq!(items.replace(1, json!({"b": {"y": 2, "x": 1}, "a": 1})).await?, before);
    assert_eq!(items.get(1).await?, Some(before));
    Ok(())
}

async fn import_keeps_system_fields_and_merges_or_replaces(site: &Site) -> Result<()> {
    let documents = |list: Value| serde_json::from_value::<Vec<Document>>(list).unwrap();
    let (items, time) = (site.items(json!([])).await?, "2020-01-02T03:04:05.000000Z");
    let exported =
        documents(json!([{"_id": 1, "a": 1, "b": 1, "_rev": 7, "_created_at": time, "_updated_at": time}]));
    assert_eq!(items.import(exported.clone(), ImportMode::Insert).await?.inserted, 1);
    assert_eq!(items.all().all().await?, exported);
    refused(items.import(exported, ImportMode::Insert).await, ErrorKind::DuplicateKey);

    let merged = items
        .import(
            documents(json!([{"_id": 1, "a": 2}, {"_id": 2, "a": 1}, {"_id": 2, "b": 2}])),
            ImportMode::Upsert,
        )
        .await?;
    assert_eq!((merged.inserted, merged.updated), (1, 2));
    assert_eq!(contents(&items).await?, json!([{"_id": 1, "a": 2, "b": 1}, {"_id": 2, "a": 1, "b": 2}]));

    let faulty = documents(json!([{"_id": 2}, {"_id": 3, "_rev": "new"}]));
    assert_eq!(
        refused(items.import(faulty, ImportMode::Replace).await, ErrorKind::InvalidDocument).position(),
        Some(1)
    );
    items.import(documents(json!([{"_id": 1, "_rev": 1}])), ImportMode::Replace).await?;
    assert_eq!(contents(&items).await?, json!([{"_id": 1}, {"_id": 2, "a": 1, "b": 2}]));
    assert_eq!(items.get(1).await?.unwrap().rev(), Some(9), "a revision never goes back");
    Ok(())
}
