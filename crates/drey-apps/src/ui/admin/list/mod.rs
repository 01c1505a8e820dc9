//! The list of a collection's documents, and its trash.

pub(super) mod bulk;
mod cells;
mod fields;
mod find;
mod parameters;

use std::time::Duration;

use axum::Json;
use cells::Cells;
use drey_db::{Direction, Sort};
use drey_web::{Page, Problem, Result};
use fields::{Field, Fields};
pub(super) use find::suggestions;
use find::{DAY_RANGES, OPERATORS, Search};
use parameters::{ListParameters, PAGE_SIZES};
use serde_json::{Value, json};

use super::context::{CollectionContext, parameter, query};
use super::values::{self, Kind};
use crate::access::Listing;

/// A count stops at this number or after `COUNT_TIME`, so that its cost does not grow with the collection.
const MAX_COUNT: u64 = 10_000;
const COUNT_TIME: Duration = Duration::from_millis(250);
/// If a collection has at most this many documents, a link to it is chosen from a list of all of them.
pub(super) const MAX_CHOICES: u64 = 50;
pub(super) const MAX_SUGGESTIONS: u64 = 10;

struct List<'a> {
    context: &'a CollectionContext,
    parameters: ListParameters,
    fields: Fields<'a>,
    is_trash: bool,
}

pub(super) async fn documents(context: CollectionContext) -> Result<Page> {
    List::new(&context, false).await?.page(&context).await
}

pub(super) async fn trash(context: CollectionContext) -> Result<Page> {
    List::new(&context, true).await?.page(&context.in_trash().await?).await
}

/// Returns the suggestions for the search box of a link.
pub(super) async fn options(context: CollectionContext) -> Result<Json<Value>> {
    let (found, _) =
        suggestions(&context, &parameter(&context.staff, "q").unwrap_or_default(), MAX_SUGGESTIONS).await?;
    // The id is sent as JSON text, because JavaScript would round a large integer.
    let option = |(id, label): (Value, String)| json!({"value": id.to_string(), "label": label});
    Ok(Json(found.into_iter().map(option).collect()))
}

impl CollectionContext {
    async fn in_trash(&self) -> Result<Self> {
        if !self.collection.schema().is_some_and(drey_db::Schema::soft_deletes) {
            return Err(Problem::not_found(self.locale.text("admin-no-trash", ())));
        }
        Ok(Self { collection: self.collection.trash().await?, ..self.clone() })
    }
}

impl<'a> List<'a> {
    async fn new(context: &'a CollectionContext, is_trash: bool) -> Result<Self> {
        let parameters = ListParameters::read(context.staff.visit().uri().query().unwrap_or_default());
        Ok(Self { context, parameters, fields: Fields::of(context).await?, is_trash })
    }

    fn url(&self, parameters: &ListParameters) -> String {
        self.context.url(&format!("{}{}", if self.is_trash { "/trash" } else { "" }, parameters.query()))
    }

    /// `source` provides the documents: the collection itself, or its trash.
    async fn page(mut self, source: &CollectionContext) -> Result<Page> {
        let context = self.context;
        let mut page = self.context.page("admin/list.html");
        if self.is_trash {
            self.fields.add_system_field("_deleted_at", Kind::Time);
        }
        let found = async {
            let search = Search::new(source, &self.fields, &self.parameters).await?;
            search.run(source).await.map(|listing| (search, listing))
        };
        match found.await {
            Ok((search, listing)) => {
                let documents: Vec<_> =
                    crate::access::parse_all(&listing.items)?.into_iter().map(Value::from).collect();
                documents.iter().for_each(|document| self.fields.learn(document));
                page = page
                    .with("table", self.table(&search.query.sort, &documents).await?)
                    .with("pages", self.pages(source, &search, listing).await?)
                    .with("export", self.export(&search));
            }
            // The page is still shown, with what was typed.
            Err(refusal) if refusal.status().is_client_error() => {
                page = page.with("error", refusal.detail()).status(refusal.status());
            }
            Err(failure) => return Err(failure),
        }
        Ok(page
            .with("is_trash", self.is_trash)
            .with("has_trash", context.collection.has_trash())
            .with("actions", bulk::offered(context, self.is_trash))
            .with("here", query(self.parameters.query().strip_prefix('?').map(|list| ("list", list))))
            .with("controls", self.controls().await?))
    }

    fn columns(&self) -> Vec<Field> {
        let mut columns = self.fields.columns(&self.parameters.columns);
        if self.is_trash && self.parameters.columns.is_empty() {
            columns.retain(|column| column.path != "_updated_at");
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
                field.is_queryable && !field.path.contains(',') && !field.path.starts_with(['-', '+']);
            let sorted = self.parameters.with(|sorted| sorted.sort = format!("{minus}{}", field.path));
            json!({
                "label": field.label,
                "url": is_sortable.then(|| self.url(&sorted)),
                "order": order.map(|direction| if direction == Direction::Ascending { "ascending" } else { "descending" }),
                "is_number": matches!(field.kind, Kind::Integer | Kind::Number),
            })
        };
        let cells = Cells::new(self.context, &columns, documents).await?;
        let row = |document: &Value| {
            let id = values::to_text(&document["_id"]);
            let open = (!self.is_trash).then_some(&*id);
            json!({
                "id": document["_id"].to_string(),
                "title": self.context.title(document),
                "url": open.map(|id| self.context.url_of(id, "")),
                "cells": columns.iter().map(|column| cells.of(document, open, column)).collect::<Vec<_>>(),
            })
        };
        Ok(
            json!({"head": columns.iter().map(head).collect::<Value>(), "rows": documents.iter().map(row).collect::<Value>()}),
        )
    }

