//! Renders a form as HTML, with Bootstrap's class names.

use std::collections::BTreeMap;

use drey_db::Violation;
use serde::Serialize;
use serde_json::Value;

use super::FormState;
use super::errors::{message, translated};
use super::input_kind::{InputKind, ROW, child, is_hidden, is_nullable, is_required, without_indexes};
use crate::{Locale, Markup};

#[derive(Serialize)]
pub(super) struct View {
    html: Markup,
    /// The errors that belong to no visible field.
    errors: Vec<String>,
    enctype: &'static str,
    fields: BTreeMap<String, FieldView>,
}

#[derive(Serialize)]
struct FieldView {
    html: Markup,
    label: String,
    value: Value,
    errors: Vec<String>,
}

pub(super) fn escaped(text: &str) -> String {
    Markup::escape(text).0
}

fn humanized(name: &str) -> String {
    let mut words = String::new();
    for (before, c) in [' '].into_iter().chain(name.chars()).zip(name.chars()) {
        match c {
            '_' | '-' => words.extend((!words.is_empty()).then_some(' ')),
            c if words.is_empty() => words.extend(c.to_uppercase()),
            c if c.is_uppercase() && before.is_lowercase() => {
                words.extend([' '].into_iter().chain(c.to_lowercase()))
            }
            c => words.push(c),
        }
    }
    words
}

/// The labels and messages of forms, for an app that renders its own.
impl Locale {
    /// Returns a field's label: the `title` in its schema, or else the message `field-NAME`, or else its name as words.
    pub fn field_label(&self, name: &str, schema: &Value) -> String {
        schema["title"].as_str().map_or_else(|| self.named("field", name), |title| translated(self, title))
    }

    /// Returns the label of a choice: the message `choice-NAME`, or else its name as words.
    pub fn choice_label(&self, name: &str) -> String {
        self.named("choice", name)
    }

    /// Returns the message for a violation, worded to follow the field's label.
    pub fn violation(&self, violation: &Violation) -> String {
        message(self, violation)
    }

    fn named(&self, kind: &str, name: &str) -> String {
        let id = format!("{kind}-{name}");
        if self.has(&id) { self.text(&id, ()) } else { humanized(name) }
    }
}

struct Field<'a> {
    schema: &'a Value,
    path: String,
    label: String,
    value: &'a Value,
    is_required: bool,
}

struct Renderer<'a> {
    state: &'a FormState,
    locale: Locale,
    /// The violations that have not been shown beside a field yet.
    unplaced: Vec<&'a Violation>,
    has_files: bool,
}

