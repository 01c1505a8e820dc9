//! The inputs that a document has, for showing them and for reading them.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::{Value, json};

use crate::access::Rights;
use crate::http::uploads::{self, Accepted};
use crate::ui::admin::desk::Desk;
use crate::ui::admin::shape::{self, KEPT, Kind, Variant};

/// A longer list, or a deeper value, is edited as JSON.
const ROWS: usize = 200;
const LEVELS: usize = 12;

pub(super) struct Layout<'a> {
    pub desk: &'a Desk,
    root: Value,
    pub is_new: bool,
    pub rights: Rights,
    /// The paths that the app wants left alone.
    pub read_only: Vec<String>,
    /// The fields that the settings give files.
    pub uploads: BTreeMap<String, Accepted>,
}

/// The place of one value.
#[derive(Clone)]
pub(super) struct Slot {
    pub schema: Value,
    pub kind: Kind,
    /// What its input is called.
    pub name: String,
    /// Its dotted path, and the same without positions.
    pub path: String,
    pub field: String,
    pub label: String,
    pub is_required: bool,
    pub is_locked: bool,
    pub is_row: bool,
    /// The member that names a variant, and has no input.
    tag: Option<String>,
}

/// The name of a member's input. Any key gives one that is safe as a name and as an id, and is like no other.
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
        let outer = shape::resolved(root, outer.get("items").unwrap_or(&outer));
        shape::is_required(&outer, name)
            .then(|| shape::resolved(root, &outer["properties"][name]).into_owned())
    };
    path.split('.').try_fold(root.clone(), inside).is_some()
}

impl<'a> Layout<'a> {
    pub fn new(desk: &'a Desk, rights: Rights, is_new: bool) -> Self {
        let (mut root, uploads) =
            (desk.schema().clone(), uploads::fields_of(desk.staff.visit().site(), desk.collection.name()));
        if let Some(fields) =
            root.get_mut("properties").and_then(Value::as_object_mut).filter(|it| !it.is_empty())
        {
            for (name, accepted) in &uploads {
                let (schema, file) = (fields.entry(name).or_insert(json!({})), json!({"x-widget": "file"}));
                match (Kind::of(desk.schema(), schema), schema.as_object_mut()) {
                    (Kind::Json | Kind::List, Some(schema)) if accepted.is_many() => {
                        schema.insert("items".into(), file)
                    }
                    (Kind::Json, Some(schema)) => schema.insert("x-widget".into(), "file".into()),
                    _ => None,
                };
            }
        }
        // A new document could not be saved without a required field.
        let mut read_only = desk.adjusted.read_only.clone();
        read_only.retain(|path| !(is_new && is_required_at(&root, path)));
        Self { desk, root, is_new, rights, read_only, uploads }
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
        self.rights.hidden.iter().any(|it| shape::is_within(field, it))
    }

    pub fn is_locked(&self, field: &str) -> bool {
        self.rights.locked.iter().chain(&self.read_only).any(|it| shape::is_within(field, it))
    }

    fn kind(&self, schema: &Value, value: &Value, outer: &Slot) -> Kind {
        let kind = Kind::of(&self.root, schema);
        let is_unwieldy = || {
            value.as_array().is_some_and(|it| it.len() > ROWS)
                || Kind::of(&self.root, &self.items(schema)) == Kind::Json
        };
        let is_deep = outer.name.matches('.').count() >= LEVELS;
        if is_deep || !kind.holds(value) || (kind == Kind::List && is_unwieldy()) { Kind::Json } else { kind }
    }

    fn items(&self, list: &Value) -> Value {
        let mut items = shape::resolved(&self.root, &list["items"]).into_owned();
        if let Some(target) = list.get("link") {
            items = if items.is_object() { items } else { json!({}) };
            items["link"] = target.clone();
        }
        items
    }

