use drey_db::{CopyStep, Db, ErrorKind, Index, Migrations, Result, Update};
use serde_json::json;

use crate::support::{Site, numbered, refused};

on_every_engine!(
    a_copy_there_and_back_is_the_same,
    a_copy_never_mixes_with_what_is_there,
    applied_migrations_join_those_of_the_target
);

async fn a_copy_there_and_back_is_the_same(site: &Site) -> Result<()> {
    let source = Db::open("memory:").await?;
    let (items, odd) = (source.collection("items"), source.collection("Odd-öne"));
    items
        .insert_many(numbered(1200, |id| json!({"n": id, "tags": [id % 7, "x"]})).as_array().unwrap())
        .await?;
    items.update(5, Update::new().inc("n", 5000)).await?;
    items.create_index(Index::new("n").unique().sparse().named("the \"n\"")).await?;
    items.create_index("tags,-n").await?;
    let numbers = json!([u64::MAX, i64::MIN, 1.0, 1e18, 9007199254740993_i64, 1.5e300, 5e-324, -0.1]);
    odd.insert(json!({"_id": "A/b", "numbers": numbers, "a.b": {"$x": "\\\"\u{1}😀 , : "}, "": []})).await?;
    source.collection("empty").create().await?;

    let (there, back, mut steps) = (site.open().await?, Db::open("memory:").await?, Vec::new());
    let copied = source
        .copy_to(&there, |at| steps.push((at.collection.to_owned(), at.step, at.done, at.total)))
        .await?;
    assert_eq!((copied.collections, copied.documents, copied.indexes), (3, 1201, 2));
    for step in [(CopyStep::Documents, 1000, 1200), (CopyStep::Indexes, 1, 2), (CopyStep::Verify, 1200, 1200)]
    {
        assert!(steps.contains(&("items".to_owned(), step.0, step.1, step.2)), "{steps:?}");
    }
    let there = site.reopen(there).await?;
    refused(there.collection("items").insert(json!({"n": 5005})).await, ErrorKind::DuplicateKey);
    there.copy_to(&back, |_| {}).await?;
    assert_eq!(back.collections().await?, ["Odd-öne", "empty", "items"]);
    for original in [items, odd] {
        let copy = back.collection(original.name());
        assert_eq!(copy.all().all().await?, original.all().all().await?);
        assert_eq!(copy.indexes().await?, original.indexes().await?);
    }
    Ok(())
}

async fn a_copy_never_mixes_with_what_is_there(site: &Site) -> Result<()> {
    let (source, target) = (Db::open("memory:").await?, site.open().await?);
    for (db, name) in [(&source, "a"), (&source, "b"), (&target, "b")] {
        db.collection(name).insert(json!({})).await?;
    }
    assert!(
        refused(source.copy_to(&target, |_| {}).await, ErrorKind::AlreadyExists).to_string().contains("`b`")
    );
    refused(target.copy_to(&target, |_| {}).await, ErrorKind::AlreadyExists);
    assert_eq!(target.collections().await?, ["b"]);
    assert_eq!(target.collection("b").all().count().await?, 1);
    Ok(())
}

async fn applied_migrations_join_those_of_the_target(site: &Site) -> Result<()> {
    let named = |names: &[&str]| {
        names.iter().fold(Migrations::new(), |all, name| all.then(name, |_| async { Ok(()) }))
    };
    let (source, target) = (Db::open("memory:").await?, site.open().await?);
    named(&["b", "c"]).run(&source).await?;
    named(&["a", "b", "d"]).run(&target).await?;
    source.copy_to(&target, |_| {}).await?;
    let status = named(&["a", "b", "c", "d"]).status(&target).await?;
    assert!(status.iter().all(|migration| migration.applied_at.is_some()), "{status:?}");
    Ok(())
}
