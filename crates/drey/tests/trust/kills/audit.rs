//! Reads a database after a kill, and checks all that must hold whenever it came.

use std::path::Path;

use drey::files::Attachment;
use drey::prelude::*;
use drey::{Backup, EventKind, Migrations, Result};

use super::ledger::Found;
use super::work::size;
use crate::bank;

/// `token` is from before the first entry.
pub async fn read(db: &Db, token: &str, backup: &Path) -> Result<Found> {
    assert_eq!(db.check().await?, []);
    let mut found = entries(db, token).await?;
    found.extend(bank::audit(db).await?.iter().map(|id| (format!("transfer/{id}"), "1".to_owned())));
    for paper in db.collection("papers").all().all().await? {
        let content =
            db.files().read(&Attachment::deserialize(&paper["file"]).unwrap()).await?.bytes().await?;
        found.insert(format!("paper/{}", paper.id().unwrap()), String::from_utf8(content).unwrap());
    }

    let stock = db.collection("stock");
    for index in stock.indexes().await? {
        found.insert(format!("index/{}", index.name()), "1".to_owned());
    }
    let applied = Migrations::new().status(db).await?.len();
    assert_eq!(stock.all().distinct("version").await?, [applied], "a migration is half there");
    found.extend((applied > 0).then(|| ("migration".to_owned(), applied.to_string())));

    let imported = db.collection("imported").all();
    if let Some(first) = imported.clone().first().await? {
        let alike = imported.filter(field("batch").eq(&first["batch"])).count().await?;
        assert_eq!(alike as i64, 2 * size(db), "an import is half there");
        found.insert("import".to_owned(), first["batch"].to_string());
    }

    found.extend(mark(db).await?.map(|mark| ("mark".to_owned(), mark)));
    if backup.exists() {
        let restored = Db::open("memory:").await?;
        restored.restore_from(&Backup::open(backup).await?).await?;
        bank::audit(&restored).await?;
        found.insert("backup".to_owned(), mark(&restored).await?.unwrap());
    }
    Ok(found)
}

async fn mark(db: &Db) -> Result<Option<String>> {
    Ok(db.collection("marks").get(0).await?.map(|it| it["mark"].to_string()))
}

/// The entries by their index, which the change log must agree with.
async fn entries(db: &Db, token: &str) -> Result<Found> {
    let (entries, key) = (db.collection("entries"), |id: Option<Id>| format!("entry/{}", id.unwrap()));
    let stored = entries.find(field("tags").eq("all")).all().await?;
    let stored: Found = stored.iter().map(|it| (key(it.id()), it["n"].to_string())).collect();
    let (mut feed, mut logged) = (entries.all().watch().resume(token).feed().await?, Found::new());
    loop {
        let (events, is_all) = feed.read(db).await?;
        for event in events {
            assert_ne!(event.kind, EventKind::Resync);
            match event.document {
                Some(entry) => logged.insert(key(event.id), entry["n"].to_string()),
                None => logged.remove(&key(event.id)),
            };
        }
        if is_all {
            assert_eq!(logged, stored, "the change log tells another story");
            return Ok(stored);
        }
    }
}
