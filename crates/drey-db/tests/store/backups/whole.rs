//! Every part of a database comes along.

use drey_db::{Backup, Db, Index, Options, Result, Update};
use serde_json::json;

use crate::support::Site;

on_every_engine!(files_history_search_and_expiry_survive_a_backup_and_a_copy);

async fn files_history_search_and_expiry_survive_a_backup_and_a_copy(site: &Site) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let store = |name: &str| Options::new().files(folder.path().join(name).to_str().unwrap());
    let db = Db::open_with("memory:", store("first")).await?;
    let notes = db.collection("notes");
    notes.keep_history().await?;
    notes.create_index(Index::text("text")).await?;
    let scan = db.files().put("scan.txt", "ink ".repeat(100_000)).await?;
    notes
        .insert_many([json!({"_id": 1, "text": "old", "scan": scan}), json!({"_expires_at": "2020-01-01"})])
        .await?;
    notes.update(1, Update::new().set("text", "foxes")).await?;
    assert_eq!(db.backup_to(folder.path().join("bak")).await?.files, 1);
    std::fs::remove_dir_all(folder.path().join("first"))?;

    let restored = site.open().await?;
    let stray = restored.files().put("stray.txt", "x").await?;
    restored.restore_from(&Backup::open(folder.path().join("bak")).await?).await?;
    assert!(restored.files().read(&stray).await.is_err());
    let copy = Db::open_with("memory:", store("second")).await?;
    restored.copy_to(&copy, |_| {}).await?;
    for db in [restored, copy] {
        let notes = db.collection("notes");
        assert_eq!(
            (db.check().await?, notes.all().count().await?, notes.search("fox").count().await?),
            (vec![], 1, 1)
        );
        assert_eq!(notes.history(1).next().await.unwrap()?.document["text"], "old");
        assert_eq!(db.files().read(&scan).await?.bytes().await?.len(), 400_000);
        notes.delete(1).await?;
        assert!(db.files().read(&scan).await.is_err());
    }
    Ok(())
}
