//! The writes that a client can ask for, alone or in a batch.

use axum::http::{HeaderMap, StatusCode, header};
use drey_db::{Collection, Document, Id, RawDocument, Update};
use drey_query::compiled::SYSTEM_FIELDS;
use drey_web::Problem;
use serde_json::Value;

use super::access::no_document;

/// What a client may leave as it is, and not change.
const GUARDED: [&str; 2] = ["_owner", EXPIRES_AT];
const EXPIRES_AT: &str = "_expires_at";
const NOT_FOR_CLIENTS: &str = "this field is kept by the server and cannot be set";

pub(super) async fn create(collection: &Collection, body: Value) -> Result<Document, Problem> {
    let document = Document::from_value(body)?;
    let reserved = SYSTEM_FIELDS.into_iter().chain(GUARDED);
    let given: Vec<_> = reserved.filter(|name| document.fields().contains_key(*name)).collect();
    if !given.is_empty() {
        return Err(Problem::invalid(given.into_iter().map(|name| (name, NOT_FOR_CLIENTS))));
    }
    Ok(collection.insert(document).await?)
}

/// A change to a document that exists.
pub(super) enum Change {
    Replace(Document),
    Update(Update),
    Delete,
}

impl Change {
    pub fn replace(body: Value) -> Result<Self, Problem> {
        Ok(Self::Replace(Document::from_value(body)?))
    }

    /// Update operators if a key starts with `$`, and a merge patch otherwise.
    pub fn update(body: Value) -> Result<Self, Problem> {
        let has_operators = body.as_object().is_some_and(|it| it.keys().any(|key| key.starts_with('$')));
        let update = if has_operators { Update::from(body) } else { Update::merge(body) };
        update.compile()?;
        Ok(Self::Update(update))
    }

    /// Gives the new state, if there is one. `collection` belongs to a transaction, which the caller
    /// rolls back after an error.
    pub async fn apply(self, collection: &Collection, target: &Target) -> Result<Option<Document>, Problem> {
        let (id, current) = target.fetch(collection).await?;
        let held = GUARDED.map(|name| {
            (name, current.json().field(format!("\"{name}\"").as_bytes()).map(|it| it.to_value()))
        });
        let changed = match self {
            Self::Replace(mut document) => {
                for (name, value) in held.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))) {
                    document.fields_mut().entry(*name).or_insert_with(|| value.clone());
                }
                Some(collection.replace(id, document).await?)
            }
            Self::Update(update) => collection.update(id, update).await?,
            Self::Delete => collection.delete(id).await.map(|_| None)?,
        };
        for (name, value) in held {
            let is_derived = async || {
                Ok::<_, Problem>(collection.schema().await?.is_some_and(|it| it.expires_by().is_some()))
            };
            if changed.as_ref().is_some_and(|document| document.fields().get(name) != value.as_ref())
                && !(name == EXPIRES_AT && is_derived().await?)
            {
                return Err(Problem::invalid([(name, NOT_FOR_CLIENTS)]));
            }
        }
        Ok(changed)
    }
}

/// The document that a request means.
pub(super) struct Target {
    /// As it stands in a URL, where `7` may mean the integer or the string.
    pub id: String,
    /// The revisions that the client expects, if it named any.
    pub revisions: Option<Vec<u64>>,
}

impl Target {
    pub fn from_request(id: String, headers: &HeaderMap) -> Self {
        let lines = headers.get_all(header::IF_MATCH).iter();
        let tags: Vec<_> =
            lines.flat_map(|line| line.to_str().unwrap_or_default().split(',')).map(str::trim).collect();
        // A weak or foreign tag names no revision, and so matches nothing.
        let revision = |tag: &&str| tag.strip_prefix('"')?.strip_suffix('"')?.parse().ok();
        let conditional = !tags.is_empty() && !tags.contains(&"*");
        Self { id, revisions: conditional.then(|| tags.iter().filter_map(revision).collect()) }
    }

    pub async fn fetch(&self, collection: &Collection) -> Result<(Id, RawDocument), Problem> {
        let text = Id::from(&self.id);
        for id in text.twin().into_iter().chain([text]) {
            let Some(document) = collection.get_raw(&id).await? else { continue };
            let current = || document.rev().unwrap_or_default();
            if self.revisions.as_ref().is_some_and(|expected| !expected.contains(&current())) {
                let detail = format!("the document is at revision {0}, and its ETag is \"{0}\"", current());
                return Err(Problem::new(StatusCode::PRECONDITION_FAILED, detail));
            }
            return Ok((id, document));
        }
        Err(no_document(collection.name(), &self.id))
    }
}
