mod file;
mod whole;

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use drey_db::{Backup, Db, ErrorKind, Index, Migrations, Result, Schema, Update};
use rusqlite::Connection;
use serde_json::{Value, json};

use crate::support::{Site, contents, numbered, refused};

on_every_engine!(
    a_restore_brings_back_exactly_what_was_backed_up,
    a_backup_beside_writers_shows_one_moment,
    a_cut_off_or_damaged_backup_is_refused_and_the_live_data_stays,
    a_stale_log_beside_a_backup_is_ignored,
    own_collections_come_along_past_the_limits_of_a_document,
    compact_and_checkpoint_keep_the_data,
);

fn path(site: &Site) -> &Path {
    site.url.strip_prefix("sqlite://").unwrap().as_ref()
}

async fn filled(site: &Site, count: i64) -> Result<Db> {
    let db = site.open().await?;
    let documents = numbered(count, |id| json!({"n": id, "text": format!("word{id}-").repeat(20)}));
    db.collection("items").insert_many(documents.as_array().unwrap()).await?;
    Ok(db)
}

fn migration(name: &str) -> Migrations {
    Migrations::new().then(name, |_| async { Ok(()) })
}

async fn a_restore_brings_back_exactly_what_was_backed_up(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 50).await?, tempfile::tempdir()?);
    let (items, file) = (db.collection("items"), folder.path().join("a ?#%b.bak"));
    let schema = Schema::new(json!({"soft_delete": true, "required": ["n"]}))?;
    items.set_schema(&schema).await?;
    items.create_index(Index::new("n").unique()).await?;
    items.delete(3).await?;
    migration("first").run(&db).await?;
    let (documents, indexes) = (items.all().with_deleted().all().await?, items.indexes().await?);
    let copied = db.backup_to(&file).await?;
    assert_eq!((copied.collections, copied.documents), (1, 50));
    assert_eq!(fs::read_dir(&folder)?.count(), 1);

    items.update(1, Update::new().set("n", -1)).await?;
    items.create_index("text").await?;
    items.remove_schema().await?;
    db.collection("later").insert(json!({})).await?;
    migration("second").run(&db).await?;
    let (bytes, backup) = (fs::read(&file)?, Backup::open(&file).await?);
    assert_eq!(db.restore_from(&backup).await?, copied);
    assert!(fs::read(&file)? == bytes && fs::read_dir(&folder)?.count() == 1, "the backup was touched");

    let db = site.reopen(db).await?;
    let items = db.collection("items");
    assert_eq!(db.collections().await?, ["items"]);
    assert_eq!(items.all().with_deleted().all().await?, documents);
    assert_eq!((items.indexes().await?, items.schema().await?), (indexes, Some(schema)));
    refused(items.insert(json!({"n": 1})).await, ErrorKind::DuplicateKey);
    assert!(migration("first").run(&db).await?.is_empty());
    assert_eq!(migration("second").run(&db).await?, ["second"]);

    let plain = Connection::open(&file).unwrap();
    let count = |table| plain.query_one(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0));
    assert_eq!((count("drey__items"), count("drey_changes")), (Ok(50), Ok(0)));
    Ok(())
}

async fn a_backup_beside_writers_shows_one_moment(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 300).await?, tempfile::tempdir()?);
    let step = async |db: &Db| {
        let tx = db.begin().await?;
        for name in ["a", "z"] {
            tx.collection(name).insert(json!({})).await?;
        }
        tx.commit().await
    };
    step(&db).await?;
    let done = AtomicBool::new(false);
    let writer = async {
        while !done.load(SeqCst) {
            step(&db).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    };
    let backups = async {
        let mut counts = Vec::new();
        for round in 0..3 {
            let (source, file) = (db.clone(), folder.path().join(round.to_string()));
            let url = file.to_str().unwrap().to_owned();
            tokio::spawn(async move { source.backup_to(file).await }).await.unwrap()?;
            let copy = Db::open(&url).await?;
            counts.push(copy.collection("a").all().count().await?);
            assert_eq!(counts[round], copy.collection("z").all().count().await?);
        }
        done.store(true, SeqCst);
        Ok::<_, drey_db::Error>(counts)
    };
    let ((), counts) = tokio::try_join!(writer, backups)?;
    assert!(counts[0] < counts[2], "the writer stood still: {counts:?}");
    Ok(())
}

