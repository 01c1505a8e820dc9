//! Tests the steps that backups and checks consist of.

use std::time::Duration;

use serde_json::json;

use super::records::{CHUNKS, REFERENCES, internal};
use super::{check, clear, copy, pin, sweep};
use crate::{Db, ErrorKind, Options, Result};

async fn in_folder(folder: &tempfile::TempDir) -> Result<Db> {
    Db::open_with("memory:", Options::new().files(&folder.path().to_string_lossy())).await
}

async fn faults(db: &Db) -> Result<Vec<String>> {
    check(&*db.snapshot().await?).await
}

#[tokio::test]
async fn a_pin_keeps_content_for_a_copy() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let db = in_folder(&folder).await?;
    let target = Db::open("memory:").await?;
    let file = db.files().put("a", "abc").await?;
    let expired = db.files().put("b", "old").await?;
    db.files().put("twin", "abc").await?;
    db.collection("items").insert(json!({"_id": 1, "files": [file, expired]})).await?;
    db.files().set_expiry(&expired, Some(Duration::ZERO)).await?;
    let old = target.files().put("replaced", "abc").await?;

    let pinned = pin(&db).await?;
    let snapshot = db.snapshot().await?;
    db.collection("items").drop().await?;
    db.files().delete(&db.files().list("twin").next().await.unwrap()?.attachment).await?;
    assert_eq!(sweep(&db).await?, 2);
    let tx = target.unchecked().begin().await?;
    clear(&tx).await?;
    tx.collection("items")
        .import(snapshot.collection("items").all().all().await?, Default::default())
        .await?;
    assert_eq!(copy(&snapshot, &tx).await?, 2);
    tx.commit().await?;

    assert_eq!((sweep(&target).await?, faults(&target).await?), (0, vec![]));
    assert_eq!(internal(&target, CHUNKS).all().count().await?, 1);
    assert_eq!(target.files().read(&file).await?.bytes().await?, b"abc");
    assert_eq!(target.files().get(old.id()).await?, None);
    target.collection("items").delete(1).await?;
    assert_eq!(sweep(&target).await?, 1);

    drop(pinned);
    sweep(&db).await?;
    let gone = snapshot.files().read(&file).await?.bytes().await.unwrap_err();
    assert_eq!(gone.kind(), ErrorKind::Storage);
    assert_eq!(check(&snapshot).await?, [""; 0], "what was swept meanwhile is no fault");
    Ok(())
}

#[tokio::test]
async fn a_check_names_each_fault() -> Result<()> {
    let db = Db::open("memory:").await?;
    let file = db.files().put("a", "abc").await?;
    db.collection("items").insert(json!({"_id": 1, "file": file})).await?;
    assert_eq!(faults(&db).await?, [""; 0]);

    internal(&db, CHUNKS).all().update(json!({"$set": {"data": "YWJk"}})).await?;
    internal(&db, REFERENCES).all().update(json!({"$set": {"document": 3}})).await?;
    let stray = json!({"_id": 2, "file": {"_file": "x", "sha256": "y"}});
    db.collection("items").import(vec![crate::Document::from_value(stray)?], Default::default()).await?;
    let expected = [
        "`file` of document 2 in `items` names a file that is not stored".to_owned(),
        format!("file {} is kept for document 3 in `items`, which does not hold it", file.id()),
        format!("file {}: cannot read \"a\": its content does not fit its SHA-256", file.id()),
    ];
    assert_eq!(faults(&db).await?, expected);
    Ok(())
}

#[tokio::test]
async fn an_idle_sweep_takes_no_write_lock() -> Result<()> {
    let db = Db::open_with("memory:", Options::new().lock_timeout(Duration::from_millis(1))).await?;
    db.files().put(super::NewFile::new("a").expires_in(Duration::from_secs(3600)), "abc").await?;
    let _writing = db.begin().await?;
    assert_eq!(sweep(&db).await?, 0);
    Ok(())
}

#[tokio::test]
async fn a_key_allows_no_store_outside() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let options = Options::new().files(folder.path().to_str().unwrap()).key("k");
    // Bypass the check that only SQLite accepts a key, so that this test does not need SQLCipher.
    let db = Db::with_backend(crate::backends::open("memory:", &Options::new()).await?, options);
    assert_eq!(db.files().put("a", "abc").await.unwrap_err().kind(), ErrorKind::InvalidUrl);
    assert_eq!(folder.path().read_dir()?.count(), 0);
    Ok(())
}

/// Handlers and background tasks need these futures to be `Send`.
#[tokio::test]
async fn every_step_can_be_spawned() -> Result<()> {
    let db = Db::open("memory:").await?;
    let target = Db::open("memory:").await?;
    let steps = async move {
        let files = db.files();
        let mut writer = files.append(&files.put("a", "abc").await?).await?;
        writer.write_from(&b"d"[..]).await?;
        let file = writer.finish().await?;
        let _pin = pin(&db).await?;
        let snapshot = db.snapshot().await?;
        let tx = target.begin().await?;
        clear(&tx).await?;
        assert_eq!(
            (copy(&snapshot, &tx).await?, check(&snapshot).await?.len(), sweep(&db).await?),
            (2, 0, 0)
        );
        tx.files().read_range(&file, 2..).await?.bytes().await
    };
    assert_eq!(tokio::spawn(steps).await.unwrap()?, b"cd");
    Ok(())
}
