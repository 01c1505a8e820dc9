use std::path::Path;

use drey_db::{Db, ErrorKind, Options, Tx};

use crate::failure::Outcome;
use crate::output;

/// The database that the commands work on.
pub struct Target {
    pub url: String,
    pub key: Option<String>,
    pub options: Options,
    /// Applies the program's models and settings to the database.
    pub prepare: Box<dyn Fn(Db) -> Preparing + Send + Sync>,
}

type Preparing = std::pin::Pin<Box<dyn Future<Output = drey_db::Result<()>> + Send>>;

/// What a command does to the database. Only a write changes a backup.
#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Read,
    /// The command reads what others write later, which a backup that is opened read-only would not show.
    Watch,
    Write,
}

/// Opens the database lazily, after a command has checked its input, so that a mistake leaves no file behind.
pub struct Store<'a> {
    target: &'a Target,
    db: Option<Db>,
    intent: Intent,
    /// Whether `db` is a backup, to which the settings have not been applied.
    is_reading_backup: bool,
    /// The shell's open transaction, in which commands run while there is one.
    pub transaction: Option<Tx>,
}

impl<'a> Store<'a> {
    pub fn new(target: &'a Target) -> Self {
        Self { target, db: None, intent: Intent::Read, is_reading_backup: false, transaction: None }
    }

    /// Declares what the next command does. A backup is opened again for each command that follows a read.
    pub async fn set_intent(&mut self, intent: Intent) -> Outcome {
        self.intent = intent;
        if std::mem::take(&mut self.is_reading_backup)
            && let Some(db) = self.db.take()
        {
            db.close().await?;
        }
        Ok(())
    }

    pub fn is_reading_backup(&self) -> bool {
        self.is_reading_backup
    }

    /// Copies `backup` into `folder`, and returns the copy with the settings applied to it.
    pub async fn prepared_copy(&self, backup: &Db, folder: &Path) -> Outcome<Db> {
        let file = folder.join("copy.db");
        backup.backup_to(&file).await?;
        let copy = Db::open_with(&file.to_string_lossy(), self.options()).await?;
        (self.target.prepare)(copy.clone()).await?;
        Ok(copy)
    }

    pub fn opened(&self) -> Option<&Db> {
        self.transaction.as_deref().or(self.db.as_ref())
    }

    pub async fn close(self) -> Outcome {
        drop(self.transaction);
        let Some(db) = self.db else { return Ok(()) };
        Ok(db.close().await?)
    }

    pub async fn open_or_create(&mut self) -> Outcome<Db> {
        Ok(self.open(true).await?)
    }

    pub async fn open_existing(&mut self) -> Outcome<Db> {
        Ok(self.open(false).await?)
    }

    /// Opens the database if it exists, and returns whether it does.
    pub async fn open_if_present(&mut self) -> Outcome<bool> {
        match self.open(false).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            opened => Ok(opened.map(|_| true)?),
        }
    }

    /// Opens the database, or an empty one in memory if it does not exist.
    pub async fn open_or_empty(&mut self) -> Outcome<Db> {
        match self.open(false).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                output::note(&format!("{error}; it counts as empty"));
                Ok(Db::open("memory:").await?)
            }
            opened => Ok(opened?),
        }
    }

    /// Opens the database without applying the schemas of the settings, which could change it or fail.
    pub async fn open_as_stored(&mut self) -> Outcome<Db> {
        if let Some(db) = self.opened() {
            return Ok(db.clone());
        }
        let db = self.open_unprepared(false).await?;
        Ok(self.db.insert(db).clone())
    }

    pub fn url(&self) -> &str {
        &self.target.url
    }

    pub fn key(&self) -> Option<&str> {
        self.target.key.as_deref()
    }

    pub fn options(&self) -> Options {
        self.target.options.clone().memory_map(false)
    }

    async fn open_unprepared(&mut self, create: bool) -> drey_db::Result<Db> {
        let options = self.options().create(create).backup_read_only(self.intent == Intent::Read);
        let db = Db::open_with(self.url(), options).await?;
        self.is_reading_backup = self.intent != Intent::Write && db.is_backup().await?;
        Ok(db)
    }

    async fn open(&mut self, create: bool) -> drey_db::Result<Db> {
        if let Some(db) = self.opened() {
            return Ok(db.clone());
        }
        let db = self.open_unprepared(create).await?;
        if !self.is_reading_backup
            && let Err(error) = (self.target.prepare)(db.clone()).await
        {
            // The first error is the one to report.
            drop(db.close().await);
            return Err(error);
        }
        Ok(self.db.insert(db).clone())
    }
}
