//! The fields that a list offers as columns and filters.

use drey_web::Result;
use serde_json::Value;

use crate::access::Query;
use crate::ui::admin::context::CollectionContext;
use crate::ui::admin::values::{self, Kind, SYSTEM_FIELDS};

const MAX_FIELDS: usize = 200;
const MAX_DEPTH: usize = 3;
const SAMPLE_SIZE: u64 = 20;
const DEFAULT_COLUMNS: usize = 6;

#[derive(Clone)]
pub(in crate::ui::admin) struct Field {
    pub path: String,
    pub label: String,
    /// For a list, this is the kind of its elements.
    pub kind: Kind,
    pub is_declared: bool,
    /// Whether the caller can filter and sort by it.
    pub is_queryable: bool,
    /// Whether the field is a default column when none are chosen.
    is_default_column: bool,
}

/// The fields of the schema, then those found in the newest documents, then the system fields.
pub(in crate::ui::admin) struct Fields<'a> {
    context: &'a CollectionContext,
    hidden: Vec<String>,
    pub all: Vec<Field>,
    /// The field that names the documents.
    title: Option<String>,
}

impl<'a> Fields<'a> {
    pub async fn of(context: &'a CollectionContext) -> Result<Self> {
        let hidden = context.collection.rights(None).await?.hidden;
        let mut fields = Self { context, hidden, all: Vec::new(), title: None };
        fields.add_declared(context.schema(), "", "");
        let query = Query { sort: "-_id".into(), limit: SAMPLE_SIZE, ..Query::default() };
        for document in context.collection.list(&query).await?.items {
            fields.learn(&document.parse()?.into());
        }
        for (path, kind) in [("_id", Kind::Text), ("_created_at", Kind::Time), ("_updated_at", Kind::Time)] {
            fields.add_system_field(path, kind);
        }
        Ok(fields)
    }

    pub fn add_system_field(&mut self, path: &str, kind: Kind) {
        let label = self.context.locale.text(&format!("admin-field{}", path.replace('_', "-")), ());
        self.all.retain(|field| field.path != path);
        self.all.push(Field { label, kind, is_queryable: true, ..self.unknown(path) });
    }

    fn add(&mut self, name: &str, field: Field) {
        let is_hidden = self.hidden.iter().any(|hidden| values::is_within(&field.path, hidden));
        if self.all.len() < MAX_FIELDS && !is_hidden && self.all.iter().all(|known| known.path != field.path)
        {
            let is_queryable =
                field.is_queryable && !name.is_empty() && !name.contains('.') && !name.starts_with('$');
            self.all.push(Field { is_queryable, ..field });
        }
    }

    fn add_declared(&mut self, object: &Value, outer: &str, outer_label: &str) {
        let root = self.context.schema();
        for (name, schema) in object["properties"].as_object().into_iter().flatten() {
            let schema = values::resolved(root, schema);
            let path = values::joined(outer, name);
            let label = format!("{outer_label}{}", self.context.locale.field_label(name, &schema));
            let outer_kind = Kind::of(root, &schema);
            let inner =
                values::resolved(root, if outer_kind == Kind::List { &schema["items"] } else { &schema });
            let kind = schema["link"]
                .as_str()
                .map_or_else(|| Kind::of(root, &inner), |target| Kind::Link(target.to_owned()));
            if kind == Kind::Group && path.split('.').count() < MAX_DEPTH && self.all.len() < MAX_FIELDS {
                self.add_declared(&inner, &path, &format!("{label} › "));
            } else if !SYSTEM_FIELDS.contains(&&*path) {
                let is_long =
                    schema["x-widget"] == "textarea" || self.context.adjusted.multiline.contains(&path);
                let is_secret = schema["hidden"] == true || schema["x-widget"] == "password";
                let is_default_column = outer.is_empty() && !is_long && !is_secret && kind != Kind::Json;
                self.add(
                    name,
                    Field { label, kind, is_declared: true, is_default_column, ..self.unknown(&path) },
                );
            }
        }
    }

    /// Adds the fields that appear in a document.
    pub fn learn(&mut self, document: &Value) {
        self.title = self.title.take().or_else(|| self.context.title_field(document).map(str::to_owned));
        self.add_observed(document, "");
    }

    fn add_observed(&mut self, object: &Value, outer: &str) {
        let fields = object.as_object().into_iter().flatten();
        for (name, value) in fields.filter(|(name, _)| name.len() <= values::MAX_NAME_BYTES).take(MAX_FIELDS)
        {
            let path = values::joined(outer, name);
            let kind = Kind::infer(value.get(0).unwrap_or(value));
            let is_declared = self.all.iter().any(|field| field.is_declared && field.path == path);
            if SYSTEM_FIELDS.contains(&&*path) || path == "_score" || is_declared {
                continue;
            } else if value.is_object()
                && kind == Kind::Group
                && path.split('.').count() < MAX_DEPTH
                && !name.contains('.')
            {
                self.add_observed(value, &path);
            } else if let Some(known) =
                self.all.iter_mut().find(|field| field.path == path && field.kind == Kind::Json)
            {
                known.kind = kind;
            } else {
                let is_default_column =
                    kind != Kind::Group && self.context.schema()["properties"].get(name).is_none();
                self.add(name, Field { kind, is_default_column, ..self.unknown(&path) });
            }
        }
    }

    fn unknown(&self, path: &str) -> Field {
        let label = path.to_owned();
        let is_queryable = self.context.collection.may_read_field(path);
        Field {
            path: path.to_owned(),
            label,
            kind: Kind::Json,
            is_declared: false,
            is_queryable,
            is_default_column: false,
        }
    }

    /// Returns the field at any path, because older documents may have fields that the newest lack.
    pub fn get(&self, path: &str) -> Field {
        self.all.iter().find(|field| field.path == path).cloned().unwrap_or_else(|| self.unknown(path))
    }

    fn visible(&self, paths: &[String]) -> Vec<Field> {
        let shown =
            paths.iter().filter(|path| !self.hidden.iter().any(|hidden| values::is_within(path, hidden)));
        shown.map(|path| self.get(path)).collect()
    }

    /// Returns the chosen columns, or else the app's, or else the title and the first few fields.
    pub fn columns(&self, chosen: &[String]) -> Vec<Field> {
        let mut given = [chosen, &self.context.adjusted.columns].into_iter().map(|paths| self.visible(paths));
        given.find(|columns| !columns.is_empty()).unwrap_or_else(|| {
            let title = self.title.as_deref().unwrap_or("_id");
            let others = self
                .all
                .iter()
                .filter(|field| field.is_default_column && field.path != title)
                .take(DEFAULT_COLUMNS - 1);
            [self.get(title)].into_iter().chain(others.cloned()).chain([self.get("_updated_at")]).collect()
        })
    }

    /// Returns the fields that have their own filter: the app's, or else the first few enums and booleans.
    pub fn filtered(&self) -> Vec<Field> {
        let is_chosen =
            |field: &&Field| field.is_declared && matches!(field.kind, Kind::Choice(_) | Kind::Boolean);
        let fields = match &self.context.adjusted.filters[..] {
            [] => self.all.iter().filter(is_chosen).take(3).cloned().collect(),
            given => self.visible(given),
        };
        fields.into_iter().filter(|field| field.is_queryable).collect()
    }
}