fn is_within(violation: &Violation, path: &str) -> bool {
    violation.field.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

pub(super) fn view(state: &FormState) -> View {
    let mut renderer = Renderer {
        state,
        locale: state.visit.locale(),
        unplaced: state.violations.iter().collect(),
        has_files: false,
    };
    let mut inputs = String::new();
    let mut fields = BTreeMap::new();
    for field in renderer.members(state.schema.json(), "", &state.submitted, true) {
        let html = renderer.field(&field);
        let Field { schema, path, label, value, .. } = field;
        let errors = state
            .violations
            .iter()
            .filter(|violation| is_within(violation, &path))
            .map(|violation| message(&renderer.locale, violation))
            .collect();
        let value = if schema["x-widget"] == "password" { Value::Null } else { value.clone() };
        inputs += &html;
        fields.insert(path, FieldView { html: Markup(html), label, value, errors });
    }
    let sentence = |violation: &&Violation| {
        format!("{} {}", humanized(&violation.field), message(&renderer.locale, violation)).trim().to_owned()
    };
    let errors: Vec<_> = renderer.unplaced.iter().map(sentence).collect();
    let alerts = errors
        .iter()
        .map(|error| format!("<div class=\"alert alert-danger\" role=\"alert\">{}</div>\n", escaped(error)));
    let enctype =
        if renderer.has_files { "multipart/form-data" } else { "application/x-www-form-urlencoded" };
    View { html: Markup(alerts.chain([inputs]).collect()), errors, enctype, fields }
}

impl<'a> Renderer<'a> {
    fn members(&self, object: &'a Value, path: &str, values: &'a Value, is_needed: bool) -> Vec<Field<'a>> {
        let all = object["properties"].as_object().into_iter().flatten();
        let shown = all.filter(|(name, schema)| {
            !is_hidden(schema) && !self.state.fixed.contains_key(&child(path, name))
        });
        let field = |(name, schema): (&String, &'a Value)| Field {
            schema,
            path: child(path, name),
            label: self.locale.field_label(name, schema),
            value: &values[name],
            is_required: is_needed && is_required(object, name),
        };
        shown.map(field).collect()
    }

    fn choices(&self, schema: &Value, path: &str) -> Option<Vec<(String, String)>> {
        if let Some(given) = self.state.choices.get(&without_indexes(path)) {
            return Some(
                given.iter().map(|(value, label)| (InputKind::Text.to_text(value), label.clone())).collect(),
            );
        } else if matches!(InputKind::of(schema), InputKind::Boolean)
            && (is_nullable(schema)
                || path.rsplit('.').next().is_some_and(|last| last.parse::<usize>().is_ok()))
        {
            return Some(
                [("true", "form-yes"), ("false", "form-no")]
                    .map(|(value, id)| (value.to_owned(), self.locale.text(id, ())))
                    .into(),
            );
        }
        let words = schema["enum"].as_array()?.iter().filter_map(Value::as_str);
        Some(words.map(|word| (word.to_owned(), self.locale.choice_label(word))).collect())
    }

    /// Returns the help and errors to show under a field, the attributes that link its input to them, and the input's
    /// class.
    fn notes(&mut self, field: &Field<'_>) -> (String, String, &'static str) {
        let own: Vec<_> =
            self.unplaced.extract_if(.., |violation| is_within(violation, &field.path)).collect();
        let mut notes = String::new();
        let id = escaped(&format!("notes-{}", field.path));
        if let Some(help) = field.schema["description"].as_str() {
            notes += &format!("<div class=\"form-text\">{}</div>", escaped(&translated(&self.locale, help)));
        }
        for violation in &own {
            let sentence = format!("{} {}", field.label, message(&self.locale, violation));
            notes += &format!("<div class=\"invalid-feedback d-block\">{}</div>", escaped(&sentence));
        }
        if notes.is_empty() {
            return Default::default();
        }
        let (invalid, class) =
            if own.is_empty() { ("", "") } else { (" aria-invalid=\"true\"", " is-invalid") };
        (format!("<div id=\"{id}\">{notes}</div>"), format!(" aria-describedby=\"{id}\"{invalid}"), class)
    }

    fn original_index(&self, row: &Field<'_>, at: usize) -> String {
        let original_index = if self.state.is_text {
            row.value[ROW].as_str().map(escaped)
        } else {
            row.value.as_object().map(|_| at.to_string())
        };
        let input = |original_index| {
            format!(
                "<input type=\"hidden\" name=\"{}.{ROW}\" value=\"{original_index}\">",
                escaped(&row.path)
            )
        };
        original_index.map(input).unwrap_or_default()
    }

    fn fieldset(&mut self, field: &Field<'_>, inner: &str) -> String {
        let label = escaped(&field.label);
        let (notes, ..) = self.notes(field);
        format!(
            "<fieldset class=\"mb-3\"><legend class=\"form-label fs-6\">{label}</legend>\n{inner}{notes}</fieldset>\n"
        )
    }

    fn field(&mut self, field: &Field<'a>) -> String {
        let Field { schema, path, value, .. } = field;
        let inner = match InputKind::of(schema) {
            InputKind::Group(_) => self
                .members(schema, path, value, field.is_required)
                .iter()
                .map(|member| self.field(member))
                .collect(),
            InputKind::List(item) if matches!(InputKind::of(item), InputKind::File) => {
                return self.input(field, InputKind::File);
            }
            InputKind::List(item) => match self.choices(item, path) {
                Some(choices) => format!(
                    "<input type=\"hidden\" name=\"{}\" value=\"\">{}",
                    escaped(path),
                    choice_inputs("checkbox", field, &choices)
                ),
                // One empty row is added, so that the list can grow without a script.
                None => {
                    let rows = value.as_array().into_iter().flatten().chain([&Value::Null]).enumerate();
                    let row = |(at, value)| Field {
                        schema: item,
                        path: child(path, at),
                        label: format!("{} {}", field.label, at + 1),
                        value,
                        is_required: false,
                    };
                    rows.map(row)
                        .enumerate()
                        .map(|(at, row)| self.original_index(&row, at) + &self.field(&row))
                        .collect()
                }
            },
            input_kind => match self.choices(schema, path).filter(|_| schema["x-widget"] == "radio") {
                Some(choices) => choice_inputs("radio", field, &choices),
                None => return self.input(field, input_kind),
            },
        };
        self.fieldset(field, &inner)
    }

    fn input(&mut self, field: &Field<'_>, input_kind: InputKind<'_>) -> String {
        let schema = field.schema;
        let name = escaped(&field.path);
        let widget = field.schema["x-widget"].as_str();
        let text = field
            .value
            .as_str()
            .filter(|_| self.state.is_text)
            .map_or_else(|| input_kind.to_text(field.value), str::to_owned);
        if widget == Some("hidden") {
            return format!("<input type=\"hidden\" name=\"{name}\" value=\"{}\">\n", escaped(&text));
        }
        let (notes, described, invalid) = self.notes(field);
        let mut label = escaped(&field.label);
        let required =
            if field.is_required && !matches!(input_kind, InputKind::Boolean) && schema["type"] != "array" {
                " required"
            } else {
                ""
            };
        let common = format!("id=\"field-{name}\" name=\"{name}\"{required}{described}");
        let control = match (self.choices(schema, &field.path), input_kind) {
            (Some(choices), _) => {
                let option = |(value, label): (String, String)| {
                    let selected = if value == text { " selected" } else { "" };
                    format!("<option value=\"{}\"{selected}>{}</option>", escaped(&value), escaped(&label))
                };
                let options: String = [Default::default()].into_iter().chain(choices).map(option).collect();
                format!("<select class=\"form-select{invalid}\" {common}>{options}</select>")
            }
            (_, InputKind::Boolean) => {
                let checked = if ["true", "on", "yes", "1"].contains(&&*text) { " checked" } else { "" };
                return format!(
                    "<div class=\"mb-3 form-check\"><input type=\"hidden\" name=\"{name}\" value=\"false\">\
                     <input type=\"checkbox\" class=\"form-check-input{invalid}\" {common} value=\"true\"{checked}>\
                     <label class=\"form-check-label\" for=\"field-{name}\">{label}</label>{notes}</div>\n"
                );
            }
            (_, InputKind::File) => {
                self.has_files = true;
                let multiple = if schema["items"].is_object() { " multiple" } else { "" };
                format!(
                    "<input type=\"file\" class=\"form-control{invalid}\" {common}{multiple}{}>",
                    validation_attributes(schema)
                )
            }
            // A one-line input would drop the line breaks. The first break inside the element is not part of its text.
            _ if matches!(input_kind, InputKind::Json)
                || widget == Some("textarea")
                || (widget.is_none() && (schema["x-text"] == "html" || text.contains('\n'))) =>
            {
                format!(
                    "<textarea class=\"form-control{invalid}\" {common} rows=\"5\">\n{}</textarea>",
                    escaped(&text)
                )
            }
            _ => {
                let (kind, step) = match (input_kind, schema["format"].as_str()) {
                    (InputKind::Integer, _) => ("number", ""),
                    (InputKind::Number, _) => ("number", " step=\"any\""),
                    (InputKind::Time, _) => ("datetime-local", " step=\"1\""),
                    (_, Some(format @ ("email" | "date"))) => (format, ""),
                    (_, Some("uri")) => ("url", ""),
                    _ => (widget.unwrap_or("text"), ""),
                };
                label += if matches!(input_kind, InputKind::Time) { " (UTC)" } else { "" };
                let value = if kind == "password" { String::new() } else { escaped(&text) };
                format!(
                    "<input type=\"{kind}\" class=\"form-control{invalid}\" {common} value=\"{value}\"{step}{}>",
                    validation_attributes(schema)
                )
            }
        };
        format!(
            "<div class=\"mb-3\"><label class=\"form-label\" for=\"field-{name}\">{label}</label>{control}{notes}</div>\n"
        )
    }
}

