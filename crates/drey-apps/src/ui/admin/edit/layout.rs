//! Decides which inputs a document has, both for rendering and for reading the form.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::{Value, json};

use crate::access::Rights;
use crate::http::uploads::{self, Accepted};
use crate::ui::admin::context::CollectionContext;
use crate::ui::admin::values::{self, Kind, SYSTEM_FIELDS, Variant};

/// A longer list, or a more deeply nested value, is edited as JSON.
const MAX_ROWS: usize = 200;
const MAX_DEPTH: usize = 12;

pub(super) struct Layout<'a> {
    pub context: &'a CollectionContext,
    root: Value,
    pub is_new: bool,
    pub rights: Rights,
    /// The paths that the app has made read-only.
    pub read_only: Vec<String>,
    /// The fields that accept files according to the settings.
    pub uploads: BTreeMap<String, Accepted>,
}

/// The position of one value in the form.
#[derive(Clone)]
pub(super) struct Slot {
    pub schema: Value,
    pub kind: Kind,
    /// The `name` attribute of the input.
    pub name: String,
    /// `path` is the dotted path of the value, and `field` is the same without array indexes.
    pub path: String,
    pub field: String,
    pub label: String,
    pub is_required: bool,
    pub is_locked: bool,
    pub is_row: bool,
    /// The member that names an enum's variant, and therefore has no input.
    tag: Option<String>,
}

/// Returns the name of a member's input. Any key gives a name that is unique, and safe as both `name` and `id`.
pub(super) fn inner_name(outer: &str, key: &str) -> String {
    key.bytes().fold(format!("{outer}."), |mut name, byte| {
        if byte.is_ascii_alphanumeric() || b"_-".contains(&byte) {
            name.push(byte.into());
        } else {
            // Writing to a string cannot fail.
            let _ = write!(name, "~{byte:02x}");
        }
        name
    })
}

fn is_required_at(root: &Value, path: &str) -> bool {
    let inside = |outer: Value, name: &str| {
        let outer = values::resolved(root, outer.get("items").unwrap_or(&outer));
        values::is_required(&outer, name)
            .then(|| values::resolved(root, &outer["properties"][name]).into_owned())
    };
    path.split('.').try_fold(root.clone(), inside).is_some()
}

impl<'a> Layout<'a> {
    pub fn new(context: &'a CollectionContext, rights: Rights, is_new: bool) -> Self {
        let mut root = context.schema().clone();
        let uploads = uploads::fields_of(context.staff.visit().site(), context.collection.name());
        if let Some(fields) =
            root.get_mut("properties").and_then(Value::as_object_mut).filter(|fields| !fields.is_empty())
        {
            for (name, accepted) in &uploads {
                let schema = fields.entry(name).or_insert(json!({}));
                let file = json!({"x-widget": "file"});
                match (Kind::of(context.schema(), schema), schema.as_object_mut()) {
                    (Kind::Json | Kind::List, Some(schema)) if accepted.is_many() => {
                        schema.insert("items".into(), file)
                    }
                    (Kind::Json, Some(schema)) => schema.insert("x-widget".into(), "file".into()),
                    _ => None,
                };
            }
        }
        // A required field cannot be read-only in a new document, or the document could never be saved.
        let mut read_only = context.adjusted.read_only.clone();
        read_only.retain(|path| !(is_new && is_required_at(&root, path)));
        Self { context, root, is_new, rights, read_only, uploads }
    }

    pub fn top(&self) -> Slot {
        Slot {
            schema: self.root.clone(),
            kind: Kind::Group,
            name: "f".to_owned(),
            path: String::new(),
            field: String::new(),
            label: String::new(),
            is_required: true,
            is_locked: !self.rights.write,
            is_row: false,
            tag: None,
        }
    }

    pub fn is_hidden(&self, field: &str) -> bool {
        self.rights.hidden.iter().any(|hidden| values::is_within(field, hidden))
    }

    pub fn is_locked(&self, field: &str) -> bool {
        self.rights.locked.iter().chain(&self.read_only).any(|locked| values::is_within(field, locked))
    }

    fn kind(&self, schema: &Value, value: &Value, outer: &Slot) -> Kind {
        let kind = Kind::of(&self.root, schema);
        let needs_json = || {
            value.as_array().is_some_and(|items| items.len() > MAX_ROWS)
                || Kind::of(&self.root, &self.items(schema)) == Kind::Json
        };
        let is_deep = outer.name.matches('.').count() >= MAX_DEPTH;
        if is_deep || !kind.can_hold(value) || (kind == Kind::List && needs_json()) {
            Kind::Json
        } else {
            kind
        }
    }

    fn items(&self, list: &Value) -> Value {
        let mut items = values::resolved(&self.root, &list["items"]).into_owned();
        if let Some(target) = list.get("link") {
            items = if items.is_object() { items } else { json!({}) };
            items["link"] = target.clone();
        }
        items
    }

