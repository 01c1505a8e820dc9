//! A database stays at format 1 until it needs more. `scripts/try-first-release` runs the first release against it.

use drey_db::{Backup, Db, ErrorKind, Index, Result};
use serde_json::{Value, json};

use crate::support::{Site, contents, refused};

on_engines!([sqlite, postgres, pgbouncer, dir]:
    every_node_goes_on_after_the_format_is_raised,
    a_feature_that_this_release_lacks_is_refused_by_name,
    a_backup_keeps_the_features,
);

async fn every_node_goes_on_after_the_format_is_raised(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1, "n": 1}])).await?;
    items.create_index(Index::new("n").unique()).await?;
    items.insert(json!({"_id": 2, "n": 2})).await?;
    site.open().await?.collection("other").require_feature("test").await?;
    refused(items.insert(json!({"n": 1})).await, ErrorKind::DuplicateKey);
    items.create_index("m").await?;
    items.rename("renamed").await?;
    items.insert(json!({"_id": 3})).await?;
    assert!(items.db().collection("other").drop().await?);
    let db = site.open().await?;
    assert_eq!(db.collections().await?, ["items", "renamed"]);
    assert_eq!(db.collection("renamed").indexes().await?.len(), 2);
    assert_eq!(contents(&db.collection("renamed")).await?, json!([{"_id": 1, "n": 1}, {"_id": 2, "n": 2}]));
    Ok(())
}

async fn a_feature_that_this_release_lacks_is_refused_by_name(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1}])).await?;
    items.insert(json!({"_id": 2})).await?;
    site.open().await?.collection("items").require_feature("time-travel").await?;
    for error in [
        refused(items.insert(json!({})).await, ErrorKind::NewerFormat),
        refused(items.create_index("n").await, ErrorKind::NewerFormat),
        refused(items.drop().await, ErrorKind::NewerFormat),
        refused(site.open().await?.collection("items").all().count().await, ErrorKind::NewerFormat),
    ] {
        assert!(error.to_string().contains("`items`: it needs the feature `time-travel`"), "{error}");
    }
    items.db().collection("other").insert(json!({})).await?;
    assert_eq!(items.db().collections().await?, ["items", "other"]);
    Ok(())
}

async fn a_backup_keeps_the_features(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1}])).await?;
    items.require_feature("test").await?;
    let folder = tempfile::tempdir()?;
    items.db().backup_to(folder.path().join("backup")).await?;
    let restored = Db::open(&format!("dir://{}?sync=off", folder.path().join("data").display())).await?;
    let backup = match site.key() {
        Some(key) => Backup::open_with_key(folder.path().join("backup"), &key).await?,
        None => Backup::open(folder.path().join("backup")).await?,
    };
    restored.restore_from(&backup).await?;
    assert_eq!(contents(&restored.collection("items")).await?, json!([{"_id": 1}]));
    let definition = std::fs::read_to_string(folder.path().join("data/.drey/collections/items.json"))?;
    assert_eq!(serde_json::from_str::<Value>(&definition).unwrap()["features"], json!(["test"]));
    Ok(())
}

/// `stored` returns the number of the format, and the definitions of `items` and `later`.
async fn only_a_committed_need_raises_the_format(
    db: Db,
    stored: impl Fn() -> (String, Vec<String>),
) -> Result<()> {
    // The first release reads a definition only if its `indexes` are a list.
    let state = || {
        let (format, definitions) = stored();
        let is_readable = |text: &String| serde_json::from_str::<Value>(text).unwrap()["indexes"].is_array();
        (format, definitions.iter().map(is_readable).collect::<Vec<_>>())
    };
    db.collection("items").create_index("n").await?;
    let tx = db.begin().await?;
    tx.collection("other").require_feature("test").await?;
    tx.rollback();
    db.collection("items").create_index("m").await?;
    assert_eq!(state(), ("1".into(), vec![true]));
    db.collection("other").require_feature("test").await?;
    db.collection("later").insert(json!({})).await?;
    assert_eq!(state(), ("2".into(), vec![false, false]));
    Ok(())
}

#[test]
fn only_a_committed_need_raises_the_format_of_a_file() {
    let site = Site::sqlite();
    crate::sites::run(Box::pin(async {
        let db = Db::open(&site.url).await?;
        let file = rusqlite::Connection::open(site.url.trim_start_matches("sqlite://")).unwrap();
        let column = |sql| -> Vec<String> {
            file.prepare(sql).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
        };
        only_a_committed_need_raises_the_format(db, || {
            let format = column("SELECT CAST(value AS TEXT) FROM drey_meta WHERE name = 'format'").remove(0);
            (format, column("SELECT definition FROM drey_collections WHERE name IN ('items', 'later')"))
        })
        .await?;
        let refusal = file.execute("INSERT INTO drey_collections VALUES ('old', '{\"indexes\":[]}')", []);
        assert!(refusal.unwrap_err().to_string().contains("format 2"));
        Ok(())
    }));
}

#[test]
fn only_a_committed_need_raises_the_format_of_a_directory() {
    let folder = tempfile::tempdir().unwrap();
    let read = |name: &str| std::fs::read_to_string(folder.path().join(".drey").join(name)).ok();
    crate::sites::run(Box::pin(async {
        let db = Db::open(&format!("dir://{}?sync=off", folder.path().display())).await?;
        only_a_committed_need_raises_the_format(db, || {
            let definitions =
                ["collections/items.json", "collections/later.json"].into_iter().filter_map(read);
            (read("format").unwrap().trim().to_owned(), definitions.collect())
        })
        .await
    }));
}

#[cfg(feature = "postgres")]
#[test]
fn only_a_committed_need_raises_the_format_on_an_own_server() {
    let (cluster, url, name) = crate::postgres::inspected();
    crate::sites::run(Box::pin(async {
        only_a_committed_need_raises_the_format(Db::open(&url).await?, || {
            let format = cluster.sql(&format!("SELECT value FROM {name}_meta WHERE name = 'format'"));
            let sql = format!("SELECT definition FROM {name}_collections WHERE name IN ('items', 'later')");
            (format, cluster.sql(&sql).lines().map(str::to_owned).collect())
        })
        .await
    }));
}
