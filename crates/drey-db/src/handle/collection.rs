use crate::catalog::Definition;
use crate::engine::Mode;
use crate::transaction::CollectionRef;
use crate::write::WriteOperation;
use crate::{Db, Error, ErrorKind, Index, Result, Tx};

/// A named set of documents. It appears on its first write or index; until then it reads as empty.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"_id": "emma", "stock": 2})).await?;
/// books.update("emma", Update::new().inc("stock", -1)).await?;
/// assert_eq!(books.get("emma").await?.unwrap()["stock"], 1);
/// assert!(books.delete("emma").await?);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Collection {
    pub(crate) db: Db,
    pub(crate) target: CollectionRef,
}

/// The size of a collection.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"title": "Emma", "pages": 474})).await?;
/// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
///
/// assert_eq!(books.stats().await?.documents, 2);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// How many documents there are.
    pub documents: u64,
    /// The bytes that they take as the engine stores them, without indexes.
    pub bytes: u64,
    /// The collection's indexes.
    pub indexes: Vec<Index>,
}

impl Collection {
    pub(crate) fn new(db: Db, name: &str) -> Self {
        Self { db, target: CollectionRef::new(name) }
    }

    /// Returns one of Drey's own collections, whose names start with `_`.
    pub(crate) fn internal(db: &Db, name: &str) -> Self {
        Self { db: db.clone(), target: CollectionRef::internal(name) }
    }

    /// Returns the collection of a write, inside its transaction.
    pub(crate) fn of_write(write: &WriteOperation) -> Self {
        Self { db: Db { context: write.context.clone() }, target: write.collection.clone() }
    }

    /// Returns the same collection through another handle.
    pub(crate) fn on(&self, db: &Db) -> Self {
        Self { db: db.clone(), target: self.target.clone() }
    }

    /// Returns the collection's name.
    pub fn name(&self) -> &str {
        self.target.name()
    }

    /// Returns the database, or the transaction, that this handle works in.
    pub fn db(&self) -> &Db {
        &self.db
    }

    pub(crate) fn definition(&self) -> impl Future<Output = Result<Option<Definition>>> {
        self.target.definition(&self.db.context)
    }

    /// See [`CollectionRef::begin_redefine`].
    pub(crate) async fn begin_redefine(&self) -> Result<(Tx, Option<Definition>)> {
        let (tx, definition) = self.target.begin_redefine(&self.db.context).await?;
        Ok((Tx::new(tx), definition))
    }

    pub(crate) fn start_write(&self, mode: Mode) -> impl Future<Output = Result<WriteOperation>> {
        WriteOperation::begin(&self.db.context, &self.target, mode)
    }

    /// See [`WriteOperation::single`].
    pub(crate) fn write_one<I: Clone, T, F: Future<Output = Result<T>>>(
        &self,
        input: I,
        work: impl Fn(WriteOperation, I) -> F,
    ) -> impl Future<Output = Result<T>> {
        WriteOperation::single(&self.db.context, &self.target, input, work)
    }

    /// Returns whether the collection exists.
    pub async fn exists(&self) -> Result<bool> {
        Ok(self.definition().await?.is_some())
    }

    /// Creates the collection, and returns whether it is new.
    pub async fn create(&self) -> Result<bool> {
        let (tx, definition) = self.begin_redefine().await?;
        if definition.is_none() {
            tx.engine().define(self.name(), &Definition::default()).await?;
        }
        tx.commit().await.map(|()| definition.is_none())
    }

    /// Makes the collection need a feature of the stored format, whether or not this release has it. Tests use this to
    /// raise the format, and to play a newer release.
    #[doc(hidden)]
    pub async fn require_feature(&self, feature: &str) -> Result<()> {
        self.redefine(|definition| definition.features.insert(feature.to_owned())).await.map(drop)
    }

