use drey::prelude::*;
use drey::{ErrorKind, Result};

use crate::sites::{Site, refused};

on_every_engine!(a_deleted_document_is_hidden_until_it_is_restored, no_query_finds_a_deleted_document);

#[derive(Debug, Model, Serialize, Deserialize)]
#[drey(soft_delete)]
struct Note {
    #[drey(unique)]
    number: u8,
}

async fn two_notes(site: &Site) -> Result<(Db, Doc<Note>)> {
    let db = site.open().await?;
    db.register::<Note>().await?;
    db.insert(Note { number: 2 }).await?;
    let first = db.insert(Note { number: 1 }).await?;
    assert!(db.acting_as("ada").delete_because(&first, "spam").await?);
    Ok((db, first))
}

async fn a_deleted_document_is_hidden_until_it_is_restored(site: &Site) -> Result<()> {
    let (db, mut note) = two_notes(site).await?;
    assert!(db.get::<Note>(&note).await?.is_none());
    assert!(!db.delete(&note).await?);
    let deletion = db.query::<Note>().only_deleted().one().await?.deletion().unwrap();
    assert_eq!((deletion.by.as_deref(), deletion.reason.as_deref()), (Some("ada"), Some("spam")));
    assert!(deletion.at >= note.created_at());
    assert_eq!(db.query::<Note>().with_deleted().count().await?, 2);
    refused(db.insert(Note { number: 1 }).await, ErrorKind::DuplicateKey);

    db.restore(&mut note).await?;
    assert_eq!((note.deletion(), note.rev(), db.query::<Note>().count().await?), (None, 3, 2));
    db.delete(&note).await?;
    assert!(db.purge(&note).await?);
    assert_eq!(db.query::<Note>().with_deleted().count().await?, 1);
    db.insert(Note { number: 1 }).await.map(drop)
}

async fn no_query_finds_a_deleted_document(site: &Site) -> Result<()> {
    let (db, note) = two_notes(site).await?;
    // A program that has no struct keeps to the stored schema.
    let db = site.reopen(db).await?;
    let notes = db.collection("notes");
    let either = || notes.find(json!({"$or": [{"number": 1}, {"number": 2}]}));
    assert_eq!((either().count().await?, either().distinct("number").await?), (1, vec![json!(2)]));
    assert_eq!(either().update(Update::new().set("seen", true)).await?.matched, 1);
    assert_eq!(
        (notes.get(&note).await?, notes.update(&note, json!({"$set": {"a": 1}})).await?),
        (None, None)
    );
    assert_eq!(notes.aggregate(json!([{"$count": "n"}])).all().await?[0]["n"], 1);

    db.collection("pins").insert(json!({"note": 1})).await?;
    let lookup =
        json!([{"$lookup": {"from": "notes", "localField": "note", "foreignField": "number", "as": "to"}}]);
    assert_eq!(db.collection("pins").aggregate(lookup).all().await?[0]["to"], json!([]));

    let forged = either().update(Update::new().set("_deleted_at", "2024-01-01T00:00:00Z")).await;
    assert_eq!(refused(forged, ErrorKind::Invalid).place().unwrap(), "_deleted_at");
    assert_eq!((either().delete().await?, either().restore().await?), (1, 2));
    Ok(())
}
