//! Gives documents their id and their system fields: the revision and the two times.

use std::sync::LazyLock;

use drey_query::compiled::{Json, SYSTEM_FIELDS, normalize_time, serialize_fast};
use drey_query::{Document, Id, RawDocument, limits};
use memchr::memmem::Finder;
use serde::Serialize;
use serde_json::Value;

use crate::base::clock::new_id;
use crate::base::document::without_system_fields;
use crate::base::error::display_id;
use crate::catalog::schema::{DELETED_AT, DELETED_BY, DELETED_REASON};
use crate::engine::Change;
use crate::read::expiry::EXPIRES_AT;
use crate::{Error, ErrorKind, Result};

/// The fields that a program's own struct seldom has, and that `replace_each` therefore carries over.
const CARRIED_FIELDS: [&str; 5] = ["_owner", EXPIRES_AT, DELETED_AT, DELETED_BY, DELETED_REASON];

/// A checked document that has its id, but no system fields yet.
#[derive(Clone)]
pub(crate) struct Draft {
    pub id: Id,
    pub body: Document,
    /// The values that the input had for the system fields.
    given: [Option<Value>; 3],
}

impl Draft {
    pub fn new(mut body: Document) -> Result<Self> {
        body.normalize()?;
        crate::write::expiry::normalize(&mut body)?;
        let fields = body.fields_mut();
        let given = SYSTEM_FIELDS.map(|name| fields.shift_remove(name));
        let id = match fields.get("_id") {
            None | Some(Value::Null) => new_id(),
            Some(id) => Id::from_value(id)?,
        };
        fields.shift_insert(0, "_id".to_owned(), id.clone().into());
        Ok(Self { id, body, given })
    }

    pub fn with_new_id(mut self) -> Self {
        self.id = new_id();
        self.body.fields_mut().insert("_id".to_owned(), self.id.clone().into());
        self
    }

    /// Creates a draft that must have the id `id`.
    pub fn with_id(id: &Id, mut body: Document) -> Result<Self> {
        let wanted = Value::from(id.clone());
        match body.fields_mut().insert("_id".to_owned(), wanted.clone()) {
            Some(own) if own != wanted && !own.is_null() => {
                let message =
                    format!("the document's `_id` differs from {}, and an id cannot change", display_id(id));
                Err(Error::new(ErrorKind::Inapplicable, message).in_field("_id"))
            }
            _ => Self::new(body),
        }
    }

    /// Fails if the input names a revision, and `stored` has another.
    pub fn check_revision(&self, stored: &RawDocument) -> Result<()> {
        match (&self.given[0], stored.rev().unwrap_or(1)) {
            (Some(given), current) if !given.is_null() && *given != current => {
                let message =
                    format!("document {} is at revision {current}, not {given}", display_id(&self.id));
                Err(Error::new(ErrorKind::Conflict, message).in_field("_rev"))
            }
            _ => Ok(()),
        }
    }

    /// Adds the fields of `stored` that this draft lacks.
    pub fn merge_over(&mut self, stored: &RawDocument) -> Result<()> {
        let mut merged = without_system_fields(stored.parse()?);
        merged.fields_mut().append(self.body.fields_mut());
        self.body = merged;
        Ok(())
    }

    /// Adds the owner, the expiry and the trash mark of `stored`, where this draft does not give them.
    pub fn carry_over(&mut self, stored: &RawDocument) {
        for (name, value) in stored.json().fields() {
            if let Some(name) = CARRIED_FIELDS.into_iter().find(|carried| name.text() == *carried) {
                self.body.fields_mut().entry(name).or_insert_with(|| value.to_value());
            }
        }
    }

    /// Replaces the draft's fields. The id can change only if the document `is_new`.
    pub fn with_body(self, body: Document, is_new: bool) -> Result<Self> {
        let renamed = is_new && body.get("_id").is_some_and(|id| !id.is_null());
        Ok(Self {
            given: self.given,
            ..if renamed { Self::new(body)? } else { Self::with_id(&self.id, body)? }
        })
    }

    pub fn has_fields_of(&self, stored: &RawDocument) -> bool {
        has_fields(stored, &self.body)
    }

    pub fn into_serialized(self) -> SerializedDraft {
        SerializedDraft { body: RawDocument::from(&self.body), id: self.id, given: self.given }
    }

