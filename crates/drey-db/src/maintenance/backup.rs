use std::fs;
use std::path::{Path, PathBuf};

use crate::backends::sqlite::archive;
use crate::base::disk::sync_folder_of;
use crate::base::pool::unblock;
use crate::{Copied, Db, Error, ErrorKind, Options, Result};

/// A file from [`Db::backup_to`] that has been read in full and found intact. Nothing writes to it, and a `-wal` file
/// beside it is ignored.
///
/// ```
/// use drey::Backup;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let folder = tempfile::tempdir()?;
/// let file = folder.path().join("monday.bak");
/// let db = Db::open("memory:").await?;
/// db.collection("books").insert(json!({"title": "Emma"})).await?;
/// db.backup_to(&file).await?;
///
/// db.collection("books").clear().await?;
/// db.restore_from(&Backup::open(&file).await?).await?;
/// assert_eq!(db.collection("books").all().count().await?, 1);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Backup {
    pub(super) db: Db,
}

fn options(key: Option<&str>) -> Options {
    // A memory map would turn a failing disk into a crash.
    key.into_iter().fold(Options::new().files("db:").memory_map(false), Options::key)
}

async fn open_sealed(file: &Path, options: Options) -> Result<Db> {
    Ok(Db::with_backend(archive::open_sealed(file, &options).await?, options))
}

impl Backup {
    /// Opens a backup, after checking the whole file.
    pub async fn open(file: impl AsRef<Path>) -> Result<Self> {
        Self::checked(file.as_ref(), None).await
    }

    /// Like [`open`](Self::open), with the key that the database had. A backup that is not encrypted opens too.
    pub async fn open_with_key(file: impl AsRef<Path>, key: &str) -> Result<Self> {
        Self::checked(file.as_ref(), Some(key)).await
    }

    async fn checked(file: &Path, key: Option<&str>) -> Result<Self> {
        let opened = open_sealed(file, options(key).create(false)).await;
        opened.map(|db| Self { db }).map_err(|error| error.context(format!("cannot use {}", file.display())))
    }
}

impl Db {
    /// Returns whether this is a backup that was opened as a database. A write would make [`Backup::open`] refuse it.
    #[doc(hidden)]
    pub async fn is_backup(&self) -> Result<bool> {
        self.context.shared.engine.is_backup().await
    }

    /// Writes the database as of one moment, with its files, to one SQLite file, while writers continue. The
    /// backup has the key of the database. It gets its name only once it has been checked, and replaces
    /// nothing but an earlier backup.
    pub async fn backup_to(&self, file: impl AsRef<Path>) -> Result<Copied> {
        let file = file.as_ref();
        let written = self.write_backup(file).await;
        written.map_err(|error| error.context(format!("cannot back up to {}", file.display())))
    }

    async fn write_backup(&self, file: &Path) -> Result<Copied> {
        let key = self.context.shared.options.key.as_ref().map(|key| key.0.as_str());
        let file = file.canonicalize().or_else(|_| std::path::absolute(file))?;
        check_replaceable(&file, key).await?;
        let Some(folder) = file.parent().filter(|folder| folder.is_dir()) else {
            return Err(Error::new(ErrorKind::NotFound, "its folder does not exist"));
        };
        let folder = tempfile::Builder::new().prefix(".drey-backup-").tempdir_in(folder)?;
        let draft = folder.path().join("draft");
        create_private(&draft)?;

        let target = Db::with_backend(archive::open_draft(&draft, &options(key)).await?, options(key));
        let copied = self.copy_to(&target, |_| {}).await?;
        target.close().await?;
        let path = draft.clone();
        let sealing = options(key);
        unblock(move || {
            archive::seal(&path, &sealing)?;
            Ok(fs::File::options().write(true).open(&path)?.sync_all()?)
        })
        .await?;
        open_sealed(&draft, options(key)).await?.close().await?;
        unblock(move || publish(draft, file)).await.map(|()| copied)
    }
}

/// Refuses to overwrite anything but an earlier backup, so that a typo cannot destroy a database or another file.
async fn check_replaceable(file: &Path, key: Option<&str>) -> Result<()> {
    let reason = match file.metadata() {
        Err(_) => return Ok(()),
        Ok(found) if !found.is_file() => "it is not a regular file".to_owned(),
        Ok(_) if archive::has_side_files(file) => "it is a database in use".to_owned(),
        Ok(found) if found.len() == 0 => return Ok(()),
        Ok(_) => match open_sealed(file, options(key)).await {
            Ok(earlier) => return earlier.close().await,
            Err(error) => error.to_string(),
        },
    };
    let message = format!("it exists, and only an intact backup is replaced; choose another name ({reason})");
    Err(Error::new(ErrorKind::AlreadyExists, message))
}

fn create_private(file: &Path) -> Result<()> {
    let mut options = fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    Ok(options.write(true).create_new(true).open(file).map(drop)?)
}

fn publish(draft: PathBuf, file: PathBuf) -> Result<()> {
    // Whoever opens the backup as a database would have these applied to it.
    archive::remove_side_files(&file)?;
    fs::rename(draft, &file)?;
    sync_folder_of(&file)
}
