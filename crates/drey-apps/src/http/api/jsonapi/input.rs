//! Converts the body of a request to the fields to store.

use std::collections::HashSet;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use drey_db::{Id, RawDocument};
use drey_web::{Problem, Result, Visit, json_body};
use serde_json::{Map, Value};

use super::errors::{at, escaped, malformed};
use super::resource::{Relationship, ResourceType, is_field_name};
use super::{MEDIA_TYPE, media};
use crate::access::declares;

const MAX_LINKS: usize = 10_000;

/// Reads the `data` member of the body.
pub(super) async fn data(visit: &Visit, body: Body) -> Result<Value> {
    if !media::is_content_type(visit.headers()) {
        let detail = format!("send a JSON:API document with `Content-Type: {MEDIA_TYPE}`");
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail).with("header", "Content-Type"));
    }
    let as_json =
        HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    let mut document = json_body(&as_json, body).await?;
    if document["included"].as_array().is_some_and(|included| !included.is_empty()) {
        return Err(at(
            StatusCode::FORBIDDEN,
            "/included",
            "a request writes one resource; use /api/_batch for more",
        ));
    }
    document.get_mut("data").map(Value::take).ok_or_else(|| malformed("", "expected an object with `data`"))
}

/// Returns the `id` of a resource object or identifier, after checking that its `type` is `kind`.
fn checked_id<'a>(object: &'a Value, kind: &str, pointer: &str) -> Result<Option<&'a str>> {
    match (object["type"].as_str(), object.get("id")) {
        (None, _) => Err(malformed(pointer, "expected an object with a `type`")),
        (Some(given), _) if given != kind => Err(at(
            StatusCode::CONFLICT,
            &format!("{pointer}/type"),
            &format!("expected `{kind}`, not `{given}`"),
        )),
        (_, None) => Ok(None),
        (_, Some(Value::String(id))) => Ok(Some(id)),
        _ => Err(malformed(&format!("{pointer}/id"), "expected a string")),
    }
}

/// Returns the ids in a linkage, as the client wrote them.
pub(super) fn identifiers(relationship: &Relationship, linkage: &Value, pointer: &str) -> Result<Vec<Id>> {
    let id = |object, pointer: &str| {
        let id = checked_id(object, &relationship.target, pointer)?;
        id.map(Id::from).ok_or_else(|| malformed(pointer, "`id` is missing"))
    };
    match (linkage, relationship.is_to_many) {
        (Value::Array(all), true) if all.len() > MAX_LINKS => {
            Err(malformed(pointer, &format!("may have {MAX_LINKS} members")))
        }
        (Value::Array(all), true) => {
            all.iter().enumerate().map(|(n, object)| id(object, &format!("{pointer}/{n}"))).collect()
        }
        (_, true) => Err(malformed(pointer, "expected an array of resource identifiers")),
        (Value::Null, false) => Ok(Vec::new()),
        (one, false) => Ok(vec![id(one, pointer)?]),
    }
}

/// Adds the integer form of each id that could be either a string or an integer.
pub(super) fn with_integer_forms(ids: &[Id]) -> Vec<Id> {
    ids.iter().flat_map(|id| id.twin().into_iter().chain([id.clone()])).collect()
}

/// Returns the value to store for a linkage. `"7"` means the integer 7, unless the caller can see that the id is a
/// string.
pub(super) async fn link(
    kind: &ResourceType,
    relationship: &Relationship,
    linkage: &Value,
    pointer: &str,
) -> Result<Value> {
    let ids = identifiers(relationship, linkage, pointer)?;
    let ambiguous: Vec<_> = ids.iter().filter(|id| id.twin().is_some()).cloned().collect();
    let mut strings = HashSet::new();
    if !ambiguous.is_empty() {
        let target = kind.collection.access().collection(&relationship.target).await?;
        if declares(target.schema(), "_id", "string") && !declares(target.schema(), "_id", "integer") {
            strings.extend(ambiguous);
        } else {
            strings.extend(target.get_many(ambiguous).await?.iter().filter_map(RawDocument::id));
        }
    }
    let mut stored =
        ids.into_iter().map(|id| Value::from(id.twin().filter(|_| !strings.contains(&id)).unwrap_or(id)));
    Ok(if relationship.is_to_many { stored.collect() } else { stored.next().unwrap_or_default() })
}

/// Returns the members at `pointer` under `data`. JSON:API says to ignore those that start with `@`.
fn members<'a>(data: &'a Value, pointer: &str) -> Result<Vec<(&'a String, &'a Value, String)>> {
    let place = format!("/data{pointer}");
    let Some(given) = data.pointer(pointer) else { return Ok(Vec::new()) };
    let given = given.as_object().ok_or_else(|| malformed(&place, "expected an object"))?;
    let relevant = given.iter().filter(|(name, _)| pointer == "/meta/fields" || !name.starts_with('@'));
    Ok(relevant.map(|(name, value)| (name, value, format!("{place}/{}", escaped(name)))).collect())
}

/// Returns the fields of a resource object. `id` is the one in the URL, or `None` for a new resource.
pub(super) async fn fields(
    kind: &ResourceType,
    data: &Value,
    id: Option<&str>,
) -> Result<Map<String, Value>> {
    let mut fields = Map::new();
    match (checked_id(data, kind.name(), "/data")?, id) {
        (None, Some(_)) => return Err(malformed("/data", "`id` is missing")),
        (Some(given), Some(id)) if given != id => {
            return Err(at(StatusCode::CONFLICT, "/data/id", &format!("expected `{id}`, as in the URL")));
        }
        (Some(given), None) => {
            let id = Id::from(given);
            let schema = kind.collection.schema();
            let is_integer = declares(schema, "_id", "integer") && !declares(schema, "_id", "string");
            fields.insert("_id".to_owned(), id.twin().filter(|_| is_integer).unwrap_or(id).into());
        }
        _ => {}
    }
    for (name, value, pointer) in members(data, "/attributes")? {
        if !is_field_name(name) {
            return Err(malformed(&pointer, "no attribute can have this name; put it in `meta.fields`"));
        } else if kind.relationship(name).is_ok() {
            // kitsu sends an empty relationship back as an attribute that holds nothing but its `links`.
            if value.as_object().is_some_and(|object| object.keys().eq(["links"])) {
                continue;
            }
            return Err(malformed(&pointer, "this is a link; put it in `relationships`"));
        }
        fields.insert(name.clone(), value.clone());
    }
    for (name, value, pointer) in members(data, "/meta/fields")? {
        match name.as_str() {
            "_score" => {}
            "_id" => return Err(malformed(&pointer, "give it as `id`")),
            _ if is_field_name(name) => {
                return Err(malformed(&pointer, "put it in `attributes` or `relationships`"));
            }
            _ => drop(fields.insert(name.clone(), value.clone())),
        }
    }
    for (name, value, pointer) in members(data, "/relationships")? {
        let relationship =
            kind.relationship(name).map_err(|unknown| malformed(&pointer, unknown.detail()))?;
        let linkage =
            value.get("data").ok_or_else(|| malformed(&pointer, "expected an object with `data`"))?;
        let link = link(kind, relationship, linkage, &format!("{pointer}/data")).await?;
        // Clients send null for each link that a new resource lacks, but the schema may not allow null.
        if id.is_some() || !link.is_null() {
            fields.insert(name.clone(), link);
        }
    }
    Ok(fields)
}
