//! Converts the submitted inputs into the JSON of the form's struct.

use drey_db::Violation;
use drey_db::engine::compiled::{normalize_time, parse_distinct};
use serde_json::{Map, Value};

use super::errors::rule_violation;
use super::input_kind::{InputKind, ROW, child, is_hidden, is_nullable, is_required, without_indexes};
use super::{FormState, upload};
use crate::Result;

/// Whether nothing was entered. An unchecked checkbox submits `false`.
fn is_blank(schema: &Value, submitted: &Value) -> bool {
    match (InputKind::of(schema), submitted) {
        (InputKind::Group(fields), Value::Object(values)) => {
            values.iter().all(|(name, value)| fields.get(name).is_none_or(|field| is_blank(field, value)))
        }
        (InputKind::Boolean, Value::String(text)) if !is_nullable(schema) => {
            matches!(text.trim(), "" | "false")
        }
        (_, Value::String(text)) => text.trim().is_empty(),
        (_, Value::Array(items)) => items.is_empty(),
        (_, other) => other.is_null(),
    }
}

/// Whether to keep a row of a list. Emptying a row removes it, but `false` does not empty a row that has only booleans.
fn keeps_row(item: &Value, row: &Value) -> bool {
    let is_switch = |schema| matches!(InputKind::of(schema), InputKind::Boolean);
    match InputKind::of(item) {
        InputKind::Boolean => !is_blank(&Value::Null, row),
        InputKind::Group(fields) if row.get(ROW).is_some() && fields.values().all(is_switch) => true,
        _ => !is_blank(item, row),
    }
}

/// Reshapes the inputs to match the schema: one value for each field, and lists without their blank rows.
pub(super) fn normalize(schema: &Value, inputs: &Value) -> Value {
    match (InputKind::of(schema), inputs) {
        (InputKind::Group(fields), Value::Object(given)) => given
            .iter()
            .filter_map(|(name, value)| {
                Some((
                    name.clone(),
                    normalize(fields.get(name).or((name == ROW).then_some(&Value::Null))?, value),
                ))
            })
            .collect(),
        (InputKind::List(item), Value::Array(values)) => values
            .iter()
            .filter(|value| !is_blank(&Value::Null, value))
            .map(|value| normalize(item, value))
            .collect(),
        (InputKind::List(item), Value::Object(rows)) if rows.keys().all(|key| key.parse::<u64>().is_ok()) => {
            let mut rows: Vec<_> =
                rows.iter().map(|(at, row)| (at.parse::<u64>().ok(), normalize(item, row))).collect();
            rows.sort_by_key(|(at, _)| *at);
            rows.into_iter().map(|(_, row)| row).filter(|row| keeps_row(item, row)).collect()
        }
        // The last value wins, because a checkbox follows the hidden input that supplies `false` while it is unchecked.
        (_, Value::Array(values)) => values.last().cloned().unwrap_or_default(),
        (_, other) => other.clone(),
    }
}

fn sanitized(schema: &Value, text: &str) -> String {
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
    state: &'a FormState,
    violations: Vec<Violation>,
}

