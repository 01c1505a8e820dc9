use drey::prelude::*;
use drey::{Error, ErrorKind, Migrations, Result};

use crate::sites::{Site, refused};

on_every_engine!(
    migrations_run_once_in_order_and_roll_back,
    a_failed_migration_leaves_nothing,
    nodes_that_start_together_migrate_once,
);

async fn step(tx: Db, name: &str) -> Result<()> {
    tx.collection("steps").insert(json!({"name": name})).await.map(drop)
}

async fn steps(db: &Db) -> Result<String> {
    Ok(db.collection("steps").all().all().await?.iter().filter_map(|step| step["name"].as_str()).collect())
}

fn two() -> Migrations {
    Migrations::new().then("z", |tx| step(tx, "z")).reversible("a", |tx| step(tx, "a"), |tx| step(tx, "-a"))
}

async fn applied(migrations: &Migrations, db: &Db) -> Result<Vec<bool>> {
    Ok(migrations.status(db).await?.iter().map(|status| status.applied_at.is_some()).collect())
}

async fn migrations_run_once_in_order_and_roll_back(site: &Site) -> Result<()> {
    let db = site.open().await?;
    assert_eq!(applied(&two(), &db).await?, [false, false]);
    assert_eq!(two().run(&db).await?, ["z", "a"]);
    assert!(two().run(&db).await?.is_empty());

    let older = Migrations::new().then("z", |tx| step(tx, "z"));
    assert_eq!(older.status(&db).await?.iter().map(|it| it.known).collect::<Vec<_>>(), [true, false]);
    let reordered = Migrations::new().then("new", |tx| step(tx, "new")).then("z", |tx| step(tx, "z"));
    refused(reordered.run(&db).await, ErrorKind::Conflict);

    assert_eq!(two().roll_back(&db).await?.unwrap(), "a");
    refused(two().roll_back(&db).await, ErrorKind::Misuse);
    assert_eq!((applied(&two(), &db).await?, &*steps(&db).await?), (vec![true, false], "za-a"));
    Ok(())
}

async fn a_failed_migration_leaves_nothing(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let migrations = two().then("broken", |tx: Db| async move {
        tx.collection("steps").create_index("name").await?;
        step(tx, "half").await?;
        Err(Error::other("out of ink"))
    });
    let error = refused(migrations.run(&db).await, ErrorKind::Other);
    assert_eq!(error.to_string(), "migration \"broken\": out of ink");
    assert_eq!((applied(&migrations, &db).await?, &*steps(&db).await?), (vec![true, true, false], "za"));
    assert_eq!(db.collection("steps").indexes().await?, []);
    Ok(())
}

async fn nodes_that_start_together_migrate_once(site: &Site) -> Result<()> {
    let (db, mut nodes) = (site.open().await?, Vec::new());
    for _ in 0..4 {
        nodes.push(if site.persists { site.open().await? } else { db.clone() });
    }
    let start = |node: Db| {
        tokio::spawn(async move {
            node.register::<crate::blog::Book>().await?;
            two().run(&node).await
        })
    };
    let mut ran = 0;
    for node in Vec::from_iter(nodes.into_iter().map(start)) {
        ran += node.await.unwrap()?.len();
    }
    assert_eq!((ran, &*steps(&db).await?), (2, "za"));
    Ok(())
}
