use crate::transaction::check_not_enclosed;
use crate::{Collection, Db, Error, ErrorKind, Result};

impl Db {
    /// Gives unused space back to the system. On SQLite, writers wait meanwhile, and readers go on.
    pub async fn compact(&self) -> Result<()> {
        self.require_no_transaction("compact")?;
        self.shared.engine.compact().await
    }

    /// Moves SQLite's write-ahead log into the file, and empties it. It waits for open snapshots up to the
    /// lock time-out. Other engines have nothing to do.
    pub async fn checkpoint(&self) -> Result<()> {
        self.require_no_transaction("checkpoint")?;
        self.shared.engine.checkpoint().await
    }

    /// Encrypts a SQLite database with `key`, or decrypts it, and **closes it**: open it again with the new
    /// key. It fails as `Busy` while another program, handle or snapshot has the database open. After a
    /// failure the old key holds and this handle works as before.
    pub async fn change_key(&self, key: Option<&str>) -> Result<()> {
        self.require_no_transaction("change the key of")?;
        let options = &self.shared.options;
        let keeps_files_inside = options.files.as_ref().is_some_and(|url| url.0 == "db:");
        let moves_files = options.key.is_some() != key.is_some() && !keeps_files_inside;
        if moves_files && self.engine_name() == "sqlite" && self.has_files().await? {
            let message = match key {
                Some(_) => {
                    "its files lie outside the database, and would stay unencrypted; copy it to a new \
                     database that has the key"
                }
                None => {
                    "its files lie inside the database; set the store for files to `db:` first, and keep it so"
                }
            };
            return Err(Error::new(ErrorKind::Misuse, format!("cannot change the key: {message}")));
        }
        self.shared.engine.change_key(key).await.map_err(|error| error.context("cannot change the key"))
    }

    async fn has_files(&self) -> Result<bool> {
        for name in self.own_collections("_files").await? {
            if Collection::internal(&self.unchecked(), &name).all().limit(1).count().await? > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn require_no_transaction(&self, verb: &str) -> Result<()> {
        if self.in_transaction() {
            return Err(Error::new(ErrorKind::Misuse, format!("a transaction cannot {verb} its database")));
        }
        check_not_enclosed(self)
    }
}
