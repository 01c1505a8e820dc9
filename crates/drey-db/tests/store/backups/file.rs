//! What concerns the file of a SQLite database.

use std::fs;
use std::time::Duration;

use drey_db::{Backup, Db, ErrorKind, Options, Result};
use rusqlite::Connection;
use serde_json::json;

use super::{filled, path};
use crate::support::{Site, refused};

on_engines!([sqlite]:
    a_backup_replaces_only_a_backup,
    a_restore_keeps_the_file_and_folder_that_others_have_open,
    a_damaged_file_in_use_is_not_set_aside,
    a_file_that_was_cut_to_nothing_is_no_new_database,
    an_open_backup_is_not_swept_until_it_is_written_to,
    compact_shrinks_the_file,
    a_checkpoint_empties_the_log_unless_a_snapshot_needs_it,
);

async fn a_backup_replaces_only_a_backup(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 1).await?, tempfile::tempdir()?);
    let [file, notes, other] = ["bak", "notes", "other"].map(|name| folder.path().join(name));
    fs::write(&file, "")?;
    db.backup_to(&file).await?;
    db.collection("items").insert(json!({})).await?;
    db.backup_to(&file).await?;
    assert_eq!(db.restore_from(&Backup::open(&file).await?).await?.documents, 2);

    fs::write(&notes, "mine")?;
    Db::open(other.to_str().unwrap()).await?.close().await?;
    refused(Backup::open(&other).await, ErrorKind::NotADatabase);
    for taken in [path(site), &notes, &other, folder.path()] {
        refused(db.backup_to(taken).await, ErrorKind::AlreadyExists);
    }
    refused(db.backup_to(folder.path().join("no/bak")).await, ErrorKind::NotFound);
    assert_eq!((fs::read_to_string(notes)?, fs::read_dir(&folder)?.count()), ("mine".into(), 3));
    Ok(())
}

async fn a_restore_keeps_the_file_and_folder_that_others_have_open(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 5).await?, tempfile::tempdir()?);
    let file = folder.path().join("bak");
    db.backup_to(&file).await?;
    db.collection("items").clear().await?;
    let earlier = db.snapshot().await?;
    let restored = Backup::open(&file).await?.restore_at(&site.url, Options::new()).await?;
    assert_eq!(restored.damaged, None);
    assert_eq!(earlier.collection("items").all().count().await?, 0);
    assert_eq!(db.collection("items").all().count().await?, 5);
    Ok(())
}

async fn a_damaged_file_in_use_is_not_set_aside(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 5).await?, tempfile::tempdir()?);
    let file = folder.path().join("bak");
    db.backup_to(&file).await?;
    Connection::open(path(site))
        .unwrap()
        .execute("UPDATE drey_collections SET definition = '{'", [])
        .unwrap();
    let backup = Backup::open(&file).await?;
    let options = Options::new().lock_timeout(Duration::from_millis(100));
    refused(backup.restore_at(&site.url, options.clone()).await, ErrorKind::Busy);
    db.close().await?;
    assert!(backup.restore_at(&site.url, options).await?.damaged.unwrap().exists());
    assert_eq!(site.open().await?.collection("items").all().count().await?, 5);
    Ok(())
}

async fn a_file_that_was_cut_to_nothing_is_no_new_database(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 5).await?, tempfile::tempdir()?);
    let [backup, file, log] = ["bak", "cut.db", "cut.db-wal"].map(|name| folder.path().join(name));
    db.backup_to(&backup).await?;
    let (url, logged) = (file.to_str().unwrap(), fs::read(path(site).with_extension("db-wal"))?);
    fs::write(&file, "")?;
    fs::write(&log, &logged)?;
    let error = refused(Db::open(url).await, ErrorKind::Corrupt);
    assert!(error.to_string().contains("the file is empty"), "{error}");
    assert!(fs::read(&file)?.is_empty() && fs::read(&log)? == logged);

    let restored = Backup::open(&backup).await?.restore_at(url, Options::new()).await?;
    assert_eq!(restored.copied.documents, 5);
    assert!(fs::read(folder.path().join("cut.db.damaged-wal"))? == logged);

    // Alone, it may come from `touch` or `mktemp`.
    fs::write(&file, "")?;
    assert_eq!(Db::open(url).await?.collections().await?, [""; 0]);
    Ok(())
}

async fn an_open_backup_is_not_swept_until_it_is_written_to(site: &Site) -> Result<()> {
    let (db, folder) = (site.open().await?, tempfile::tempdir()?);
    let file = folder.path().join("bak");
    db.collection("items").insert(json!({"_expires_at": "2001-01-01T00:00:00Z"})).await?;
    db.backup_to(&file).await?;
    let often = Options::new().sweep_interval(Some(Duration::from_millis(1)));
    let opened = Db::open_with(file.to_str().unwrap(), often.clone()).await?;
    std::thread::sleep(Duration::from_millis(200));
    opened.close().await?;
    Backup::open(&file).await?;

    let opened = Db::open_with(file.to_str().unwrap(), often).await?;
    opened.reserved("app.notes").insert(json!({})).await?;
    let deadline = std::time::Instant::now() + Duration::from_secs(60);
    while opened.unchecked().collection("items").all().exists().await? {
        assert!(std::time::Instant::now() < deadline, "it is never swept");
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

async fn compact_shrinks_the_file(site: &Site) -> Result<()> {
    let db = filled(site, 3000).await?;
    db.collection("items").drop().await?;
    db.checkpoint().await?;
    let before = path(site).metadata()?.len();
    db.compact().await?;
    assert!(path(site).metadata()?.len() < before / 2);
    db.close().await?;
    assert!(!fs::read(path(site))?.windows(4).any(|text| text == b"word"));
    Ok(())
}

async fn a_checkpoint_empties_the_log_unless_a_snapshot_needs_it(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().lock_timeout(Duration::from_millis(300))).await?;
    let (snapshot, log) = (db.snapshot().await?, path(site).with_extension("db-wal"));
    db.collection("items").insert(json!({})).await?;
    refused(db.checkpoint().await, ErrorKind::Busy);
    assert!(log.metadata()?.len() > 0);
    drop(snapshot);
    db.checkpoint().await?;
    assert_eq!(log.metadata()?.len(), 0);
    Ok(())
}
