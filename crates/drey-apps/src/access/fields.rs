//! The fields that a caller may not see.

use axum::http::StatusCode;
use drey_db::{Filter, Projection, RawDocument, Schema};
use drey_query::compiled::Condition;
use drey_web::{Identity, Problem, Result};
use serde_json::Value;

use super::rule::{Grant, compiled};
use super::schema_fields::path_variants;
use super::{Operation, Rule, Rules};

const EXPIRES_AT: &str = "_expires_at";

/// The hidden paths, each with the condition for the documents in which the caller sees it anyway.
#[derive(Clone, Default)]
pub(super) struct Mask(Vec<(String, Option<Condition>)>);

/// Returns the names in a path. A number may be an array position, and so is left out.
pub(super) fn names(path: &str) -> impl Iterator<Item = &str> {
    path.split('.').filter(|part| !part.is_empty() && !part.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Returns whether one path is a prefix of the other.
pub(super) fn overlap(one: &str, other: &str) -> bool {
    names(one).zip(names(other)).all(|(one, other)| one == other)
}

/// Returns a projection that excludes `paths`. Nested paths are dropped, since it cannot name a path and one inside it.
fn without<'a>(paths: impl Iterator<Item = &'a str>) -> Option<Projection> {
    let paths: std::collections::BTreeSet<_> = paths.collect();
    let is_inside = |path: &str| {
        paths.iter().any(|outer| path.strip_prefix(outer).is_some_and(|rest| rest.starts_with('.')))
    };
    (!paths.is_empty()).then(|| Projection::without(paths.iter().copied().filter(|path| !is_inside(path))))
}

impl Mask {
    pub fn new(rules: &Rules, schema: Option<&Schema>, caller: Option<&Identity>) -> Result<Self> {
        let admin = Rule::admin();
        let mut mask = Vec::new();
        let declared =
            schema.into_iter().flat_map(Schema::hidden).filter(|path| !rules.reading.contains_key(*path));
        for (path, rule) in declared.map(|path| (path, &admin)).chain(&rules.reading) {
            let shown = match rule.grant(caller) {
                Grant::Everything => continue,
                Grant::Where(_) if rule == rules.of(Operation::Read) => continue,
                Grant::Where(filter) => Some(compiled(&filter, schema)?),
                Grant::Nothing => None,
            };
            mask.extend(path_variants(schema, path).into_iter().map(|path| (path, shown.clone())));
            let is_revealed = schema.is_some_and(|schema| schema.expiry_reveals(path));
            if is_revealed && !rules.reading.contains_key(EXPIRES_AT) {
                mask.push((EXPIRES_AT.to_owned(), shown));
            }
        }
        Ok(Self(mask))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the paths that are hidden in every document if `always` is set, or else those hidden only in some.
    pub fn paths(&self, always: bool) -> Vec<String> {
        self.0.iter().filter(|(_, shown)| shown.is_none() == always).map(|(path, _)| path.clone()).collect()
    }

    /// Returns a projection that leaves out every field that is hidden in any document.
    pub fn projection(&self) -> Option<Projection> {
        without(self.0.iter().map(|(path, _)| &**path))
    }

    pub fn hidden_in<'a>(&'a self, document: &'a RawDocument) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            // If the budget is spent, the field stays hidden.
            .filter(|(_, shown)| {
                !shown.as_ref().is_some_and(|condition| condition.matches(document.json()).unwrap_or(false))
            })
            .map(|(path, _)| &**path)
    }

    /// Removes the hidden fields. A document with nothing to hide is returned unchanged.
    pub fn apply(&self, document: RawDocument) -> Result<RawDocument> {
        let Some(projection) = without(self.hidden_in(&document)) else { return Ok(document) };
        Ok(projection.compile()?.apply(document.json())?)
    }

    /// Like [`apply`](Self::apply), but also removes what is hidden in `other`.
    #[cfg(feature = "admin")]
    pub fn apply_with(&self, document: RawDocument, other: &RawDocument) -> Result<RawDocument> {
        let paths = self.hidden_in(&document).chain(self.hidden_in(other));
        let Some(projection) = without(paths) else { return Ok(document) };
        Ok(projection.compile()?.apply(document.json())?)
    }

    /// Refuses a path by which a query could learn a hidden field.
    pub fn check(&self, path: &str) -> Result<()> {
        self.0
            .iter()
            .find(|(hidden, _)| overlap(hidden, path))
            .map_or(Ok(()), |(hidden, _)| Err(refusal(hidden)))
    }

    pub fn check_filter(&self, filter: &Filter) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        filter
            .compile()
            .map_err(super::query_problem)?
            .paths()
            .iter()
            .try_for_each(|path| self.check(&path.to_string()))
    }
}

pub(super) fn refusal(hidden: &str) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, format!("the field `{hidden}` is hidden from you"))
}

/// Returns the values at a dotted path, through arrays, each with the positions on its way.
pub(super) fn values_at<'a>(value: &'a Value, path: &str) -> Vec<(Vec<usize>, &'a Value)> {
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        _ if path.is_empty() => vec![(Vec::new(), value)],
        Value::Array(items) => {
            let placed = |(at, item)| {
                values_at(item, path).into_iter().map(move |(way, value)| ([vec![at], way].concat(), value))
            };
            items.iter().enumerate().flat_map(placed).collect()
        }
        _ => value.get(name).map(|inner| values_at(inner, rest)).unwrap_or_default(),
    }
}

/// Copies the hidden value at `path` from `stored` into its replacement. `seen` is `stored` as the client saw it.
/// Returns false if an array on the path has changed, since it is then unknown which element the value belongs to.
pub(super) fn keep_hidden_value(new: &mut Value, seen: &Value, stored: &Value, path: &str) -> bool {
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    match stored {
        Value::Array(_) if new == seen || new == stored => *new = stored.clone(),
        Value::Array(_) => return false,
        Value::Object(fields) => match (new.as_object_mut(), fields.get(name)) {
            (None, _) => return false,
            (Some(_), None) => {}
            (Some(new), Some(value)) if rest.is_empty() => drop(new.insert(name.to_owned(), value.clone())),
            (Some(new), Some(value)) => {
                let is_container = value.is_object() || value.is_array();
                return !is_container
                    || new.get_mut(name).is_some_and(|new| keep_hidden_value(new, &seen[name], value, rest));
            }
        },
        _ => {}
    }
    true
}
