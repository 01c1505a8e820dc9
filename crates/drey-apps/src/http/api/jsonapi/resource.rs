//! A document as a resource object.

use std::collections::HashSet;

use drey_db::{Document, Id};
use drey_web::{Problem, Result, Visit};
use serde_json::{Map, Value, json};

use crate::access::{Guarded, declares};
use crate::http::api::parameters::encode;

/// Whether an attribute or a relationship may have this name. It keeps to the characters that are safe in a URL,
/// as the format recommends and its schema demands.
pub(super) fn is_field_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric();
    name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && name.chars().all(|c| is_plain(c) || c == '-' || c == '_')
        && !["id", "type"].contains(&name)
}

/// The start of every link.
pub(super) fn root_url(visit: &Visit) -> String {
    let (site, scheme) = (visit.site(), if visit.is_https() { "https" } else { "http" });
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

/// A collection as a type of resource.
#[derive(Clone)]
pub(super) struct Kind {
    pub collection: Guarded,
    relationships: Vec<Relationship>,
    url: String,
}

impl Kind {
    pub fn new(collection: Guarded) -> Self {
        let (schema, mut relationships) = (collection.schema(), Vec::<Relationship>::new());
        for link in schema.into_iter().flat_map(|it| it.links()).filter(|link| is_field_name(&link.path)) {
            if relationships.iter().all(|it| it.name != link.path) {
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
        let found = self.relationships.iter().find(|it| it.name == name);
        found.ok_or_else(|| Problem::not_found(format!("`{}` has no relationship `{name}`", self.name())))
    }

    /// A link that may be hidden must not pass for an empty one.
    pub fn shows(&self, relationship: &Relationship, document: &Document) -> bool {
        document.fields().contains_key(&relationship.name)
            || self.collection.may_read_field(&relationship.name)
    }

    /// About how many ids the links of `document` hold.
    pub fn links_in(&self, document: &Document) -> usize {
        let lists =
            self.relationships.iter().filter_map(|link| document.fields().get(&link.name)?.as_array());
        lists.map(Vec::len).sum()
    }

    /// `fieldset` has the names to keep.
    pub fn object(&self, document: &Document, fieldset: Option<&HashSet<&str>>) -> Value {
        let is_wanted = |name: &str| fieldset.is_none_or(|names| names.contains(name));
        let (url, mut attributes, mut others) = (self.url_of(&id_of(document)), Map::new(), Map::new());
        for (name, value) in document.fields().iter().filter(|(name, _)| *name != "_id" && is_wanted(name)) {
            if !is_field_name(name) {
                others.insert(name.clone(), value.clone());
            } else if self.relationships.iter().all(|it| it.name != *name) {
                attributes.insert(name.clone(), value.clone());
            }
        }
        let shown = self.relationships.iter().filter(|it| is_wanted(&it.name) && self.shows(it, document));
        let relationships: Map<_, _> = shown
            .map(|it| (it.name.clone(), json!({"links": it.links(&url), "data": it.linkage(document)})))
            .collect();
        let mut object = json!({"type": self.name(), "id": id_of(document)});
        object["attributes"] = attributes.into();
        if !relationships.is_empty() {
            object["relationships"] = relationships.into();
        }
        object["links"] = json!({"self": url});
        // The members of `meta` are under the same rules as attributes, and what is inside them is not.
        if !others.is_empty() {
            object["meta"]["fields"] = others.into();
        }
        object
    }
}
