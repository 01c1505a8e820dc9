//! Formats values for the cells of a table.

use std::collections::{BTreeSet, HashMap};

use drey_db::Id;
use drey_web::Result;
use serde::Serialize;
use serde_json::Value;

use super::fields::Field;
use crate::ui::admin::context::CollectionContext;
use crate::ui::admin::files::{self, FileView};
use crate::ui::admin::values::{self, Kind};

const MAX_CHARACTERS: usize = 120;
const MAX_ITEMS: usize = 3;

#[derive(Default, Serialize)]
pub(super) struct Cell {
    pub items: Vec<Item>,
    /// The number of list elements that are not shown.
    more: usize,
}

#[derive(Default, Serialize)]
pub(super) struct Item {
    /// `text`, `number`, `time`, `yes`, `no`, `badge` or `code`.
    look: &'static str,
    pub text: String,
    url: Option<String>,
    file: Option<FileView>,
}

pub(super) struct Cells<'a> {
    context: &'a CollectionContext,
    /// For each collection and id, the title and the URL.
    linked: HashMap<(String, Id), (String, String)>,
}

fn cell_values<'a>(document: &'a Value, field: &Field) -> Vec<&'a Value> {
    let found = document
        .get(&field.path)
        .map_or_else(|| values::values_at(document, &field.path), |value| vec![value]);
    found.into_iter().flat_map(values::elements).filter(|value| !value.is_null() && *value != "").collect()
}

impl<'a> Cells<'a> {
    /// Reads the titles of the linked documents, with one query for each column of links.
    pub async fn new(context: &'a CollectionContext, columns: &[Field], documents: &[Value]) -> Result<Self> {
        let mut linked = HashMap::new();
        for column in columns {
            let Kind::Link(name) = &column.kind else { continue };
            let Some(target) = context.linked(name).await? else { continue };
            let shown = documents
                .iter()
                .flat_map(|document| cell_values(document, column).into_iter().take(MAX_ITEMS));
            let ids: BTreeSet<_> = shown.filter_map(|value| Id::from_value(value).ok()).collect();
            for (id, title) in target.titles(ids.into_iter().collect()).await? {
                let url = target.url_of(&id.to_string(), "");
                linked.insert((name.clone(), id), (title, url));
            }
        }
        Ok(Self { context, linked })
    }

    /// Builds a cell. Pass `id` if the document's files can be downloaded.
    pub fn of(&self, document: &Value, id: Option<&str>, field: &Field) -> Cell {
        let all = cell_values(document, field);
        let items = all.iter().take(MAX_ITEMS).map(|value| self.item(value, id, field)).collect();
        Cell { items, more: all.len().saturating_sub(MAX_ITEMS) }
    }

    fn item(&self, value: &Value, id: Option<&str>, field: &Field) -> Item {
        let locale = &self.context.locale;
        let text = values::truncate(&values::to_text(value), MAX_CHARACTERS);
        let item = |look, text| Item { look, text, ..Item::default() };
        if let Some(file) = values::attachment(value) {
            return Item {
                file: Some(files::view(self.context, id, &file)),
                ..item("text", file.name().to_owned())
            };
        }
        match (&field.kind, value) {
            (Kind::Link(name), _) => {
                match Id::from_value(value).ok().and_then(|id| self.linked.get(&(name.clone(), id))) {
                    Some((title, url)) => Item { url: Some(url.clone()), ..item("text", title.clone()) },
                    None => item("code", text),
                }
            }
            _ if field.path == "_id" => item("code", text),
            (_, Value::Bool(true)) => item("yes", locale.text("form-yes", ())),
            (_, Value::Bool(false)) => item("no", locale.text("form-no", ())),
            // Shown as stored, because a year or a postcode must not be grouped, and a fraction must not be rounded.
            (_, Value::Number(_)) => item("number", text),
            (Kind::Choice(_), Value::String(_)) => item("badge", locale.choice_label(&text)),
            (Kind::Variants(all), _)
                if let Some(variant) = all.iter().find(|variant| variant.matches(value)) =>
            {
                item("badge", locale.choice_label(&variant.name))
            }
            (Kind::Time, Value::String(time)) => item("time", locale.datetime(time).unwrap_or(text)),
            (Kind::Date, Value::String(date)) => item("time", locale.date(date).unwrap_or(text)),
            (_, Value::String(_)) => item("text", text),
            _ => item("code", text),
        }
    }
}
