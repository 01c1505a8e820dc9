//! The fields that a list offers as columns and filters.

use drey_web::Result;
use serde_json::Value;

use crate::access::Query;
use crate::ui::admin::desk::Desk;
use crate::ui::admin::shape::{self, KEPT, Kind};

const MOST: usize = 200;
const LEVELS: usize = 3;
const SAMPLE: u64 = 20;
const COLUMNS: usize = 6;

#[derive(Clone)]
pub(in crate::ui::admin) struct Field {
    pub path: String,
    pub label: String,
    /// That of the elements, for a list.
    pub kind: Kind,
    pub is_declared: bool,
    /// Whether the caller can filter and sort by it.
    pub is_queried: bool,
    /// Whether it is worth a column where none are chosen.
    is_plain: bool,
}

/// Those of the schema, then those in the newest documents, then the server's.
pub(in crate::ui::admin) struct Fields<'a> {
    desk: &'a Desk,
    hidden: Vec<String>,
    pub all: Vec<Field>,
    /// The field that names the documents.
    title: Option<String>,
}

impl<'a> Fields<'a> {
    pub async fn of(desk: &'a Desk) -> Result<Self> {
        let hidden = desk.collection.rights(None).await?.hidden;
        let mut fields = Self { desk, hidden, all: Vec::new(), title: None };
        fields.declare(desk.schema(), "", "");
        let query = Query { sort: "-_id".into(), limit: SAMPLE, ..Query::default() };
        for document in desk.collection.list(&query).await?.items {
            fields.learn(&document.parse()?.into());
        }
        for (path, kind) in [("_id", Kind::Text), ("_created_at", Kind::Time), ("_updated_at", Kind::Time)] {
            fields.add_kept(path, kind);
        }
        Ok(fields)
    }

    pub fn add_kept(&mut self, path: &str, kind: Kind) {
        let label = self.desk.locale.text(&format!("admin-field{}", path.replace('_', "-")), ());
        self.all.retain(|it| it.path != path);
        self.all.push(Field { label, kind, is_queried: true, ..self.unknown(path) });
    }

    fn add(&mut self, name: &str, field: Field) {
        let is_hidden = self.hidden.iter().any(|it| shape::is_within(&field.path, it));
        if self.all.len() < MOST && !is_hidden && self.all.iter().all(|it| it.path != field.path) {
            let is_queried =
                field.is_queried && !name.is_empty() && !name.contains('.') && !name.starts_with('$');
            self.all.push(Field { is_queried, ..field });
        }
    }

    fn declare(&mut self, object: &Value, outer: &str, outer_label: &str) {
        let root = self.desk.schema();
        for (name, schema) in object["properties"].as_object().into_iter().flatten() {
            let (schema, path) = (shape::resolved(root, schema), shape::joined(outer, name));
            let label = format!("{outer_label}{}", self.desk.locale.field_label(name, &schema));
            let own = Kind::of(root, &schema);
            let inner = shape::resolved(root, if own == Kind::List { &schema["items"] } else { &schema });
            let kind = schema["link"]
                .as_str()
                .map_or_else(|| Kind::of(root, &inner), |it| Kind::Link(it.to_owned()));
            if kind == Kind::Group && path.split('.').count() < LEVELS && self.all.len() < MOST {
                self.declare(&inner, &path, &format!("{label} › "));
            } else if !KEPT.contains(&&*path) {
                let is_long =
                    schema["x-widget"] == "textarea" || self.desk.adjusted.multiline.contains(&path);
                let is_secret = schema["hidden"] == true || schema["x-widget"] == "password";
                let is_plain = outer.is_empty() && !is_long && !is_secret && kind != Kind::Json;
                self.add(name, Field { label, kind, is_declared: true, is_plain, ..self.unknown(&path) });
            }
        }
    }

    /// Learns the fields of a document.
    pub fn learn(&mut self, document: &Value) {
        self.title = self.title.take().or_else(|| self.desk.title_field(document).map(str::to_owned));
        self.see(document, "");
    }

    fn see(&mut self, object: &Value, outer: &str) {
        let fields = object.as_object().into_iter().flatten();
        for (name, value) in fields.filter(|(name, _)| name.len() <= shape::LONGEST_NAME).take(MOST) {
            let path = shape::joined(outer, name);
            let kind = Kind::seen_in(value.get(0).unwrap_or(value));
            let is_declared = self.all.iter().any(|it| it.is_declared && it.path == path);
            if KEPT.contains(&&*path) || path == "_score" || is_declared {
                continue;
            } else if value.is_object()
                && kind == Kind::Group
                && path.split('.').count() < LEVELS
                && !name.contains('.')
            {
                self.see(value, &path);
            } else if let Some(known) =
                self.all.iter_mut().find(|it| it.path == path && it.kind == Kind::Json)
            {
                known.kind = kind;
            } else {
                let is_plain = kind != Kind::Group && self.desk.schema()["properties"].get(name).is_none();
                self.add(name, Field { kind, is_plain, ..self.unknown(&path) });
            }
        }
    }

    fn unknown(&self, path: &str) -> Field {
        let (label, is_queried) = (path.to_owned(), self.desk.collection.may_read_field(path));
        Field {
            path: path.to_owned(),
            label,
            kind: Kind::Json,
            is_declared: false,
            is_queried,
            is_plain: false,
        }
    }

    /// Any path can be asked for, since older documents may have fields that the newest lack.
    pub fn get(&self, path: &str) -> Field {
        self.all.iter().find(|it| it.path == path).cloned().unwrap_or_else(|| self.unknown(path))
    }

    fn visible(&self, paths: &[String]) -> Vec<Field> {
        let shown = paths.iter().filter(|path| !self.hidden.iter().any(|it| shape::is_within(path, it)));
        shown.map(|path| self.get(path)).collect()
    }

    /// The chosen columns, or else the app's, or else the title and the first few fields.
    pub fn columns(&self, chosen: &[String]) -> Vec<Field> {
        let mut given = [chosen, &self.desk.adjusted.columns].into_iter().map(|paths| self.visible(paths));
        given.find(|it| !it.is_empty()).unwrap_or_else(|| {
            let title = self.title.as_deref().unwrap_or("_id");
            let others = self.all.iter().filter(|it| it.is_plain && it.path != title).take(COLUMNS - 1);
            [self.get(title)].into_iter().chain(others.cloned()).chain([self.get("_updated_at")]).collect()
        })
    }

    /// The fields with a filter of their own: the app's, or else the first enums and switches.
    pub fn filtered(&self) -> Vec<Field> {
        let is_chosen = |it: &&Field| it.is_declared && matches!(it.kind, Kind::Choice(_) | Kind::Switch);
        let fields = match &self.desk.adjusted.filters[..] {
            [] => self.all.iter().filter(is_chosen).take(3).cloned().collect(),
            given => self.visible(given),
        };
        fields.into_iter().filter(|it| it.is_queried).collect()
    }
}
