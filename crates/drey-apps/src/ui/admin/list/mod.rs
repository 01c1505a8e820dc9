//! The list of a collection's documents, and its trash.

mod asked;
pub(super) mod bulk;
mod cells;
mod fields;
mod find;

use std::time::Duration;

use asked::{Asked, SIZES};
use axum::Json;
use cells::Cells;
use drey_db::{Direction, Sort};
use drey_web::{Page, Problem, Result};
use fields::{Field, Fields};
pub(super) use find::suggestions;
use find::{OPERATORS, SPANS, Search};
use serde_json::{Value, json};

use super::desk::{Desk, parameter, query};
use super::shape::{self, Kind};
use crate::access::Listing;

/// A count stops here, and is given up after a while, so that its cost does not grow with the collection.
const COUNTED: u64 = 10_000;
const COUNT_TIME: Duration = Duration::from_millis(250);
/// Up to so many documents, a link is chosen from a list of them all.
pub(super) const FEW: u64 = 50;
pub(super) const SUGGESTED: u64 = 10;

struct List<'a> {
    desk: &'a Desk,
    asked: Asked,
    fields: Fields<'a>,
    is_trash: bool,
}

pub(super) async fn documents(desk: Desk) -> Result<Page> {
    List::new(&desk, false).await?.page(&desk).await
}

pub(super) async fn trash(desk: Desk) -> Result<Page> {
    List::new(&desk, true).await?.page(&desk.in_trash().await?).await
}

/// For the search box of a link.
pub(super) async fn options(desk: Desk) -> Result<Json<Value>> {
    let (found, _) = suggestions(&desk, &parameter(&desk.staff, "q").unwrap_or_default(), SUGGESTED).await?;
    // The id is JSON text, since a script would round a large one.
    let option = |(id, label): (Value, String)| json!({"value": id.to_string(), "label": label});
    Ok(Json(found.into_iter().map(option).collect()))
}

impl Desk {
    async fn in_trash(&self) -> Result<Self> {
        if !self.collection.schema().is_some_and(drey_db::Schema::soft_deletes) {
            return Err(Problem::not_found(self.locale.text("admin-no-trash", ())));
        }
        Ok(Self { collection: self.collection.trash().await?, ..self.clone() })
    }
}

impl<'a> List<'a> {
    async fn new(desk: &'a Desk, is_trash: bool) -> Result<Self> {
        let asked = Asked::read(desk.staff.visit().uri().query().unwrap_or_default());
        Ok(Self { desk, asked, fields: Fields::of(desk).await?, is_trash })
    }

    fn url(&self, asked: &Asked) -> String {
        self.desk.url(&format!("{}{}", if self.is_trash { "/trash" } else { "" }, asked.query()))
    }

    /// `source` has the documents: the desk itself, or its trash.
    async fn page(mut self, source: &Desk) -> Result<Page> {
        let (desk, mut page) = (self.desk, self.desk.page("admin/list.html"));
        if self.is_trash {
            self.fields.add_kept("_deleted_at", Kind::Time);
        }
        let found = async {
            let search = Search::new(source, &self.fields, &self.asked).await?;
            search.run(source).await.map(|listing| (search, listing))
        };
        match found.await {
            Ok((search, listing)) => {
                let documents: Vec<_> =
                    crate::access::parse_all(&listing.items)?.into_iter().map(Value::from).collect();
                documents.iter().for_each(|it| self.fields.learn(it));
                page = page
                    .with("table", self.table(&search.query.sort, &documents).await?)
                    .with("pages", self.pages(source, &search, listing).await?)
                    .with("export", self.export(&search));
            }
            // The page stays, with what was typed.
            Err(refusal) if refusal.status().is_client_error() => {
                page = page.with("error", refusal.detail()).status(refusal.status());
            }
            Err(failure) => return Err(failure),
        }
        Ok(page
            .with("is_trash", self.is_trash)
            .with("has_trash", desk.collection.has_trash())
            .with("actions", bulk::offered(desk, self.is_trash))
            .with("here", query(self.asked.query().strip_prefix('?').map(|it| ("list", it))))
            .with("controls", self.controls().await?))
    }

    fn columns(&self) -> Vec<Field> {
        let mut columns = self.fields.columns(&self.asked.columns);
        if self.is_trash && self.asked.columns.is_empty() {
            columns.retain(|it| it.path != "_updated_at");
            columns.push(self.fields.get("_deleted_at"));
        }
        columns
    }

    async fn table(&self, sort: &Sort, documents: &[Value]) -> Result<Value> {
        let columns = self.columns();
        let head = |field: &Field| {
            let order = sort.fields().next().filter(|(path, _)| *path == field.path).map(|(_, order)| order);
            let minus = if order == Some(Direction::Ascending) { "-" } else { "" };
            let is_sortable =
                field.is_queried && !field.path.contains(',') && !field.path.starts_with(['-', '+']);
            let sorted = self.asked.with(|it| it.sort = format!("{minus}{}", field.path));
            json!({
                "label": field.label,
                "url": is_sortable.then(|| self.url(&sorted)),
                "order": order.map(|it| if it == Direction::Ascending { "ascending" } else { "descending" }),
                "is_number": matches!(field.kind, Kind::Integer | Kind::Number),
            })
        };
        let cells = Cells::new(self.desk, &columns, documents).await?;
        let row = |document: &Value| {
            let id = shape::spelled(&document["_id"]);
            let open = (!self.is_trash).then_some(&*id);
            json!({
                "id": document["_id"].to_string(),
                "title": self.desk.title(document),
                "url": open.map(|id| self.desk.url_of(id, "")),
                "cells": columns.iter().map(|it| cells.of(document, open, it)).collect::<Vec<_>>(),
            })
        };
        Ok(
            json!({"head": columns.iter().map(head).collect::<Value>(), "rows": documents.iter().map(row).collect::<Value>()}),
        )
    }

