//! What only the directory engine does.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use drey_db::{Db, ErrorKind, Id, Index, Options, Result, Update, field};
use serde_json::json;

use crate::support::{Site, ids, refused};

on_engines!([dir]:
    a_document_has_one_text,
    any_id_has_a_file_of_its_own,
    edits_by_hand_are_seen,
    a_broken_file_is_reported_by_path_and_line,
    a_unique_key_in_two_files_is_reported,
    a_commit_that_was_cut_short_is_finished,
    another_handle_is_locked_out,
    what_is_no_database_is_refused,
);

fn root(site: &Site) -> PathBuf {
    site.url.trim_start_matches("dir://").split('?').next().unwrap().into()
}

async fn a_document_has_one_text(site: &Site) -> Result<()> {
    let items = site.open().await?.collection("items");
    let stored = items.insert(json!({"z": 1, "a": {"y": [1], "b": "é"}})).await?;
    let (id, time) = (stored.id().unwrap(), &stored["_created_at"]);
    let expected = format!(
        "{{\n  \"_id\": \"{id}\",\n  \"a\": {{\n    \"b\": \"é\",\n    \"y\": [\n      1\n    ]\n  }},\n  \"z\": 1,\n  \
         \"_rev\": 1,\n  \"_created_at\": {time},\n  \"_updated_at\": {time}\n}}\n"
    );
    assert_eq!(fs::read_to_string(root(site).join(format!("items/{id}.json")))?, expected);
    items.drop().await?;
    assert_eq!(fs::read_dir(root(site))?.count(), 1, "only .drey is left");
    Ok(())
}

async fn any_id_has_a_file_of_its_own(site: &Site) -> Result<()> {
    let ulid = "01J9ZQ8H3V4N5P6R7S8T9VWXYZ";
    let mut texts = [
        "", ".", "..", "../x", "a/b", "a\\b", "ada", "Ada", "ADA", "Ada~1", "%41", "é", "e\u{301}", "É",
        "con", "NUL.txt", "a ", "a.", "007", ulid,
    ]
    .map(str::to_owned)
    .to_vec();
    texts.extend([
        ulid.to_lowercase(),
        "x".repeat(1024),
        "x".repeat(1023),
        "X".repeat(1024),
        "😀".repeat(256),
    ]);
    let mut all: Vec<Id> = texts.iter().map(Id::from).chain([7.into(), (-7).into(), "8".into()]).collect();
    let items = site.items(all.iter().map(|id| json!({"_id": id})).collect()).await?;
    all.sort();
    assert_eq!(items.all().ids().await?, all);
    assert_eq!([items.get("7").await?, items.get(8).await?], [None, None]);
    let names: Vec<_> = fs::read_dir(root(site).join("items"))?
        .map(|it| it.unwrap().file_name().into_string().unwrap())
        .collect();
    assert_eq!(names.iter().map(|name| name.to_lowercase()).collect::<HashSet<_>>().len(), all.len());
    assert!(names.iter().all(|name| name.is_ascii()
        && name.len() <= 255
        && !name.starts_with(['.'])
        && !name.contains('\\')));
    for plain in ["ada.json", "7.json", "Ada~1.json", &format!("{ulid}.json")] {
        assert!(names.iter().any(|name| name == plain), "{plain} in {names:?}");
    }
    Ok(())
}

