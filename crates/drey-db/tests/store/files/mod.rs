//! Files: their content, the documents that hold them, and their stores.

mod content;
mod holding;
#[cfg(feature = "s3")]
#[path = "../../../../../tests/servers/moto.rs"]
mod moto;
#[cfg(feature = "s3")]
mod s3;
mod stores;

use std::path::{Path, PathBuf};

use drey_db::files::Attachment;
use drey_db::{Db, Options, Result};
use futures_util::TryStreamExt;
use tempfile::TempDir;

use crate::support::Site;

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

async fn read(db: &Db, file: &Attachment) -> Result<Vec<u8>> {
    db.files().read(file).await?.bytes().await
}

async fn paths(db: &Db, prefix: &str) -> Result<Vec<String>> {
    db.files().list(prefix).map_ok(|file| file.attachment.path().to_owned()).try_collect().await
}

fn in_folder(folder: &Path) -> Options {
    Options::new().files(&format!("dir://{}", folder.display()))
}

/// Opens the site without a key, because an encrypted database takes no store outside itself.
async fn unencrypted(site: &Site, options: Options) -> Result<Db> {
    Db::open_with(&site.url, options).await
}

async fn with_folder(site: &Site) -> Result<(Db, TempDir)> {
    let folder = tempfile::tempdir()?;
    Ok((unencrypted(site, in_folder(folder.path())).await?, folder))
}

/// The content and the markers of uploads in a folder store.
fn objects(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let entries = entries.filter(|path| !path.ends_with("marks"));
    entries.flat_map(|path| if path.is_dir() { objects(&path) } else { vec![path] }).collect()
}
