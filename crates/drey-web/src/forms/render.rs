//! A form as HTML, with Bootstrap's class names.

use std::collections::BTreeMap;

use drey_db::Violation;
use serde::Serialize;
use serde_json::Value;

use super::State;
use super::errors::{message, translated};
use super::shape::{ROW, Shape, child, is_hidden, is_nullable, is_required, unnumbered};
use crate::{Locale, Markup};

#[derive(Serialize)]
pub(super) struct View {
    html: Markup,
    /// Those that belong to no field that is shown.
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

/// The words of forms, for an app that draws its own.
impl Locale {
    /// The `title` in a field's schema, or else the message `field-NAME`, or else the name in words.
    pub fn field_label(&self, name: &str, schema: &Value) -> String {
        schema["title"].as_str().map_or_else(|| self.named("field", name), |it| translated(self, it))
    }

    /// The message `choice-NAME`, or else the name in words.
    pub fn choice_label(&self, name: &str) -> String {
        self.named("choice", name)
    }

    /// What is wrong with a field, worded to follow its label.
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
    state: &'a State,
    locale: Locale,
    /// The violations that have found no place yet.
    waiting: Vec<&'a Violation>,
    has_files: bool,
}

fn is_within(violation: &Violation, path: &str) -> bool {
    violation.field.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

pub(super) fn view(state: &State) -> View {
    let mut renderer = Renderer {
        state,
        locale: state.visit.locale(),
        waiting: state.violations.iter().collect(),
        has_files: false,
    };
    let (mut inputs, mut fields) = (String::new(), BTreeMap::new());
    for field in renderer.members(state.schema.json(), "", &state.typed, true) {
        let (html, Field { schema, path, label, value, .. }) = (renderer.field(&field), field);
        let errors = state
            .violations
            .iter()
            .filter(|it| is_within(it, &path))
            .map(|it| message(&renderer.locale, it))
            .collect();
        let value = if schema["x-widget"] == "password" { Value::Null } else { value.clone() };
        inputs += &html;
        fields.insert(path, FieldView { html: Markup(html), label, value, errors });
    }
    let sentence = |it: &&Violation| {
        format!("{} {}", humanized(&it.field), message(&renderer.locale, it)).trim().to_owned()
    };
    let errors: Vec<_> = renderer.waiting.iter().map(sentence).collect();
    let alerts = errors
        .iter()
        .map(|it| format!("<div class=\"alert alert-danger\" role=\"alert\">{}</div>\n", escaped(it)));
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
        if let Some(given) = self.state.choices.get(&unnumbered(path)) {
            return Some(
                given.iter().map(|(value, label)| (Shape::Text.spelled(value), label.clone())).collect(),
            );
        } else if matches!(Shape::of(schema), Shape::Switch)
            && (is_nullable(schema) || path.rsplit('.').next().is_some_and(|it| it.parse::<usize>().is_ok()))
        {
            return Some(
                [("true", "form-yes"), ("false", "form-no")]
                    .map(|(it, id)| (it.to_owned(), self.locale.text(id, ())))
                    .into(),
            );
        }
        let words = schema["enum"].as_array()?.iter().filter_map(Value::as_str);
        Some(words.map(|word| (word.to_owned(), self.locale.choice_label(word))).collect())
    }

    /// The help and the errors under a field, and the attributes that tie an input to them.
    fn notes(&mut self, field: &Field<'_>) -> (String, String, &'static str) {
        let own: Vec<_> = self.waiting.extract_if(.., |it| is_within(it, &field.path)).collect();
        let (mut notes, id) = (String::new(), escaped(&format!("notes-{}", field.path)));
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

    fn origin(&self, row: &Field<'_>, at: usize) -> String {
        let origin = if self.state.is_text {
            row.value[ROW].as_str().map(escaped)
        } else {
            row.value.as_object().map(|_| at.to_string())
        };
        let input = |origin| {
            format!("<input type=\"hidden\" name=\"{}.{ROW}\" value=\"{origin}\">", escaped(&row.path))
        };
        origin.map(input).unwrap_or_default()
    }

    fn fieldset(&mut self, field: &Field<'_>, inner: &str) -> String {
        let (label, (notes, ..)) = (escaped(&field.label), self.notes(field));
        format!(
            "<fieldset class=\"mb-3\"><legend class=\"form-label fs-6\">{label}</legend>\n{inner}{notes}</fieldset>\n"
        )
    }

    fn field(&mut self, field: &Field<'a>) -> String {
        let Field { schema, path, value, .. } = field;
        let inner = match Shape::of(schema) {
            Shape::Group(_) => {
                self.members(schema, path, value, field.is_required).iter().map(|it| self.field(it)).collect()
            }
            Shape::List(item) if matches!(Shape::of(item), Shape::File) => {
                return self.input(field, Shape::File);
            }
            Shape::List(item) => match self.choices(item, path) {
                Some(choices) => format!(
                    "<input type=\"hidden\" name=\"{}\" value=\"\">{}",
                    escaped(path),
                    boxes("checkbox", field, &choices)
                ),
                // One row more than there are, so that the list can grow without a script.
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
                        .map(|(at, it)| self.origin(&it, at) + &self.field(&it))
                        .collect()
                }
            },
            shape => match self.choices(schema, path).filter(|_| schema["x-widget"] == "radio") {
                Some(choices) => boxes("radio", field, &choices),
                None => return self.input(field, shape),
            },
        };
        self.fieldset(field, &inner)
    }

    fn input(&mut self, field: &Field<'_>, shape: Shape<'_>) -> String {
        let (schema, name, widget) = (field.schema, escaped(&field.path), field.schema["x-widget"].as_str());
        let text = field
            .value
            .as_str()
            .filter(|_| self.state.is_text)
            .map_or_else(|| shape.spelled(field.value), str::to_owned);
        if widget == Some("hidden") {
            return format!("<input type=\"hidden\" name=\"{name}\" value=\"{}\">\n", escaped(&text));
        }
        let ((notes, described, invalid), mut label) = (self.notes(field), escaped(&field.label));
        let required = if field.is_required && !matches!(shape, Shape::Switch) && schema["type"] != "array" {
            " required"
        } else {
            ""
        };
        let common = format!("id=\"field-{name}\" name=\"{name}\"{required}{described}");
        let control = match (self.choices(schema, &field.path), shape) {
            (Some(choices), _) => {
                let option = |(value, label): (String, String)| {
                    let selected = if value == text { " selected" } else { "" };
                    format!("<option value=\"{}\"{selected}>{}</option>", escaped(&value), escaped(&label))
                };
                let options: String = [Default::default()].into_iter().chain(choices).map(option).collect();
                format!("<select class=\"form-select{invalid}\" {common}>{options}</select>")
            }
            (_, Shape::Switch) => {
                let checked = if ["true", "on", "yes", "1"].contains(&&*text) { " checked" } else { "" };
                return format!(
                    "<div class=\"mb-3 form-check\"><input type=\"hidden\" name=\"{name}\" value=\"false\">\
                     <input type=\"checkbox\" class=\"form-check-input{invalid}\" {common} value=\"true\"{checked}>\
                     <label class=\"form-check-label\" for=\"field-{name}\">{label}</label>{notes}</div>\n"
                );
            }
            (_, Shape::File) => {
                self.has_files = true;
                let multiple = if schema["items"].is_object() { " multiple" } else { "" };
                format!(
                    "<input type=\"file\" class=\"form-control{invalid}\" {common}{multiple}{}>",
                    limits(schema)
                )
            }
            // A one-line input would drop the line breaks. The first break inside the element is not part of its text.
            _ if matches!(shape, Shape::Json)
                || widget == Some("textarea")
                || (widget.is_none() && (schema["x-text"] == "html" || text.contains('\n'))) =>
            {
                format!(
                    "<textarea class=\"form-control{invalid}\" {common} rows=\"5\">\n{}</textarea>",
                    escaped(&text)
                )
            }
            _ => {
                let (kind, step) = match (shape, schema["format"].as_str()) {
                    (Shape::Integer, _) => ("number", ""),
                    (Shape::Number, _) => ("number", " step=\"any\""),
                    (Shape::Time, _) => ("datetime-local", " step=\"1\""),
                    (_, Some(format @ ("email" | "date"))) => (format, ""),
                    (_, Some("uri")) => ("url", ""),
                    _ => (widget.unwrap_or("text"), ""),
                };
                label += if matches!(shape, Shape::Time) { " (UTC)" } else { "" };
                let value = if kind == "password" { String::new() } else { escaped(&text) };
                format!(
                    "<input type=\"{kind}\" class=\"form-control{invalid}\" {common} value=\"{value}\"{step}{}>",
                    limits(schema)
                )
            }
        };
        format!(
            "<div class=\"mb-3\"><label class=\"form-label\" for=\"field-{name}\">{label}</label>{control}{notes}</div>\n"
        )
    }
}

/// What the browser can check itself. It counts lengths in other units, and reads patterns by other rules.
fn limits(schema: &Value) -> String {
    let attribute = |(keyword, name): (&str, &str)| {
        let limit = schema.get(keyword).filter(|it| it.as_f64().is_none_or(|number| number.abs() < 1e9))?;
        Some(format!(" {name}=\"{}\"", escaped(&Shape::Text.spelled(limit))))
    };
    [("minimum", "min"), ("maximum", "max"), ("x-accept", "accept"), ("x-autocomplete", "autocomplete")]
        .into_iter()
        .filter_map(attribute)
        .collect()
}

fn boxes(kind: &str, field: &Field<'_>, choices: &[(String, String)]) -> String {
    let chosen = field.value.as_array().map_or(std::slice::from_ref(field.value), Vec::as_slice);
    let one = |(at, (value, label)): (usize, &(String, String))| {
        let checked = if chosen.iter().any(|it| Shape::Text.spelled(it) == *value) { " checked" } else { "" };
        let (name, value, label) = (escaped(&field.path), escaped(value), escaped(label));
        format!(
            "<div class=\"form-check\"><input type=\"{kind}\" class=\"form-check-input\" id=\"field-{name}-{at}\" name=\"{name}\" \
             value=\"{value}\"{checked}><label class=\"form-check-label\" for=\"field-{name}-{at}\">{label}</label></div>\n"
        )
    };
    choices.iter().enumerate().map(one).collect()
}
