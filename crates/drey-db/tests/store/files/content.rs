use std::time::Duration;

use drey_db::files::NewFile;
use drey_db::{Db, ErrorKind, Result};
use serde_json::json;

use super::{noise, objects, paths, read, with_folder};
use crate::support::{Site, refused};

on_every_engine!(
    content_inside_the_database,
    content_in_a_folder,
    files_are_listed_by_path,
    a_file_expires_even_if_it_is_held,
    bad_input_is_refused,
    an_unfinished_upload_leaves_nothing,
);

async fn content_inside_the_database(site: &Site) -> Result<()> {
    let db = site.open().await?;
    streams_ranges_and_edits(&db, 1_700_000).await?;
    db.transaction(async |tx| streams_ranges_and_edits(tx, 400_000).await).await?;
    assert_eq!(db.files().location().await?.as_deref(), Some("db:"));
    assert_eq!(db.collections().await?, [""; 0]);
    Ok(())
}

async fn content_in_a_folder(site: &Site) -> Result<()> {
    let (db, _folder) = with_folder(site).await?;
    db.transaction(async |tx| streams_ranges_and_edits(tx, 400_000).await).await?;
    streams_ranges_and_edits(&db, 1_700_000).await
}

pub async fn streams_ranges_and_edits(db: &Db, size: usize) -> Result<()> {
    let (files, content) = (db.files(), noise(size));
    let small = files.put("notes/ABC.TXT", "abc").await?;
    assert_eq!((small.path(), small.name(), small.media_type()), ("notes/ABC.TXT", "ABC.TXT", "text/plain"));
    // The example of FIPS 180.
    assert_eq!(small.sha256(), "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
    assert_eq!(read(db, &files.put("empty", "").await?).await?, b"");

    let mut writer = files.create("large").await?;
    writer.write(&content[..7]).await?;
    writer.write_from(std::io::Cursor::new(content[7..].to_vec())).await?;
    let large = writer.finish().await?;
    assert_eq!(large.size(), size as u64);
    assert!(read(db, &large).await? == content);
    for (start, end) in [(0, 1), (196_607, 196_609), (196_608, 393_216), (size - 3, size + 9), (size, size)] {
        let part = files.read_range(&large, start as u64..end as u64).await?.bytes().await?;
        assert!(part == content[start..end.min(size)], "{start}..{end}");
    }
    refused(files.read_range(&small, 4..).await, ErrorKind::Inapplicable);

    for (offset, bytes, expected) in
        [(3, "de", "abcde"), (1, "X", "aXc"), (2, "XYZ", "abXYZ"), (0, "", "abc")]
    {
        let mut writer = files.write_at(&small, offset).await?;
        writer.write(bytes).await?;
        let edited = writer.finish().await?;
        assert_eq!((read(db, &edited).await?, edited.path()), (expected.into(), small.path()));
        assert_ne!(edited.id(), small.id());
    }
    refused(files.write_at(&small, 4).await, ErrorKind::Inapplicable);
    let mut writer = files.append(&large).await?;
    writer.write("end").await?;
    assert!(read(db, &writer.finish().await?).await? == [&content[..], b"end"].concat());
    assert_eq!(read(db, &small).await?, b"abc");
    Ok(())
}

async fn files_are_listed_by_path(site: &Site) -> Result<()> {
    let db = site.open().await?;
    assert_eq!((paths(&db, "").await?.len(), db.files().sweep().await?), (0, 0));
    for path in ["b/2", "a.*/é", "b/1", "ab"] {
        db.files().put(path, path).await?;
    }
    let db = site.reopen(db).await?;
    assert_eq!(db.files().sweep().await?, 0);
    assert_eq!(paths(&db, "").await?, ["a.*/é", "ab", "b/1", "b/2"]);
    assert_eq!(paths(&db, "a.*").await?, ["a.*/é"]);
    Ok(())
}

async fn a_file_expires_even_if_it_is_held(site: &Site) -> Result<()> {
    let ((db, folder), hour) = (with_folder(site).await?, Duration::from_secs(3600));
    let (files, items) = (db.files(), db.collection("items"));
    let held = files.put(NewFile::new("held").expires_in(hour), "1").await?;
    let kept = files.put(NewFile::new("kept").expires_in(Duration::MAX), "2").await?;
    files.put(NewFile::new("late").attach_within(Duration::ZERO), "3").await?;
    let taken = files.put(NewFile::new("taken").attach_within(Duration::ZERO), "4").await?;
    items.insert(json!({"_id": 1, "files": [held, taken]})).await?;
    files.set_expiry(&kept, None).await?;
    assert_eq!(files.get(kept.id()).await?.unwrap().expires_at, None);

    files.set_expiry(&held, Some(Duration::ZERO)).await?;
    refused(files.read(&held).await, ErrorKind::NotFound);
    refused(items.insert(json!({"file": held})).await, ErrorKind::Invalid);
    assert_eq!(paths(&db, "").await?, ["kept", "taken"]);
    assert_eq!((files.sweep().await?, objects(folder.path()).len()), (2, 2));
    items.update(1, json!({"$set": {"still": "writable"}})).await?;
    items.delete(1).await?;
    assert_eq!((files.sweep().await?, objects(folder.path()).len()), (1, 1));
    Ok(())
}

async fn bad_input_is_refused(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let paths = ["", "/etc", "a/../b", "a//b", "a\\b", "a\0", &"x/".repeat(600)].map(NewFile::new);
    let others = [NewFile::new("a").name("b\r\nc"), NewFile::new("a").media_type("text/html;\r\nA: b")];
    for file in paths.into_iter().chain(others) {
        refused(db.files().put(file, "").await, ErrorKind::InvalidName);
    }
    refused(db.snapshot().await?.files().put("a", "").await, ErrorKind::ReadOnly);
    let mut writer = db.files().create(NewFile::new("a").max_size(3)).await?;
    writer.write("abc").await?;
    refused(writer.write("d").await, ErrorKind::TooLarge);
    refused(writer.finish().await, ErrorKind::Misuse);
    assert_eq!(db.files().get("\0").await?, None);
    Ok(())
}

async fn an_unfinished_upload_leaves_nothing(site: &Site) -> Result<()> {
    let (db, folder) = with_folder(site).await?;
    let (files, content) = (db.files(), noise(2_000_000));
    let [mut dropped, mut aborted, mut slow] =
        [files.create("a").await?, files.create("b").await?, files.create("c").await?];
    for writer in [&mut dropped, &mut aborted, &mut slow] {
        writer.write(&content).await?;
    }
    drop(dropped);
    aborted.abort().await?;
    let tx = db.begin().await?;
    tx.files().put("rolled back", "x").await?;
    tx.rollback();
    db.transaction(async |tx| tx.files().put("committed", "y").await).await?;

    files.sweep().await?;
    assert!(read(&db, &slow.finish().await?).await? == content);
    assert_eq!(paths(&db, "").await?, ["c", "committed"]);
    assert_eq!(objects(folder.path()).len(), 2);
    Ok(())
}
