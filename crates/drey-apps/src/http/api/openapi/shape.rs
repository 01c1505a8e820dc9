//! A stored schema as plain JSON Schema, with what one caller may know of it.

use serde_json::{Map, Value, json};

use crate::access::Outline;

/// What a document is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    Stored,
    /// After `fields` and `expand`.
    Partial,
    New,
    Replacement,
    Patch,
}

const NOTES: &str = "type title description deprecated format";
/// These hold for a value as long as nothing inside it is left out.
const CONSTRAINTS: &str = "enum const default examples minimum maximum exclusiveMinimum exclusiveMaximum multipleOf \
                           minLength maxLength pattern minItems maxItems uniqueItems minProperties maxProperties";

fn is_among(keyword: &str, list: &str) -> bool {
    list.split(' ').any(|it| it == keyword)
}

#[derive(Clone)]
struct Writer<'a> {
    root: &'a Value,
    shape: Shape,
    outline: Option<&'a Outline>,
    /// The references on the way to the node in hand.
    following: Vec<&'a str>,
}

/// The input or the output of a method.
pub(super) fn plain(root: &Value) -> Value {
    Writer { root, shape: Shape::Stored, outline: None, following: Vec::new() }.node(root, "")
}

/// The documents of a collection.
pub(super) fn document(outline: &Outline, shape: Shape) -> Value {
    let anything = json!({});
    let root = outline.schema.as_ref().map_or(&anything, drey_db::Schema::json);
    let writer = Writer { root, shape, outline: Some(outline), following: Vec::new() };
    let mut schema = writer.node(root, "");
    schema["type"] = "object".into();
    let time = json!({"type": "string", "format": "date-time", "readOnly": true});
    let system = [
        ("_id", json!({"type": ["string", "integer"]})),
        ("_rev", json!({"type": "integer", "minimum": 1, "readOnly": true})),
        ("_created_at", time.clone()),
        ("_updated_at", time),
        ("_owner", json!({"type": "string", "readOnly": true, "description": "Who created it."})),
    ];
    let is_answer = matches!(shape, Shape::Stored | Shape::Partial);
    let system = system.into_iter().filter(|(name, _)| is_answer || (*name == "_id" && shape == Shape::New));
    let mut properties = Map::new();
    let mut required = schema["required"].as_array().cloned().unwrap_or_default();
    for (name, node) in system.filter(|(name, _)| !writer.leaves_out(name, false)) {
        properties.insert(name.to_owned(), node);
        if shape == Shape::Stored
            && name != "_owner"
            && !writer.may_lack(name)
            && !required.contains(&name.into())
        {
            required.push(name.into());
        }
    }
    properties.extend(schema["properties"].as_object().cloned().unwrap_or_default());
    (schema["properties"], schema["required"]) = (properties.into(), required.into());
    schema
}

fn lies_in(paths: &[String], path: &str) -> bool {
    paths.iter().any(|it| it == path)
}

impl<'a> Writer<'a> {
    /// Whoever creates a document may give a hidden field, and is told of it only if they must.
    fn leaves_out(&self, path: &str, is_required: bool) -> bool {
        let Some(Outline { hidden, locked, .. }) = self.outline else { return false };
        match self.shape {
            Shape::New => lies_in(locked, path) || (lies_in(hidden, path) && !is_required),
            Shape::Patch => lies_in(locked, path) || lies_in(hidden, path),
            _ => lies_in(hidden, path),
        }
    }

    fn may_lack(&self, path: &str) -> bool {
        match self.shape {
            Shape::Partial | Shape::Patch => true,
            Shape::New => false,
            _ => self.outline.is_some_and(|it| lies_in(&it.partly_hidden, path)),
        }
    }

    fn hides_inside(&self, path: &str) -> bool {
        let is_inside =
            |it: &String| path.is_empty() || it.strip_prefix(path).is_some_and(|it| it.starts_with('.'));
        self.outline.is_some_and(|it| it.hidden.iter().chain(&it.partly_hidden).any(is_inside))
    }

