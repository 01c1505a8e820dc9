//! From what was typed to the JSON of the struct.

use drey_db::Violation;
use drey_db::engine::compiled::{normalize_time, parse_distinct};
use serde_json::{Map, Value};

use super::errors::broken;
use super::shape::{ROW, Shape, child, is_hidden, is_nullable, is_required, unnumbered};
use super::{State, upload};
use crate::Result;

/// Whether nothing was entered. An empty checkbox says `false`.
fn is_blank(schema: &Value, typed: &Value) -> bool {
    match (Shape::of(schema), typed) {
        (Shape::Group(fields), Value::Object(values)) => {
            values.iter().all(|(name, it)| fields.get(name).is_none_or(|field| is_blank(field, it)))
        }
        (Shape::Switch, Value::String(text)) if !is_nullable(schema) => matches!(text.trim(), "" | "false"),
        (_, Value::String(text)) => text.trim().is_empty(),
        (_, Value::Array(items)) => items.is_empty(),
        (_, other) => other.is_null(),
    }
}

/// A row goes when it is emptied, and `false` does not empty one that has nothing but switches.
fn is_row(item: &Value, row: &Value) -> bool {
    let is_switch = |schema| matches!(Shape::of(schema), Shape::Switch);
    match Shape::of(item) {
        Shape::Switch => !is_blank(&Value::Null, row),
        Shape::Group(fields) if row.get(ROW).is_some() && fields.values().all(is_switch) => true,
        _ => !is_blank(item, row),
    }
}

/// Brings the inputs into the shape of the schema: one value for a field, and lists without their blank rows.
pub(super) fn tidy(schema: &Value, inputs: &Value) -> Value {
    match (Shape::of(schema), inputs) {
        (Shape::Group(fields), Value::Object(given)) => given
            .iter()
            .filter_map(|(name, it)| {
                Some((name.clone(), tidy(fields.get(name).or((name == ROW).then_some(&Value::Null))?, it)))
            })
            .collect(),
        (Shape::List(item), Value::Array(values)) => {
            values.iter().filter(|it| !is_blank(&Value::Null, it)).map(|it| tidy(item, it)).collect()
        }
        (Shape::List(item), Value::Object(rows)) if rows.keys().all(|it| it.parse::<u64>().is_ok()) => {
            let mut rows: Vec<_> =
                rows.iter().map(|(at, row)| (at.parse::<u64>().ok(), tidy(item, row))).collect();
            rows.sort_by_key(|(at, _)| *at);
            rows.into_iter().map(|(_, row)| row).filter(|row| is_row(item, row)).collect()
        }
        // A checkbox comes after the hidden input that speaks for it while it is empty.
        (_, Value::Array(values)) => values.last().cloned().unwrap_or_default(),
        (_, other) => other.clone(),
    }
}

fn cleaned(schema: &Value, text: &str) -> String {
    if schema["x-text"] == "verbatim" || schema["x-widget"] == "password" {
        return text.to_owned();
    }
    let text = text
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace(|c: char| c.is_control() && !"\n\t".contains(c), "");
    if schema["x-text"] == "html" { ammonia::clean(&text) } else { text }.trim().to_owned()
}

struct Binder<'a> {
    state: &'a State,
    violations: Vec<Violation>,
}

/// The value, and what is wrong with it as far as that takes no database.
pub(super) fn bind(state: &State) -> Result<(Value, Vec<Violation>)> {
    let mut binder = Binder { state, violations: Vec::new() };
    let mut fields = binder.group(state.schema.json(), "", &state.typed, &state.original)?;
    fields.extend(state.fixed.clone());
    let (value, mut violations) = (Value::from(fields), binder.violations);
    let own = violations.len();
    for violation in state.schema.check(&value)? {
        if !violations[..own].iter().any(|it| it.field == violation.field) {
            violations.push(violation);
        }
    }
    Ok((value, violations))
}

