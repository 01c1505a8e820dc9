use std::fs;
use std::time::Duration;

use drey_db::{Db, ErrorKind, Options, Result};
use serde_json::json;

use super::{connect, path, select};
use crate::support::{Site, contents, numbered, refused};

on_engines!([sqlite]:
    documents_are_json_text_that_sql_can_read,
    closing_or_dropping_leaves_one_file,
    a_newer_format_is_refused_and_left_untouched,
    a_file_that_is_no_database_is_refused_and_left_untouched,
    a_missing_file_or_folder_is_not_found,
    bad_urls_are_refused,
    namespaces_share_a_file_with_other_tables,
    damage_is_an_error,
    an_expired_snapshot_lets_go_of_the_log,
);

fn files(site: &Site) -> usize {
    fs::read_dir(path(site).parent().unwrap()).unwrap().count()
}

async fn documents_are_json_text_that_sql_can_read(site: &Site) -> Result<()> {
    let stored = site.open().await?.collection("books").insert(json!({"title": "Dune"})).await?;
    assert_eq!(select(site, "SELECT doc FROM drey__books WHERE doc ->> 'title' = 'Dune'"), json!([stored]));
    assert_eq!(select(site, "SELECT json_array(name, value) FROM drey_meta"), json!([["format", 1]]));
    Ok(())
}

async fn closing_or_dropping_leaves_one_file(site: &Site) -> Result<()> {
    for (closes, count) in [(true, 1), (false, 2)] {
        let db = Db::open(path(site).to_str().unwrap()).await?;
        db.collection("items").insert(json!({})).await?;
        assert_eq!(db.collection("items").all().count().await?, count);
        if closes {
            db.close().await?;
        } else {
            drop(db);
        }
        assert_eq!(files(site), 1);
    }
    Ok(())
}

async fn assert_refused_untouched(site: &Site, kind: ErrorKind) -> Result<String> {
    let before = fs::read(path(site))?;
    let message = refused(site.open().await, kind).to_string();
    assert!(message.contains("test.db"), "{message}");
    assert!(fs::read(path(site))? == before && files(site) == 1, "the file was touched");
    Ok(message)
}

async fn a_newer_format_is_refused_and_left_untouched(site: &Site) -> Result<()> {
    site.open().await?.close().await?;
    for journal in ["WAL", "DELETE"] {
        connect(site)
            .execute_batch(&format!("PRAGMA journal_mode = {journal}; UPDATE drey_meta SET value = 99"))
            .unwrap();
        assert!(assert_refused_untouched(site, ErrorKind::NewerFormat).await?.contains("format 99"));
    }
    Ok(())
}

async fn a_file_that_is_no_database_is_refused_and_left_untouched(site: &Site) -> Result<()> {
    for text in ["x".to_owned(), "{\"a\": 1}\n".to_owned(), "a,b\n1,2\n".repeat(5000)] {
        fs::write(path(site), text)?;
        assert_refused_untouched(site, ErrorKind::NotADatabase).await?;
    }
    refused(Db::open(path(site).parent().unwrap().to_str().unwrap()).await, ErrorKind::NotADatabase);
    Ok(())
}

async fn a_missing_file_or_folder_is_not_found(site: &Site) -> Result<()> {
    refused(site.open_with(Options::new().create(false)).await, ErrorKind::NotFound);
    refused(Db::open(&format!("{}/deeper.db", site.url)).await, ErrorKind::NotFound);
    assert_eq!(files(site), 0);
    Ok(())
}

async fn bad_urls_are_refused(site: &Site) -> Result<()> {
    for parameters in
        ["sync=off", "sync", "sync=full&sync=normal", "namespace=a\"b", "namespace=a__b", "namespace="]
    {
        refused(Db::open(&format!("{}?{parameters}", site.url)).await, ErrorKind::InvalidUrl);
    }
    for url in ["", "sqlite://", "sqlit://a.db", "memory:name"] {
        refused(Db::open(url).await, ErrorKind::InvalidUrl);
    }
    assert_eq!(files(site), 0);
    Ok(())
}

async fn namespaces_share_a_file_with_other_tables(site: &Site) -> Result<()> {
    connect(site).execute_batch("CREATE TABLE items (x); INSERT INTO items VALUES ('\"theirs\"')").unwrap();
    let (ours, other) =
        (site.open().await?, Db::open(&format!("{}?namespace=other&sync=normal", site.url)).await?);
    ours.collection("items").insert(json!({"_id": 1})).await?;
    assert!(other.collections().await?.is_empty());
    other.collection("items").insert(json!({"_id": 1})).await?;
    other.collection("items").drop().await?;
    assert_eq!(contents(&ours.collection("items")).await?, json!([{"_id": 1}]));
    assert_eq!(select(site, "SELECT x FROM items"), json!(["theirs"]));
    Ok(())
}

async fn damage_is_an_error(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("items")
        .insert_many(numbered(500, |_| json!({"padding": "x".repeat(500)})).as_array().unwrap())
        .await?;
    connect(site)
        .execute_batch("UPDATE drey__items SET doc = substr(doc, 1, 20) WHERE doc ->> '_id' = 7")
        .unwrap();
    assert!(
        refused(db.collection("items").get(7).await, ErrorKind::Decode).to_string().contains("document 7")
    );
    db.close().await?;
    let bytes = fs::read(path(site))?;
    fs::write(path(site), &bytes[..bytes.len() / 2])?;
    refused(
        async { site.open().await?.collection("items").all().raw().all().await }.await,
        ErrorKind::Corrupt,
    );
    Ok(())
}

async fn an_expired_snapshot_lets_go_of_the_log(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().idle_snapshot_limit(Duration::from_millis(100))).await?;
    db.collection("items").insert(json!({})).await?;
    let forgotten = db.snapshot().await?;
    db.collection("items").insert(json!({})).await?;
    // The checkpoint waits for readers, for as long as the time-out.
    let connection = connect(site);
    connection.busy_timeout(Duration::from_secs(30)).unwrap();
    assert_eq!(connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)), Ok(0));
    refused(forgotten.collections().await, ErrorKind::SnapshotExpired);
    Ok(())
}
