use drey_db::{Document, ErrorKind, Id, ImportMode, Result};
use serde_json::json;

use super::{objects, paths, read, with_folder};
use crate::support::{Site, refused};

on_every_engine!(
    a_file_goes_with_its_last_holder,
    a_file_moves_between_documents_in_a_transaction,
    holds_follow_a_rename_and_end_with_a_drop,
    a_forged_attachment_is_refused,
    a_release_races_a_new_holder_and_a_new_upload,
);

async fn a_file_goes_with_its_last_holder(site: &Site) -> Result<()> {
    let (db, folder) = with_folder(site).await?;
    let (files, items) = (db.files(), db.collection("items"));
    let (file, twin) = (files.put("a", "same").await?, files.put("b", "same").await?);
    assert_eq!(objects(folder.path()).len(), 1);
    items.insert(json!({"_id": 1, "deep": [{"er": [file, file]}]})).await?;
    items.insert_many([json!({"_id": 2, "file": file}), json!({"_id": 3, "file": twin})]).await?;
    assert_eq!(files.holders(&file).await?, [1, 2].map(|id| ("items".to_owned(), Id::from(id))));
    refused(files.delete(&file).await, ErrorKind::Restricted);

    items.delete(2).await?;
    items.update(1, json!({"$pop": {"deep.0.er": 1}})).await?;
    assert_eq!((files.sweep().await?, read(&db, &file).await?), (0, b"same".into()));
    items.update(1, json!({"$unset": {"deep": ""}})).await?;
    refused(files.read(&file).await, ErrorKind::NotFound);
    assert_eq!((files.sweep().await?, read(&db, &twin).await?), (1, b"same".into()));
    db.unchecked().collection("items").clear().await?;
    assert_eq!((files.sweep().await?, objects(folder.path()).len()), (1, 0));

    files.delete(&files.put("never held", "same").await?).await?;
    files.sweep().await?;
    assert_eq!(objects(folder.path()).len(), 0);
    Ok(())
}

async fn a_file_moves_between_documents_in_a_transaction(site: &Site) -> Result<()> {
    let (db, _folder) = with_folder(site).await?;
    let file = db.files().put("a", "abc").await?;
    db.collection("drafts").insert(json!({"_id": 1, "file": file})).await?;

    let tx = db.begin().await?;
    tx.collection("drafts").delete(1).await?;
    assert_eq!(tx.files().sweep().await?, 1);
    tx.rollback();
    db.transaction(async |tx| {
        tx.collection("drafts").delete(1).await?;
        tx.collection("posts").insert(json!({"file": file})).await
    })
    .await?;
    assert_eq!((db.files().sweep().await?, read(&db, &file).await?), (0, b"abc".into()));
    Ok(())
}

async fn holds_follow_a_rename_and_end_with_a_drop(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let (own, shared) = (db.files().put("own", "1").await?, db.files().put("shared", "2").await?);
    db.collection("old").insert(json!({"_id": "x", "files": [own, shared]})).await?;
    let imported = Document::from_value(json!({"_id": 7, "file": shared}))?;
    db.collection("other").import(vec![imported], ImportMode::Insert).await?;
    db.collection("old").rename("new").await?;
    assert_eq!(db.files().holders(&own).await?, [("new".to_owned(), Id::from("x"))]);
    db.collection("new").drop().await?;
    assert_eq!(db.files().sweep().await?, 1);
    assert_eq!(paths(&db, "").await?, ["shared"]);
    Ok(())
}

async fn a_forged_attachment_is_refused(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    let (theirs, mine) = (db.files().put("a", "secret").await?, db.files().put("a", "public").await?);
    items.insert(json!({"_id": 1, "file": mine})).await?;
    let changed = |file, name: &str, value: &str| {
        let mut forged = json!(file);
        forged[name] = json!(value);
        forged
    };
    let unknown = changed(&theirs, "_file", &"0".repeat(32));
    for forged in [unknown.clone(), changed(&mine, "sha256", theirs.sha256()), changed(&mine, "type", "a/b")]
    {
        let batch = items.insert_many([json!({}), json!({"list": [forged]})]).await;
        let error = refused(batch, ErrorKind::Invalid);
        assert_eq!((error.position(), error.place().as_deref()), (Some(1), Some("list.0")));
        refused(items.update(1, json!({"$set": {"file": forged}})).await, ErrorKind::Invalid);
        refused(db.files().read(&serde_json::from_value(forged).unwrap()).await, ErrorKind::NotFound);
    }
    refused(items.insert(json!({"file": changed(&mine, "size", "six")})).await, ErrorKind::Invalid);
    items.insert(json!({"_file": "just a field", "text": "\"_file\""})).await?;
    items.import(vec![Document::from_value(json!({"file": unknown}))?], ImportMode::Insert).await?;
    assert_eq!(items.clear().await?, 3);
    assert_eq!((db.files().sweep().await?, read(&db, &theirs).await?), (1, b"secret".into()));
    Ok(())
}

async fn a_release_races_a_new_holder_and_a_new_upload(site: &Site) -> Result<()> {
    let (db, folder) = with_folder(site).await?;
    let (files, items) = (db.files(), db.collection("items"));
    for round in 0..15u64 {
        let content = round.to_string();
        let (file, twin) = tokio::try_join!(files.put("a", &content), files.put("twin", &content))?;
        assert_eq!(objects(folder.path()).len(), 1);
        items.insert(json!({"_id": 1, "files": [file, twin]})).await?;
        let late = || tokio::time::sleep(std::time::Duration::from_millis(round * round / 4));
        let (released, attached, uploaded) = tokio::join!(
            async { items.delete(1).await.and(files.sweep().await) },
            async { (late().await, items.insert(json!({"file": file})).await).1 },
            async { (late().await, files.put("b", &content).await).1 },
        );
        let uploaded = released.and(uploaded)?;
        files.sweep().await?;
        match attached {
            Ok(_) => assert_eq!(read(&db, &file).await?, content.as_bytes()),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Invalid, "{error}"),
        }
        assert_eq!(read(&db, &uploaded).await?, content.as_bytes());
        files.delete(&uploaded).await?;
        items.clear().await?;
        files.sweep().await?;
        assert_eq!(objects(folder.path()).len(), 0);
    }
    Ok(())
}
