use drey_db::{Document, ErrorKind, ImportMode, Result, Update};
use serde_json::json;

use super::select;
use crate::support::{Site, refused};

on_engines!([sqlite]: every_write_is_logged_with_its_actor_and_old_state, what_did_not_happen_is_not_logged);

async fn every_write_is_logged_with_its_actor_and_old_state(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let first = db.collection("items").insert(json!({"_id": 1, "n": 1})).await?;
    let ada = db.acting_as("ada");
    let second =
        ada.transaction(async |tx| tx.collection("items").update(1, Update::new().inc("n", 1)).await).await?;
    let items = ada.collection("items");
    items.clear().await?;
    items.import(vec![Document::from_value(json!({"_id": "a", "_rev": 5}))?], ImportMode::Insert).await?;
    items.rename("things").await?;
    db.collection("things").drop().await?;
    let expected = json!([
        [1, "items", 1, "insert", 1, null, null],
        [2, "items", 1, "update", 2, "ada", first],
        [3, "items", 1, "delete", 2, "ada", second],
        [4, "items", "a", "insert", 5, "ada", null],
        [5, "items", "things", "rename", null, "ada", null],
        [6, "things", null, "rename", null, "ada", null],
        [7, "things", null, "drop", null, null, null],
    ]);
    let columns = "json_array(seq, collection, id, op, rev, actor, json(before))";
    assert_eq!(select(site, &format!("SELECT {columns} FROM drey_changes ORDER BY seq")), expected);
    assert_eq!(
        select(site, "SELECT json_quote(at) FROM drey_changes WHERE seq = 1"),
        json!([first["_created_at"]])
    );
    Ok(())
}

async fn what_did_not_happen_is_not_logged(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    items.insert(json!({"_id": 1, "n": 1})).await?;
    items.update(1, Update::new().set("n", 1)).await?;
    refused(items.insert_many([json!({"_id": 2}), json!({"_id": 1})]).await, ErrorKind::DuplicateKey);
    db.begin().await?.collection("items").delete(1).await?;
    assert_eq!(select(site, "SELECT json_array(op, id) FROM drey_changes"), json!([["insert", 1]]));
    Ok(())
}
