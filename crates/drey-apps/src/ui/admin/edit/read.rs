//! Applies a submitted form to the document that it showed. Values that were not edited stay exactly as they were.

use std::collections::HashMap;

use drey_db::files::Attachment;
use drey_db::{Id, Violation, transfer};
use drey_web::Locale;
use serde::Serialize;
use serde_json::{Value, json};

use super::layout::{Layout, Slot, inner_name};
use crate::http::uploads::{Accepted, Received};
use crate::ui::admin::values::{self, Kind, Variant};

/// The submitted inputs, by name.
pub(super) struct SubmittedForm<'a> {
    texts: HashMap<&'a str, Vec<&'a str>>,
    files: &'a [(String, Attachment)],
}

/// The state of a form apart from its document.
#[derive(Default)]
pub(super) struct FormState {
    /// Each error's dotted path, and the message that follows the field's label.
    pub errors: Vec<(String, String)>,
    /// Text that could not be parsed, by the name of its input.
    pub invalid_texts: HashMap<String, String>,
    /// The position of a JSON syntax error, by the name of its input.
    pub json_errors: HashMap<String, ErrorLocation>,
    /// The search text for a link, by the name of its input.
    pub searches: HashMap<String, String>,
    /// The input that gets the focus.
    pub focus: Option<String>,
    /// Whether the form now has inputs that the caller has not seen yet.
    pub has_new_inputs: bool,
}

#[derive(Clone, Serialize)]
pub(super) struct ErrorLocation {
    line: usize,
    column: usize,
    /// The text before and after the error.
    before: String,
    after: String,
}

pub(super) struct Reader<'a> {
    pub layout: &'a Layout<'a>,
    pub sent: &'a SubmittedForm<'a>,
    pub form_state: FormState,
}

fn normalize_newlines(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

impl<'a> SubmittedForm<'a> {
    pub fn new(received: &'a Received) -> Self {
        let mut texts = HashMap::<_, Vec<_>>::new();
        received.texts.iter().for_each(|(name, text)| texts.entry(&**name).or_default().push(&**text));
        Self { texts, files: &received.files }
    }

    /// Returns the last value with this name.
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.texts.get(name)?.last().copied()
    }

    /// Returns whether the pressed button applies `verb` to the input `name`.
    fn is_pressed(&self, verb: &str, name: &str) -> bool {
        self.text("do").and_then(|button| button.split_once(':')) == Some((verb, name))
    }

    pub fn is_save(&self) -> bool {
        self.text("do").is_some_and(|button| button.starts_with("save"))
    }
}

impl FormState {
    /// Parses JSON. On failure, records the error with its position and returns `None`.
    pub fn json(&mut self, locale: &Locale, name: &str, path: &str, text: &str) -> Option<Value> {
        let text = normalize_newlines(text);
        let fault = match transfer::read_json("", text.as_bytes()) {
            Ok(value) => return Some(value),
            Err(error) => error.to_string(),
        };
        let position = || {
            let (line, rest) = fault.split_once("line ")?.1.split_once(", column ")?;
            let (column, cause) = rest.split_once(": ")?;
            Some((line.parse::<usize>().ok()?, column.parse::<usize>().ok()?, cause))
        };
        let (line, column, cause) = position().unwrap_or((1, 1, &fault));
        let characters = text.lines().nth(line.saturating_sub(1)).unwrap_or_default().chars();
        let at = column.saturating_sub(1);
        let before = characters.clone().take(at).skip(at.saturating_sub(40)).collect();
        let location = ErrorLocation { line, column, before, after: characters.skip(at).take(30).collect() };
        let arguments =
            json!({"line": line, "column": column, "cause": cause.trim_start_matches("invalid JSON: ")});
        self.errors.push((path.to_owned(), locale.text("admin-json-error", arguments)));
        self.json_errors.insert(name.to_owned(), location);
        self.invalid_texts.insert(name.to_owned(), text);
        None
    }
}