    pub fn to_serialized(&self) -> SerializedDraft {
        SerializedDraft {
            body: RawDocument::from(&self.body),
            id: self.id.clone(),
            given: self.given.clone(),
        }
    }

    /// Forgets the input's own revision and times.
    pub fn without_system_fields(self) -> Self {
        Self { given: Default::default(), ..self }
    }

    /// Returns the change from `before` to this draft, or `None` if nothing would change, and the new document.
    pub fn change(self, before: Option<RawDocument>, now: &str) -> Result<(Option<Change>, Document)> {
        let Self { id, mut body, given: [rev, created, updated] } = self;
        let (rev, created, updated) = (given_rev(rev)?, given_time(created, 1)?, given_time(updated, 2)?);
        let [old_rev, old_created, old_updated] = before.as_ref().map(system_fields).unwrap_or_default();
        let old_rev = before.as_ref().map(|_| old_rev.and_then(|rev| rev.as_u64()).unwrap_or(1));
        let keeps = |given: &Option<Value>, old: &Option<Value>| given.is_none() || given == old;
        if let Some(before) = &before
            && has_fields(before, &body)
            && keeps(&created, &old_created)
            && keeps(&updated, &old_updated)
            && rev <= old_rev
        {
            return Ok((None, before.parse()?));
        }
        // A revision never goes back, or a stale writer could pass for a current one.
        let rev = rev.unwrap_or(1).max(old_rev.map_or(1, |rev| rev.saturating_add(1)));
        let kept = [rev.into(), created.or(old_created).unwrap_or(now.into()), updated.unwrap_or(now.into())];
        let after = with_system_fields(RawDocument::from(&body), &kept)?;
        body.fields_mut().extend(SYSTEM_FIELDS.map(str::to_owned).into_iter().zip(kept));
        Ok((Some(Change { id, before, after: Some(after), rev }), body))
    }
}

/// A [`Draft`] as text, which is compact, and cheap to hand to another thread.
#[derive(Clone)]
pub(crate) struct SerializedDraft {
    pub id: Id,
    body: RawDocument,
    given: [Option<Value>; 3],
}

impl SerializedDraft {
    /// Replaces a generated id, which stands at the start of the text and needs no escaping.
    pub fn with_new_id(self) -> Self {
        let id = new_id();
        let text = self.body.as_str().replacen(&self.id.to_string(), &id.to_string(), 1);
        Self { id, body: RawDocument::from_stored(text), given: self.given }
    }

    /// Checks a new document, and gives it an id if it has none.
    pub fn of(document: &impl Serialize) -> Result<Self> {
        match serialize_fast(document).and_then(Self::from_text) {
            Some(serialized) => Ok(serialized),
            None => Ok(Draft::new(Document::encode(document)?)?.without_system_fields().into_serialized()),
        }
    }

    /// Returns `None` if the text has fields that the store interprets, other than a leading `_id`.
    fn from_text(mut text: String) -> Option<Self> {
        static SPECIAL: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(b",\"_"));
        if !text.starts_with("{\"") || SPECIAL.find(text.as_bytes()).is_some() {
            return None;
        }
        let id = match Json::new(text.as_bytes()).fields().next()? {
            (name, id) if name.quoted() == b"\"_id\"" => Id::from_value(&id.to_value()).ok()?,
            (name, _) if name.quoted().starts_with(b"\"_") => return None,
            _ => {
                let id = new_id();
                text.insert_str(1, &format!("\"_id\":\"{id}\","));
                id
            }
        };
        Some(Self { id, body: RawDocument::from_stored(text), given: Default::default() })
    }

    /// Returns the change from `before` to `document`, if it can be determined without parsing either.
    pub fn replacement(
        document: &impl Serialize,
        id: &Id,
        before: &RawDocument,
        now: &str,
    ) -> Option<Change> {
        let Self { id, body, .. } =
            serialize_fast(document).and_then(Self::from_text).filter(|draft| draft.id == *id)?;
        let mut found = <[Option<Value>; 3]>::default();
        for (name, json) in before.json().fields().filter(|(name, _)| name.quoted().starts_with(b"\"_")) {
            match system_field(&name.text()) {
                Some(at) => found[at] = Some(json.to_value()),
                None if CARRIED_FIELDS.contains(&&*name.text()) => return None,
                None => {}
            }
        }
        let [Some(rev), Some(created), Some(_)] = found else { return None };
        let rev = rev.as_u64()?.checked_add(1)?;
        let after = with_system_fields(body, &[rev.into(), created, now.into()]).ok()?;
        // Only the digits of the revision can differ in length between two spellings of the same fields.
        let differs = after.as_str().len().abs_diff(before.as_str().len()) > 1;
        differs.then(|| Change { id, before: Some(before.clone()), after: Some(after), rev })
    }

    pub fn raw(&self) -> &RawDocument {
        &self.body
    }

    pub fn parse(self) -> Result<Draft> {
        Ok(Draft { body: self.body.parse()?, id: self.id, given: self.given })
    }

    /// Returns the change that inserts the document as it is.
    pub fn insertion(self, now: &str) -> Result<Change> {
        let Self { id, body, given: [rev, created, updated] } = self;
        let rev = given_rev(rev)?.unwrap_or(1);
        let time = |given: Option<Value>| given.unwrap_or_else(|| now.into());
        let kept = [rev.into(), time(given_time(created, 1)?), time(given_time(updated, 2)?)];
        Ok(Change { id, before: None, after: Some(with_system_fields(body, &kept)?), rev })
    }
}

