//! Converts a document to the tree of inputs that `admin/inputs.html` shows.

use drey_db::Id;
use serde::Serialize;
use serde_json::{Value, json};

use super::layout::{Layout, Slot};
use super::links::Links;
use super::read::{ErrorLocation, FormState};
use crate::ui::admin::files::{self, FileView};
use crate::ui::admin::values::{self, Kind, Variant};

/// A longer text gets a multi-line box.
const MAX_LINE_CHARACTERS: usize = 120;

#[derive(Default, Serialize)]
pub(super) struct Node {
    widget: &'static str,
    name: String,
    label: String,
    help: Option<String>,
    errors: Vec<String>,
    text: String,
    is_required: bool,
    is_locked: bool,
    is_row: bool,
    is_focused: bool,
    can_remove: bool,
    /// The `type` of an input, or its `accept`.
    kind: String,
    mode: Option<&'static str>,
    rows: usize,
    /// The value and label of each choice, and whether it is selected.
    choices: Vec<(String, String, bool)>,
    children: Vec<Node>,
    file: Option<FileView>,
    spot: Option<ErrorLocation>,
    link: Value,
    /// Whether the button that adds to a list has the focus.
    is_adding: bool,
}

pub(super) struct Renderer<'a> {
    pub layout: &'a Layout<'a>,
    pub form_state: &'a FormState,
    pub links: &'a mut Links,
    /// The stored document, whose files can be fetched.
    pub stored: &'a Value,
    /// The errors that have not been assigned to an input yet.
    pub unplaced_errors: Vec<&'a (String, String)>,
    pub focus: Option<&'a str>,
}

