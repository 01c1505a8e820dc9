use std::sync::{Arc, Mutex};

use drey::prelude::*;
use drey::{Error, ErrorKind, ImportMode, Result};

use crate::sites::{Site, refused};

on_every_engine!(
    hooks_run_in_order_around_each_write,
    an_error_in_any_hook_undoes_the_write,
    untyped_writes_run_the_hooks,
    a_hook_cannot_hang_on_the_outer_handle,
    hooks_that_set_each_other_off_end,
);

/// Each hook leaves its name in the collection `calls`, and fails if that is the task's title.
#[derive(Debug, Model, Serialize, Deserialize)]
#[drey(hooks, soft_delete)]
pub struct Task {
    title: String,
    #[serde(default)]
    slug: String,
}

async fn called(hook: &str, task: &Task, tx: &Db) -> Result<()> {
    tx.collection("calls").insert(json!({"hook": hook})).await?;
    if task.title == hook { Err(Error::invalid([Violation::new("title", hook)])) } else { Ok(()) }
}

macro_rules! recorded {
    ($($hook:ident($doc:ty)),*) => {$(
        async fn $hook(task: $doc, tx: &Db) -> Result<()> {
            called(stringify!($hook), task, tx).await
        }
    )*};
}

impl Hooks for Task {
    async fn before_save(task: &mut Doc<Self>, tx: &Db) -> Result<()> {
        task.slug = task.title.to_lowercase();
        called("before_save", task, tx).await
    }

    async fn after_update(task: &Doc<Self>, tx: &Db) -> Result<()> {
        assert_eq!(tx.get::<Self>(task).await?.unwrap().rev(), task.rev());
        tx.collection("edits").insert(json!({"fields": task.changed_fields()})).await?;
        called("after_update", task, tx).await
    }

    recorded!(
        before_insert(&mut Doc<Self>),
        before_update(&mut Doc<Self>),
        after_insert(&Doc<Self>),
        after_save(&Doc<Self>),
        before_delete(&Doc<Self>),
        after_delete(&Doc<Self>),
        before_soft_delete(&Doc<Self>),
        after_soft_delete(&Doc<Self>)
    );
}

pub const INSERT: &str = "before_save before_insert after_insert after_save";
pub const UPDATE: &str = "before_save before_update after_update after_save";
pub const SOFT_DELETE: &str = "before_soft_delete after_soft_delete";
const PURGE: &str = "before_delete after_delete";

/// The hooks that have run since this was last asked.
pub async fn calls(db: &Db) -> Result<String> {
    let calls = db.collection("calls").all().all().await?;
    db.collection("calls").clear().await?;
    Ok(calls.iter().filter_map(|call| call["hook"].as_str()).collect::<Vec<_>>().join(" "))
}

pub async fn tasks(site: &Site) -> Result<Db> {
    let db = site.open().await?;
    db.register::<Task>().await.map(|()| db)
}

fn task(title: &str) -> Task {
    Task { title: title.into(), slug: String::new() }
}

async fn hooks_run_in_order_around_each_write(site: &Site) -> Result<()> {
    let db = tasks(site).await?;
    let mut task = db.insert(task("Sweep")).await?;
    assert_eq!((&*calls(&db).await?, &*task.slug), (INSERT, "sweep"));
    db.save(&mut task).await?;
    assert_eq!(calls(&db).await?, "");
    task.title = "Mop".into();
    db.save(&mut task).await?;
    assert_eq!((&*calls(&db).await?, &*task.slug), (UPDATE, "mop"));
    assert_eq!(db.collection("edits").all().all().await?[0]["fields"], json!(["title", "slug"]));
    db.delete(&task).await?;
    assert_eq!(calls(&db).await?, SOFT_DELETE);
    db.purge(&task).await?;
    assert_eq!(calls(&db).await?, PURGE);
    Ok(())
}

async fn an_error_in_any_hook_undoes_the_write(site: &Site) -> Result<()> {
    let db = tasks(site).await?;
    let plain = db.unchecked().collection("tasks");
    for hook in INSERT.split(' ') {
        refused(db.insert(task(hook)).await, ErrorKind::Invalid);
    }
    for (hooks, write) in [(UPDATE, 0), (SOFT_DELETE, 1), (PURGE, 2)] {
        for hook in hooks.split(' ') {
            let stored = plain.put(1, task(hook)).await?;
            let query = db.query::<Task>();
            let outcome = match write {
                0 => query.update(Task::fields().slug().set("x")).await.map(|it| it.modified),
                1 => query.delete().await,
                _ => query.purge().await,
            };
            assert_eq!(refused(outcome, ErrorKind::Invalid).violations()[0].message, hook);
            assert_eq!(plain.all().all().await?, [stored]);
        }
    }
    assert_eq!(calls(&db).await?, "");
    Ok(())
}

async fn untyped_writes_run_the_hooks(site: &Site) -> Result<()> {
    let db = tasks(site).await?;
    let tasks = db.collection("tasks");
    tasks.insert_many([json!({"title": "A", "unknown": 1})]).await?;
    tasks.import(vec![Document::encode(&json!({"title": "B"}))?], ImportMode::Insert).await?;
    tasks.all().update(Update::new().set("title", "C")).await?;
    assert_eq!(calls(&db).await?, [INSERT, INSERT, UPDATE, UPDATE].join(" "));
    assert_eq!(tasks.find(json!({"slug": "c", "unknown": 1})).count().await?, 1);
    Ok(())
}

async fn a_hook_cannot_hang_on_the_outer_handle(site: &Site) -> Result<()> {
    static OUTER: Mutex<Vec<(String, Arc<Db>)>> = Mutex::new(Vec::new());

    #[derive(Debug, Model, Serialize, Deserialize)]
    #[drey(hooks)]
    struct Careless {
        url: String,
    }

    impl Hooks for Careless {
        async fn after_insert(doc: &Doc<Self>, _: &Db) -> Result<()> {
            let outer = OUTER.lock().unwrap().iter().find(|(url, _)| *url == doc.url).unwrap().1.clone();
            outer.collection("log").insert(json!({})).await.map(drop)
        }
    }

    let db = site.open().await?;
    db.register::<Careless>().await?;
    OUTER.lock().unwrap().push((site.url.clone(), db.clone().into()));
    refused(db.insert(Careless { url: site.url.clone() }).await, ErrorKind::Misuse);
    assert_eq!(db.query::<Careless>().count().await?, 0);
    Ok(())
}

async fn hooks_that_set_each_other_off_end(site: &Site) -> Result<()> {
    #[derive(Debug, Model, Serialize, Deserialize)]
    #[drey(hooks)]
    struct Rabbit {}

    impl Hooks for Rabbit {
        async fn after_insert(_: &Doc<Self>, tx: &Db) -> Result<()> {
            tx.insert(Self {}).await.map(drop)
        }
    }

    let db = site.open().await?;
    db.register::<Rabbit>().await?;
    refused(db.insert(Rabbit {}).await, ErrorKind::Misuse);
    assert_eq!(db.query::<Rabbit>().count().await?, 0);
    Ok(())
}
