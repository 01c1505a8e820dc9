use std::fmt;

use crate::engine::Mode;
use crate::transaction::{Context, check_not_enclosed};
use crate::{Collection, Error, ErrorKind, Result};

/// A handle to a database, or to one of its transactions. Clones share it.
///
/// Any function that accepts a `&Db` works both inside and outside a transaction.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// // "sqlite://library.db" would keep the data in a file.
/// let db = Db::open("memory:").await?;
/// db.collection("books").insert(json!({"title": "Emma"})).await?;
/// assert_eq!(db.collections().await?, ["books"]);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Db {
    pub(crate) context: Context,
}

impl Db {
    /// Waits for the writes in progress and releases files and connections, for all clones of the handle. Dropping the
    /// last clone releases them too.
    pub async fn close(&self) -> Result<()> {
        if self.in_transaction() {
            return Err(Error::new(ErrorKind::Misuse, "a transaction cannot close its database"));
        }
        check_not_enclosed(&self.context)?;
        self.context.mark_closed();
        let closed = self.context.shared.engine.close().await;
        self.context.shared.commits.notify_waiters();
        closed
    }

    /// Returns the engine's short name, such as `sqlite`.
    pub fn engine_name(&self) -> &str {
        self.context.shared.engine.name()
    }

    /// Returns a handle whose writes the change log attributes to `actor`.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let db = Db::open("memory:").await?;
    /// let mut events = db.collection("books").all().watch().start().await?;
    ///
    /// db.acting_as("ada").collection("books").insert(json!({"title": "Emma"})).await?;
    /// assert_eq!(events.next().await.unwrap()?.actor.as_deref(), Some("ada"));
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn acting_as(&self, actor: &str) -> Self {
        Self {
            context: Context { actor: Some(actor.replace('\0', "\u{fffd}").into()), ..self.context.clone() },
        }
    }

    /// Returns a handle whose reads and snapshots go to the replica, where there is one, and so may lag behind.
    /// Writes, and reads inside a transaction that writes, still go to the primary.
    pub fn replica(&self) -> Self {
        Self { context: Context { reads_replica: true, ..self.context.clone() } }
    }

    /// Returns a handle whose reads go to the primary.
    pub(crate) fn primary(&self) -> Self {
        Self { context: self.context.primary() }
    }

    /// Returns a handle for migrations and repairs, which sees documents as they are stored. It runs no hooks,
    /// validates nothing, ignores links, finds soft-deleted and expired documents, and deletes permanently.
    ///
    /// ```
    /// use drey::Schema;
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let db = Db::open("memory:").await?;
    /// let schema = Schema::new(json!({"required": ["title"]}))?;
    /// db.collection("books").set_schema(&schema).await?;
    ///
    /// assert!(db.collection("books").insert(json!({})).await.is_err());
    /// assert!(db.unchecked().collection("books").insert(json!({})).await.is_ok());
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn unchecked(&self) -> Self {
        Self { context: Context { unchecked: true, ..self.context.clone() } }
    }

    /// Returns whether this is the handle of a transaction or a snapshot.
    pub fn in_transaction(&self) -> bool {
        self.context.scope.is_some()
    }

    /// Completes at the next commit or close through any clone of the handle. It does not notice the commits of other
    /// processes.
    pub fn committed(&self) -> impl Future<Output = ()> + Send + '_ {
        self.context.shared.commits.notified()
    }

    /// Returns a collection, which need not exist yet. An invalid name is reported when the collection is used.
    pub fn collection(&self, name: &str) -> Collection {
        Collection::new(self.clone(), name)
    }

    /// Returns the collection `_NAME`, for the records of an app. It is not listed, and no command or route reaches it.
    /// With a dot in its name it stays out of the change log, as secrets should. The store's own names are refused.
    pub fn reserved(&self, name: &str) -> Collection {
        let first = name.split('.').next().unwrap_or(name);
        let is_free = !["changes", "counters", "files", "history", "migrations", "settings"].contains(&first);
        let own = format!("_{name}");
        let is_valid = crate::base::names::is_valid_name(&name.replace('.', "-"));
        if is_free && is_valid { Collection::internal(self, &own) } else { self.collection(&own) }
    }

    /// Returns the names of the collections, in order.
    pub async fn collections(&self) -> Result<Vec<String>> {
        let mut names = self.context.reader(Mode::Read).await?.tx.collections().await?;
        names.retain(|name| !name.starts_with('_'));
        names.sort();
        Ok(names)
    }

    /// Returns the sorted names of all collections that start with `prefix`, including Drey's own.
    pub(crate) async fn collections_with_prefix(&self, prefix: &str) -> Result<Vec<String>> {
        let mut names = self.context.reader(Mode::Read).await?.tx.collections().await?;
        names.retain(|name| name.starts_with(prefix));
        names.sort();
        Ok(names)
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db")
            .field("engine", &self.engine_name())
            .field("in_transaction", &self.in_transaction())
            .finish()
    }
}