fn system_field(name: &str) -> Option<usize> {
    SYSTEM_FIELDS.iter().position(|field| *field == name)
}

fn system_fields(stored: &RawDocument) -> [Option<Value>; 3] {
    let mut found = <[Option<Value>; 3]>::default();
    for (name, json) in stored.json().fields().filter(|(name, _)| name.quoted().starts_with(b"\"_")) {
        system_field(&name.text()).inspect(|&at| found[at] = Some(json.to_value()));
    }
    found
}

/// Adds the revision and the times of `stored` to `document`.
pub(crate) fn copy_system_fields(stored: &RawDocument, document: &mut Document) {
    let fields = SYSTEM_FIELDS.into_iter().zip(system_fields(stored));
    document.fields_mut().extend(fields.filter_map(|(name, value)| Some((name.to_owned(), value?))));
}

/// Compares in place, since a tree of the old state would cost as much as the rest of an update.
fn has_fields(stored: &RawDocument, body: &Document) -> bool {
    let own = stored.json().fields().filter(|(name, _)| system_field(&name.text()).is_none());
    Json::fields_equal(own, body.fields())
}

/// Appends the system fields to `body`, and fails if that is too large.
fn with_system_fields(body: RawDocument, kept: &[Value; 3]) -> Result<RawDocument> {
    let mut text = body.into_string();
    if text.len() > limits::DOCUMENT_BYTES {
        let limit = limits::DOCUMENT_BYTES;
        let size = text.len();
        let message = format!("a document may have {limit} bytes (16 MiB), and this one has {size}");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    text.pop();
    text.reserve_exact(112);
    for (name, value) in SYSTEM_FIELDS.into_iter().zip(kept) {
        text.extend([",\"", name, "\":", &serde_json::to_string(value).unwrap_or_default()]);
    }
    text.push('}');
    Ok(RawDocument::from_stored(text))
}

fn given_rev(given: Option<Value>) -> Result<Option<u64>> {
    const HIGHEST: u64 = 1 << 53;
    let checked = given.filter(|rev| !rev.is_null()).map(|rev| {
        rev.as_u64().filter(|rev| (1..=HIGHEST).contains(rev)).ok_or_else(|| {
            let found = crate::base::error::abridged(&rev.to_string());
            let message = format!("`_rev` is a whole number from 1 to 2^53, not {found}");
            Error::new(ErrorKind::InvalidDocument, message).in_field("_rev")
        })
    });
    checked.transpose()
}

fn given_time(given: Option<Value>, field: usize) -> Result<Option<Value>> {
    let name = SYSTEM_FIELDS[field];
    let checked = given.filter(|time| !time.is_null()).map(|time| {
        let normal = normalize_time(&time.as_str().map_or_else(|| time.to_string(), str::to_owned));
        normal
            .map(Value::from)
            .map_err(|error| Error::from(error).context(format!("`{name}`")).in_field(name))
    });
    checked.transpose()
}