    /// Returns the members of a group that the caller may see, each with its key.
    pub fn members(&self, group: &Slot, value: &Value) -> Vec<(String, Slot)> {
        let member = |(key, schema): (&String, &Value)| {
            let schema = values::resolved(&self.root, schema).into_owned();
            let field = values::joined(&group.field, key);
            let is_required = values::is_required(&group.schema, key);
            let is_read_only = schema["readOnly"] == true && !(self.is_new && is_required);
            let is_locked = group.is_locked || is_read_only || self.is_locked(&field);
            let is_system_field = SYSTEM_FIELDS.contains(&&*field) && !(self.is_new && field == "_id");
            if is_system_field
                || self.is_hidden(&field)
                || group.tag.as_ref() == Some(key)
                || (self.is_new && is_locked)
            {
                return None;
            }
            let slot = Slot {
                kind: self.kind(&schema, &value[key], group),
                name: inner_name(&group.name, key),
                path: values::joined(&group.path, key),
                label: Some(self.context.locale.field_label(key, &schema))
                    .filter(|label| !label.trim().is_empty())
                    .unwrap_or_else(|| format!("{key:?}")),
                schema,
                field,
                is_required,
                is_locked,
                is_row: false,
                tag: None,
            };
            Some((key.clone(), slot))
        };
        group.schema["properties"].as_object().into_iter().flatten().filter_map(member).collect()
    }

    pub fn row(&self, list: &Slot, at: usize, value: &Value) -> Slot {
        let schema = self.items(&list.schema);
        Slot {
            kind: self.kind(&schema, value, list),
            schema,
            name: format!("{}.{at}", list.name),
            path: format!("{}.{at}", list.path),
            field: list.field.clone(),
            label: format!("{} {}", list.label, at + 1),
            is_required: false,
            is_locked: list.is_locked,
            is_row: true,
            tag: None,
        }
    }

    /// Returns the choices of a list if it is shown as a checkbox for each choice.
    pub fn checkbox_choices(&self, list: &Slot, value: &Value) -> Option<Vec<Value>> {
        let Kind::Choice(all) = self.row(list, 0, &Value::Null).kind else { return None };
        let items = value.as_array().map_or(&[][..], Vec::as_slice);
        let fits = |(at, item): (usize, &Value)| all.contains(item) && !items[..at].contains(item);
        (!list.is_locked && items.iter().enumerate().all(fits)).then_some(all)
    }

    pub fn accepted(&self, slot: &Slot) -> Accepted {
        self.uploads.get(&slot.field).cloned().unwrap_or_else(|| Accepted::from_schema(&slot.schema))
    }

    /// Returns a new document with the schema's defaults.
    pub fn blank(&self, group: &Slot) -> Value {
        let members = self.members(group, &Value::Null).into_iter();
        let initial = |(key, slot): (String, Slot)| match slot.schema.get("default") {
            Some(default) => Some((key, default.clone())),
            None => (slot.kind == Kind::Group && slot.needs_value()).then(|| (key, self.blank(&slot))),
        };
        Value::Object(members.filter_map(initial).collect())
    }
}

impl Slot {
    pub fn is_nullable(&self) -> bool {
        values::is_nullable(&self.schema)
    }

    /// Returns whether the slot must have a value.
    pub fn needs_value(&self) -> bool {
        self.is_required && !self.is_nullable()
    }

    /// Returns the value of a blank input, or `None` if the field is then omitted.
    pub fn blank_value(&self) -> Option<Value> {
        let rejects_empty_text =
            ["format", "pattern"].iter().any(|keyword| self.schema.get(keyword).is_some())
                || self.schema["minLength"].as_u64() > Some(0);
        match self.kind {
            _ if self.is_nullable() || self.is_row => Some(Value::Null),
            _ if !self.is_required || self.field == "_id" => None,
            Kind::Text if !rejects_empty_text => Some("".into()),
            Kind::Boolean => Some(false.into()),
            Kind::List => Some(json!([])),
            _ => None,
        }
    }

    /// Returns the group of a variant's fields.
    pub fn as_variant(&self, variant: &Variant) -> Self {
        Self { schema: variant.schema.clone(), kind: Kind::Group, tag: variant.tag.clone(), ..self.clone() }
    }

    /// Returns the input's text for `value`. An input that comes back with this text has not been edited.
    pub fn input_text(&self, value: &Value) -> String {
        match (&self.kind, value) {
            (Kind::Boolean, Value::Null) if !self.is_nullable() && !self.is_row => "false".to_owned(),
            (_, Value::Null) => String::new(),
            (Kind::Json, _) => format!("{value:#}"),
            (Kind::Link(_), _) => value.to_string(),
            (Kind::Time, Value::String(text)) => values::parse_time(text)
                .and_then(|time| Some(time.get(..19)?.to_owned()))
                .unwrap_or_else(|| text.clone()),
            _ => values::to_text(value),
        }
    }
}