    /// References are written out, since the same definition can be hidden in one place and shown in another.
    fn node(&self, node: &'a Value, path: &str) -> Value {
        let Some(keywords) = node.as_object() else { return node.clone() };
        let is_merged = self.shape == Shape::Patch && (path.is_empty() || node.get("properties").is_some());
        let is_whole = self.shape != Shape::Partial && !is_merged && !self.hides_inside(path);
        let (mut plain, mut parts) = (Map::new(), Vec::new());
        for (keyword, value) in keywords {
            let each =
                || value.as_array().into_iter().flatten().map(|it| self.node(it, path)).collect::<Vec<_>>();
            let written = match keyword.as_str() {
                "properties" => self.properties(node, path),
                "required" => {
                    let names = value.as_array().into_iter().flatten().filter_map(Value::as_str);
                    let is_kept = |path: String| !self.leaves_out(&path, true) && !self.may_lack(&path);
                    names.filter(|name| is_kept(joined(path, name))).collect()
                }
                // A patch replaces an array whole.
                "items" if self.shape == Shape::Patch => {
                    Self { shape: Shape::Replacement, ..self.clone() }.node(value, path)
                }
                "items" => self.node(value, path),
                "additionalProperties" if self.shape != Shape::Patch => {
                    if path.is_empty() && self.outline.is_some() {
                        plain.insert("patternProperties".to_owned(), json!({"^_": {}}));
                    }
                    self.node(value, &joined(path, "*"))
                }
                "allOf" => {
                    parts.extend(each());
                    continue;
                }
                "oneOf" if is_whole => each().into(),
                "anyOf" | "oneOf" => {
                    parts.push(json!({"anyOf": each()}));
                    continue;
                }
                "$ref" => {
                    parts.extend(value.as_str().and_then(|target| self.referred(target, path)));
                    continue;
                }
                "link" => {
                    plain.insert("x-link".to_owned(), value.clone());
                    continue;
                }
                _ if is_among(keyword, NOTES) || (is_whole && is_among(keyword, CONSTRAINTS)) => {
                    value.clone()
                }
                _ => continue,
            };
            plain.insert(keyword.clone(), written);
        }
        if let [Value::Object(only)] = &mut parts[..]
            && only.keys().all(|keyword| !plain.contains_key(keyword) && !keyword.ends_with("roperties"))
        {
            plain.append(only);
        } else if !parts.is_empty() {
            plain.insert("allOf".to_owned(), parts.into());
        }
        if self.shape == Shape::Partial && plain.contains_key("x-link") {
            return json!({"anyOf": [plain, {"type": "object", "description": "The document, after `expand`."}]});
        }
        plain.into()
    }

    /// Inside itself, a definition is any value.
    fn referred(&self, target: &'a str, path: &str) -> Option<Value> {
        let node =
            self.root.pointer(target.strip_prefix('#')?).filter(|_| !self.following.contains(&target))?;
        Some(Self { following: [&self.following[..], &[target]].concat(), ..self.clone() }.node(node, path))
    }

    fn properties(&self, node: &'a Value, outer: &str) -> Value {
        let mut properties = Map::new();
        for (name, field) in node["properties"].as_object().into_iter().flatten() {
            let path = joined(outer, name);
            let is_required = node["required"].as_array().is_some_and(|it| it.iter().any(|it| it == name));
            if self.leaves_out(&path, is_required) {
                continue;
            }
            let field = self.node(field, &path);
            // In a patch, null removes a field.
            let is_removable = self.shape == Shape::Patch && !is_required;
            properties.insert(
                name.clone(),
                if is_removable { json!({"anyOf": [field, {"type": "null"}]}) } else { field },
            );
        }
        properties.into()
    }
}

fn joined(outer: &str, name: &str) -> String {
    if outer.is_empty() { name.to_owned() } else { format!("{outer}.{name}") }
}