    async fn pages(&self, source: &Desk, search: &Search, listing: Listing) -> Result<Value> {
        let (asked, shown) = (&self.asked, listing.items.len() as u64);
        let total = if listing.next.is_none() && asked.passed == 0 {
            Some(shown)
        } else {
            let count = source.collection.count_up_to(&search.query, COUNTED + 1);
            tokio::time::timeout(COUNT_TIME, count).await.unwrap_or(Ok(None))?
        };
        let from = asked.passed * asked.size();
        Ok(json!({
            "from": from + 1,
            "to": from + shown,
            "total": total.map(|it| it.min(COUNTED)),
            "is_exact": total.is_some_and(|it| it <= COUNTED),
            "can_select_all": total.is_some_and(|it| it > shown && it <= bulk::MOST),
            "first": (asked.passed > 0).then(|| self.url(&asked.with(|_| {}))),
            "previous": asked.previous().map(|it| self.url(&it)),
            "next": listing.next.map(|it| self.url(&asked.next(it))),
        }))
    }

    fn export(&self, search: &Search) -> Value {
        let filter = Some(("filter", search.filter.to_string())).filter(|it| it.1 != "{}");
        let link = |format: &str| query(filter.clone().into_iter().chain([("format", format.to_owned())]));
        json!({
            "formats": [["CSV", link("csv")], ["JSON", link("json")], ["JSON Lines", link("jsonl")]],
            "is_filtered": filter.is_some(),
            "ignores_search": search.query.search.is_some(),
        })
    }

    /// The values of a field's own filter, with their labels. Without any it is a box to type in.
    async fn choices(&self, field: &Field) -> Result<Vec<(String, String)>> {
        let locale = &self.desk.locale;
        Ok(match &field.kind {
            Kind::Switch => [("true", "form-yes"), ("false", "form-no")]
                .map(|it| (it.0.into(), locale.text(it.1, ())))
                .into(),
            Kind::Choice(all) => {
                all.iter().map(shape::spelled).map(|it| (it.clone(), locale.choice_label(&it))).collect()
            }
            Kind::Time => {
                SPANS.map(|it| (format!("{it}d"), locale.text("admin-past-days", json!({"days": it})))).into()
            }
            Kind::Link(name) if let Some(target) = self.desk.linked(name).await? => {
                let (found, are_all) = suggestions(&target, "", FEW).await?;
                found
                    .into_iter()
                    .filter(|_| are_all)
                    .map(|(id, title)| (shape::spelled(&id), title))
                    .collect()
            }
            _ => Vec::new(),
        })
    }

    async fn controls(&self) -> Result<Value> {
        let (asked, locale) = (&self.asked, &self.desk.locale);
        let mut filtered = self.fields.filtered();
        for (path, _) in &asked.choices {
            if filtered.iter().all(|it| it.path != *path) {
                filtered.push(self.fields.get(path));
            }
        }
        let mut filters = Vec::new();
        for field in filtered {
            let value = asked.choices.iter().find(|(path, _)| *path == field.path).map(|(_, value)| value);
            let mut choices = self.choices(&field).await?;
            if let Some(value) =
                value.filter(|it| !choices.is_empty() && choices.iter().all(|own| own.0 != **it))
            {
                choices.push((value.clone(), value.clone()));
            }
            filters
                .push(json!({"path": field.path, "label": field.label, "value": value, "choices": choices}));
        }
        let mut chips = Vec::new();
        for (at, it) in asked.conditions.iter().enumerate().filter(|(_, it)| OPERATORS.contains(&&*it.op)) {
            let (label, op) =
                (self.fields.get(&it.field).label, locale.text(&format!("admin-op-{}", it.op), ()));
            let value = if matches!(&*it.op, "empty" | "filled") { "" } else { &it.value };
            chips.push((format!("{label} {op} {value}"), asked.with(|it| drop(it.conditions.remove(at)))));
        }
        chips.extend((!asked.raw.is_empty()).then(|| (asked.raw.clone(), asked.with(|it| it.raw.clear()))));
        let shown = self.columns();
        let is_shown = |field: &&Field| shown.iter().any(|it| it.path == field.path);
        let columns = shown.iter().chain(self.fields.all.iter().filter(|it| !is_shown(it)));
        let mut queried: Vec<_> = self.fields.all.iter().filter(|it| it.is_queried).cloned().collect();
        for it in &asked.conditions {
            if queried.iter().all(|own| own.path != it.field) {
                queried.push(self.fields.get(&it.field));
            }
        }
        Ok(json!({
            "search": asked.search,
            "filters": filters,
            "fields": queried.iter().map(|it| [&it.path, &it.label]).collect::<Vec<_>>(),
            "operators": OPERATORS,
            "conditions": asked.conditions,
            "raw": asked.raw,
            "chips": chips.iter().map(|(text, without)| [shape::abridged(text.trim(), 80), self.url(without)]).collect::<Vec<_>>(),
            "columns": columns.map(|it| json!([it.path, it.label, is_shown(&it)])).collect::<Value>(),
            "size": asked.size(),
            "sizes": SIZES,
            "url": self.url(&Asked::default()),
            "widened": asked.is_narrowed().then(|| self.url(&asked.widened())),
            // What each of the two forms does not show, and must keep.
            "looks": asked.widened().pairs(),
            "narrowing": asked.with(|it| (it.columns, it.size) = (Vec::new(), None)).pairs(),
        }))
    }
}
