//! TypeScript types for the schemas that `shape` writes.

use std::collections::HashSet;

use serde_json::Value;

use super::shape::{self, Shape};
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

/// The alternatives of a union, each once.
fn union(forms: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    let mut seen = HashSet::new();
    forms.into_iter().flatten().filter(|form| seen.insert(form.clone())).collect()
}

fn enclosed(forms: &[String]) -> String {
    match forms {
        [only] if !only.contains(" & ") => only.clone(),
        _ => format!("({})", spelt(forms)),
    }
}

fn spelt(forms: &[String]) -> String {
    if forms.is_empty() { "never".to_owned() } else { forms.join(" | ") }
}

fn object(schema: &Value, indent: Option<&str>) -> String {
    let Some(fields) = schema["properties"].as_object().filter(|it| !it.is_empty()) else {
        return format!("Record<string, {}>", written(&schema["additionalProperties"], indent));
    };
    let Some(indent) = indent else { return "object".to_owned() };
    let (mut text, inner) = ("{\n".to_owned(), format!("{indent}  "));
    for (name, field) in fields {
        let is_required = schema["required"].as_array().is_some_and(|it| it.iter().any(|it| it == name));
        let (note, mark) = (comment(field, &inner), if is_required { "" } else { "?" });
        text += &format!("{note}{inner}{}{mark}: {};\n", key(name), written(field, Some(&inner)));
    }
    if schema.get("additionalProperties").is_some_and(|it| *it != false) {
        text += &format!("{inner}[field: string]: unknown;\n");
    }
    text + indent + "}"
}

fn forms(schema: &Value, indent: Option<&str>) -> Vec<String> {
    let list = |keyword: &str| schema[keyword].as_array().into_iter().flatten();
    let of_type = |kind: &str| match kind {
        "integer" if indent.is_some() => "number".to_owned(),
        "array" => enclosed(&forms(&schema["items"], indent)) + "[]",
        "object" => object(schema, indent),
        other => other.to_owned(),
    };
    let mut parts = Vec::from_iter(match &schema["type"] {
        _ if *schema == false => Some(Vec::new()),
        _ if schema.get("const").is_some() => Some(vec![schema["const"].to_string()]),
        _ if schema.get("enum").is_some() => Some(list("enum").map(Value::to_string).collect()),
        Value::String(kind) => Some(vec![of_type(kind)]),
        Value::Array(kinds) => {
            Some(union(kinds.iter().filter_map(Value::as_str).map(|it| vec![of_type(it)])))
        }
        _ if schema.get("properties").is_some() => Some(vec![of_type("object")]),
        _ if schema.get("items").is_some() => Some(vec![of_type("array")]),
        _ if schema.get("x-link").is_some() => Some(vec![of_type("string"), of_type("integer")]),
        _ if schema.get("format").is_some() => Some(vec![of_type("string")]),
        _ => None,
    });
    for keyword in ["anyOf", "oneOf"].into_iter().filter(|it| schema.get(it).is_some()) {
        parts.push(union(list(keyword).map(|it| forms(it, indent))));
    }
    parts.extend(list("allOf").map(|it| forms(it, indent)));
    match &parts[..] {
        [] => vec!["unknown".to_owned()],
        [only] => only.clone(),
        _ => vec![parts.iter().map(|it| enclosed(it)).collect::<Vec<_>>().join(" & ")],
    }
}

/// The type of `schema`. Without an indent it is for people to read: on one line, and without the fields of objects.
pub(super) fn written(schema: &Value, indent: Option<&str>) -> String {
    spelt(&forms(schema, indent))
}

/// `book_shelves` as `BookShelves`, with a number if that is taken.
fn type_name(words: &str, taken: &mut HashSet<String>) -> String {
    let words = words.split(|c: char| !c.is_alphabetic() && !c.is_ascii_digit());
    let name: String = words
        .flat_map(|word| word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)))
        .collect();
    let name = if name.starts_with(char::is_alphabetic) { name } else { format!("_{name}") };
    let numbered = (2_u64..).map(|number| format!("{name}{number}"));
    std::iter::once(name.clone()).chain(numbered).find(|it| taken.insert(it.clone())).unwrap_or_default()
}

pub(super) fn module(outlines: &[Outline], methods: &[Method]) -> String {
    let mut taken = HashSet::from(["Page", "Problem", "Collections", "Methods", "Record"].map(str::to_owned));
    let (mut text, mut index) = (PREAMBLE.to_owned(), String::new());
    for outline in outlines {
        let may = |operation| outline.operations.contains(&operation);
        let shapes = [
            (true, "document", "", Shape::Stored),
            (may(Operation::Create), "create", "new", Shape::New),
            (may(Operation::Update), "patch", "patch", Shape::Patch),
        ];
        let mut members = Vec::new();
        for (_, member, suffix, shape) in shapes.into_iter().filter(|it| it.0) {
            let name = type_name(&format!("{} {suffix}", outline.name), &mut taken);
            let mut schema = shape::document(outline, shape);
            if outline.schema.as_ref().is_none_or(|it| {
                ["properties", "$ref", "allOf", "anyOf", "oneOf"]
                    .iter()
                    .all(|own| it.json().get(own).is_none())
            }) {
                schema["additionalProperties"] = true.into();
            }
            text +=
                &format!("\n{}export type {name} = {};\n", comment(&schema, ""), written(&schema, Some("")));
            members.push(format!("{member}: {name}"));
        }
        index += &format!("  {}: {{ {} }};\n", key(&outline.name), members.join("; "));
    }
    text += &format!("\nexport type Collections = {{\n{index}}};\n\nexport type Methods = {{\n");
    for method in methods {
        let [input, output] =
            [&method.input, &method.output].map(|it| written(&shape::plain(it), Some("    ")));
        text += &comment(&serde_json::json!({"description": method.summary}), "  ");
        text += &format!("  {}: {{\n    input: {input};\n    output: {output};\n  }};\n", key(&method.name));
    }
    text + "};\n"
}
