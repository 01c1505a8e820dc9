//! Lays what a form sent over the document that it showed. What was not touched stays exactly as it was.

use std::collections::HashMap;

use drey_db::files::Attachment;
use drey_db::{Id, Violation, transfer};
use drey_web::Locale;
use serde::Serialize;
use serde_json::{Value, json};

use super::layout::{Layout, Slot, inner_name};
use crate::http::uploads::{Accepted, Received};
use crate::ui::admin::shape::{self, Kind, Variant};

/// A form's inputs by their names.
pub(super) struct Sent<'a> {
    texts: HashMap<&'a str, Vec<&'a str>>,
    files: &'a [(String, Attachment)],
}

/// What a form has beside its document.
#[derive(Default)]
pub(super) struct Remarks {
    /// The dotted path, and words that follow the field's label.
    pub errors: Vec<(String, String)>,
    /// By the name of its input, text that gives no value.
    pub typed: HashMap<String, String>,
    /// By the name of its input, where the JSON goes wrong.
    pub spots: HashMap<String, Spot>,
    /// By the name of its input, what a link is searched for by.
    pub searches: HashMap<String, String>,
    /// The input that the caller goes on with.
    pub focus: Option<String>,
    /// Whether the form has other inputs now, which the caller has yet to see.
    pub is_reshaped: bool,
}

#[derive(Clone, Serialize)]
pub(super) struct Spot {
    line: usize,
    column: usize,
    /// The text around it.
    before: String,
    after: String,
}

pub(super) struct Reader<'a> {
    pub layout: &'a Layout<'a>,
    pub sent: &'a Sent<'a>,
    pub remarks: Remarks,
}

fn with_plain_breaks(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

impl<'a> Sent<'a> {
    pub fn new(received: &'a Received) -> Self {
        let mut texts = HashMap::<_, Vec<_>>::new();
        received.texts.iter().for_each(|(name, text)| texts.entry(&**name).or_default().push(&**text));
        Self { texts, files: &received.files }
    }

    /// The last of this name.
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.texts.get(name)?.last().copied()
    }

    /// Whether the button that was pressed does `verb` to the input `name`.
    fn asks(&self, verb: &str, name: &str) -> bool {
        self.text("do").and_then(|it| it.split_once(':')) == Some((verb, name))
    }

    pub fn is_save(&self) -> bool {
        self.text("do").is_some_and(|it| it.starts_with("save"))
    }
}

impl Remarks {
    /// The value, or else nothing and an error with its place.
    pub fn json(&mut self, locale: &Locale, name: &str, path: &str, text: &str) -> Option<Value> {
        let text = with_plain_breaks(text);
        let fault = match transfer::read_json("", text.as_bytes()) {
            Ok(value) => return Some(value),
            Err(error) => error.to_string(),
        };
        let placed = || {
            let (line, rest) = fault.split_once("line ")?.1.split_once(", column ")?;
            let (column, cause) = rest.split_once(": ")?;
            Some((line.parse::<usize>().ok()?, column.parse::<usize>().ok()?, cause))
        };
        let (line, column, cause) = placed().unwrap_or((1, 1, &fault));
        let (characters, at) =
            (text.lines().nth(line.saturating_sub(1)).unwrap_or_default().chars(), column.saturating_sub(1));
        let before = characters.clone().take(at).skip(at.saturating_sub(40)).collect();
        let spot = Spot { line, column, before, after: characters.skip(at).take(30).collect() };
        let arguments =
            json!({"line": line, "column": column, "cause": cause.trim_start_matches("invalid JSON: ")});
        self.errors.push((path.to_owned(), locale.text("admin-json-error", arguments)));
        self.spots.insert(name.to_owned(), spot);
        self.typed.insert(name.to_owned(), text);
        None
    }
}