impl Reader<'_> {
    fn refuse(&mut self, path: &str, violation: Violation) {
        self.form_state.errors.push((path.to_owned(), self.layout.context.locale.violation(&violation)));
    }

    /// Returns the new value for `slot`, whose input had the name `from` before any rows moved.
    pub fn value(&mut self, slot: &Slot, from: &str, old: Option<&Value>) -> Option<Value> {
        if slot.is_locked {
            return old.cloned();
        } else if self.sent.is_pressed("remove", from) {
            self.form_state.focus = Some(slot.name.clone());
            return slot.blank_value();
        }
        let present = old.filter(|value| !value.is_null());
        match &slot.kind {
            Kind::Group if self.sent.is_pressed("add", from) => {
                self.form_state.focus = Some(slot.name.clone());
                Some(self.layout.blank(slot))
            }
            Kind::Group if present.is_none() && !slot.needs_value() => old.cloned(),
            Kind::Group => Some(self.group(slot, from, present.unwrap_or(&json!({})))),
            Kind::List => Some(self.list(slot, from, present))
                .filter(|list| present.is_some() || *list != json!([]))
                .or(old.cloned()),
            Kind::Variants(all) => self.variant(slot, from, old, all),
            Kind::File => self.files(&slot.path, from, &self.layout.accepted(slot)).pop().or(old.cloned()),
            Kind::Link(_) => self.link(slot, from, old),
            _ => self.plain(slot, self.sent.text(from), old),
        }
    }

    fn group(&mut self, slot: &Slot, from: &str, old: &Value) -> Value {
        let mut fields = old.as_object().cloned().unwrap_or_default();
        for (key, member) in self.layout.members(slot, old) {
            let mut new = self.value(&member, &inner_name(from, &key), old.get(&key));
            let is_missing = new.as_ref().is_none_or(|value| value.is_null() && member.kind != Kind::Json);
            if is_missing && member.is_required && !member.is_locked {
                new = member.blank_value();
            } else if is_missing
                && self.layout.is_new
                && member.kind == Kind::Boolean
                && !member.is_nullable()
            {
                new = Some(false.into());
            }
            match new {
                Some(value) => fields.insert(key, value),
                None => fields.shift_remove(&key),
            };
        }
        fields.into()
    }

    fn list(&mut self, slot: &Slot, from: &str, old: Option<&Value>) -> Value {
        let items = old.and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
        if let Some(all) = self.layout.checkbox_choices(slot, old.unwrap_or(&Value::Null)) {
            let Some(ticked) = self.sent.texts.get(from) else { return items.into() };
            let in_order = items.iter().chain(all.iter().filter(|choice| !items.contains(choice)));
            return in_order.filter(|choice| ticked.contains(&&*choice.to_string())).cloned().collect();
        }
        let name = |at: usize| format!("{from}.{at}");
        let mut order = Vec::from_iter(0..items.len());
        let is_swapped = |at: &usize| {
            self.sent.is_pressed("up", &name(*at)) || self.sent.is_pressed("down", &name(at - 1))
        };
        (1..items.len()).find(is_swapped).into_iter().for_each(|at| order.swap(at - 1, at));
        let mut new = Vec::new();
        for at in order {
            let row = self.layout.row(slot, new.len(), &items[at]);
            if self.sent.is_pressed("remove", &name(at)) {
                self.form_state.focus = Some(format!("{}:add", slot.name));
                continue;
            } else if self.sent.is_pressed("up", &name(at)) || self.sent.is_pressed("down", &name(at)) {
                self.form_state.focus = Some(row.name.clone());
            }
            let value = self.value(&row, &name(at), Some(&items[at])).unwrap_or_default();
            let is_open = self.form_state.invalid_texts.contains_key(&row.name)
                || self.form_state.searches.contains_key(&row.name);
            if !value.is_null() || row.is_nullable() || is_open || !self.sent.is_save() {
                new.push(value);
            }
        }
        let row = self.layout.row(slot, new.len(), &Value::Null);
        if row.kind == Kind::File {
            new.extend(self.files(&slot.path, from, &self.layout.accepted(slot)));
        } else if self.sent.is_pressed("add", from) {
            new.push(if row.kind == Kind::Group { self.layout.blank(&row) } else { Value::Null });
            self.form_state.focus = Some(row.name);
        }
        new.into()
    }

    fn variant(&mut self, slot: &Slot, from: &str, old: Option<&Value>, all: &[Variant]) -> Option<Value> {
        let current = old.and_then(|old| all.iter().find(|variant| variant.matches(old)));
        let chosen =
            self.sent.text(from).map_or(current, |name| all.iter().find(|variant| variant.name == name));
        if chosen != current {
            self.form_state.focus = Some(slot.name.clone());
            self.form_state.has_new_inputs |= chosen.is_some_and(|variant| {
                !self.layout.members(&slot.as_variant(variant), &Value::Null).is_empty()
            });
            return chosen.map(Variant::blank).or_else(|| slot.blank_value());
        }
        match (current.filter(|variant| variant.has_fields()), old) {
            (Some(variant), Some(old)) => Some(self.group(&slot.as_variant(variant), from, old))
                .filter(|value| variant.matches(value))
                .or(Some(variant.blank())),
            _ => old.cloned(),
        }
    }

    /// Returns the files that were sent for an input and that its field accepts.
    pub fn files(&mut self, path: &str, from: &str, accepted: &Accepted) -> Vec<Value> {
        let mut files = Vec::new();
        for (_, file) in self.sent.files.iter().filter(|(name, _)| name == from) {
            match accepted.violation(file) {
                Some(violation) => self.refuse(path, violation),
                None => files.push(json!(file)),
            }
        }
        files
    }

    fn link(&mut self, slot: &Slot, from: &str, old: Option<&Value>) -> Option<Value> {
        if let Some(picked) = self.sent.text(&format!("{from}:pick")) {
            self.form_state.focus = Some(slot.name.clone());
            return self.plain(slot, Some(picked), old);
        }
        if let Some(words) = self.sent.text(&format!("{from}:search")).filter(|text| !text.trim().is_empty())
        {
            self.form_state.searches.insert(slot.name.clone(), words.to_owned());
            self.form_state.focus.get_or_insert_with(|| slot.name.clone());
            self.form_state.has_new_inputs = true;
        }
        self.plain(slot, self.sent.text(from), old)
    }

    fn plain(&mut self, slot: &Slot, text: Option<&str>, old: Option<&Value>) -> Option<Value> {
        let Some(text) = text.map(normalize_newlines) else { return old.cloned() };
        let shown = normalize_newlines(&slot.input_text(old.unwrap_or(&Value::Null)));
        // A browser omits the seconds if they are zero.
        let is_same_time =
            || values::parse_time(&text).is_some_and(|time| Some(time) == values::parse_time(&shown));
        if text == shown || (slot.kind == Kind::Time && is_same_time()) {
            return old.cloned();
        } else if text.is_empty() || (slot.kind != Kind::Text && text.trim().is_empty()) {
            return slot.blank_value();
        }
        let (value, rule, limit) = match &slot.kind {
            Kind::Text | Kind::Date => return Some(text.into()),
            Kind::Time => (values::parse_time(&text).map(Value::from), "format", "date-time"),
            Kind::Integer => {
                (values::parse_number(&text).filter(|number| !number.is_f64()), "type", "integer")
            }
            Kind::Number => (values::parse_number(&text), "type", "number"),
            Kind::Boolean => (text.parse::<bool>().ok().map(Value::from), "type", "boolean"),
            Kind::Choice(all) => {
                (all.iter().find(|choice| values::to_text(choice) == text).cloned(), "choice", "")
            }
            Kind::Link(_) => {
                (serde_json::from_str(&text).ok().filter(|id| Id::from_value(id).is_ok()), "link", "")
            }
            _ => {
                return self
                    .form_state
                    .json(&self.layout.context.locale, &slot.name, &slot.path, &text)
                    .or(old.cloned());
            }
        };
        if value.is_none() {
            self.refuse(&slot.path, Violation::new("", rule).breaking(rule, limit));
            self.form_state.invalid_texts.insert(slot.name.clone(), text);
        }
        value.or(old.cloned())
    }
}
