use std::path::Path;

use drey::files::Attachment;
use drey::prelude::*;
use drey::{ErrorKind, Options, Result};

use crate::sites::{Site, refused};

on_every_engine!(a_cascade_deletes_files_but_not_shared_bytes, a_rollback_or_a_soft_delete_keeps_files);

#[derive(Debug, Model, Serialize, Deserialize)]
#[drey(soft_delete)]
struct Album {
    cover: Option<Attachment>,
}

#[derive(Debug, Model, Serialize, Deserialize)]
struct Photo {
    #[drey(on_delete = cascade)]
    album: Link<Album>,
    sizes: Vec<Attachment>,
}

async fn open(site: &Site, folder: &Path) -> Result<Db> {
    let db = site.open_with(Options::new().files(folder.to_str().unwrap())).await?;
    db.register::<Album>().await?;
    db.register::<Photo>().await.map(|()| db)
}

/// What the files in `folder` hold, joined in order.
fn bytes_in(folder: &Path) -> String {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let text =
        |path: &Path| if path.is_dir() { bytes_in(path) } else { std::fs::read_to_string(path).unwrap() };
    let mut letters: Vec<char> = entries.flat_map(|path| text(&path).chars().collect::<Vec<_>>()).collect();
    letters.sort_unstable();
    letters.into_iter().collect()
}

/// An album whose cover holds `cover`, with a photo that holds `photo`.
async fn album(db: &Db, cover: &str, photo: &str) -> Result<Doc<Album>> {
    let album = db.insert(Album { cover: Some(db.files().put("cover.png", cover).await?) }).await?;
    let sizes = vec![db.files().put("photo.jpg", photo).await?];
    db.insert(Photo { album: Link::from(&album), sizes }).await.map(|_| album)
}

async fn a_cascade_deletes_files_but_not_shared_bytes(site: &Site) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut db = open(site, folder.path()).await?;
    let (doomed, kept) = (album(&db, "s", "a").await?, album(&db, "s", "b").await?);
    assert_eq!(
        db.query::<Photo>().filter(Photo::fields().sizes().media_type().eq("image/jpeg")).count().await?,
        2
    );
    db.purge(&doomed).await?;
    if site.persists {
        db.close().await?;
        db = open(site, folder.path()).await?;
    }
    assert_eq!((db.files().sweep().await?, bytes_in(folder.path())), (2, "bs".into()));
    assert_eq!(db.files().read(kept.cover.as_ref().unwrap()).await?.bytes().await?, b"s");
    refused(db.insert(Album { cover: doomed.cover.clone() }).await, ErrorKind::Invalid);
    Ok(())
}

async fn a_rollback_or_a_soft_delete_keeps_files(site: &Site) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let db = open(site, folder.path()).await?;
    let album = album(&db, "a", "b").await?;
    let tx = db.begin().await?;
    assert!(tx.purge(&album).await?);
    tx.rollback();
    assert!(db.delete(&album).await?);
    assert_eq!((db.files().sweep().await?, bytes_in(folder.path())), (0, "ab".into()));
    db.purge(&album).await?;
    assert_eq!((db.files().sweep().await?, bytes_in(folder.path())), (2, String::new()));
    Ok(())
}
