use std::fmt;
use std::sync::Arc;

use drey_query::Id;
use serde_json::Value;

use crate::Violation;

/// A result whose error is Drey's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any failure of the store. Its message names the cause and the place; branch on [`kind`](Self::kind).
///
/// ```
/// use drey::ErrorKind;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// let error = books.insert_many([json!({"_id": 1}), json!({"_id": 1})]).await.unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::DuplicateKey);
/// assert_eq!(error.position(), Some(1));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    place: Option<String>,
    position: Option<usize>,
    violations: Vec<Violation>,
    cause: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

/// The class of an [`Error`].
///
/// ```
/// use drey::ErrorKind;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// /// Returns false if the name is taken.
/// async fn claim(names: &Collection, name: &str) -> drey::Result<bool> {
///     match names.insert(json!({"_id": name})).await {
///         Ok(_) => Ok(true),
///         Err(error) if error.kind() == ErrorKind::DuplicateKey => Ok(false),
///         Err(error) => Err(error),
///     }
/// }
///
/// let names = Db::open("memory:").await?.collection("names");
/// assert!(claim(&names, "ada").await?);
/// assert!(!claim(&names, "ada").await?);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A filter, sort, projection, update, pipeline, index or hint is malformed.
    InvalidQuery,
    /// A value cannot be stored.
    InvalidDocument,
    /// A document violates its schema or its model. See [`Error::violations`].
    Invalid,
    /// A schema is malformed, or asks for something that Drey does not enforce.
    InvalidSchema,
    /// Another document or collection links to what was to be deleted.
    Restricted,
    /// Several documents match where exactly one was asked for.
    Ambiguous,
    /// A well-formed update or expression cannot be applied to the document at hand.
    Inapplicable,
    /// The input exceeds a documented limit.
    TooLarge,
    /// A document does not fit the Rust type that was asked for.
    Decode,
    /// The name of a collection or an index is not allowed.
    InvalidName,
    /// A page cursor is damaged, or belongs to another sort.
    InvalidCursor,
    /// The database URL cannot be used.
    InvalidUrl,
    /// The document, collection or database that the call needs does not exist.
    NotFound,
    /// The name of a collection or an index is already in use.
    AlreadyExists,
    /// An id, or the key of a unique index, is already in use.
    DuplicateKey,
    /// The document has changed since the given revision.
    Conflict,
    /// A write was attempted on a snapshot, a replica or a read-only file.
    ReadOnly,
    /// A handle was used where it cannot work, such as after its transaction ended, or inside a nested transaction.
    Misuse,
    /// A lock or a connection did not become available in time.
    Busy,
    /// A snapshot or a stream was idle for too long.
    SnapshotExpired,
    /// Two transactions waited for each other, and this one was ended. Running it again may succeed.
    Deadlock,
    /// The transaction conflicted with another one. Running it again may succeed.
    Serialization,
    /// The server could not be reached. If this came from a commit, its outcome is unknown.
    ConnectionLost,
    /// The file is not a database.
    NotADatabase,
    /// The key of an encrypted database is wrong or missing, or cannot be used.
    WrongKey,
    /// A newer release of Drey wrote the database.
    NewerFormat,
    /// Stored data is damaged.
    Corrupt,
    /// The disk is full. Writes work again once there is room.
    DiskFull,
    /// The disk or the server failed.
    Storage,
    /// The caller's own code failed. See [`Error::other`].
    Other,
    /// The work took longer than its [`Budget`](crate::Budget) allows.
    TimedOut,
    /// The work needs more memory than its [`Budget`](crate::Budget) allows.
    OverBudget,
    /// The [`Budget`](crate::Budget) of the work was cancelled.
    Cancelled,
    /// Other requests are using the memory that all share. Trying again later may succeed.
    Overloaded,
}

