use drey_db::{Db, Index, Result, Schema, Update, field};
use serde_json::json;

use crate::support::{Site, numbered};

on_every_engine!(broken_rules_are_found);

mod file {
    use super::*;

    on_engines!([sqlite]: damage_is_found_and_indexes_are_rebuilt, a_damaged_id_is_named);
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
    assert!(faults(&db).await?[0].starts_with("items: this is not a JSON object with an `_id`: {"));
    Ok(())
}

const DAMAGED_IDS: [&str; 2] = [
    "items: document 3: it is stored under this id, but its `_id` is 9",
    "items: document 4: its `_id` is missing or unreadable",
];

async fn a_damaged_id_is_named(site: &Site) -> Result<()> {
    let items = site.items(numbered(6, |_| json!({}))).await?;
    let damage = "UPDATE drey__items SET doc = json_set(doc, '$._id', 9) WHERE row = 3;
                  UPDATE drey__items SET doc = json_remove(doc, '$._id') WHERE row = 4";
    crate::sqlite::connect(site).execute_batch(damage).unwrap();
    assert_eq!(faults(items.db()).await?[1..], DAMAGED_IDS);
    Ok(())
}

#[cfg(feature = "postgres")]
#[tokio::test]
async fn own_server_index_entries_are_compared_and_a_damaged_id_is_named() -> Result<()> {
    let cluster = crate::servers::Cluster::start();
    let db = Db::open(&cluster.url()).await?;
    let items = db.collection("items");
    let item = |id: i64| {
        let tags = if id % 100 == 0 { json!(["a", id]) } else { json!("a") };
        json!({"_id": id, "n": id % 7, "tags": tags, "text": format!("it's a fox {id}")})
    };
    items.insert_many((0..600).map(item)).await?;
    for index in [Index::new("n"), Index::new("tags,-n"), Index::all_paths(), Index::text("text")] {
        items.create_index(index).await?;
    }
    let cases = [
        ("i00000001_btree", "the index `n_1`"),
        ("i00000002_btree", "the index `tags_1_n_-1`"),
        ("i00000002_gin", "the index `tags_1_n_-1`"),
        ("i00000003_gin", "the index `$**_1`"),
        ("i00000004_gin", "the index `text`"),
        ("c1_id", "the primary key"),
    ];
    // The planner's choice of index must not depend on whether it has statistics.
    for (round, before) in ["SELECT", "ANALYZE"].into_iter().enumerate() {
        for (case, (relation, name)) in cases.into_iter().enumerate() {
            cluster.sql(before);
            assert_eq!(faults(&db).await?, [""; 0]);
            // The server adds no entries to an index that is not ready.
            let set_ready = |ready: bool| {
                cluster.sql(&format!(
                    "UPDATE pg_index SET indisready = {ready} WHERE indexrelid = 'drey_{relation}'::regclass"
                ))
            };
            set_ready(false);
            items.insert(item(1000 * (1 + 10 * round + case) as i64)).await?;
            set_ready(true);
            let found = faults(&db).await?;
            let expected = format!("items: {name} does not fit the documents");
            assert!(matches!(&found[..], [only] if only.starts_with(&expected)), "{relation}: {found:?}");
            cluster.sql("REINDEX TABLE drey__items");
        }
    }
    // Entries under keys that the documents do not give.
    let function = cluster.sql("SELECT pg_get_functiondef('drey_short_key'::regproc)");
    cluster.sql(&function.replace("BEGIN", "BEGIN IF v = '6' THEN v := '7'; END IF;"));
    cluster.sql("REINDEX INDEX drey_i00000001_btree");
    cluster.sql(&function);
    assert_eq!(faults(&db).await?, ["items: the index `n_1` does not fit the documents"]);
    db.rebuild_indexes().await?;
    assert_eq!(faults(&db).await?, [""; 0]);

    cluster.sql(r#"UPDATE drey__items SET doc = doc || '{"_id": 9}' WHERE twin = 3"#);
    cluster.sql("UPDATE drey__items SET doc = doc - '_id' WHERE twin = 4");
    assert_eq!(faults(&db).await?[1..], DAMAGED_IDS);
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