    /// The members of a group that the caller sees, each with its key.
    pub fn members(&self, group: &Slot, value: &Value) -> Vec<(String, Slot)> {
        let member = |(key, schema): (&String, &Value)| {
            let (schema, field) =
                (shape::resolved(&self.root, schema).into_owned(), shape::joined(&group.field, key));
            let is_required = shape::is_required(&group.schema, key);
            let is_noted = schema["readOnly"] == true && !(self.is_new && is_required);
            let is_locked = group.is_locked || is_noted || self.is_locked(&field);
            let is_kept = KEPT.contains(&&*field) && !(self.is_new && field == "_id");
            if is_kept
                || self.is_hidden(&field)
                || group.tag.as_ref() == Some(key)
                || (self.is_new && is_locked)
            {
                return None;
            }
            let slot = Slot {
                kind: self.kind(&schema, &value[key], group),
                name: inner_name(&group.name, key),
                path: shape::joined(&group.path, key),
                label: Some(self.desk.locale.field_label(key, &schema))
                    .filter(|it| !it.trim().is_empty())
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

    /// The choices of a list that is shown as a box for each.
    pub fn boxes(&self, list: &Slot, value: &Value) -> Option<Vec<Value>> {
        let Kind::Choice(all) = self.row(list, 0, &Value::Null).kind else { return None };
        let items = value.as_array().map_or(&[][..], Vec::as_slice);
        let fits = |(at, item): (usize, &Value)| all.contains(item) && !items[..at].contains(item);
        (!list.is_locked && items.iter().enumerate().all(fits)).then_some(all)
    }

    pub fn accepted(&self, slot: &Slot) -> Accepted {
        self.uploads.get(&slot.field).cloned().unwrap_or_else(|| Accepted::described(&slot.schema))
    }

    /// A new document, with the schema's defaults.
    pub fn blank(&self, group: &Slot) -> Value {
        let members = self.members(group, &Value::Null).into_iter();
        let initial = |(key, slot): (String, Slot)| match slot.schema.get("default") {
            Some(default) => Some((key, default.clone())),
            None => (slot.kind == Kind::Group && slot.is_fixed()).then(|| (key, self.blank(&slot))),
        };
        Value::Object(members.filter_map(initial).collect())
    }
}

impl Slot {
    pub fn is_nullable(&self) -> bool {
        shape::is_nullable(&self.schema)
    }

    /// Whether there has to be a value.
    pub fn is_fixed(&self) -> bool {
        self.is_required && !self.is_nullable()
    }

    /// What stands for a blank input, if the field is not left out.
    pub fn nothing(&self) -> Option<Value> {
        let takes_no_text = ["format", "pattern"].iter().any(|it| self.schema.get(it).is_some())
            || self.schema["minLength"].as_u64() > Some(0);
        match self.kind {
            _ if self.is_nullable() || self.is_row => Some(Value::Null),
            _ if !self.is_required || self.field == "_id" => None,
            Kind::Text if !takes_no_text => Some("".into()),
            Kind::Switch => Some(false.into()),
            Kind::List => Some(json!([])),
            _ => None,
        }
    }

    /// The group of a variant's fields.
    pub fn as_variant(&self, variant: &Variant) -> Self {
        Self { schema: variant.schema.clone(), kind: Kind::Group, tag: variant.tag.clone(), ..self.clone() }
    }

    /// What the input holds for `value`. An input that comes back so has not been touched.
    pub fn spelled(&self, value: &Value) -> String {
        match (&self.kind, value) {
            (Kind::Switch, Value::Null) if !self.is_nullable() && !self.is_row => "false".to_owned(),
            (_, Value::Null) => String::new(),
            (Kind::Json, _) => format!("{value:#}"),
            (Kind::Link(_), _) => value.to_string(),
            (Kind::Time, Value::String(text)) => shape::typed_time(text)
                .and_then(|it| Some(it.get(..19)?.to_owned()))
                .unwrap_or_else(|| text.clone()),
            _ => shape::spelled(value),
        }
    }
}