async fn a_cut_off_or_damaged_backup_is_refused_and_the_live_data_stays(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 200).await?, tempfile::tempdir()?);
    let file = folder.path().join("bak");
    db.backup_to(&file).await?;
    db.collection("items").insert(json!({"_id": "newer"})).await?;
    let whole = fs::read(&file)?;
    let mut flipped = whole.clone();
    flipped[whole.windows(8).rposition(|text| text == b"word177-").unwrap()] ^= 1;
    let cut = [0, 100, 4096, whole.len() / 2, whole.len() - 4096, whole.len() - 1].map(|end| &whole[..end]);
    for bytes in cut.into_iter().chain([&flipped[..]]) {
        fs::write(&file, bytes)?;
        let error = async { db.restore_from(&Backup::open(&file).await?).await }.await.unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotADatabase), "{error:?}");
        assert!(error.to_string().contains("bak"), "{error}");
    }
    refused(Backup::open(folder.path().join("none")).await, ErrorKind::NotFound);
    assert_eq!(db.collection("items").all().count().await?, 201);
    Ok(())
}

async fn a_stale_log_beside_a_backup_is_ignored(site: &Site) -> Result<()> {
    let (db, folder) = (filled(site, 5).await?, tempfile::tempdir()?);
    let [file, twin, log] = ["bak", "twin", "bak-wal"].map(|name| folder.path().join(name));
    db.backup_to(&file).await?;
    fs::copy(&file, &twin)?;
    let twin = Db::open(twin.to_str().unwrap()).await?;
    twin.collection("items").clear().await?;
    assert!(fs::copy(folder.path().join("twin-wal"), &log)? > 0);
    db.collection("items").clear().await?;
    assert_eq!(db.restore_from(&Backup::open(&file).await?).await?.documents, 5);

    fs::remove_file(&file)?;
    db.backup_to(&file).await?;
    assert!(!log.exists());
    Ok(())
}

async fn own_collections_come_along_past_the_limits_of_a_document(site: &Site) -> Result<()> {
    let (origin, folder) = (Site::sqlite(), tempfile::tempdir()?);
    let source = origin.open().await?;
    source.collection("x").create_index(Index::new("n").named("n")).await?;
    source.collection("x").insert(json!({"_id": 1, "n": 1})).await?;
    let deep = (0..105).fold(json!(1), |inner, _| json!([inner]));
    let document = json!({"_id": 1, "n": 1, "deep": deep, "text": "x".repeat(16 << 20)});
    let raw = Connection::open(path(&origin)).unwrap();
    raw.execute("UPDATE drey__x SET doc = ?1", [document.to_string()]).unwrap();
    raw.execute_batch(
        r#"ALTER TABLE drey__x RENAME TO "drey___own.x"; ALTER TABLE "drey__x:n" RENAME TO "drey___own.x:n";
           UPDATE drey_collections SET name = '_own.x'"#,
    )
    .unwrap();

    let (db, file) = (site.open().await?, folder.path().join("bak"));
    assert_eq!(source.copy_to(&db, |_| {}).await?.documents, 0);
    refused(source.copy_to(&db, |_| {}).await, ErrorKind::AlreadyExists);
    db.backup_to(&file).await?;
    let backup = Connection::open(&file).unwrap();
    let sql = r#"SELECT doc FROM "drey___own.x" JOIN "drey___own.x:n" USING (row)"#;
    let text: String = backup.query_one(sql, [], |row| row.get(0)).unwrap();
    assert!(serde_json::from_str::<Value>(&text).unwrap() == document);
    let sql = "SELECT group_concat(name) FROM drey_collections WHERE name NOT LIKE '_files%'";
    assert_eq!(backup.query_one(sql, [], |row| row.get(0)), Ok("_own.x".to_owned()));
    Ok(())
}

async fn compact_and_checkpoint_keep_the_data(site: &Site) -> Result<()> {
    let db = filled(site, 30).await?;
    let items = db.collection("items");
    items.create_index("n").await?;
    items.find(json!({"n": {"$lt": 20}})).delete().await?;
    let before = contents(&items).await?;
    db.compact().await?;
    db.checkpoint().await?;
    assert_eq!(contents(&items).await?, before);
    assert_eq!(items.find(json!({"n": 25})).ids().await?, [25.into()]);
    refused(db.transaction(async |tx| tx.compact().await).await, ErrorKind::Misuse);
    refused(db.transaction(async |_| db.checkpoint().await).await, ErrorKind::Misuse);
    Ok(())
}
