use drey_db::{Collection, Db, ErrorKind, Filter, Index, Options, Result, Update, field};
use serde_json::json;

use super::inspected;
use crate::servers::wait_until;
use crate::support::{Site, numbered, refused};

on_engines!([postgres, pgbouncer]: the_server_uses_its_indexes, a_failed_build_leaves_nothing_behind);

async fn large(db: &Db) -> Result<Collection> {
    let fields =
        |id: i64| json!({"n": id, "kind": id % 10, "tags": [id, -id], "o": {"x": id}, "s": format!("s{id}")});
    db.collection("items").insert_many(numbered(8000, fields).as_array().unwrap()).await?;
    Ok(db.collection("items"))
}

async fn the_server_uses_its_indexes(site: &Site) -> Result<()> {
    let items = large(&site.open().await?).await?;
    for index in ["n", "kind,-n", "tags", "s"] {
        items.create_index(index).await?;
    }
    for (find, index) in [
        (items.find(field("n").eq(5)), "n_1"),
        (items.find(field("n").gte(100) & field("n").lt(150)), "n_1"),
        (items.find(field("n").is_in([1, 2, 3])), "n_1"),
        (items.find(field("n").eq(1) | field("n").eq(2)), "n_1"),
        (items.find(field("s").starts_with("s799")), "s_1"),
        (items.find(field("tags").eq(-5)), "tags_1"),
        (items.find(field("kind").eq(3)).sort("-n").limit(10), "kind_1_n_-1"),
        (items.all().sort("-s").limit(10), "s_1"),
        (items.find(field("_id").is_in([1, 2])), "_id"),
        (items.find(field("n").gt(5)).unordered().hint("n_1"), "n_1"),
    ] {
        let explanation = find.clone().explain().await?;
        assert_eq!(explanation.index.as_deref(), Some(index), "{find:?} {explanation:#?}");
        assert_eq!(explanation.details["in_server"], true);
    }
    assert_eq!(items.find(field("n").eq(5)).scan().explain().await?.index, None);
    assert_eq!(items.find(Filter::custom(|_| true)).explain().await?.details["in_server"], false);
    items.create_index(Index::all_paths()).await?;
    assert_eq!(items.find(field("o.x").eq(5)).explain().await?.indexes, ["$**_1"]);
    Ok(())
}

async fn a_failed_build_leaves_nothing_behind(site: &Site) -> Result<()> {
    let items = large(&site.open().await?).await?;
    items.update(7999, Update::new().push("tags", 3)).await?;
    let error = refused(items.create_index(Index::new("tags").unique()).await, ErrorKind::DuplicateKey);
    assert!(error.to_string().contains("`tags` = ["), "{error}");
    assert_eq!(items.indexes().await?, []);
    items.insert(json!({"_id": "twin", "tags": 1})).await?;
    items.find(field("_id").eq(7999) | field("_id").eq("twin")).delete().await?;
    items.create_index(Index::new("tags").unique()).await?;
    refused(items.insert(json!({"tags": [-7998]})).await, ErrorKind::DuplicateKey);
    Ok(())
}

mod own_server {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn writers_go_on_while_nodes_build_an_index() -> Result<()> {
        let (cluster, url, namespace) = inspected();
        let db = Db::open_with(&url, Options::new()).await?;
        let items = large(&db).await?;
        // A concurrent build cannot finish while an older snapshot is open.
        let snapshot = db.snapshot().await?;
        let build = || {
            let items = items.clone();
            tokio::spawn(async move { items.create_index(Index::new("n").unique()).await })
        };
        let builds = [build(), build()];
        let building = format!(
            "SELECT count(*) FROM pg_stat_progress_create_index WHERE relid = '{namespace}__items'::regclass"
        );
        wait_until("the build runs", || cluster.sql(&building) == "1");
        items.insert(json!({"n": -1})).await?;
        items.update(5, Update::new().set("n", -5)).await?;
        assert!(builds.iter().all(|build| !build.is_finished()));
        drop(snapshot);
        for build in builds {
            build.await.unwrap()?;
        }
        assert_eq!(items.indexes().await?.len(), 1);
        for taken in [-1, -5, 7999] {
            refused(items.insert(json!({"n": taken})).await, ErrorKind::DuplicateKey);
        }
        items.insert(json!({"n": 5})).await.map(drop)
    }

    #[tokio::test]
    async fn the_server_keeps_indexes_for_a_writer_that_knows_of_none() -> Result<()> {
        let (cluster, url, namespace) = inspected();
        let items = Db::open(&url).await?.collection("items");
        items.create_index(Index::new("n").unique()).await?;
        items.insert(json!({"_id": 1, "n": 1})).await?;
        cluster.sql(&format!("UPDATE {namespace}__items SET doc = jsonb_set(doc, '{{n}}', '[2]')"));
        assert_eq!(items.find(field("n").eq(2)).hint("n_1").count().await?, 1);
        refused(items.insert(json!({"n": 2})).await, ErrorKind::DuplicateKey);
        items.insert(json!({"n": 1})).await?;

        // As a node leaves it that dies in the middle of a build.
        cluster.sql(&format!(
        "UPDATE {namespace}_indexes SET ready = false; UPDATE {namespace}_collections SET definition = '{{}}'"
    ));
        Db::open(&url).await?.collection("items").insert(json!({"n": 1})).await?;
        items.create_index(Index::new("m").unique().sparse()).await?;
        items.drop().await?;
        let owned = |catalog: &str, name: &str| {
            cluster.sql(&format!("SELECT count(*) FROM {catalog} WHERE {name} LIKE '{namespace}\\_i0%'"))
        };
        assert_eq!([owned("pg_class", "relname"), owned("pg_proc", "proname")], ["0", "0"]);
        let log = cluster.sql(&format!("SELECT string_agg(op, ' ' ORDER BY seq) FROM {namespace}_changes"));
        assert_eq!(log, "insert insert insert drop");
        Ok(())
    }
}