/// Returns the value, and the violations that can be found without the database.
pub(super) fn bind(state: &FormState) -> Result<(Value, Vec<Violation>)> {
    let mut binder = Binder { state, violations: Vec::new() };
    let mut fields = binder.group(state.schema.json(), "", &state.submitted, &state.original)?;
    fields.extend(state.fixed.clone());
    let value = Value::from(fields);
    let mut violations = binder.violations;
    let own = violations.len();
    for violation in state.schema.check(&value)? {
        if !violations[..own].iter().any(|earlier| earlier.field == violation.field) {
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
        submitted: &Value,
        original: &Value,
    ) -> Result<Map<String, Value>> {
        // Fields that the schema does not name are left to serde, which may collect them in a map.
        let mut values = submitted.as_object().cloned().unwrap_or_default();
        values.shift_remove(ROW);
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            let aliases = field["aliases"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let given: Vec<_> = [name.as_str()]
                .into_iter()
                .chain(aliases)
                .filter_map(|key| values.shift_remove(key))
                .collect();
            let is_required = is_required(schema, name);
            let value = match given.first() {
                _ if is_hidden(field) || (path.is_empty() && self.state.fixed.contains_key(name)) => {
                    original.get(name).cloned()
                }
                Some(given) => self.value(field, &child(path, name), given, &original[name], is_required)?,
                // A browser submits nothing for an unchecked checkbox or an empty list.
                None if self.state.is_text && is_required && original.get(name).is_none() => {
                    match InputKind::of(field) {
                        InputKind::Boolean => Some(false.into()),
                        InputKind::List(_) => Some(Value::Array(Vec::new())),
                        InputKind::Group(_) => {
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

    /// Returns `None` to omit the field. An invalid value is passed on unchanged, so that the schema reports it.
    fn value(
        &mut self,
        schema: &Value,
        path: &str,
        submitted: &Value,
        original: &Value,
        is_required: bool,
    ) -> Result<Option<Value>> {
        let input_kind = InputKind::of(schema);
        let is_text = self.state.is_text;
        let value = match (input_kind, submitted) {
            (InputKind::Group(_), _) if is_text && is_nullable(schema) && is_blank(schema, submitted) => {
                Value::Null
            }
            (InputKind::Group(_), Value::Object(_)) => self.group(schema, path, submitted, original)?.into(),
            (InputKind::List(_), Value::Array(items))
                if is_text && items.is_empty() && is_nullable(schema) && original.is_null() =>
            {
                Value::Null
            }
            (InputKind::List(item), Value::Array(items)) => {
                let mut values = Vec::new();
                for (at, submitted) in items.iter().enumerate() {
                    let is_as_long = original.as_array().is_some_and(|rows| rows.len() == items.len());
                    let row = if is_text && submitted.is_object() {
                        submitted[ROW].as_str().and_then(|row| row.parse().ok())
                    } else {
                        Some(at).filter(|_| is_as_long || !submitted.is_object())
                    };
                    let original = row.map_or(&Value::Null, |row: usize| &original[row]);
                    values.push(
                        self.value(item, &child(path, at), submitted, original, false)?.unwrap_or_default(),
                    );
                    if matches!(InputKind::of(item), InputKind::File) {
                        self.violations.extend(upload::check(
                            &self.state.uploads,
                            schema,
                            &child(path, at),
                            submitted,
                        )?);
                    }
                }
                values.into()
            }
            (_, submitted)
                if is_text && schema["x-widget"] == "password" && submitted == "" && !original.is_null() =>
            {
                original.clone()
            }
            (InputKind::File, submitted) if is_blank(schema, submitted) => return Ok(None),
            (InputKind::File, submitted) => {
                self.violations.extend(upload::check(&self.state.uploads, schema, path, submitted)?);
                submitted.clone()
            }
            (_, Value::String(text))
                if is_text && !original.is_null() && is_untouched(input_kind, text, original) =>
            {
                original.clone()
            }
            (InputKind::Text | InputKind::Time, Value::String(text)) => match sanitized(schema, text) {
                text if text.is_empty() && is_nullable(schema) => Value::Null,
                text if text.is_empty()
                    && (is_required || !schema["format"].is_null() || schema["enum"].is_array()) =>
                {
                    return Ok(None);
                }
                text if is_text && matches!(input_kind, InputKind::Time) => in_utc(text).into(),
                text => text.into(),
            },
            (_, Value::String(text)) if is_text && text.trim().is_empty() => {
                return Ok(is_nullable(schema).then_some(Value::Null));
            }
            (_, Value::String(text)) if is_text => {
                self.parsed(input_kind, path, text.trim()).unwrap_or_else(|| submitted.clone())
            }
            _ => submitted.clone(),
        };
        Ok(Some(self.matching_choice(path, value)))
    }

    fn parsed(&mut self, input_kind: InputKind<'_>, path: &str, text: &str) -> Option<Value> {
        let integer = || text.parse::<i64>().map(Value::from).or(text.parse::<u64>().map(Value::from)).ok();
        match input_kind {
            InputKind::Integer => integer(),
            InputKind::Number => integer()
                .or_else(|| text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from)),
            InputKind::Boolean => match text.to_ascii_lowercase().as_str() {
                "true" | "on" | "yes" | "1" => Some(true.into()),
                "false" | "off" | "no" | "0" => Some(false.into()),
                _ => None,
            },
            InputKind::Json => {
                parse_distinct(text).map_err(|_| self.violations.push(rule_violation(path, "json", ""))).ok()
            }
            _ => None,
        }
    }

    /// Returns the choice that matches `value`, if the handler has set choices for the field.
    fn matching_choice(&mut self, path: &str, value: Value) -> Value {
        let choices =
            self.state.choices.get(&without_indexes(path)).filter(|_| !value.is_null() && !value.is_array());
        let Some(choices) = choices else { return value };
        let found = choices
            .iter()
            .find(|(choice, _)| InputKind::Text.to_text(choice) == InputKind::Text.to_text(&value));
        self.violations.extend(found.is_none().then(|| rule_violation(path, "choice", "")));
        found.map_or(value, |(choice, _)| choice.clone())
    }
}

fn is_untouched(input_kind: InputKind<'_>, text: &str, original: &Value) -> bool {
    let shown = input_kind.to_text(original).replace("\r\n", "\n");
    let text = text.replace("\r\n", "\n");
    // A browser drops seconds that are zero.
    shown == text || (matches!(input_kind, InputKind::Time) && shown == format!("{text}:00"))
}

fn in_utc(text: String) -> String {
    [String::new(), "Z".to_owned(), ":00Z".to_owned()]
        .iter()
        .find_map(|end| normalize_time(&format!("{text}{end}")).ok())
        .unwrap_or(text)
}