/// Returns the attributes for the rules that a browser can check. It counts lengths and reads patterns differently, so
/// those are omitted.
fn validation_attributes(schema: &Value) -> String {
    let attribute = |(keyword, name): (&str, &str)| {
        let limit =
            schema.get(keyword).filter(|limit| limit.as_f64().is_none_or(|number| number.abs() < 1e9))?;
        Some(format!(" {name}=\"{}\"", escaped(&InputKind::Text.to_text(limit))))
    };
    [("minimum", "min"), ("maximum", "max"), ("x-accept", "accept"), ("x-autocomplete", "autocomplete")]
        .into_iter()
        .filter_map(attribute)
        .collect()
}

fn choice_inputs(kind: &str, field: &Field<'_>, choices: &[(String, String)]) -> String {
    let chosen = field.value.as_array().map_or(std::slice::from_ref(field.value), Vec::as_slice);
    let one = |(at, (value, label)): (usize, &(String, String))| {
        let checked = if chosen.iter().any(|selected| InputKind::Text.to_text(selected) == *value) {
            " checked"
        } else {
            ""
        };
        let name = escaped(&field.path);
        let value = escaped(value);
        let label = escaped(label);
        format!(
            "<div class=\"form-check\"><input type=\"{kind}\" class=\"form-check-input\" id=\"field-{name}-{at}\" name=\"{name}\" \
             value=\"{value}\"{checked}><label class=\"form-check-label\" for=\"field-{name}-{at}\">{label}</label></div>\n"
        )
    };
    choices.iter().enumerate().map(one).collect()
}
