use crate::transaction::check_not_enclosed;
use crate::{Db, Error, ErrorKind, Result};

impl Db {
    /// Returns unused space to the system. On SQLite, writers wait meanwhile, and readers continue.
    pub async fn compact(&self) -> Result<()> {
        self.require_no_transaction("compact")?;
        self.context.shared.engine.compact().await
    }

    /// Moves SQLite's write-ahead log into the file, and empties it. It waits for open snapshots up to the
    /// lock time-out. Other engines have nothing to do.
    pub async fn checkpoint(&self) -> Result<()> {
        self.require_no_transaction("checkpoint")?;
        self.context.shared.engine.checkpoint().await
    }

    /// Encrypts a SQLite database with `key`, or decrypts it, and **closes it**: open it again with the new
    /// key. It fails as `Busy` while another program, handle or snapshot has the database open. After a
    /// failure the old key holds and this handle works as before.
    pub async fn change_key(&self, key: Option<&str>) -> Result<()> {
        self.require_no_transaction("change the key of")?;
        if key.is_some() && self.files().location().await?.is_some_and(|location| location != "db:") {
            let message = "cannot change the key: the files lie outside the database, and would stay unencrypted; \
                           copy it to a new database that has the key";
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        self.context
            .shared
            .engine
            .change_key(key)
            .await
            .map_err(|error| error.context("cannot change the key"))
    }

    fn require_no_transaction(&self, verb: &str) -> Result<()> {
        if self.in_transaction() {
            return Err(Error::new(ErrorKind::Misuse, format!("a transaction cannot {verb} its database")));
        }
        check_not_enclosed(&self.context)
    }
}