    /// Renames the collection, with its documents and indexes. The new name must be unused.
    pub async fn rename(&self, to: &str) -> Result<()> {
        self.db.collection(to).target.checked_name()?;
        let (tx, definition) = self.begin_redefine().await?;
        let definition = definition.ok_or_else(|| Error::no_collection(self.name()))?;
        self.check_not_linked(&**tx.engine(), &definition, true).await?;
        tx.engine().lock(&format!("catalog:{to}"), true).await?;
        if tx.engine().describe(to).await?.is_some() {
            return Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("there is already a collection `{to}`"),
            ));
        }
        tx.engine().rename(self.name(), to).await?;
        tx.context.shared.files.move_references(&tx.context, self.name(), Some(to)).await?;
        if let Some(schema) = &definition.schema {
            tx.collection(to).register_links(schema.compiled()?).await?;
        }
        let [history, new_history] = [self.name(), to].map(crate::write::history::name_for);
        if tx.engine().describe(&history).await?.is_some() {
            tx.engine().rename(&history, &new_history).await?;
        }
        tx.collection(to)
            .redefine(|definition| definition.former_names.insert(self.name().to_owned()))
            .await?;
        tx.engine().log_event(self.name(), "rename", Some(to), &tx.origin()).await?;
        tx.engine().log_event(to, "rename", None, &tx.origin()).await?;
        tx.commit().await
    }

    /// Removes the collection with its documents, indexes and history, and returns whether it existed.
    pub async fn drop(&self) -> Result<bool> {
        let (tx, definition) = self.begin_redefine().await?;
        if let Some(definition) = &definition {
            self.check_not_linked(&**tx.engine(), definition, false).await?;
            if !self.target.is_internal() {
                tx.context.shared.files.move_references(&tx.context, self.name(), None).await?;
            }
            tx.engine().remove(self.name()).await?;
            let history = crate::write::history::name_for(self.name());
            if tx.engine().describe(&history).await?.is_some() {
                tx.engine().remove(&history).await?;
            }
            tx.engine().log_event(self.name(), "drop", None, &tx.origin()).await?;
        }
        tx.commit().await.map(|()| definition.is_some())
    }

    /// Permanently deletes every document, keeps the indexes, and returns how many documents there were.
    pub async fn clear(&self) -> Result<u64> {
        self.all().with_deleted().purge().await
    }

    /// Counts the documents and their bytes.
    pub async fn stats(&self) -> Result<Stats> {
        let name = self.target.checked_name()?;
        let reader = self.db.context.reader(Mode::Snapshot).await?;
        let indexes = reader.tx.describe(name).await?.unwrap_or_default().indexes;
        let (documents, bytes) = reader.tx.size(name).await?;
        Ok(Stats { documents, bytes, indexes })
    }

    /// Returns the indexes, oldest first. The one on `_id` is always there, and is not listed.
    pub async fn indexes(&self) -> Result<Vec<Index>> {
        Ok(self.definition().await?.unwrap_or_default().indexes)
    }

    /// Builds an index, unless it is there already. Outside a transaction, other writers continue meanwhile, except on
    /// the directory engine. No query uses the index before it is complete.
    pub async fn create_index(&self, index: impl Into<Index>) -> Result<Index> {
        let index = index.into();
        index.compile()?;
        let name = self.target.checked_name()?;
        if self.build_concurrently(&index, false).await? {
            return Ok(index);
        }
        let (tx, definition) = self.begin_redefine().await?;
        if definition.is_none() {
            tx.engine().define(name, &Definition::default()).await?;
        }
        if !definition.unwrap_or_default().has(name, &index)? {
            tx.engine().add_index(name, &index).await?;
        }
        tx.commit().await.map(|()| index)
    }

    /// Returns false if the index has to be built in a transaction, or is better built in one.
    async fn build_concurrently(&self, index: &Index, replaces_text: bool) -> Result<bool> {
        if self.db.in_transaction() {
            return Ok(false);
        }
        crate::transaction::check_not_enclosed(&self.db.context)?;
        let engine = self.db.context.shared.engine.clone();
        engine.add_index(self.target.checked_name()?, index, replaces_text).await
    }

    /// Builds `indexes`, of which a text index takes the place of the stored one. Searches use the old one until
    /// then. Returns false if that last step is left to a transaction.
    pub(crate) async fn replace_text_index(&self, indexes: &[Index]) -> Result<bool> {
        let (text, others): (Vec<_>, Vec<_>) = indexes.iter().partition(|index| index.is_text());
        let [text] = text[..] else { return Ok(false) };
        // These come first, so that the old text index stays if one is refused.
        for index in others {
            self.build_concurrently(index, false).await?;
        }
        self.build_concurrently(text, true).await
    }

    /// Removes an index, and returns whether it existed.
    pub async fn drop_index(&self, name: &str) -> Result<bool> {
        let (tx, definition) = self.begin_redefine().await?;
        let exists =
            definition.is_some_and(|definition| definition.indexes.iter().any(|index| index.name() == name));
        if exists {
            tx.engine().remove_index(self.name(), name).await?;
        }
        tx.commit().await.map(|()| exists)
    }
}
