//! Works out the document that a caller asks for, and checks that they may set its fields.

use std::cell::LazyCell;

use axum::http::StatusCode;
use drey_db::{Document, RawDocument};
use drey_query::compiled::SYSTEM_FIELDS;
use drey_web::{Identity, Problem, Result};
use serde_json::Value;

use super::Change;
use crate::access::Guarded;
use crate::access::fields::{keep_hidden_value, overlap, refusal, values_at};
use crate::access::patch::{compared, touches};
use crate::access::rule::OWNER;
use crate::access::schema_fields::path_variants;

/// A client may leave these fields as they are, but not change them.
const SERVER_FIELDS: [&str; 2] = [OWNER, "_expires_at"];
const NOT_FOR_CLIENTS: &str = "this field is kept by the server and cannot be set";

impl Guarded {
    /// Returns a new document with its owner, if the caller may set its fields.
    pub(super) fn proposed_document(&self, mut document: Document) -> Result<Document> {
        let reserved = SYSTEM_FIELDS.into_iter().chain(SERVER_FIELDS);
        let given: Vec<_> = reserved.filter(|name| document.fields().contains_key(*name)).collect();
        if !given.is_empty() {
            return Err(Problem::invalid(given.into_iter().map(|name| (name, NOT_FOR_CLIENTS))));
        }
        if let Some(owner) = self.access.identity().filter(|caller| caller.id != Identity::ADMIN_TOKEN) {
            document.fields_mut().insert(OWNER.to_owned(), owner.id.clone().into());
        }
        self.checked_fields(None, &Value::Null, document, &[])
    }

    /// Returns the state that `change` leads to, if the caller may set its fields. `before` is `stored` as a tree, and
    /// `patch` applies the change if it is a patch.
    pub(super) fn proposed_state(
        &self,
        stored: &RawDocument,
        before: Document,
        change: Change,
        patch: impl FnOnce(Document) -> drey_db::Result<Document>,
    ) -> Result<Document> {
        let hidden: Vec<_> = self.mask.hidden_in(stored).collect();
        let kept = SERVER_FIELDS.map(|name| before.fields().get(name).cloned());
        let before = Value::from(before);
        // A patch changes the tree in place, so the old state is copied only for the rules on fields.
        let old = if self.rules.writing.is_empty() { Value::Null } else { before.clone() };
        let mut undecided = Vec::new();
        let after = match change {
            Change::Patch(given) => {
                undecided = compared(&given);
                // Even a blind write tells, by the revision, whether the value was there before.
                if let Some(hidden) = hidden.iter().find(|hidden| touches(&given, &before, hidden)) {
                    return Err(refusal(hidden));
                }
                patch(Document::from_value(before)?)?
            }
            Change::Replace(body) => {
                self.replacement(stored, before, Document::from_value(body)?, &hidden)?
            }
            Change::Fields(fields) => {
                let mut seen = self.mask.apply(stored.clone())?.parse()?;
                seen.fields_mut().extend(fields);
                self.replacement(stored, before, seen, &hidden)?
            }
            Change::Delete => return Err(Problem::internal("a delete has no new state")),
        };
        let mut server_fields = SERVER_FIELDS.into_iter().zip(&kept);
        if let Some((name, _)) = server_fields.find(|(name, kept)| kept.as_ref() != after.fields().get(*name))
        {
            return Err(Problem::invalid([(name, NOT_FOR_CLIENTS)]));
        }
        self.checked_fields(Some(stored), &old, after, &undecided)
    }

    /// Adds to `body` what the caller cannot have sent: the `hidden` values of `before`, and the server's fields.
    fn replacement(
        &self,
        stored: &RawDocument,
        before: Value,
        body: Document,
        hidden: &[&str],
    ) -> Result<Document> {
        let mut body = Value::from(body);
        if let Some(hidden) = hidden.iter().find(|path| !values_at(&body, path).is_empty()) {
            return Err(refusal(hidden));
        }
        if !hidden.is_empty() {
            let seen = Value::from(self.mask.apply(stored.clone())?.parse()?);
            if let Some(hidden) =
                hidden.iter().find(|path| !keep_hidden_value(&mut body, &seen, &before, path))
            {
                let detail = format!("this would move or remove `{hidden}`, which is hidden from you");
                return Err(Problem::new(StatusCode::FORBIDDEN, detail));
            }
        }
        let mut after = Document::from_value(body)?;
        for (name, value) in SERVER_FIELDS.into_iter().filter_map(|name| Some((name, before.get(name)?))) {
            after.fields_mut().entry(name).or_insert_with(|| value.clone());
        }
        Ok(after)
    }

    /// Returns `after` if the rules on fields allow each difference from `old`, which is `stored` as a tree. The fields
    /// at `undecided` count as changed.
    fn checked_fields(
        &self,
        stored: Option<&RawDocument>,
        old: &Value,
        after: Document,
        undecided: &[String],
    ) -> Result<Document> {
        let new = Value::from(after);
        let new_text = LazyCell::new(|| RawDocument::from_stored(new.to_string()));
        let changes = |path: &String| {
            values_at(old, path) != values_at(&new, path)
                || undecided.iter().any(|other| overlap(other, path))
        };
        for (path, rule) in &self.rules.writing {
            if !path_variants(self.schema(), path).iter().any(changes) {
                continue;
            }
            let grant = rule.grant(self.access.identity());
            for state in stored.into_iter().chain([&*new_text]) {
                if !grant.covers(state, self.schema())? {
                    return Err(self.access.refusal(format!("the rules do not let you set `{path}`")));
                }
            }
        }
        drop(new_text);
        Ok(Document::from_value(new)?)
    }
}
