//! The OpenAPI document as a page.

use drey_web::Page;
use serde_json::{Value, json};

use super::common::ERROR_RESPONSES;
use super::document::{METHODS_TAG, schema_name};
use super::json_schema::DocumentForm;
use super::typescript::type_of;

const LIMITS: [(&str, &str); 14] = [
    ("x-link", "links to"),
    ("format", "format"),
    ("minimum", "at least"),
    ("exclusiveMinimum", "above"),
    ("maximum", "at most"),
    ("exclusiveMaximum", "below"),
    ("multipleOf", "a multiple of"),
    ("minLength", "length at least"),
    ("maxLength", "length at most"),
    ("minItems", "items at least"),
    ("maxItems", "items at most"),
    ("pattern", "matches"),
    ("default", "default"),
    ("readOnly", "set by the server"),
];

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn elements(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn limits(schema: &Value) -> Vec<String> {
    let limit = |(keyword, words): (&str, &str)| match schema.get(keyword).or(schema["items"].get(keyword))? {
        Value::String(text) => Some(format!("{words} {text}")),
        _ if keyword == "readOnly" => Some(words.to_owned()),
        // The limits of a wide integer type are not worth showing.
        number if number.as_f64().is_some_and(|bound| bound.abs() >= f64::from(i32::MAX)) => None,
        other => Some(format!("{words} {other}")),
    };
    LIMITS.into_iter().filter_map(limit).collect()
}

fn row(name: &str, schema: &Value, is_required: bool, description: &Value) -> Value {
    json!({"name": name, "type": type_of(schema, None), "required": is_required, "description": description, "limits": limits(schema)})
}

/// Returns a row for each field, including nested ones.
fn fields(schema: &Value, prefix: &str) -> Vec<Value> {
    let mut rows = Vec::new();
    for (name, field) in members(&schema["properties"]) {
        let is_required = elements(&schema["required"]).any(|required| required == name);
        rows.push(row(&format!("{prefix}{name}"), field, is_required, &field["description"]));
        rows.extend(fields(field, &format!("{prefix}{name}.")));
    }
    let parts = ["allOf", "anyOf", "oneOf"].into_iter().flat_map(|keyword| elements(&schema[keyword]));
    for row in parts.chain(schema.get("items")).flat_map(|part| fields(part, prefix)) {
        if !rows.contains(&row) {
            rows.push(row);
        }
    }
    rows
}

fn operation(path: &str, method: &str, operation: &Value) -> Value {
    let names = elements(&operation["parameters"])
        .filter_map(|parameter| parameter["$ref"].as_str()?.rsplit('/').next());
    let mut entry = json!({
        "method": method.to_uppercase(),
        "path": path,
        "summary": operation["summary"],
        "parameters": names.filter(|name| *name != "id").collect::<Vec<_>>(),
    });
    if path.starts_with("/api/_method/") {
        for (name, body) in [("input", &operation["requestBody"]), ("output", &operation["responses"]["200"])]
        {
            let schema = &body["content"]["application/json"]["schema"];
            entry[name] = json!({"type": type_of(schema, None), "fields": fields(schema, "")});
        }
    }
    entry
}

pub(super) fn page(document: &Value) -> Page {
    let section = |name: &str| {
        let all = members(&document["paths"])
            .flat_map(|(path, item)| members(item).map(move |(method, spec)| (path, method, spec)));
        let operations = all
            .filter(|(.., spec)| spec["tags"][0] == name)
            .map(|(path, method, spec)| operation(path, method, spec));
        let schema = &document["components"]["schemas"][schema_name(name, DocumentForm::Stored)];
        let mut fields = fields(schema, "");
        // The system fields, which every collection has, come last.
        fields.sort_by_key(|row| row["name"].as_str().is_some_and(|name| name.starts_with('_')));
        json!({
            "name": name,
            "anchor": if name == METHODS_TAG { "_methods".to_owned() } else { format!("_of-{name}") },
            "description": schema["description"],
            "fields": fields,
            "operations": operations.collect::<Vec<_>>(),
        })
    };
    let sections = elements(&document["tags"]).filter_map(|tag| tag["name"].as_str()).map(section);
    let parameters = members(&document["components"]["parameters"]).filter(|(name, _)| *name != "id");
    let parameters =
        parameters.map(|(name, parameter)| row(name, &parameter["schema"], false, &parameter["description"]));
    Page::new("api/reference.html")
        .with("sections", sections.collect::<Vec<_>>())
        .with("parameters", parameters.collect::<Vec<_>>())
        .with("failures", ERROR_RESPONSES.map(|(status, cause)| (status.as_u16(), cause)))
}
