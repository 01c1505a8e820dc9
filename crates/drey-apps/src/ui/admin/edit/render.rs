//! A document as the tree of inputs that `admin/inputs.html` shows.

use drey_db::Id;
use serde::Serialize;
use serde_json::{Value, json};

use super::layout::{Layout, Slot};
use super::links::Links;
use super::read::{Remarks, Spot};
use crate::ui::admin::files::{self, FileView};
use crate::ui::admin::shape::{self, Kind, Variant};

/// A longer text gets a box of many lines.
const LINE: usize = 120;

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
    /// Each with its value, its label, and whether it is chosen.
    choices: Vec<(String, String, bool)>,
    children: Vec<Node>,
    file: Option<FileView>,
    spot: Option<Spot>,
    link: Value,
    /// Whether the button that adds to a list has the focus.
    is_adding: bool,
}

pub(super) struct Renderer<'a> {
    pub layout: &'a Layout<'a>,
    pub remarks: &'a Remarks,
    pub links: &'a mut Links,
    /// The stored document, whose files can be fetched.
    pub stored: &'a Value,
    /// The errors that have found no place yet.
    pub waiting: Vec<&'a (String, String)>,
    pub focus: Option<&'a str>,
}

impl Renderer<'_> {
    pub fn members(&mut self, group: &Slot, value: &Value) -> Vec<Node> {
        self.layout.members(group, value).iter().map(|(key, slot)| self.node(slot, &value[key])).collect()
    }

    fn node(&mut self, slot: &Slot, value: &Value) -> Node {
        let desk = self.layout.desk;
        let is_box = matches!(slot.kind, Kind::Group | Kind::List) && (slot.is_fixed() || !value.is_null());
        // The focus of a group goes to its first input.
        let is_focused = !is_box && self.focus.take_if(|it| shape::is_within(&slot.name, it)).is_some();
        let base = Node {
            name: slot.name.clone(),
            label: slot.label.clone(),
            help: slot.schema["description"].as_str().map(|it| desk.translated(it)),
            text: self.remarks.typed.get(&slot.name).cloned().unwrap_or_else(|| slot.spelled(value)),
            is_required: slot.is_required && !slot.is_locked && slot.nothing().is_none(),
            is_locked: slot.is_locked,
            is_row: slot.is_row,
            can_remove: !(slot.is_locked || slot.is_row || slot.is_fixed() || value.is_null()),
            is_focused,
            ..Node::default()
        };
        let mut node = match &slot.kind {
            Kind::Group if is_box => Node { widget: "group", children: self.members(slot, value), ..base },
            Kind::List if !(slot.is_locked && value.get(0).is_none()) => self.list(slot, value, base),
            Kind::Variants(all) if !slot.is_locked => self.variants(slot, value, all, base),
            Kind::File if !(slot.is_locked && value.is_null()) => self.file(slot, value, base),
            Kind::Link(collection) => self.link(slot, value, collection, base),
            _ if slot.is_locked => self.fixed(slot, value, base),
            Kind::Group => Node { widget: "absent", ..base },
            _ => self.input(slot, value, base),
        };
        let own = self.waiting.extract_if(.., |(path, _)| shape::is_within(path, &slot.path));
        let sentence = |(path, message): &(String, String)| {
            let inner = path[slot.path.len()..].replace('.', " › ");
            format!("{}{inner} {message}", slot.label)
        };
        node.errors = own.map(sentence).collect();
        node
    }

    fn fixed(&self, slot: &Slot, value: &Value, base: Node) -> Node {
        let locale = &self.layout.desk.locale;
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
        if let Some(all) = self.layout.boxes(slot, value) {
            let choice = |it: &Value| (it.to_string(), self.label_of(it), items.contains(it));
            return Node { widget: "boxes", choices: all.iter().map(choice).collect(), ..base };
        }
        let layout = self.layout;
        let children =
            items.iter().enumerate().map(|(at, it)| self.node(&layout.row(slot, at, it), it)).collect();
        let takes_files = layout.row(slot, 0, &Value::Null).kind == Kind::File;
        Node {
            widget: if takes_files { "files" } else { "list" },
            kind: layout.accepted(slot).kinds(),
            is_adding: self.focus.is_some_and(|it| it.strip_suffix(":add") == Some(&slot.name)),
            children,
            ..base
        }
    }

    fn label_of(&self, choice: &Value) -> String {
        choice.as_str().map_or_else(|| choice.to_string(), |word| self.layout.desk.locale.choice_label(word))
    }

    fn variants(&mut self, slot: &Slot, value: &Value, all: &[Variant], base: Node) -> Node {
        let locale = &self.layout.desk.locale;
        let choices = all
            .iter()
            .map(|it| (it.name.clone(), locale.choice_label(&it.name), it.matches(value)))
            .collect();
        let current = all.iter().find(|it| it.matches(value));
        let children = current.map(|it| self.members(&slot.as_variant(it), value)).unwrap_or_default();
        Node { widget: "variants", choices, children, ..base }
    }

    fn file(&self, slot: &Slot, value: &Value, base: Node) -> Node {
        let view = |file: drey_db::files::Attachment| {
            let id =
                shape::attachments(self.stored).contains(&file).then(|| shape::spelled(&self.stored["_id"]));
            files::view(self.layout.desk, id.as_deref(), &file)
        };
        let (file, kind) = (shape::attachment(value).map(view), self.layout.accepted(slot).kinds());
        Node { widget: "file", text: String::new(), file, kind, ..base }
    }

    fn link(&mut self, slot: &Slot, value: &Value, collection: &str, base: Node) -> Node {
        let (id, search) = (Id::from_value(value).ok(), self.remarks.searches.get(&slot.name));
        let linked = self.links.to(collection, id.as_ref(), search);
        let known = id
            .as_ref()
            .and_then(|id| Some((linked.titles.get(id)?, linked.desk.as_ref()?.url_of(&id.to_string(), ""))));
        let title = known.as_ref().map(|it| it.0.clone()).or_else(|| id.as_ref().map(Id::to_string));
        let choice = |(id, title): &(Value, String)| (id.to_string(), title.clone(), id == value);
        let mut choices: Vec<_> = match (&linked.all, search) {
            (Some(all), _) => all.iter().map(choice).collect(),
            (None, Some(words)) => linked.found.get(words).into_iter().flatten().map(choice).collect(),
            (None, None) => Vec::new(),
        };
        // One that dangles, or that the caller may not read, must survive the form.
        if linked.all.is_some() && choices.iter().all(|it| !it.2) {
            choices.extend(title.clone().map(|title| (value.to_string(), title, true)));
        }
        let widget = match &linked.all {
            _ if slot.is_locked => "fixed",
            _ if linked.desk.is_none() => "closed-link",
            Some(_) => "select",
            None => "link",
        };
        let link = json!({
            "collection": collection,
            "title": title,
            "url": known.map(|it| it.1),
            "options": linked.desk.as_ref().map(|it| it.url("/options")),
            "search": search,
        });
        let text = if slot.is_locked { title.unwrap_or_default() } else { base.text.clone() };
        Node { widget, choices, link, text, ..base }
    }

    fn input(&self, slot: &Slot, value: &Value, base: Node) -> Node {
        let (desk, schema, text) = (self.layout.desk, &slot.schema, base.text.clone());
        let lines = |least: usize| (text.lines().count().max(text.len() / 90) + 1).clamp(least, 24);
        let is_long = schema["x-widget"] == "textarea"
            || schema["x-text"] == "html"
            || desk.adjusted.multiline.contains(&slot.field)
            || text.chars().nth(LINE).is_some();
        // A browser empties an input of a type that its value does not fit.
        let is_time = |length| {
            text.is_empty()
                || (text.len() == length && !text.starts_with("0000") && shape::typed_time(&text).is_some())
        };
        let (kind, mode) = match (&slot.kind, schema["format"].as_str()) {
            (Kind::Switch, _) if !slot.is_nullable() && !slot.is_row => {
                return Node { widget: "checkbox", ..base };
            }
            (Kind::Switch, _) => {
                let choice =
                    |(own, id): (&str, &str)| (own.to_owned(), desk.locale.text(id, ()), own == text);
                let choices = [("true", "form-yes"), ("false", "form-no")].map(choice).into();
                return Node { widget: "select", choices, ..base };
            }
            (Kind::Choice(all), _) => {
                let stray = Some(value).filter(|it| !it.is_null() && !all.contains(it));
                let choice = |it: &Value| (shape::spelled(it), self.label_of(it), it == value);
                return Node {
                    widget: "select",
                    choices: all.iter().chain(stray).map(choice).collect(),
                    ..base
                };
            }
            (Kind::Json, _) => {
                let spot = self.remarks.spots.get(&slot.name).cloned();
                return Node { widget: "json", rows: lines(3), spot, ..base };
            }
            _ if is_long || text.contains(['\n', '\r']) => {
                return Node { widget: "textarea", rows: lines(8), ..base };
            }
            (Kind::Time, _) if is_time(19) => ("datetime-local", None),
            (Kind::Date, _) if is_time(10) => ("date", None),
            // The types `number`, `email` and `url` would change or drop what they do not like.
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
