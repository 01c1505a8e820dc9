//! Values as a table shows them.

use std::collections::{BTreeSet, HashMap};

use drey_db::Id;
use drey_web::Result;
use serde::Serialize;
use serde_json::Value;

use super::fields::Field;
use crate::ui::admin::desk::Desk;
use crate::ui::admin::files::{self, FileView};
use crate::ui::admin::shape::{self, Kind};

const CHARACTERS: usize = 120;
const ITEMS: usize = 3;

#[derive(Default, Serialize)]
pub(super) struct Cell {
    pub items: Vec<Item>,
    /// How many of a list's are left out.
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
    desk: &'a Desk,
    /// For each collection and id, the title and the URL.
    linked: HashMap<(String, Id), (String, String)>,
}

fn values<'a>(document: &'a Value, field: &Field) -> Vec<&'a Value> {
    let found = document.get(&field.path).map_or_else(|| shape::all_at(document, &field.path), |it| vec![it]);
    found.into_iter().flat_map(shape::elements).filter(|it| !it.is_null() && *it != "").collect()
}

impl<'a> Cells<'a> {
    /// Reads the titles of the linked documents, with one query for each column of links.
    pub async fn new(desk: &'a Desk, columns: &[Field], documents: &[Value]) -> Result<Self> {
        let mut linked = HashMap::new();
        for column in columns {
            let Kind::Link(name) = &column.kind else { continue };
            let Some(target) = desk.linked(name).await? else { continue };
            let shown = documents.iter().flat_map(|it| values(it, column).into_iter().take(ITEMS));
            let ids: BTreeSet<_> = shown.filter_map(|it| Id::from_value(it).ok()).collect();
            for (id, title) in target.titles(ids.into_iter().collect()).await? {
                let url = target.url_of(&id.to_string(), "");
                linked.insert((name.clone(), id), (title, url));
            }
        }
        Ok(Self { desk, linked })
    }

    /// `id` is given where the document's files can be fetched.
    pub fn of(&self, document: &Value, id: Option<&str>, field: &Field) -> Cell {
        let all = values(document, field);
        let items = all.iter().take(ITEMS).map(|value| self.item(value, id, field)).collect();
        Cell { items, more: all.len().saturating_sub(ITEMS) }
    }

    fn item(&self, value: &Value, id: Option<&str>, field: &Field) -> Item {
        let (locale, text) = (&self.desk.locale, shape::abridged(&shape::spelled(value), CHARACTERS));
        let item = |look, text| Item { look, text, ..Item::default() };
        if let Some(file) = shape::attachment(value) {
            return Item {
                file: Some(files::view(self.desk, id, &file)),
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
            // As stored: a year or a postcode must not be grouped, nor a fraction rounded.
            (_, Value::Number(_)) => item("number", text),
            (Kind::Choice(_), Value::String(_)) => item("badge", locale.choice_label(&text)),
            (Kind::Variants(all), _) if let Some(variant) = all.iter().find(|it| it.matches(value)) => {
                item("badge", locale.choice_label(&variant.name))
            }
            (Kind::Time, Value::String(time)) => item("time", locale.datetime(time).unwrap_or(text)),
            (Kind::Date, Value::String(date)) => item("time", locale.date(date).unwrap_or(text)),
            (_, Value::String(_)) => item("text", text),
            _ => item("code", text),
        }
    }
}
