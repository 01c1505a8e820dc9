//! Looks up what a schema declares about one field.

use std::collections::HashSet;

use drey_db::Schema;
use serde_json::Value;

/// Returns `nodes`, and every subschema that applies to the same value or to its elements.
fn subschemas<'a>(root: &'a Value, mut nodes: Vec<&'a Value>) -> Vec<&'a Value> {
    let mut found = Vec::new();
    let mut seen = HashSet::new();
    while let Some(node) = nodes.pop() {
        if !seen.insert(std::ptr::from_ref(node)) {
            continue;
        }
        found.push(node);
        nodes.extend(node["$ref"].as_str().and_then(|target| root.pointer(target.strip_prefix('#')?)));
        nodes.extend(["items", "then", "else"].into_iter().filter_map(|name| node.get(name)));
        nodes.extend(
            ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|name| node[name].as_array()).flatten(),
        );
    }
    found
}

fn inside<'a>(root: &'a Value, outer: &[&'a Value], name: &str) -> Vec<&'a Value> {
    subschemas(root, outer.iter().filter_map(|node| node["properties"].get(name)).collect())
}

/// Returns whether the field at `path`, or an element of it, is declared with this type.
pub(crate) fn declares(schema: Option<&Schema>, path: &str, kind: &str) -> bool {
    let Some(root) = schema.map(Schema::json) else { return false };
    let nodes = path.split('.').fold(subschemas(root, vec![root]), |outer, name| inside(root, &outer, name));
    nodes.iter().any(|node| match &node["type"] {
        Value::Array(kinds) => kinds.iter().any(|own| own == kind),
        own => own == kind || (kind == "array" && node.get("items").is_some()),
    })
}

/// Returns whether there can be a field at `path`: it is declared, or lies inside a value whose fields are not.
#[cfg(feature = "admin")]
pub(crate) fn describes(schema: &Schema, path: &str) -> bool {
    let root = schema.json();
    let mut nodes = subschemas(root, vec![root]);
    for name in path.split('.') {
        if nodes.iter().all(|node| node.get("properties").is_none()) {
            return nodes
                .iter()
                .any(|node| node.get("type").is_none_or(|kind| kind == "object" || kind[0] == "object"));
        }
        nodes = inside(root, &nodes, name);
    }
    !nodes.is_empty()
}

/// Returns `path`, and its variants with the earlier names of its parts. A model reads them all as one field, so one
/// rule must apply to them all.
pub(super) fn path_variants(schema: Option<&Schema>, path: &str) -> Vec<String> {
    let Some(root) = schema.map(Schema::json) else { return vec![path.to_owned()] };
    let mut nodes = subschemas(root, vec![root]);
    let mut paths = vec![String::new()];
    for name in path.split('.') {
        nodes = inside(root, &nodes, name);
        let aliases = nodes.iter().filter_map(|node| node["aliases"].as_array()).flatten();
        let names: Vec<_> = [name].into_iter().chain(aliases.filter_map(Value::as_str)).collect();
        paths =
            paths.iter().flat_map(|outer| names.iter().map(move |name| format!("{outer}.{name}"))).collect();
    }
    paths.iter().map(|path| path[1..].to_owned()).collect()
}
