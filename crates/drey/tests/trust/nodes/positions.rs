//! A place in PostgreSQL's change log is made of transaction ids, and another server counts those in its own way.

use drey::prelude::*;
use drey::{EventKind, Result};

use crate::servers::Cluster;
use crate::sites::run;

async fn place(db: &Db) -> Result<String> {
    Ok(db.collection("notes").all().watch().feed().await?.token())
}

/// Writes `count` notes, and gives what a watcher who resumes at `token` is then told.
async fn events_after(db: &Db, token: &str, count: usize) -> Result<Vec<EventKind>> {
    for _ in 0..count {
        db.collection("notes").insert(json!({})).await?;
    }
    let (events, _) = db.collection("notes").all().watch().resume(token).feed().await?.read(db).await?;
    Ok(events.iter().map(|event| event.kind).collect())
}

fn use_up_ids(cluster: &Cluster, count: usize) {
    cluster.sql(&"BEGIN; SELECT pg_current_xact_id(); ROLLBACK;".repeat(count));
}

/// No standby has to hear of a transaction that rolls back, so a promoted one gives its id out again.
#[test]
fn a_promoted_own_server_skips_no_change() {
    run(Box::pin(async {
        let primary = Cluster::start();
        let db = Db::open(&primary.url()).await?;
        db.collection("notes").insert(json!({})).await?;
        let standby = primary.standby();
        standby.stop();
        use_up_ids(&primary, 10);
        let token = place(&db).await?;
        primary.kill();
        standby.boot("");
        standby.sql("SELECT pg_promote()");
        assert_eq!(
            events_after(&Db::open(&standby.url()).await?, &token, 20).await?,
            [EventKind::Insert; 20]
        );
        Ok(())
    }));
}

#[test]
fn live_queries_work_on_an_own_server_that_was_filled_from_a_dump() {
    run(Box::pin(async {
        let (old, new) = (Cluster::start(), Cluster::start());
        let db = Db::open(&old.url()).await?;
        use_up_ids(&old, 100);
        events_after(&db, &place(&db).await?, 5).await?;
        db.keep_changes(std::time::Duration::from_secs(3600), 2).await?;
        db.sweep().await?;
        new.load(&old.dump());

        let db = Db::open(&new.url()).await?;
        let token = place(&db).await?;
        assert_eq!(events_after(&db, &token, 150).await?, [EventKind::Insert; 150]);
        Ok(())
    }));
}