    async fn pages(&self, source: &CollectionContext, search: &Search, listing: Listing) -> Result<Value> {
        let parameters = &self.parameters;
        let shown = listing.items.len() as u64;
        let total = if listing.next.is_none() && parameters.pages_before == 0 {
            Some(shown)
        } else {
            let count = source.collection.count_up_to(&search.query, MAX_COUNT + 1);
            tokio::time::timeout(COUNT_TIME, count).await.unwrap_or(Ok(None))?
        };
        let from = parameters.pages_before * parameters.size();
        Ok(json!({
            "from": from + 1,
            "to": from + shown,
            "total": total.map(|count| count.min(MAX_COUNT)),
            "is_exact": total.is_some_and(|count| count <= MAX_COUNT),
            "can_select_all": total.is_some_and(|count| count > shown && count <= bulk::MAX_DOCUMENTS),
            "first": (parameters.pages_before > 0).then(|| self.url(&parameters.with(|_| {}))),
            "previous": parameters.previous().map(|previous| self.url(&previous)),
            "next": listing.next.map(|cursor| self.url(&parameters.next(cursor))),
        }))
    }

    fn export(&self, search: &Search) -> Value {
        let filter = Some(("filter", search.filter.to_string())).filter(|(_, text)| text != "{}");
        let link = |format: &str| query(filter.clone().into_iter().chain([("format", format.to_owned())]));
        json!({
            "formats": [["CSV", link("csv")], ["JSON", link("json")], ["JSON Lines", link("jsonl")]],
            "is_filtered": filter.is_some(),
            "ignores_search": search.query.search.is_some(),
        })
    }

    /// Returns the values and labels of a field's filter. If there are none, the filter is a text box.
    async fn choices(&self, field: &Field) -> Result<Vec<(String, String)>> {
        let locale = &self.context.locale;
        Ok(match &field.kind {
            Kind::Boolean => [("true", "form-yes"), ("false", "form-no")]
                .map(|(value, label)| (value.into(), locale.text(label, ())))
                .into(),
            Kind::Choice(all) => all
                .iter()
                .map(values::to_text)
                .map(|word| (word.clone(), locale.choice_label(&word)))
                .collect(),
            Kind::Time => DAY_RANGES
                .map(|days| (format!("{days}d"), locale.text("admin-past-days", json!({"days": days}))))
                .into(),
            Kind::Link(name) if let Some(target) = self.context.linked(name).await? => {
                let (found, are_all) = suggestions(&target, "", MAX_CHOICES).await?;
                found
                    .into_iter()
                    .filter(|_| are_all)
                    .map(|(id, title)| (values::to_text(&id), title))
                    .collect()
            }
            _ => Vec::new(),
        })
    }

    async fn controls(&self) -> Result<Value> {
        let parameters = &self.parameters;
        let locale = &self.context.locale;
        let mut filtered = self.fields.filtered();
        for (path, _) in &parameters.choices {
            if filtered.iter().all(|field| field.path != *path) {
                filtered.push(self.fields.get(path));
            }
        }
        let mut filters = Vec::new();
        for field in filtered {
            let value =
                parameters.choices.iter().find(|(path, _)| *path == field.path).map(|(_, value)| value);
            let mut choices = self.choices(&field).await?;
            if let Some(value) = value
                .filter(|value| !choices.is_empty() && choices.iter().all(|(listed, _)| listed != *value))
            {
                choices.push((value.clone(), value.clone()));
            }
            filters
                .push(json!({"path": field.path, "label": field.label, "value": value, "choices": choices}));
        }
        let mut chips = Vec::new();
        for (at, condition) in parameters
            .conditions
            .iter()
            .enumerate()
            .filter(|(_, condition)| OPERATORS.contains(&&*condition.op))
        {
            let label = self.fields.get(&condition.field).label;
            let op = locale.text(&format!("admin-op-{}", condition.op), ());
            let value = if matches!(&*condition.op, "empty" | "filled") { "" } else { &condition.value };
            chips.push((
                format!("{label} {op} {value}"),
                parameters.with(|changed| drop(changed.conditions.remove(at))),
            ));
        }
        chips.extend(
            (!parameters.raw.is_empty())
                .then(|| (parameters.raw.clone(), parameters.with(|changed| changed.raw.clear()))),
        );
        let shown = self.columns();
        let is_shown = |field: &&Field| shown.iter().any(|column| column.path == field.path);
        let columns = shown.iter().chain(self.fields.all.iter().filter(|field| !is_shown(field)));
        let mut queried: Vec<_> =
            self.fields.all.iter().filter(|field| field.is_queryable).cloned().collect();
        for condition in &parameters.conditions {
            if queried.iter().all(|field| field.path != condition.field) {
                queried.push(self.fields.get(&condition.field));
            }
        }
        Ok(json!({
            "search": parameters.search,
            "filters": filters,
            "fields": queried.iter().map(|field| [&field.path, &field.label]).collect::<Vec<_>>(),
            "operators": OPERATORS,
            "conditions": parameters.conditions,
            "raw": parameters.raw,
            "chips": chips.iter().map(|(text, without)| [values::truncate(text.trim(), 80), self.url(without)]).collect::<Vec<_>>(),
            "columns": columns.map(|field| json!([field.path, field.label, is_shown(&field)])).collect::<Value>(),
            "size": parameters.size(),
            "sizes": PAGE_SIZES,
            "url": self.url(&ListParameters::default()),
            "widened": parameters.is_filtered().then(|| self.url(&parameters.without_filters())),
            // The parameters that each of the two forms does not show, and must keep in hidden inputs.
            "looks": parameters.without_filters().pairs(),
            "narrowing": parameters.with(|changed| (changed.columns, changed.size) = (Vec::new(), None)).pairs(),
        }))
    }
}