async fn edits_by_hand_are_seen(site: &Site) -> Result<()> {
    let (db, folder) = (site.open().await?, root(site).join("notes"));
    let notes = db.collection("notes");
    fs::create_dir(&folder)?;
    fs::write(folder.join("1.json"), r#"{"text": "no id"}"#)?;
    fs::write(folder.join("bom.json"), "\u{feff}{\r\n\t\"text\": \"caf\\u00e9\"\r\n}")?;
    fs::write(
        folder.join("wide.json"),
        "\u{feff}{\"text\": \"café\"}".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )?;
    for leftover in ["README.md", "1.json~", ".#1.json"] {
        fs::write(folder.join(leftover), "not JSON")?;
    }
    assert_eq!(db.collections().await?, ["notes"]);
    assert_eq!(ids(notes.find(field("text").eq("café"))).await?, json!(["bom", "wide"]));
    assert_eq!(notes.update(1, Update::new().set("done", true)).await?.unwrap().rev(), Some(2));
    fs::write(folder.join("1.json"), fs::read_to_string(folder.join("1.json"))?.replace("true", "false"))?;
    fs::remove_file(folder.join("bom.json"))?;
    assert_eq!(ids(notes.find(field("done").ne(true))).await?, json!([1, "wide"]));
    assert_eq!(db.copy_to(&Db::open("memory:").await?, |_| {}).await?.documents, 2);
    notes.drop().await?;
    assert!(folder.join("README.md").exists() && db.collections().await?.is_empty());
    Ok(())
}

async fn a_broken_file_is_reported_by_path_and_line(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": "good"}])).await?;
    let rows: [(&str, &[u8], &str); 8] = [
        ("bad.json", b"{\n  \"a\": 1,\n<<<<<<< HEAD\n}", "3: key must be a string"),
        ("bad.json", b"{\n  \"a\": {\n    \"b\": 1,\n    \"b\": 2\n  }\n}", "4: duplicate key: `b`"),
        ("bad.json", b"", "1: EOF"),
        ("bad.json", b"[]", "1: a document is a JSON object"),
        ("bad.json", b"{\n  \"a\": \"caf\xe9\"\n}", "2: this is not UTF-8"),
        ("bad.json", b"{\n\n  \"a\": \"\\u0000\"\n}", "3: the character U+0000"),
        ("copy.json", b"{\n  \"_id\": \"good\"\n}", "2: the file of the id \"good\" must be named good.json"),
        ("My note.json", b"{}", "1: the file of the id \"My note\" must be named My%20note~1.json"),
    ];
    for (name, content, says) in rows {
        let path = root(site).join("items").join(name);
        fs::write(&path, content)?;
        let message = refused(items.all().count().await, ErrorKind::Corrupt).to_string();
        assert!(message.starts_with(&format!("{}:{says}", path.display())), "{message}");
        assert!(items.get("good").await?.is_some());
        fs::remove_file(path)?;
    }
    Ok(())
}

async fn a_unique_key_in_two_files_is_reported(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": "a", "slug": "x"}])).await?;
    items.create_index(Index::new("slug").unique()).await?;
    let path = root(site).join("items/b.json");
    fs::write(&path, "{\n  \"slug\": \"y\"\n}")?;
    refused(items.insert(json!({"slug": "y"})).await, ErrorKind::DuplicateKey);
    fs::write(&path, "{\n  \"slug\": \"x\"\n}")?;
    let message = refused(items.all().all().await, ErrorKind::Corrupt).to_string();
    assert!(
        message.starts_with(&format!("{}:2: duplicate key", path.display())) && message.ends_with("a.json"),
        "{message}"
    );
    items.update("b", Update::new().set("other", 1)).await?;
    assert!(items.delete("b").await?);
    assert_eq!(items.all().count().await?, 1);
    Ok(())
}

async fn a_commit_that_was_cut_short_is_finished(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("a").insert_many([json!({"_id": 1}), json!({"_id": 2})]).await?;
    let tx = db.begin().await?;
    tx.collection("a").delete(1).await?;
    tx.collection("a").update(2, Update::new().set("n", 1)).await?;
    tx.collection("b").insert(json!({"_id": 3})).await?;
    // A file where a folder must go stops the commit part of the way through.
    fs::write(root(site).join("b"), "")?;
    assert!(refused(tx.commit().await, ErrorKind::Storage).to_string().contains("committed"));
    refused(db.collection("a").all().count().await, ErrorKind::Storage);
    fs::remove_file(root(site).join("b"))?;
    let db = site.reopen(db).await?;
    assert_eq!(ids(db.collection("a").all()).await?, json!([2]));
    assert_eq!(db.collection("a").get(2).await?.unwrap()["n"], 1);
    assert_eq!(ids(db.collection("b").all()).await?, json!([3]));
    Ok(())
}

async fn another_handle_is_locked_out(site: &Site) -> Result<()> {
    let (ours, theirs) =
        (site.open().await?, site.open_with(Options::new().lock_timeout(Duration::from_millis(50))).await?);
    let tx = ours.begin().await?;
    tx.collection("items").insert(json!({"_id": 1})).await?;
    refused(theirs.collection("items").insert(json!({})).await, ErrorKind::Busy);
    let before = theirs.snapshot().await?;
    tx.commit().await?;
    assert_eq!(
        [before.collection("items").all().count().await?, theirs.collection("items").all().count().await?],
        [0, 1]
    );
    drop(before);
    theirs.collection("items").insert(json!({})).await?;
    assert!(!root(site).join(".drey/replaced").exists(), "old files go once no reader needs them");
    Ok(())
}

async fn what_is_no_database_is_refused(site: &Site) -> Result<()> {
    refused(site.open_with(Options::new().create(false)).await, ErrorKind::NotFound);
    fs::write(root(site), "a file")?;
    refused(site.open().await, ErrorKind::NotADatabase);
    fs::remove_file(root(site))?;
    site.open().await?;
    fs::write(root(site).join(".drey/format"), "3\n")?;
    refused(site.open().await, ErrorKind::NewerFormat);
    Ok(())
}
