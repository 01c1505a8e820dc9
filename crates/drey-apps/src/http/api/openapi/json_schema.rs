//! Converts a stored schema to plain JSON Schema, without what the caller may not know about.

use serde_json::{Map, Value, json};

use crate::access::Outline;

/// Where a document appears in the API, which decides the fields that it has.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum DocumentForm {
    Stored,
    /// A document after `fields` and `expand` have been applied.
    Partial,
    New,
    Replacement,
    Patch,
}

const ANNOTATIONS: &str = "type title description deprecated format";
/// These keywords stay valid for a value only if nothing inside it is omitted.
const CONSTRAINTS: &str = "enum const default examples minimum maximum exclusiveMinimum exclusiveMaximum multipleOf \
                           minLength maxLength pattern minItems maxItems uniqueItems minProperties maxProperties";

fn is_listed(keyword: &str, list: &str) -> bool {
    list.split(' ').any(|word| word == keyword)
}

#[derive(Clone)]
struct Converter<'a> {
    root: &'a Value,
    form: DocumentForm,
    outline: Option<&'a Outline>,
    /// The `$ref` targets that are being expanded, to detect recursion.
    expanding: Vec<&'a str>,
}

/// Returns the schema of a method's input or output.
pub(super) fn plain(root: &Value) -> Value {
    Converter { root, form: DocumentForm::Stored, outline: None, expanding: Vec::new() }.node(root, "")
}

/// Returns the schema of a collection's documents.
pub(super) fn document(outline: &Outline, form: DocumentForm) -> Value {
    let anything = json!({});
    let root = outline.schema.as_ref().map_or(&anything, drey_db::Schema::json);
    let converter = Converter { root, form, outline: Some(outline), expanding: Vec::new() };
    let mut schema = converter.node(root, "");
    schema["type"] = "object".into();
    let time = json!({"type": "string", "format": "date-time", "readOnly": true});
    let system = [
        ("_id", json!({"type": ["string", "integer"]})),
        ("_rev", json!({"type": "integer", "minimum": 1, "readOnly": true})),
        ("_created_at", time.clone()),
        ("_updated_at", time),
        ("_owner", json!({"type": "string", "readOnly": true, "description": "Who created it."})),
    ];
    let is_response = matches!(form, DocumentForm::Stored | DocumentForm::Partial);
    let system =
        system.into_iter().filter(|(name, _)| is_response || (*name == "_id" && form == DocumentForm::New));
    let mut properties = Map::new();
    let mut required = schema["required"].as_array().cloned().unwrap_or_default();
    for (name, node) in system.filter(|(name, _)| !converter.omits(name, false)) {
        properties.insert(name.to_owned(), node);
        if form == DocumentForm::Stored
            && name != "_owner"
            && !converter.may_be_absent(name)
            && !required.contains(&name.into())
        {
            required.push(name.into());
        }
    }
    properties.extend(schema["properties"].as_object().cloned().unwrap_or_default());
    (schema["properties"], schema["required"]) = (properties.into(), required.into());
    schema
}

fn contains_path(paths: &[String], path: &str) -> bool {
    paths.iter().any(|listed| listed == path)
}

impl<'a> Converter<'a> {
    /// A caller may set a hidden field when creating a document, but the schema shows it only if it is required.
    fn omits(&self, path: &str, is_required: bool) -> bool {
        let Some(Outline { hidden, locked, .. }) = self.outline else { return false };
        match self.form {
            DocumentForm::New => contains_path(locked, path) || (contains_path(hidden, path) && !is_required),
            DocumentForm::Patch => contains_path(locked, path) || contains_path(hidden, path),
            _ => contains_path(hidden, path),
        }
    }

    fn may_be_absent(&self, path: &str) -> bool {
        match self.form {
            DocumentForm::Partial | DocumentForm::Patch => true,
            DocumentForm::New => false,
            _ => self.outline.is_some_and(|outline| contains_path(&outline.partly_hidden, path)),
        }
    }

    fn hides_inside(&self, path: &str) -> bool {
        let is_inside = |hidden: &String| {
            path.is_empty() || hidden.strip_prefix(path).is_some_and(|rest| rest.starts_with('.'))
        };
        self.outline.is_some_and(|outline| outline.hidden.iter().chain(&outline.partly_hidden).any(is_inside))
    }

    /// References are inlined, because the same definition can be hidden in one place and visible in another.
    fn node(&self, node: &'a Value, path: &str) -> Value {
        let Some(keywords) = node.as_object() else { return node.clone() };
        let is_merged =
            self.form == DocumentForm::Patch && (path.is_empty() || node.get("properties").is_some());
        let is_whole = self.form != DocumentForm::Partial && !is_merged && !self.hides_inside(path);
        let mut plain = Map::new();
        let mut parts = Vec::new();
        for (keyword, value) in keywords {
            let each = || {
                value.as_array().into_iter().flatten().map(|part| self.node(part, path)).collect::<Vec<_>>()
            };
            let converted = match keyword.as_str() {
                "properties" => self.properties(node, path),
                "required" => {
                    let names = value.as_array().into_iter().flatten().filter_map(Value::as_str);
                    let is_kept = |path: String| !self.omits(&path, true) && !self.may_be_absent(&path);
                    names.filter(|name| is_kept(joined(path, name))).collect()
                }
                // A patch replaces a whole array.
                "items" if self.form == DocumentForm::Patch => {
                    Self { form: DocumentForm::Replacement, ..self.clone() }.node(value, path)
                }
                "items" => self.node(value, path),
                "additionalProperties" if self.form != DocumentForm::Patch => {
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
                    parts.extend(value.as_str().and_then(|target| self.inline_reference(target, path)));
                    continue;
                }
                "link" => {
                    plain.insert("x-link".to_owned(), value.clone());
                    continue;
                }
                _ if is_listed(keyword, ANNOTATIONS) || (is_whole && is_listed(keyword, CONSTRAINTS)) => {
                    value.clone()
                }
                _ => continue,
            };
            plain.insert(keyword.clone(), converted);
        }
        if let [Value::Object(only)] = &mut parts[..]
            && only.keys().all(|keyword| !plain.contains_key(keyword) && !keyword.ends_with("roperties"))
        {
            plain.append(only);
        } else if !parts.is_empty() {
            plain.insert("allOf".to_owned(), parts.into());
        }
        if self.form == DocumentForm::Partial && plain.contains_key("x-link") {
            return json!({"anyOf": [plain, {"type": "object", "description": "The document, after `expand`."}]});
        }
        plain.into()
    }

    /// Inlines a reference. A recursive reference is dropped, so it accepts any value.
    fn inline_reference(&self, target: &'a str, path: &str) -> Option<Value> {
        let node =
            self.root.pointer(target.strip_prefix('#')?).filter(|_| !self.expanding.contains(&target))?;
        Some(Self { expanding: [&self.expanding[..], &[target]].concat(), ..self.clone() }.node(node, path))
    }

    fn properties(&self, node: &'a Value, outer: &str) -> Value {
        let mut properties = Map::new();
        for (name, field) in node["properties"].as_object().into_iter().flatten() {
            let path = joined(outer, name);
            let is_required = node["required"]
                .as_array()
                .is_some_and(|names| names.iter().any(|required| required == name));
            if self.omits(&path, is_required) {
                continue;
            }
            let field = self.node(field, &path);
            // In a patch, null removes a field.
            let is_removable = self.form == DocumentForm::Patch && !is_required;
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
