use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use drey_db::engine::async_trait;
use drey_db::files::{Sink, Store};
use drey_db::{Db, ErrorKind, Options, Result};

use super::content::streams_ranges_and_edits;
use super::{in_folder, objects, read, unencrypted, with_folder};
use crate::support::{Site, refused};

on_engines!([sqlite, postgres, dir]: every_process_uses_the_recorded_store, a_sweep_finds_what_a_crash_left);
on_engines!([memory]: damaged_content_is_an_error, a_store_of_the_users_own, a_bad_url_is_refused);

async fn every_process_uses_the_recorded_store(site: &Site) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let [old, new] = ["old", "new"].map(|name| folder.path().join(name));
    let file = unencrypted(site, in_folder(&old)).await?.files().put("a", "abc").await?;
    assert_eq!(read(&unencrypted(site, Options::new()).await?, &file).await?, b"abc");
    let (inside, moved) =
        (unencrypted(site, Options::new().files("db:")).await?, unencrypted(site, in_folder(&new)).await?);
    for db in [&inside, &moved] {
        let error = refused(db.files().put("b", "").await, ErrorKind::InvalidUrl);
        assert!(error.to_string().contains(old.to_str().unwrap()), "{error}");
        refused(db.files().relocate().await, ErrorKind::InvalidUrl);
    }

    fs::rename(&old, &new)?;
    refused(unencrypted(site, Options::new()).await?.files().put("b", "").await, ErrorKind::InvalidUrl);
    moved.files().relocate().await?;
    assert_eq!(read(&unencrypted(site, Options::new()).await?, &file).await?, b"abc");
    Ok(())
}

async fn a_sweep_finds_what_a_crash_left(site: &Site) -> Result<()> {
    let (db, folder) = with_folder(site).await?;
    db.files().put("kept", "abc").await?;
    std::mem::forget(db.files().create("cut short").await?);
    let other = unencrypted(site, Options::new()).await?;
    other.files().sweep().await?;
    let left = objects(folder.path());
    assert_eq!(left.len(), 3, "a young upload may still be running");

    // A name starts with its time, so this makes the upload decades old.
    let marker = left.iter().find(|path| path.parent().unwrap().ends_with("pending")).unwrap();
    let name = marker.file_name().unwrap().to_str().unwrap();
    for path in left.iter().filter(|path| path.ends_with(name)) {
        fs::rename(path, path.with_file_name(format!("00{}", &name[2..])))?;
    }
    let stranger = Db::open_with("memory:", in_folder(folder.path())).await?;
    stranger.files().put("its own", "abc").await?;
    stranger.files().sweep().await?;
    assert_eq!(objects(folder.path()).len(), 4, "another database leaves them alone");
    other.files().sweep().await?;
    assert_eq!(objects(folder.path()).len(), 2);
    Ok(())
}

async fn damaged_content_is_an_error(site: &Site) -> Result<()> {
    let (db, folder) = with_folder(site).await?;
    let file = db.files().put("a", "abc").await?;
    let object = objects(folder.path()).remove(0);
    for content in ["abd", "ab"] {
        fs::write(&object, content)?;
        refused(read(&db, &file).await, ErrorKind::Corrupt);
    }
    fs::remove_file(object)?;
    refused(read(&db, &file).await, ErrorKind::Storage);
    Ok(())
}

async fn a_bad_url_is_refused(site: &Site) -> Result<()> {
    for url in [
        "ftp://ada:hush@host",
        "dir://",
        "db:hush",
        "s3://id:hush@?endpoint=http://127.0.0.1:1",
        "s3://id:a?hush=b@files?endpoint=http://127.0.0.1:1&colour=red",
        "s3://hush@files?endpoint=http://127.0.0.1:1",
        "s3://id:hush%0A@files?endpoint=http://127.0.0.1:1",
    ] {
        let db = unencrypted(site, Options::new().files(url)).await?;
        let error = refused(db.files().put("a", "").await, ErrorKind::InvalidUrl);
        assert!(!error.to_string().contains("hush"), "{error}");
    }
    Ok(())
}

#[derive(Clone, Default)]
struct Map(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

struct Entry(Map, String, Vec<u8>);

#[async_trait]
impl Store for Map {
    fn location(&self) -> String {
        "map:".into()
    }

    async fn create(&self, key: &str) -> Result<Box<dyn Sink>> {
        Ok(Box::new(Entry(self.clone(), key.into(), Vec::new())))
    }

    async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>> {
        Ok(self.0.lock().unwrap()[key][range.start as usize..range.end as usize].to_vec())
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.0.lock().unwrap().remove(key);
        Ok(())
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let name = |key: &String| Some(key.strip_prefix(folder)?.strip_prefix('/')?.to_owned());
        Ok(self.0.lock().unwrap().keys().filter_map(name).collect())
    }
}

#[async_trait]
impl Sink for Entry {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.2.extend(bytes);
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        let Self(map, key, bytes) = *self;
        map.0.lock().unwrap().insert(key, bytes);
        Ok(())
    }
}

async fn a_store_of_the_users_own(site: &Site) -> Result<()> {
    let (db, map) = (unencrypted(site, Options::new().files("map:")).await?, Map::default());
    let store = map.clone();
    db.files().register("map", move |_| Ok(store.clone()));
    streams_ranges_and_edits(&db, 400_000).await?;
    assert!(map.0.lock().unwrap().values().any(|bytes| bytes == b"abcde"));
    Ok(())
}
