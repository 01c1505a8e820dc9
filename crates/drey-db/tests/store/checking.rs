use drey_db::{Db, Index, Result, Schema, Update, field};
use serde_json::json;

use crate::support::{Site, numbered};

on_every_engine!(broken_rules_are_found);

mod file {
    use super::*;

    on_engines!([sqlite]: damage_is_found_and_indexes_are_rebuilt);
}

async fn faults(db: &Db) -> Result<Vec<String>> {
    Ok(db
        .check()
        .await?
        .into_iter()
        .map(|it| format!("{}: {}", it.collection.unwrap_or_default(), it.message))
        .collect())
}

async fn indexed(db: &Db) -> Result<()> {
    let items = db.collection("items");
    items
        .insert_many(numbered(1500, |id| json!({"n": [id, -id], "text": "fox"})).as_array().unwrap())
        .await?;
    for index in [Index::new("n").unique(), Index::all_paths(), Index::text("text")] {
        items.create_index(index).await?;
    }
    assert_eq!(faults(db).await?, [""; 0]);
    Ok(())
}

async fn broken_rules_are_found(site: &Site) -> Result<()> {
    let db = site.open().await?;
    indexed(&db).await?;
    let schema = json!({"properties": {"item": {"link": "items"}, "count": {"minimum": 0}}});
    db.collection("pins").set_schema(&Schema::new(schema)?).await?;
    db.collection("pins").insert_many([1, 2].map(|id| json!({"_id": id, "item": id}))).await?;
    db.unchecked().collection("items").delete(2).await?;
    db.unchecked().collection("pins").update(1, Update::new().set("count", -1)).await?;
    let expected = [
        "pins: document 1: `count` must be at least 0",
        "pins: document 2: `item` links to 2 in `items`, which does not exist",
    ];
    assert_eq!(faults(&db).await?, expected);
    assert_eq!((db.rebuild_indexes().await?, faults(&db).await?.len()), (4, 2));
    Ok(())
}

async fn assert_mended_by_a_rebuild(db: &Db, indexes: &[&str]) -> Result<()> {
    let expected: Vec<_> =
        indexes.iter().map(|it| format!("items: the index `{it}` does not fit the documents")).collect();
    assert_eq!(faults(db).await?, expected);
    db.rebuild_indexes().await?;
    assert_eq!(faults(db).await?, [""; 0]);
    assert_eq!(db.collection("items").search("hen").count().await?, 1);
    assert_eq!(db.collection("items").find(field("n").eq(-7)).count().await?, 1);
    Ok(())
}

async fn damage_is_found_and_indexes_are_rebuilt(site: &Site) -> Result<()> {
    let db = site.open().await?;
    indexed(&db).await?;
    let file = crate::sqlite::connect(site);
    let damage = r#"UPDATE drey__items SET doc = replace(doc, 'fox', 'hen') WHERE row = 3; DELETE FROM "drey__items:n_1" WHERE row = 7"#;
    file.execute_batch(damage).unwrap();
    assert_mended_by_a_rebuild(&db, &["n_1", "$**_1", "text"]).await?;
    file.execute_batch("UPDATE drey__items SET doc = doc || '}' WHERE row = 5").unwrap();
    assert!(faults(&db).await?[0].starts_with("items: this is no JSON object with an `_id`: {"));
    Ok(())
}

#[cfg(feature = "postgres")]
#[tokio::test]
async fn own_server_damage_is_found_and_rows_without_terms_are_searched() -> Result<()> {
    let cluster = crate::servers::Cluster::start();
    let db = Db::open(&cluster.url()).await?;
    indexed(&db).await?;
    let best = async || db.collection("items").search("fox").limit(40).all().await;
    let before = best().await?;
    // As a writer leaves them that began before the index was there.
    cluster.sql("UPDATE drey__items SET terms = NULL, terms_of = NULL WHERE twin % 3 = 1");
    assert_eq!((best().await?, faults(&db).await?), (before, vec![]));
    cluster.sql(r#"UPDATE drey__items SET doc = doc || '{"text": "hen"}' WHERE twin = 3"#);
    cluster.sql("DELETE FROM drey_i00000001_keys WHERE id = (SELECT id FROM drey__items WHERE twin = 7)");
    assert_mended_by_a_rebuild(&db, &["n_1", "text"]).await
}