impl Reader<'_> {
    fn refuse(&mut self, path: &str, violation: Violation) {
        self.remarks.errors.push((path.to_owned(), self.layout.desk.locale.violation(&violation)));
    }

    /// The new value for `slot`, whose input was called `from` before any rows moved.
    pub fn value(&mut self, slot: &Slot, from: &str, old: Option<&Value>) -> Option<Value> {
        if slot.is_locked {
            return old.cloned();
        } else if self.sent.asks("remove", from) {
            self.remarks.focus = Some(slot.name.clone());
            return slot.nothing();
        }
        let present = old.filter(|it| !it.is_null());
        match &slot.kind {
            Kind::Group if self.sent.asks("add", from) => {
                self.remarks.focus = Some(slot.name.clone());
                Some(self.layout.blank(slot))
            }
            Kind::Group if present.is_none() && !slot.is_fixed() => old.cloned(),
            Kind::Group => Some(self.group(slot, from, present.unwrap_or(&json!({})))),
            Kind::List => Some(self.list(slot, from, present))
                .filter(|it| present.is_some() || *it != json!([]))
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
            let is_lacking = new.as_ref().is_none_or(|it| it.is_null() && member.kind != Kind::Json);
            if is_lacking && member.is_required && !member.is_locked {
                new = member.nothing();
            } else if is_lacking && self.layout.is_new && member.kind == Kind::Switch && !member.is_nullable()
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
        if let Some(all) = self.layout.boxes(slot, old.unwrap_or(&Value::Null)) {
            let Some(ticked) = self.sent.texts.get(from) else { return items.into() };
            let in_order = items.iter().chain(all.iter().filter(|it| !items.contains(it)));
            return in_order.filter(|it| ticked.contains(&&*it.to_string())).cloned().collect();
        }
        let (name, mut order) = (|at: usize| format!("{from}.{at}"), Vec::from_iter(0..items.len()));
        let is_swapped =
            |at: &usize| self.sent.asks("up", &name(*at)) || self.sent.asks("down", &name(at - 1));
        (1..items.len()).find(is_swapped).into_iter().for_each(|at| order.swap(at - 1, at));
        let mut new = Vec::new();
        for at in order {
            let row = self.layout.row(slot, new.len(), &items[at]);
            if self.sent.asks("remove", &name(at)) {
                self.remarks.focus = Some(format!("{}:add", slot.name));
                continue;
            } else if self.sent.asks("up", &name(at)) || self.sent.asks("down", &name(at)) {
                self.remarks.focus = Some(row.name.clone());
            }
            let value = self.value(&row, &name(at), Some(&items[at])).unwrap_or_default();
            let is_open =
                self.remarks.typed.contains_key(&row.name) || self.remarks.searches.contains_key(&row.name);
            if !value.is_null() || row.is_nullable() || is_open || !self.sent.is_save() {
                new.push(value);
            }
        }
        let row = self.layout.row(slot, new.len(), &Value::Null);
        if row.kind == Kind::File {
            new.extend(self.files(&slot.path, from, &self.layout.accepted(slot)));
        } else if self.sent.asks("add", from) {
            new.push(if row.kind == Kind::Group { self.layout.blank(&row) } else { Value::Null });
            self.remarks.focus = Some(row.name);
        }
        new.into()
    }

    fn variant(&mut self, slot: &Slot, from: &str, old: Option<&Value>, all: &[Variant]) -> Option<Value> {
        let current = old.and_then(|old| all.iter().find(|it| it.matches(old)));
        let chosen = self.sent.text(from).map_or(current, |name| all.iter().find(|it| it.name == name));
        if chosen != current {
            self.remarks.focus = Some(slot.name.clone());
            self.remarks.is_reshaped |=
                chosen.is_some_and(|it| !self.layout.members(&slot.as_variant(it), &Value::Null).is_empty());
            return chosen.map(Variant::blank).or_else(|| slot.nothing());
        }
        match (current.filter(|it| it.has_fields()), old) {
            (Some(variant), Some(old)) => Some(self.group(&slot.as_variant(variant), from, old))
                .filter(|it| variant.matches(it))
                .or(Some(variant.blank())),
            _ => old.cloned(),
        }
    }

    /// The files that were sent for an input, and that its field takes.
    pub fn files(&mut self, path: &str, from: &str, accepted: &Accepted) -> Vec<Value> {
        let mut taken = Vec::new();
        for (_, file) in self.sent.files.iter().filter(|(name, _)| name == from) {
            match accepted.objection(file) {
                Some(violation) => self.refuse(path, violation),
                None => taken.push(json!(file)),
            }
        }
        taken
    }

    fn link(&mut self, slot: &Slot, from: &str, old: Option<&Value>) -> Option<Value> {
        if let Some(picked) = self.sent.text(&format!("{from}:pick")) {
            self.remarks.focus = Some(slot.name.clone());
            return self.plain(slot, Some(picked), old);
        }
        if let Some(words) = self.sent.text(&format!("{from}:search")).filter(|it| !it.trim().is_empty()) {
            self.remarks.searches.insert(slot.name.clone(), words.to_owned());
            self.remarks.focus.get_or_insert_with(|| slot.name.clone());
            self.remarks.is_reshaped = true;
        }
        self.plain(slot, self.sent.text(from), old)
    }

    fn plain(&mut self, slot: &Slot, text: Option<&str>, old: Option<&Value>) -> Option<Value> {
        let Some(text) = text.map(with_plain_breaks) else { return old.cloned() };
        let shown = with_plain_breaks(&slot.spelled(old.unwrap_or(&Value::Null)));
        // A browser leaves out seconds that are zero.
        let is_same_time =
            || shape::typed_time(&text).is_some_and(|it| Some(it) == shape::typed_time(&shown));
        if text == shown || (slot.kind == Kind::Time && is_same_time()) {
            return old.cloned();
        } else if text.is_empty() || (slot.kind != Kind::Text && text.trim().is_empty()) {
            return slot.nothing();
        }
        let (value, rule, limit) = match &slot.kind {
            Kind::Text | Kind::Date => return Some(text.into()),
            Kind::Time => (shape::typed_time(&text).map(Value::from), "format", "date-time"),
            Kind::Integer => (shape::typed_number(&text).filter(|it| !it.is_f64()), "type", "integer"),
            Kind::Number => (shape::typed_number(&text), "type", "number"),
            Kind::Switch => (text.parse::<bool>().ok().map(Value::from), "type", "boolean"),
            Kind::Choice(all) => (all.iter().find(|it| shape::spelled(it) == text).cloned(), "choice", ""),
            Kind::Link(_) => {
                (serde_json::from_str(&text).ok().filter(|it| Id::from_value(it).is_ok()), "link", "")
            }
            _ => {
                return self
                    .remarks
                    .json(&self.layout.desk.locale, &slot.name, &slot.path, &text)
                    .or(old.cloned());
            }
        };
        if value.is_none() {
            self.refuse(&slot.path, Violation::new("", rule).breaking(rule, limit));
            self.remarks.typed.insert(slot.name.clone(), text);
        }
        value.or(old.cloned())
    }
}
