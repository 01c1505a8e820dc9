//! Converts a document to a resource object.

use std::collections::HashSet;

use drey_db::{Document, Id};
use drey_web::{Problem, Result, Visit};
use serde_json::{Map, Value, json};

use crate::access::{Guarded, declares};
use crate::http::api::parameters::encode;

/// Returns whether an attribute or a relationship may have this name. Only URL-safe characters are allowed, as JSON:API
/// recommends and its schema requires.
pub(super) fn is_field_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric();
    name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && name.chars().all(|c| is_plain(c) || c == '-' || c == '_')
        && !["id", "type"].contains(&name)
}

/// Returns the prefix of every link.
pub(super) fn root_url(visit: &Visit) -> String {
    let site = visit.site();
    let scheme = if visit.is_https() { "https" } else { "http" };
    match (site.public_origin(), visit.host()) {
        (None, host) if !host.is_empty() => format!("{scheme}://{host}{}", site.base_path()),
        _ => site.absolute("/").trim_end_matches('/').to_owned(),
    }
}

pub(super) fn id_of(document: &Document) -> String {
    document.id().map(|id| id.to_string()).unwrap_or_default()
}

#[derive(Clone)]
pub(super) struct Relationship {
    pub name: String,
    pub target: String,
    pub is_to_many: bool,
}

impl Relationship {
    pub fn ids(&self, document: &Document) -> Vec<Id> {
        let values = match document.fields().get(&self.name) {
            Some(Value::Array(values)) => values.as_slice(),
            value => value.map_or(&[][..], std::slice::from_ref),
        };
        values.iter().filter_map(|value| Id::from_value(value).ok()).collect()
    }

    pub fn has_many_in(&self, document: &Document) -> bool {
        self.is_to_many || document.fields().get(&self.name).is_some_and(Value::is_array)
    }

    pub fn linkage(&self, document: &Document) -> Value {
        let mut identifiers =
            self.ids(document).into_iter().map(|id| json!({"type": self.target, "id": id.to_string()}));
        if self.has_many_in(document) {
            identifiers.collect()
        } else {
            identifiers.next().unwrap_or_default()
        }
    }

    pub fn links(&self, resource: &str) -> Value {
        json!({"self": format!("{resource}/relationships/{}", self.name), "related": format!("{resource}/{}", self.name)})
    }
}

/// A collection, seen as a JSON:API resource type.
#[derive(Clone)]
pub(super) struct ResourceType {
    pub collection: Guarded,
    relationships: Vec<Relationship>,
    url: String,
}

impl ResourceType {
    pub fn new(collection: Guarded) -> Self {
        let schema = collection.schema();
        let mut relationships = Vec::<Relationship>::new();
        for link in
            schema.into_iter().flat_map(|schema| schema.links()).filter(|link| is_field_name(&link.path))
        {
            if relationships.iter().all(|known| known.name != link.path) {
                let is_to_many = declares(schema, &link.path, "array");
                relationships.push(Relationship {
                    name: link.path.clone(),
                    target: link.collection.clone(),
                    is_to_many,
                });
            }
        }
        let url = format!("{}/api/{}", root_url(collection.access().visit()), encode(collection.name()));
        Self { collection, relationships, url }
    }

    pub fn name(&self) -> &str {
        self.collection.name()
    }

    pub fn url_of(&self, id: &str) -> String {
        format!("{}/{}", self.url, encode(id))
    }

    pub fn relationship(&self, name: &str) -> Result<&Relationship> {
        let found = self.relationships.iter().find(|relationship| relationship.name == name);
        found.ok_or_else(|| Problem::not_found(format!("`{}` has no relationship `{name}`", self.name())))
    }

    /// Returns whether the caller may see the relationship. A hidden link must not look like an empty one.
    pub fn is_visible(&self, relationship: &Relationship, document: &Document) -> bool {
        document.fields().contains_key(&relationship.name)
            || self.collection.may_read_field(&relationship.name)
    }

    /// Estimates how many ids the links of `document` hold.
    pub fn count_links(&self, document: &Document) -> usize {
        let lists =
            self.relationships.iter().filter_map(|link| document.fields().get(&link.name)?.as_array());
        lists.map(Vec::len).sum()
    }

    /// Builds the resource object. With a `fieldset`, it has only the fields named there.
    pub fn object(&self, document: &Document, fieldset: Option<&HashSet<&str>>) -> Value {
        let is_wanted = |name: &str| fieldset.is_none_or(|names| names.contains(name));
        let url = self.url_of(&id_of(document));
        let mut attributes = Map::new();
        let mut others = Map::new();
        for (name, value) in document.fields().iter().filter(|(name, _)| *name != "_id" && is_wanted(name)) {
            if !is_field_name(name) {
                others.insert(name.clone(), value.clone());
            } else if self.relationships.iter().all(|link| link.name != *name) {
                attributes.insert(name.clone(), value.clone());
            }
        }
        let visible =
            self.relationships.iter().filter(|link| is_wanted(&link.name) && self.is_visible(link, document));
        let relationships: Map<_, _> = visible
            .map(|link| {
                (link.name.clone(), json!({"links": link.links(&url), "data": link.linkage(document)}))
            })
            .collect();
        let mut object = json!({"type": self.name(), "id": id_of(document)});
        object["attributes"] = attributes.into();
        if !relationships.is_empty() {
            object["relationships"] = relationships.into();
        }
        object["links"] = json!({"self": url});
        // The names in `meta` have the same restrictions as attributes, but names nested deeper do not.
        if !others.is_empty() {
            object["meta"]["fields"] = others.into();
        }
        object
    }
}
