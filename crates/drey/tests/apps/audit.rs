//! The audit log keeps to its bounds in bytes, and says what it leaves out.

use drey::apps::audit::Audit;
use drey::prelude::*;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_every_engine!(a_large_entry_is_cut_and_marked, the_oldest_entries_go_with_a_notice);

async fn a_large_entry_is_cut_and_marked(place: &Site) -> drey::Result<()> {
    let (world, id) = (World::on(place, "").await, "i".repeat(1024));
    world.root().send("POST /api/items", json!({"_id": id})).await.expect(201);
    let long_names: Value = (0..50).map(|n| (format!("{n}{}", "é".repeat(5000)), n)).collect();
    world.root().send(&format!("PATCH /api/items/{id}"), long_names).await.expect(200);
    let [created, updated] = &Audit::entries(world.db()).all().all().await?[..] else {
        panic!("expected two entries")
    };
    assert_eq!((&created["truncated"], &updated["truncated"]), (&Value::Null, &json!(true)));
    assert_eq!((&updated["details"]["collection"], &updated["details"]["id"]), (&json!("items"), &json!(id)));
    assert!(updated["details"]["fields"][0].as_str().unwrap().ends_with("é…"));
    assert!(updated.to_string().len() < 10_000);
    Ok(())
}

async fn the_oldest_entries_go_with_a_notice(place: &Site) -> drey::Result<()> {
    const WRITES: u64 = 200;
    let world = World::on(place, "[audit]\nbytes = \"16kB\"").await;
    for id in 0..WRITES {
        world.root().send("POST /api/items", json!({"_id": id})).await.expect(201);
    }
    while Audit::entries(world.db()).stats().await?.bytes > 16_000 * 5 / 4 {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    let entries = Audit::entries(world.db()).all().all().await?;
    let (notices, kept): (Vec<_>, Vec<_>) =
        entries.iter().partition(|entry| entry["action"] == "audit.trimmed");
    let ids: Vec<_> = kept.iter().filter_map(|entry| entry["details"]["id"].as_u64()).collect();
    assert!(ids.len() > 20 && ids.iter().copied().eq(WRITES - ids.len() as u64..WRITES), "{ids:?}");
    let notice = &notices.last().unwrap()["details"];
    assert!(notice["entries"].as_u64() > Some(0) && notice["bound"] == "16kB", "{notice}");
    assert!(notice["until"].as_str() <= kept[0]["_created_at"].as_str());
    Ok(())
}