impl Renderer<'_> {
    pub fn members(&mut self, group: &Slot, value: &Value) -> Vec<Node> {
        self.layout.members(group, value).iter().map(|(key, slot)| self.node(slot, &value[key])).collect()
    }

    fn node(&mut self, slot: &Slot, value: &Value) -> Node {
        let context = self.layout.context;
        let is_box =
            matches!(slot.kind, Kind::Group | Kind::List) && (slot.needs_value() || !value.is_null());
        // When a group has the focus, it goes to its first input.
        let is_focused =
            !is_box && self.focus.take_if(|focus| values::is_within(&slot.name, focus)).is_some();
        let base = Node {
            name: slot.name.clone(),
            label: slot.label.clone(),
            help: slot.schema["description"].as_str().map(|text| context.translated(text)),
            text: self
                .form_state
                .invalid_texts
                .get(&slot.name)
                .cloned()
                .unwrap_or_else(|| slot.input_text(value)),
            is_required: slot.is_required && !slot.is_locked && slot.blank_value().is_none(),
            is_locked: slot.is_locked,
            is_row: slot.is_row,
            can_remove: !(slot.is_locked || slot.is_row || slot.needs_value() || value.is_null()),
            is_focused,
            ..Node::default()
        };
        let mut node = match &slot.kind {
            Kind::Group if is_box => Node { widget: "group", children: self.members(slot, value), ..base },
            Kind::List if !(slot.is_locked && value.get(0).is_none()) => self.list(slot, value, base),
            Kind::Variants(all) if !slot.is_locked => self.variants(slot, value, all, base),
            Kind::File if !(slot.is_locked && value.is_null()) => self.file(slot, value, base),
            Kind::Link(collection) => self.link(slot, value, collection, base),
            _ if slot.is_locked => self.read_only(slot, value, base),
            Kind::Group => Node { widget: "absent", ..base },
            _ => self.input(slot, value, base),
        };
        let errors = self.unplaced_errors.extract_if(.., |(path, _)| values::is_within(path, &slot.path));
        let sentence = |(path, message): &(String, String)| {
            let inner = path[slot.path.len()..].replace('.', " › ");
            format!("{}{inner} {message}", slot.label)
        };
        node.errors = errors.map(sentence).collect();
        node
    }

    fn read_only(&self, slot: &Slot, value: &Value, base: Node) -> Node {
        let locale = &self.layout.context.locale;
        let text = match (&slot.kind, value) {
            (_, Value::Null) => String::new(),
            (Kind::List, Value::Array(_)) => String::new(),
            (Kind::Time, Value::String(time)) => locale.datetime(time).unwrap_or(base.text),
            (Kind::Choice(_), Value::String(word)) => locale.choice_label(word),
            (_, Value::Bool(is_on)) => locale.text(if *is_on { "form-yes" } else { "form-no" }, ()),
            _ => base.text,
        };
        Node { widget: "fixed", text, ..base }
    }

    fn list(&mut self, slot: &Slot, value: &Value, base: Node) -> Node {
        let items = value.as_array().map_or(&[][..], Vec::as_slice);
        if let Some(all) = self.layout.checkbox_choices(slot, value) {
            let choice = |choice: &Value| (choice.to_string(), self.label_of(choice), items.contains(choice));
            return Node { widget: "boxes", choices: all.iter().map(choice).collect(), ..base };
        }
        let layout = self.layout;
        let children =
            items.iter().enumerate().map(|(at, item)| self.node(&layout.row(slot, at, item), item)).collect();
        let accepts_files = layout.row(slot, 0, &Value::Null).kind == Kind::File;
        Node {
            widget: if accepts_files { "files" } else { "list" },
            kind: layout.accepted(slot).accept_attribute(),
            is_adding: self.focus.is_some_and(|focus| focus.strip_suffix(":add") == Some(&slot.name)),
            children,
            ..base
        }
    }

    fn label_of(&self, choice: &Value) -> String {
        choice
            .as_str()
            .map_or_else(|| choice.to_string(), |word| self.layout.context.locale.choice_label(word))
    }

    fn variants(&mut self, slot: &Slot, value: &Value, all: &[Variant], base: Node) -> Node {
        let locale = &self.layout.context.locale;
        let choices = all
            .iter()
            .map(|variant| (variant.name.clone(), locale.choice_label(&variant.name), variant.matches(value)))
            .collect();
        let current = all.iter().find(|variant| variant.matches(value));
        let children =
            current.map(|variant| self.members(&slot.as_variant(variant), value)).unwrap_or_default();
        Node { widget: "variants", choices, children, ..base }
    }

    fn file(&self, slot: &Slot, value: &Value, base: Node) -> Node {
        let view = |file: drey_db::files::Attachment| {
            let id = values::attachments(self.stored)
                .contains(&file)
                .then(|| values::to_text(&self.stored["_id"]));
            files::view(self.layout.context, id.as_deref(), &file)
        };
        let file = values::attachment(value).map(view);
        let kind = self.layout.accepted(slot).accept_attribute();
        Node { widget: "file", text: String::new(), file, kind, ..base }
    }

    fn link(&mut self, slot: &Slot, value: &Value, collection: &str, base: Node) -> Node {
        let id = Id::from_value(value).ok();
        let search = self.form_state.searches.get(&slot.name);
        let linked = self.links.to(collection, id.as_ref(), search);
        let known = id.as_ref().and_then(|id| {
            Some((linked.titles.get(id)?, linked.context.as_ref()?.url_of(&id.to_string(), "")))
        });
        let title =
            known.as_ref().map(|(title, _)| String::clone(title)).or_else(|| id.as_ref().map(Id::to_string));
        let choice = |(id, title): &(Value, String)| (id.to_string(), title.clone(), id == value);
        let mut choices: Vec<_> = match (&linked.all, search) {
            (Some(all), _) => all.iter().map(choice).collect(),
            (None, Some(words)) => linked.found.get(words).into_iter().flatten().map(choice).collect(),
            (None, None) => Vec::new(),
        };
        // Keep a link that dangles or that the caller may not read, so that saving the form does not remove it.
        if linked.all.is_some() && choices.iter().all(|(.., is_selected)| !is_selected) {
            choices.extend(title.clone().map(|title| (value.to_string(), title, true)));
        }
        let widget = match &linked.all {
            _ if slot.is_locked => "fixed",
            _ if linked.context.is_none() => "closed-link",
            Some(_) => "select",
            None => "link",
        };
        let link = json!({
            "collection": collection,
            "title": title,
            "url": known.map(|(_, url)| url),
            "options": linked.context.as_ref().map(|target| target.url("/options")),
            "search": search,
        });
        let text = if slot.is_locked { title.unwrap_or_default() } else { base.text.clone() };
        Node { widget, choices, link, text, ..base }
    }

    fn input(&self, slot: &Slot, value: &Value, base: Node) -> Node {
        let context = self.layout.context;
        let schema = &slot.schema;
        let text = base.text.clone();
        let lines = |min: usize| (text.lines().count().max(text.len() / 90) + 1).clamp(min, 24);
        let is_long = schema["x-widget"] == "textarea"
            || schema["x-text"] == "html"
            || context.adjusted.multiline.contains(&slot.field)
            || text.chars().nth(MAX_LINE_CHARACTERS).is_some();
        // A browser clears an input whose value does not fit its type.
        let is_time = |length| {
            text.is_empty()
                || (text.len() == length && !text.starts_with("0000") && values::parse_time(&text).is_some())
        };
        let (kind, mode) = match (&slot.kind, schema["format"].as_str()) {
            (Kind::Boolean, _) if !slot.is_nullable() && !slot.is_row => {
                return Node { widget: "checkbox", ..base };
            }
            (Kind::Boolean, _) => {
                let choice =
                    |(word, id): (&str, &str)| (word.to_owned(), context.locale.text(id, ()), word == text);
                let choices = [("true", "form-yes"), ("false", "form-no")].map(choice).into();
                return Node { widget: "select", choices, ..base };
            }
            (Kind::Choice(all), _) => {
                let unlisted = Some(value).filter(|value| !value.is_null() && !all.contains(value));
                let choice =
                    |choice: &Value| (values::to_text(choice), self.label_of(choice), choice == value);
                return Node {
                    widget: "select",
                    choices: all.iter().chain(unlisted).map(choice).collect(),
                    ..base
                };
            }
            (Kind::Json, _) => {
                let spot = self.form_state.json_errors.get(&slot.name).cloned();
                return Node { widget: "json", rows: lines(3), spot, ..base };
            }
            _ if is_long || text.contains(['\n', '\r']) => {
                return Node { widget: "textarea", rows: lines(8), ..base };
            }
            (Kind::Time, _) if is_time(19) => ("datetime-local", None),
            (Kind::Date, _) if is_time(10) => ("date", None),
            // The input types `number`, `email` and `url` would change or drop values that they consider invalid.
            (Kind::Integer, _) if schema["minimum"].as_f64() >= Some(0.0) => ("text", Some("numeric")),
            (_, Some("email")) => ("text", Some("email")),
            (_, Some("uri")) => ("text", Some("url")),
            _ => ("text", None),
        };
        let widget = match slot.kind {
            Kind::Time => "time",
            Kind::Integer | Kind::Number | Kind::Date => "short",
            _ => "input",
        };
        Node { widget, kind: kind.to_owned(), mode, ..base }
    }
}
