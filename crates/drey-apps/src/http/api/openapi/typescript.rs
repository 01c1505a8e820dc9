//! Generates TypeScript types from the schemas that `json_schema` builds.

use std::collections::HashSet;

use serde_json::Value;

use super::json_schema::{self, DocumentForm};
use crate::access::{Operation, Outline};
use crate::http::api::Method;

const PREAMBLE: &str =
    "// Written by the command `types`. Run it again when a schema, a rule or a method changes.

/** The answer of a list. */
export type Page<T> = { items: T[]; next: string | null; total?: number };

/** The body of an error. */
export type Problem = {
  type: string;
  title: string;
  status: number;
  detail: string;
  errors?: { field: string | null; detail: string }[];
};
";

fn comment(schema: &Value, indent: &str) -> String {
    let text = schema["description"].as_str().map(|text| text.replace("*/", "*\\/").replace('\n', " "));
    text.map(|text| format!("{indent}/** {text} */\n")).unwrap_or_default()
}

fn key(name: &str) -> String {
    let is_bare = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_bare { name.to_owned() } else { Value::from(name).to_string() }
}

/// Returns the alternatives of a union, without duplicates.
fn union(alternatives: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    let mut seen = HashSet::new();
    alternatives.into_iter().flatten().filter(|alternative| seen.insert(alternative.clone())).collect()
}

fn parenthesized(alternatives: &[String]) -> String {
    match alternatives {
        [only] if !only.contains(" & ") => only.clone(),
        _ => format!("({})", join_union(alternatives)),
    }
}

fn join_union(alternatives: &[String]) -> String {
    if alternatives.is_empty() { "never".to_owned() } else { alternatives.join(" | ") }
}

fn object(schema: &Value, indent: Option<&str>) -> String {
    let Some(fields) = schema["properties"].as_object().filter(|fields| !fields.is_empty()) else {
        return format!("Record<string, {}>", type_of(&schema["additionalProperties"], indent));
    };
    let Some(indent) = indent else { return "object".to_owned() };
    let mut text = "{\n".to_owned();
    let inner = format!("{indent}  ");
    for (name, field) in fields {
        let is_required =
            schema["required"].as_array().is_some_and(|names| names.iter().any(|required| required == name));
        let note = comment(field, &inner);
        let mark = if is_required { "" } else { "?" };
        text += &format!("{note}{inner}{}{mark}: {};\n", key(name), type_of(field, Some(&inner)));
    }
    if schema.get("additionalProperties").is_some_and(|allowed| *allowed != false) {
        text += &format!("{inner}[field: string]: unknown;\n");
    }
    text + indent + "}"
}

fn alternatives(schema: &Value, indent: Option<&str>) -> Vec<String> {
    let list = |keyword: &str| schema[keyword].as_array().into_iter().flatten();
    let of_type = |kind: &str| match kind {
        "integer" if indent.is_some() => "number".to_owned(),
        "array" => parenthesized(&alternatives(&schema["items"], indent)) + "[]",
        "object" => object(schema, indent),
        other => other.to_owned(),
    };
    let mut parts = Vec::from_iter(match &schema["type"] {
        _ if *schema == false => Some(Vec::new()),
        _ if schema.get("const").is_some() => Some(vec![schema["const"].to_string()]),
        _ if schema.get("enum").is_some() => Some(list("enum").map(Value::to_string).collect()),
        Value::String(kind) => Some(vec![of_type(kind)]),
        Value::Array(kinds) => {
            Some(union(kinds.iter().filter_map(Value::as_str).map(|kind| vec![of_type(kind)])))
        }
        _ if schema.get("properties").is_some() => Some(vec![of_type("object")]),
        _ if schema.get("items").is_some() => Some(vec![of_type("array")]),
        _ if schema.get("x-link").is_some() => Some(vec![of_type("string"), of_type("integer")]),
        _ if schema.get("format").is_some() => Some(vec![of_type("string")]),
        _ => None,
    });
    for keyword in ["anyOf", "oneOf"].into_iter().filter(|keyword| schema.get(keyword).is_some()) {
        parts.push(union(list(keyword).map(|branch| alternatives(branch, indent))));
    }
    parts.extend(list("allOf").map(|part| alternatives(part, indent)));
    match &parts[..] {
        [] => vec!["unknown".to_owned()],
        [only] => only.clone(),
        _ => vec![parts.iter().map(|part| parenthesized(part)).collect::<Vec<_>>().join(" & ")],
    }
}

/// Returns the type of `schema`. Without an indent it is a summary for people: one line, without the fields of objects.
pub(super) fn type_of(schema: &Value, indent: Option<&str>) -> String {
    join_union(&alternatives(schema, indent))
}

/// Converts `book_shelves` to `BookShelves`, and appends a number if that name is taken.
fn type_name(words: &str, taken: &mut HashSet<String>) -> String {
    let words = words.split(|c: char| !c.is_alphabetic() && !c.is_ascii_digit());
    let name: String = words
        .flat_map(|word| word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)))
        .collect();
    let name = if name.starts_with(char::is_alphabetic) { name } else { format!("_{name}") };
    let numbered = (2_u64..).map(|number| format!("{name}{number}"));
    std::iter::once(name.clone())
        .chain(numbered)
        .find(|candidate| taken.insert(candidate.clone()))
        .unwrap_or_default()
}

pub(super) fn module(outlines: &[Outline], methods: &[Method]) -> String {
    let mut taken = HashSet::from(["Page", "Problem", "Collections", "Methods", "Record"].map(str::to_owned));
    let mut text = PREAMBLE.to_owned();
    let mut index = String::new();
    for outline in outlines {
        let may = |operation| outline.operations.contains(&operation);
        let shapes = [
            (true, "document", "", DocumentForm::Stored),
            (may(Operation::Create), "create", "new", DocumentForm::New),
            (may(Operation::Update), "patch", "patch", DocumentForm::Patch),
        ];
        let mut members = Vec::new();
        for (_, member, suffix, form) in shapes.into_iter().filter(|(is_allowed, ..)| *is_allowed) {
            let name = type_name(&format!("{} {suffix}", outline.name), &mut taken);
            let mut schema = json_schema::document(outline, form);
            if outline.schema.as_ref().is_none_or(|stored| {
                ["properties", "$ref", "allOf", "anyOf", "oneOf"]
                    .iter()
                    .all(|keyword| stored.json().get(keyword).is_none())
            }) {
                schema["additionalProperties"] = true.into();
            }
            text +=
                &format!("\n{}export type {name} = {};\n", comment(&schema, ""), type_of(&schema, Some("")));
            members.push(format!("{member}: {name}"));
        }
        index += &format!("  {}: {{ {} }};\n", key(&outline.name), members.join("; "));
    }
    text += &format!("\nexport type Collections = {{\n{index}}};\n\nexport type Methods = {{\n");
    for method in methods {
        let [input, output] =
            [&method.input, &method.output].map(|schema| type_of(&json_schema::plain(schema), Some("    ")));
        text += &comment(&serde_json::json!({"description": method.summary}), "  ");
        text += &format!("  {}: {{\n    input: {input};\n    output: {output};\n  }};\n", key(&method.name));
    }
    text + "};\n"
}
