use std::fmt;

/// A result whose error is this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What was wrong with a document or a query, and where in it.
///
/// ```
/// use drey::QueryErrorKind;
/// use drey::prelude::*;
///
/// let mut book = Document::from_value(json!({"title": "Emma"}))?;
/// let error = Update::new().inc("title", 1).apply(&mut book).unwrap_err();
/// assert_eq!(error.kind(), QueryErrorKind::Inapplicable);
/// assert!(error.to_string().contains("title"));
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    kind: ErrorKind,
    message: String,
    /// The path to the fault, from the outermost part inwards.
    place: Vec<String>,
    subject: Option<&'static str>,
}

/// The class of an [`Error`].
///
/// ```
/// use drey::QueryErrorKind;
/// use drey::prelude::*;
///
/// let filter = Filter::from(json!({"pages": {"$bigger": 500}}));
/// let error = filter.matches(&Document::new()).unwrap_err();
/// assert_eq!(error.kind(), QueryErrorKind::InvalidQuery);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A filter, sort, projection, update or pipeline is malformed.
    InvalidQuery,
    /// A value cannot be stored.
    InvalidDocument,
    /// A well-formed update or expression cannot be applied to a particular document.
    Inapplicable,
    /// The input exceeds one of the [`limits`](crate::limits).
    TooLarge,
    /// A document cannot be deserialized into the requested Rust type.
    Decode,
    /// The work took longer than its budget allows.
    TimedOut,
    /// The work needs more memory than its budget allows.
    OverBudget,
    /// The budget of the work was cancelled.
    Cancelled,
    /// Other work is using the shared memory. Trying again later may succeed.
    Overloaded,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, message: message.into(), place: Vec::new(), subject: None }))
    }

    pub(crate) fn query(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidQuery, message)
    }

    pub(crate) fn document(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidDocument, message)
    }

    pub(crate) fn inapplicable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Inapplicable, message)
    }

    pub(crate) fn too_large(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::TooLarge, message)
    }

    /// Prepends `part` to the error's path.
    pub(crate) fn within(mut self, part: impl fmt::Display) -> Self {
        self.0.place.insert(0, part.to_string());
        self
    }

    /// Names the input that the error's path refers to, such as the filter.
    pub(crate) fn of(mut self, subject: &'static str) -> Self {
        self.0.subject = Some(subject);
        self
    }

    /// Turns `InvalidDocument` into `InvalidQuery`, for a value that is part of a query.
    pub(crate) fn in_query(mut self) -> Self {
        if self.0.kind == ErrorKind::InvalidDocument {
            self.0.kind = ErrorKind::InvalidQuery;
        }
        self
    }

    /// Returns the class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Returns the error's message, without its path.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Returns the dotted path to the fault, such as `$or.1.price`.
    pub fn place(&self) -> Option<String> {
        (!self.0.place.is_empty()).then(|| self.0.place.join("."))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        match (self.place(), self.0.subject) {
            (Some(place), Some(subject)) => write!(f, " (at {} in the {subject})", quoted(&place)),
            (Some(place), None) => write!(f, " (at {})", quoted(&place)),
            (None, Some(subject)) => write!(f, " (in the {subject})"),
            (None, None) => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

/// Quotes a user's text for a message. Long text is truncated, and control characters are escaped.
pub(crate) fn quoted(text: &str) -> String {
    const MAX_CHARACTERS: usize = 120;
    let mut out = String::from("`");
    for c in text.chars().take(MAX_CHARACTERS) {
        if c.is_control() {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    if text.chars().nth(MAX_CHARACTERS).is_some() {
        out.push('…');
    }
    out.push('`');
    out
}

/// Prepends a part to the path of a result's error.
pub(crate) trait Within {
    fn within(self, part: impl fmt::Display) -> Self;
}

impl<T> Within for Result<T> {
    fn within(self, part: impl fmt::Display) -> Self {
        self.map_err(|error| error.within(part))
    }
}
