use std::path::PathBuf;

use super::copy::{copied_collections, copy_all};
use crate::backends::sqlite::archive;
use crate::base::pool::unblock;
use crate::{Backup, Collection, Copied, Db, Error, ErrorKind, Options, Result, files};

/// What [`Backup::restore_at`] did.
///
/// ```
/// use drey::prelude::*;
/// use drey::{Backup, Options};
///
/// # drey::block_on(async {
/// let folder = tempfile::tempdir()?;
/// let file = folder.path().join("monday.bak");
/// let db = Db::open("memory:").await?;
/// db.collection("books").insert(json!({"title": "Emma"})).await?;
/// db.backup_to(&file).await?;
///
/// let url = format!("sqlite://{}", folder.path().join("restored.db").display());
/// let restored = Backup::open(&file).await?.restore_at(&url, Options::new()).await?;
/// assert_eq!((restored.copied.documents, restored.damaged), (1, None));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Restored {
    /// What the database now holds.
    pub copied: Copied,
    /// The new name of the SQLite file that was there, if that was damaged.
    pub damaged: Option<PathBuf>,
}

impl Db {
    /// Replaces all that the database holds with the contents of `backup`, in one transaction.
    pub async fn restore_from(&self, backup: &Backup) -> Result<Copied> {
        let target = self.unchecked().begin().await?;
        files::clear(&target).await?;
        for name in copied_collections(&target).await? {
            // This avoids `drop`, which would release the files a second time.
            let (tx, definition) = Collection::internal(&target, &name).begin_redefine().await?;
            if definition.is_some() {
                tx.engine().remove(&name).await?;
                tx.engine().log_event(&name, "drop", None, &tx.origin()).await?;
            }
            tx.commit().await?;
        }
        let copied = copy_all(&backup.db, &target, &mut |_| {}).await?;
        target.commit().await.map(|()| copied)
    }
}

impl Backup {
    /// Like [`Db::restore_from`], for a database that this program does not have open, and that may be missing
    /// or damaged. A damaged SQLite file is renamed and kept. One that is not Drey's, or has a newer format or
    /// another key, is an error.
    pub async fn restore_at(&self, url: &str, options: Options) -> Result<Restored> {
        let options = options.create(true);
        let (db, damaged) = match open_undamaged(url, options.clone()).await {
            Ok(db) => (Ok(db), None),
            Err(error) => {
                let place = url.to_owned();
                let settings = options.clone();
                let aside = unblock(move || archive::set_aside(&place, &settings, error)).await?;
                (Db::open_with(url, options).await, Some(aside))
            }
        };
        let restore = async {
            let db = db?;
            let copied = db.restore_from(self).await;
            db.close().await.and(copied)
        };
        match (restore.await, damaged) {
            (Ok(copied), damaged) => Ok(Restored { copied, damaged }),
            (Err(error), None) => Err(error),
            (Err(error), Some(aside)) => Err(error
                .context(format!("the damaged database is now {}, but the restore failed", aside.display()))),
        }
    }
}

/// Opens a database, unless it has damage that would stop a restore, or outlast it.
async fn open_undamaged(url: &str, options: Options) -> Result<Db> {
    let db = Db::open_with(url, options).await?;
    // Only a SQLite file can be set aside. Elsewhere, the restore itself is the best chance of a repair.
    if db.engine_name() == "sqlite"
        && let Err(error) = check_structure(&db).await
    {
        return db.close().await.and(Err(error));
    }
    Ok(db)
}

async fn check_structure(db: &Db) -> Result<()> {
    if let Some(fault) = db.context.shared.engine.check().await?.into_iter().next() {
        return Err(Error::new(ErrorKind::Corrupt, fault));
    }
    for name in db.collections_with_prefix("").await? {
        Collection::internal(db, &name).definition().await?;
    }
    Ok(())
}