impl Error {
    /// Creates an error of the given kind. This is for engines and for code that runs inside a transaction.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            place: None,
            position: None,
            violations: Vec::new(),
            cause: None,
        }))
    }

    /// Wraps the caller's own error, so that it can abort a transaction. [`downcast_ref`](Self::downcast_ref) returns
    /// it again.
    ///
    /// ```
    /// use drey::Error;
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let db = Db::open("memory:").await?;
    /// let outcome = db.transaction(async |_tx| "many".parse::<u32>().map_err(Error::other)).await;
    /// assert!(outcome.unwrap_err().downcast_ref::<std::num::ParseIntError>().is_some());
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn other(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        let cause = error.into();
        let mut error = Self::new(ErrorKind::Other, cause.to_string());
        error.0.cause = Some(cause.into());
        error
    }

    /// Creates the error for a document with invalid fields. A hook can return it too.
    pub fn invalid(violations: impl IntoIterator<Item = Violation>) -> Self {
        let violations: Vec<_> = violations.into_iter().collect();
        let mut error = Self::new(
            ErrorKind::Invalid,
            violations.iter().map(Violation::to_string).collect::<Vec<_>>().join("; "),
        );
        error.0.place = violations.first().map(|first| first.field.clone());
        error.0.violations = violations;
        error
    }

    /// Returns what is wrong with each field, if the kind is `Invalid`.
    pub fn violations(&self) -> &[Violation] {
        &self.0.violations
    }

    /// Returns the kind of the error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Returns the dotted path of the field or operator at fault.
    pub fn place(&self) -> Option<String> {
        self.0.place.clone()
    }

    /// Returns the position in the batch of the document that caused the error, counted from 0.
    pub fn position(&self) -> Option<usize> {
        self.0.position
    }

    /// Returns the error that was given to [`other`](Self::other), or the I/O error behind this one.
    pub fn downcast_ref<E: std::error::Error + 'static>(&self) -> Option<&E> {
        self.0.cause.as_deref()?.downcast_ref()
    }

    /// Returns whether the failure concerns the database, its handle or the budget, rather than one document.
    pub(crate) fn is_database_failure(&self) -> bool {
        use ErrorKind::*;
        matches!(
            self.kind(),
            Busy | ConnectionLost
                | Corrupt
                | Deadlock
                | DiskFull
                | Misuse
                | ReadOnly
                | Serialization
                | Storage
                | TimedOut
                | OverBudget
                | Cancelled
                | Overloaded
        )
    }

    /// Sets the [position](Self::position) of the document that caused the error.
    pub(crate) fn at(mut self, position: impl Into<Option<usize>>) -> Self {
        self.0.position = position.into();
        self
    }

    pub(crate) fn in_field(mut self, place: impl Into<String>) -> Self {
        self.0.place = Some(place.into());
        self
    }

    /// Prefixes the message with what was being done, or to what.
    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    pub(crate) fn in_document(self, id: &Id) -> Self {
        self.context(format!("document {}", display_id(id)))
    }

    pub(crate) fn of_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    pub(crate) fn ended() -> Self {
        Self::new(ErrorKind::Misuse, "the transaction has ended")
    }

    pub(crate) fn needs_locks() -> Self {
        Self::new(ErrorKind::Serialization, "this write needs a transaction that takes locks")
    }

    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Misuse, "the database is closed")
    }

    pub(crate) fn duplicate_id(collection: &str, id: &Id) -> Self {
        let message =
            format!("duplicate key: `{collection}` already has a document with the id {}", display_id(id));
        Self::new(ErrorKind::DuplicateKey, message).in_field("_id")
    }

    pub(crate) fn no_collection(collection: &str) -> Self {
        Self::new(ErrorKind::NotFound, format!("there is no collection `{collection}`"))
    }
}

/// Formats an id for a message, in quotes if it is a string.
pub(crate) fn display_id(id: &Id) -> String {
    abridged(&Value::from(id.clone()).to_string())
}

/// Shortens a long text for a message.
pub(crate) fn abridged(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)?;
        self.0.position.map_or(Ok(()), |position| write!(f, " (position {position})"))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        // The message already includes that of the direct cause.
        self.0.cause.as_deref()?.source()
    }
}

impl From<drey_query::Error> for Error {
    fn from(error: drey_query::Error) -> Self {
        use drey_query::ErrorKind as Query;
        let kind = match error.kind() {
            Query::InvalidDocument => ErrorKind::InvalidDocument,
            Query::Inapplicable => ErrorKind::Inapplicable,
            Query::TooLarge => ErrorKind::TooLarge,
            Query::Decode => ErrorKind::Decode,
            Query::TimedOut => ErrorKind::TimedOut,
            Query::OverBudget => ErrorKind::OverBudget,
            Query::Cancelled => ErrorKind::Cancelled,
            Query::Overloaded => ErrorKind::Overloaded,
            _ => ErrorKind::InvalidQuery,
        };
        let mut converted = Self::new(kind, error.to_string());
        converted.0.place = error.place();
        converted
    }
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        let kind = ErrorKind::of_io(&cause);
        Self::other(cause).of_kind(kind)
    }
}

impl ErrorKind {
    pub(crate) fn of_io(error: &std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Self::DiskFull,
            std::io::ErrorKind::ReadOnlyFilesystem => Self::ReadOnly,
            _ => Self::Storage,
        }
    }
}