impl Binder<'_> {
    fn group(
        &mut self,
        schema: &Value,
        path: &str,
        typed: &Value,
        original: &Value,
    ) -> Result<Map<String, Value>> {
        // What the schema does not name is left to serde, which may have a map for it.
        let mut values = typed.as_object().cloned().unwrap_or_default();
        values.shift_remove(ROW);
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            let aliases = field["aliases"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let given: Vec<_> =
                [name.as_str()].into_iter().chain(aliases).filter_map(|it| values.shift_remove(it)).collect();
            let is_required = is_required(schema, name);
            let value = match given.first() {
                _ if is_hidden(field) || (path.is_empty() && self.state.fixed.contains_key(name)) => {
                    original.get(name).cloned()
                }
                Some(given) => self.value(field, &child(path, name), given, &original[name], is_required)?,
                // A browser says nothing of an empty checkbox or list.
                None if self.state.is_text && is_required && original.get(name).is_none() => {
                    match Shape::of(field) {
                        Shape::Switch => Some(false.into()),
                        Shape::List(_) => Some(Value::Array(Vec::new())),
                        Shape::Group(_) => {
                            Some(self.group(field, &child(path, name), &Value::Null, &original[name])?.into())
                        }
                        _ => None,
                    }
                }
                None => original.get(name).cloned(),
            };
            values.extend(value.map(|value| (name.clone(), value)));
        }
        Ok(values)
    }

    /// `None` leaves the field out. What does not fit is passed on as it is, for the schema to complain about.
    fn value(
        &mut self,
        schema: &Value,
        path: &str,
        typed: &Value,
        original: &Value,
        is_required: bool,
    ) -> Result<Option<Value>> {
        let (shape, is_text) = (Shape::of(schema), self.state.is_text);
        let value = match (shape, typed) {
            (Shape::Group(_), _) if is_text && is_nullable(schema) && is_blank(schema, typed) => Value::Null,
            (Shape::Group(_), Value::Object(_)) => self.group(schema, path, typed, original)?.into(),
            (Shape::List(_), Value::Array(items))
                if is_text && items.is_empty() && is_nullable(schema) && original.is_null() =>
            {
                Value::Null
            }
            (Shape::List(item), Value::Array(items)) => {
                let mut values = Vec::new();
                for (at, typed) in items.iter().enumerate() {
                    let is_as_long = original.as_array().is_some_and(|rows| rows.len() == items.len());
                    let row = if is_text && typed.is_object() {
                        typed[ROW].as_str().and_then(|row| row.parse().ok())
                    } else {
                        Some(at).filter(|_| is_as_long || !typed.is_object())
                    };
                    let original = row.map_or(&Value::Null, |row: usize| &original[row]);
                    values.push(
                        self.value(item, &child(path, at), typed, original, false)?.unwrap_or_default(),
                    );
                    if matches!(Shape::of(item), Shape::File) {
                        self.violations.extend(upload::check(
                            &self.state.uploads,
                            schema,
                            &child(path, at),
                            typed,
                        )?);
                    }
                }
                values.into()
            }
            (_, typed)
                if is_text && schema["x-widget"] == "password" && typed == "" && !original.is_null() =>
            {
                original.clone()
            }
            (Shape::File, typed) if is_blank(schema, typed) => return Ok(None),
            (Shape::File, typed) => {
                self.violations.extend(upload::check(&self.state.uploads, schema, path, typed)?);
                typed.clone()
            }
            (_, Value::String(text))
                if is_text && !original.is_null() && is_untouched(shape, text, original) =>
            {
                original.clone()
            }
            (Shape::Text | Shape::Time, Value::String(text)) => match cleaned(schema, text) {
                text if text.is_empty() && is_nullable(schema) => Value::Null,
                text if text.is_empty()
                    && (is_required || !schema["format"].is_null() || schema["enum"].is_array()) =>
                {
                    return Ok(None);
                }
                text if is_text && matches!(shape, Shape::Time) => in_utc(text).into(),
                text => text.into(),
            },
            (_, Value::String(text)) if is_text && text.trim().is_empty() => {
                return Ok(is_nullable(schema).then_some(Value::Null));
            }
            (_, Value::String(text)) if is_text => {
                self.parsed(shape, path, text.trim()).unwrap_or_else(|| typed.clone())
            }
            _ => typed.clone(),
        };
        Ok(Some(self.chosen(path, value)))
    }

    fn parsed(&mut self, shape: Shape<'_>, path: &str, text: &str) -> Option<Value> {
        let integer = || text.parse::<i64>().map(Value::from).or(text.parse::<u64>().map(Value::from)).ok();
        match shape {
            Shape::Integer => integer(),
            Shape::Number => {
                integer().or_else(|| text.parse::<f64>().ok().filter(|it| it.is_finite()).map(Value::from))
            }
            Shape::Switch => match text.to_ascii_lowercase().as_str() {
                "true" | "on" | "yes" | "1" => Some(true.into()),
                "false" | "off" | "no" | "0" => Some(false.into()),
                _ => None,
            },
            Shape::Json => {
                parse_distinct(text).map_err(|_| self.violations.push(broken(path, "json", ""))).ok()
            }
            _ => None,
        }
    }

    /// The choice that `value` spells, where the handler has given some.
    fn chosen(&mut self, path: &str, value: Value) -> Value {
        let choices =
            self.state.choices.get(&unnumbered(path)).filter(|_| !value.is_null() && !value.is_array());
        let Some(choices) = choices else { return value };
        let found =
            choices.iter().find(|(choice, _)| Shape::Text.spelled(choice) == Shape::Text.spelled(&value));
        self.violations.extend(found.is_none().then(|| broken(path, "choice", "")));
        found.map_or(value, |(choice, _)| choice.clone())
    }
}

fn is_untouched(shape: Shape<'_>, text: &str, original: &Value) -> bool {
    let (shown, text) = (shape.spelled(original).replace("\r\n", "\n"), text.replace("\r\n", "\n"));
    // A browser drops seconds that are zero.
    shown == text || (matches!(shape, Shape::Time) && shown == format!("{text}:00"))
}

fn in_utc(text: String) -> String {
    [String::new(), "Z".to_owned(), ":00Z".to_owned()]
        .iter()
        .find_map(|end| normalize_time(&format!("{text}{end}")).ok())
        .unwrap_or(text)
}
