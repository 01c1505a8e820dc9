//! The process that is killed.

use std::path::Path;
use std::time::Duration;

use drey::prelude::*;
use drey::transfer::{self, Reader};
use drey::{ImportMode, Migrations, Result};
use futures_util::future::try_join_all;

use super::ledger::{ABSENT, noted};
use crate::bank;

/// Each is also the start of its keys in the ledger. Small writes go on beside all of them.
pub const ACTIVITIES: [&str; 5] = ["entry", "index", "import", "migration", "backup"];

/// The documents in `stock`, and half of those in an import. They take PostgreSQL past the size from which it builds
/// an index beside the writers, and an import past one batch. A directory has neither, and reads every file.
pub fn size(db: &Db) -> i64 {
    if db.engine_name() == "dir" { 30 } else { 600 }
}

pub async fn prepare(db: &Db) -> Result<()> {
    bank::open_accounts(db).await?;
    db.collection("entries").create_index("tags").await?;
    db.collection("entries").keep_history().await?;
    for name in ["papers", "imported", "marks"] {
        db.collection(name).create().await?;
    }
    let item = |id| json!({"_id": id, "code": id, "shelf": id % 7, "version": 0, "title": format!("item{id}"), "rest": "x".repeat(900)});
    db.collection("stock").insert_many((0..size(db)).map(item)).await.map(drop)
}

/// Works until it is killed.
pub async fn run(db: &Db, activity: &str, seed: u64, backup: &Path) -> Result<()> {
    let task = async |task: u64| {
        let mut random = fastrand::Rng::with_seed(seed * 4 + task);
        for number in 0.. {
            match (task, activity) {
                (0, "index") => toggle_index(db, &mut random).await?,
                (0, "import") => import(db, seed * 1000 + number).await?,
                (0, "migration") => migrate(db).await?,
                (0, "backup") => back_up(db, seed * 1000 + number, backup).await?,
                _ => write(db, &format!("{seed}-{task}-{number}"), &mut random).await?,
            }
            if task > 0 && activity != "entry" {
                tokio::time::sleep(Duration::from_millis(random.u64(..100))).await;
            }
        }
        Ok(())
    };
    try_join_all((0..4).map(task)).await.map(drop)
}

async fn write(db: &Db, id: &str, random: &mut fastrand::Rng) -> Result<()> {
    let (entries, key) = (db.collection("entries"), format!("entry/{id}"));
    noted(&key, 1, entries.insert(json!({"_id": id, "n": 1, "tags": [id, "all"]}))).await?;
    match random.u8(..5) {
        0 => noted(&key, 2, entries.update(id, Update::new().inc("n", 1).push("tags", "again"))).await,
        1 => noted(&key, ABSENT, entries.delete(id)).await,
        2 => {
            let attach = db.transaction(async |tx| {
                let file = tx.files().put("paper.txt", id.to_owned()).await?;
                tx.collection("papers").insert(json!({"_id": id, "file": file})).await
            });
            noted(&format!("paper/{id}"), id, attach).await
        }
        _ => noted(&format!("transfer/{id}"), 1, bank::transfer(db, id, random)).await,
    }
}

async fn toggle_index(db: &Db, random: &mut fastrand::Rng) -> Result<()> {
    let kinds =
        [Index::new("shelf,-code"), Index::new("code").unique(), Index::text("title"), Index::all_paths()];
    let (stock, kind) = (db.collection("stock"), random.usize(..kinds.len()));
    let (name, key) = (format!("i{kind}"), format!("index/i{kind}"));
    if stock.indexes().await?.iter().any(|index| index.name() == name) {
        noted(&key, ABSENT, stock.drop_index(&name)).await?;
    }
    noted(&key, 1, stock.create_index(kinds[kind].clone().named(name))).await
}

async fn import(db: &Db, batch: u64) -> Result<()> {
    let lines: String =
        (0..2 * size(db)).map(|id| format!("{}\n", json!({"_id": id, "batch": batch}))).collect();
    let reader = Reader::new("batch.jsonl", std::io::Cursor::new(lines))?;
    noted("import", batch, transfer::import(db, "imported", reader, ImportMode::Replace)).await
}

async fn migrate(db: &Db) -> Result<()> {
    let count = Migrations::new().status(db).await?.len() + 1;
    let step = async |tx: Db| {
        let raise = |half: Filter| tx.collection("stock").find(half).update(Update::new().inc("version", 1));
        raise(field("shelf").lt(3)).await?;
        raise(field("shelf").gte(3)).await.map(drop)
    };
    let all = (0..count).fold(Migrations::new(), |all, number| all.then(&number.to_string(), step));
    noted("migration", count, all.run(db)).await
}

async fn back_up(db: &Db, mark: u64, file: &Path) -> Result<()> {
    noted("mark", mark, db.collection("marks").put(0, json!({"mark": mark}))).await?;
    noted("backup", mark, db.backup_to(file)).await
}
