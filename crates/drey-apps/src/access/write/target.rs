//! The document that a change is for, and the versions in which it may be changed.

use axum::http::StatusCode;
use drey_db::RawDocument;
use drey_web::{Problem, Result};

use crate::access::Tag;

/// The document that a change is for.
///
/// ```
/// use drey::apps::access::{Access, Change, Target};
/// use drey::web::axum::extract::Path;
///
/// /// Deletes a note unless it has changed since the caller saw revision `rev`.
/// async fn delete(access: Access, Path((id, rev)): Path<(String, u64)>) -> drey::web::Result<()> {
///     access.collection("notes").await?.change(Target::new(id).at([rev]), Change::Delete).await?;
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Target {
    id: String,
    /// The document must match one of these.
    expected: Option<Vec<Tag>>,
    /// It must match none of these.
    excluded: Vec<Tag>,
    must_be_absent: bool,
}

impl Target {
    /// Targets the document whose id is written as `id`.
    pub fn new(id: impl ToString) -> Self {
        Self { id: id.to_string(), expected: None, excluded: Vec::new(), must_be_absent: false }
    }

    /// Requires the document to be at one of these revisions. Any other is a 412.
    pub fn at(self, revisions: impl IntoIterator<Item = u64>) -> Self {
        self.matching(revisions.into_iter().map(Tag::bare))
    }

    /// Requires the document to be in one of these versions, as `If-Match` asks.
    pub(crate) fn matching(self, tags: impl IntoIterator<Item = Tag>) -> Self {
        Self { expected: Some(tags.into_iter().collect()), ..self }
    }

    /// Requires the document to be in none of these versions, as `If-None-Match` asks.
    pub(crate) fn excluding(self, tags: impl IntoIterator<Item = Tag>) -> Self {
        Self { excluded: tags.into_iter().collect(), ..self }
    }

    /// Requires the document not to exist, as `If-None-Match: *` asks.
    pub(crate) fn absent(self) -> Self {
        Self { must_be_absent: true, ..self }
    }

    /// Returns the id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Fails with a 412 if `document` is at another revision than the required one.
    pub fn check(&self, document: &RawDocument) -> Result<()> {
        let is_among = |tags: &[Tag]| Tag::any_matches(tags, document);
        let cause = if self.expected.as_deref().is_some_and(|expected| !is_among(expected)) {
            "is not the version that the request expects"
        } else if self.must_be_absent || is_among(&self.excluded) {
            "exists in a version that `If-None-Match` rules out"
        } else {
            return Ok(());
        };
        let detail =
            format!("the document {cause}; it is at revision {}", document.rev().unwrap_or_default());
        Err(Problem::new(StatusCode::PRECONDITION_FAILED, detail))
    }
}
