//! The change log keeps to its bound in bytes.

use std::time::Duration;

use drey_db::{Db, Filter, Options, Result};
use serde_json::json;

use crate::support::Site;
use crate::watching::{sweep_log, take};

on_every_engine!(a_sweep_keeps_the_newest_entries_that_fit, writers_trim_the_log_without_a_sweep);

const DOCUMENT_BYTES: u64 = 100_000;

/// Rewrites one document with text that PostgreSQL cannot compress, and returns the token for the place before that.
async fn rewrite(db: &Db, n: u64) -> Result<String> {
    let (items, mut random) = (db.collection("items"), fastrand::Rng::with_seed(n));
    let token = items.watch(Filter::all()).start().await?.token().unwrap().to_owned();
    let text: String = (0..DOCUMENT_BYTES).map(|_| random.alphanumeric()).collect();
    items.put(1, json!({"n": n, "text": text})).await.map(|_| token)
}

async fn first_event_after(db: &Db, token: &str) -> Result<serde_json::Value> {
    let mut events = db.collection("items").watch(Filter::all()).resume(token).start().await?;
    Ok(take(&mut events, 1).await?[0].clone())
}

async fn a_sweep_keeps_the_newest_entries_that_fit(site: &Site) -> Result<()> {
    let (db, mut tokens) = (site.open().await?, Vec::new());
    for n in 0..10 {
        tokens.push(rewrite(&db, n).await?);
    }
    assert_eq!(db.sweep().await?.changes, 0);
    db.keep_change_bytes(DOCUMENT_BYTES * 7 / 2).await?;
    db.keep_changes(Duration::MAX, 1000).await?;
    let db = site.reopen(db).await?;
    while first_event_after(&db, &tokens[6]).await?[0] != "resync" {
        sweep_log(&db, 1).await?;
    }
    assert_eq!(first_event_after(&db, &tokens[8]).await?, json!(["update", 1, 8]));
    Ok(())
}

async fn writers_trim_the_log_without_a_sweep(site: &Site) -> Result<()> {
    let (db, mut tokens) = (site.open_with(Options::new().sweep_interval(None)).await?, Vec::new());
    db.keep_change_bytes(DOCUMENT_BYTES * 10).await?;
    for n in 0.. {
        tokens.push(rewrite(&db, n).await?);
        let [.., beyond, _, _, _, _, _, _, _, _, _, _, _, _, _, _] = &tokens[..] else { continue };
        let is_trimmed = first_event_after(&db, beyond).await?[0] == "resync";
        // On PostgreSQL, the open transactions of other tests hold entries back.
        assert!(is_trimmed || db.engine_name() == "postgres", "after {n} writes, 15 are still in the log");
        if is_trimmed && n >= 30 {
            assert_eq!(first_event_after(&db, &tokens[n as usize - 5]).await?, json!(["update", 1, n - 5]));
            break;
        }
        assert!(n < 3000, "the log is never trimmed");
    }
    Ok(())
}
