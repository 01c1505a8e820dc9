//! Builds a query from the parameters of a list.

use std::time::Duration;

use drey_db::{Id, transfer};
use drey_query::compiled::time_after;
use drey_web::{Problem, Result};
use serde_json::{Value, json};

use super::fields::{Field, Fields};
use super::parameters::{Condition, ListParameters};
use crate::access::{Listing, Query};
use crate::support::clock;
use crate::ui::admin::context::CollectionContext;
use crate::ui::admin::values::{self, Kind};

pub(super) const OPERATORS: [&str; 10] =
    ["is", "not", "contains", "starts", "gt", "gte", "lt", "lte", "empty", "filled"];
/// The choices of a time filter, in days before now.
pub(super) const DAY_RANGES: [u64; 4] = [1, 7, 30, 365];
const DAY: Duration = Duration::from_hours(24);
/// The maximum numbers of fields and of words in a search without an index.
const MAX_SCANNED_FIELDS: usize = 20;
const MAX_SCANNED_WORDS: usize = 8;

pub(super) struct Search {
    pub query: Query,
    /// The query's filter.
    pub filter: Value,
    /// The same filters plus a match on the typed id, because a text index does not cover ids.
    by_id: Option<Value>,
}

fn all_of(mut parts: Vec<Value>) -> Value {
    if parts.len() > 1 { json!({"$and": parts}) } else { parts.pop().unwrap_or_else(|| json!({})) }
}

fn escape_regex(text: &str) -> String {
    text.chars().flat_map(|c| "\\.+*?()|[]{}^$".contains(c).then_some('\\').into_iter().chain([c])).collect()
}

fn ids(text: &str) -> Vec<Value> {
    Id::from(text).twin().into_iter().chain([Id::from(text)]).map(Value::from).collect()
}

/// Returns the values that `text` can mean in this field, the most likely first.
fn possible_values(context: &CollectionContext, field: &Field, text: &str) -> Result<Vec<Value>> {
    let refused = |message: &str| {
        Problem::bad_request(context.locale.text(message, json!({"field": field.label, "value": text})))
    };
    let plain = values::parse_number(text).or_else(|| text.trim().parse::<bool>().ok().map(Value::from));
    Ok(match &field.kind {
        Kind::Link(_) => ids(text),
        _ if field.path == "_id" => ids(text),
        Kind::Time => vec![values::parse_time(text).ok_or_else(|| refused("admin-not-a-time"))?.into()],
        Kind::Text | Kind::Date => {
            [text.into()].into_iter().chain(plain.filter(|_| !field.is_declared)).collect()
        }
        Kind::Integer | Kind::Number if field.is_declared => {
            vec![values::parse_number(text).ok_or_else(|| refused("admin-not-a-number"))?]
        }
        Kind::Boolean if field.is_declared => {
            let is = |id: &str| context.locale.text(id, ()).to_lowercase() == text.trim().to_lowercase();
            let translated = (is("form-yes") || is("form-no")).then(|| is("form-yes").into());
            vec![
                translated
                    .or(plain.filter(Value::is_boolean))
                    .ok_or_else(|| refused("admin-not-a-switch"))?,
            ]
        }
        Kind::Choice(choices) => {
            let is_meant = |choice: &&Value| {
                values::to_text(choice) == text
                    || choice.as_str().is_some_and(|word| context.locale.choice_label(word) == text)
            };
            vec![choices.iter().find(is_meant).cloned().unwrap_or_else(|| text.into())]
        }
        _ => plain.into_iter().chain([text.into()]).collect(),
    })
}

fn condition(context: &CollectionContext, field: &Field, op: &str, text: &str) -> Result<Value> {
    // A field that is declared as a time can only be compared with times and null.
    let blanks = if field.kind == Kind::Time { json!([null]) } else { json!([null, ""]) };
    let is_blank = || [json!({&field.path: {"$in": blanks}}), json!({&field.path: {"$size": 0}})];
    let test = match op {
        "empty" => return Ok(json!({"$or": is_blank()})),
        "filled" => return Ok(json!({"$nor": is_blank()})),
        "contains" => json!({"$regex": escape_regex(text), "$options": "i"}),
        "starts" => json!({"$regex": format!("^{}", escape_regex(text)), "$options": "i"}),
        "is" | "not" | "gt" | "gte" | "lt" | "lte" => {
            let values = possible_values(context, field, text)?;
            // A date matches its whole day.
            let is_day = field.kind == Kind::Time && text.trim().len() == "2026-01-02".len();
            match (op, values[0].as_str().filter(|_| is_day).and_then(|start| time_after(start, DAY))) {
                ("is", Some(end)) => json!({"$gte": values[0], "$lt": end}),
                ("not", Some(end)) => json!({"$not": {"$gte": values[0], "$lt": end}}),
                ("gt", Some(end)) => json!({"$gte": end}),
                ("lte", Some(end)) => json!({"$lt": end}),
                ("is", _) if values.len() == 1 => json!({"$eq": values[0]}),
                ("is", _) => json!({"$in": values}),
                ("not", _) => json!({"$nin": values}),
                _ => json!({format!("${op}"): values[0]}),
            }
        }
        _ => return Err(Problem::bad_request(format!("`op` must be one of {}", OPERATORS.join(", ")))),
    };
    Ok(json!({&field.path: test}))
}

fn field_filter(context: &CollectionContext, field: &Field, text: &str) -> Result<Value> {
    match DAY_RANGES.into_iter().find(|days| field.kind == Kind::Time && text == format!("{days}d")) {
        Some(days) => {
            let start = clock::time(clock::now().saturating_sub(days * clock::millis(DAY)));
            Ok(json!({&field.path: {"$gte": start, "$lte": clock::time(clock::now())}}))
        }
        // A boolean that was never set counts as false.
        None if field.kind == Kind::Boolean && text == "false" => Ok(json!({&field.path: {"$ne": true}})),
        None => condition(context, field, "is", text),
    }
}

/// Builds a search without an index: each word must occur in a text or equal a number. It scans until the page is full.
fn scan(fields: &Fields<'_>, text: &str) -> Result<Value> {
    let searchable = || {
        fields.all.iter().filter(|field| field.is_queryable && !values::SYSTEM_FIELDS.contains(&&*field.path))
    };
    let anywhere = |word: &str| {
        let texts = searchable()
            .filter(|field| matches!(field.kind, Kind::Text | Kind::Choice(_)))
            .take(MAX_SCANNED_FIELDS);
        let numbers = searchable()
            .filter(|field| matches!(field.kind, Kind::Integer | Kind::Number))
            .take(MAX_SCANNED_FIELDS);
        let tests = texts.map(|field| json!({&field.path: {"$regex": escape_regex(word), "$options": "i"}}));
        let equal = numbers.filter_map(|field| Some(json!({&field.path: values::parse_number(word)?})));
        json!({"$or": tests.chain(equal).chain([json!({"_id": {"$in": ids(text)}})]).collect::<Value>()})
    };
    if text.split_whitespace().count() > MAX_SCANNED_WORDS {
        return Err(Problem::bad_request(format!(
            "without a text index, a search has up to {} words",
            MAX_SCANNED_WORDS
        )));
    }
    Ok(all_of(text.split_whitespace().map(anywhere).collect()))
}

impl Search {
    pub async fn new(
        context: &CollectionContext,
        fields: &Fields<'_>,
        parameters: &ListParameters,
    ) -> Result<Self> {
        let mut parts = Vec::new();
        for (path, text) in &parameters.choices {
            parts.push(field_filter(context, &fields.get(path), text)?);
        }
        for Condition { field, op, value } in &parameters.conditions {
            parts.push(condition(context, &fields.get(field), op, value)?);
        }
        if !parameters.raw.is_empty() {
            let raw =
                transfer::read_json(&context.locale.text("admin-raw-filter", ()), parameters.raw.as_bytes());
            let raw = raw.map_err(|error| Problem::bad_request(error.to_string()))?;
            // Compiled by itself, so that an error names a position in what was typed.
            drey_db::Filter::from(&raw).compile().map_err(crate::access::query_problem)?;
            parts.push(raw);
        }
        let is_indexed = !parameters.search.is_empty() && context.collection.has_text_index().await?;
        if !parameters.search.is_empty() && !is_indexed {
            parts.push(scan(fields, &parameters.search)?);
        }
        let by_id = is_indexed
            .then(|| all_of([&parts[..], &[json!({"_id": {"$in": ids(&parameters.search)}})]].concat()));
        let is_allowed = |sort: &&str| {
            drey_db::Sort::from(*sort).fields().all(|(path, _)| context.collection.may_read_field(path))
        };
        let sort = match &*parameters.sort {
            "" if is_indexed => drey_db::Sort::new(),
            "" => context.adjusted.sort.as_deref().filter(is_allowed).unwrap_or("-_id").into(),
            given => given.into(),
        };
        let filter = all_of(parts);
        let query = Query {
            filter: (&filter).into(),
            search: is_indexed.then(|| parameters.search.clone()),
            sort,
            after: parameters.cursors.last().cloned(),
            limit: parameters.size(),
            ..Query::default()
        };
        Ok(Self { query, filter, by_id })
    }

    pub async fn run(&self, context: &CollectionContext) -> Result<Listing> {
        let listing = context.collection.list(&self.query).await?;
        match self.by_id.as_ref().filter(|_| listing.items.is_empty() && self.query.after.is_none()) {
            Some(filter) => {
                context.collection.list(&Query { filter: filter.into(), ..Query::default() }).await
            }
            None => Ok(listing),
        }
    }
}

/// Returns the ids of all matching documents, or `None` if there are more than `limit`.
pub(in crate::ui::admin) async fn matching(
    context: &CollectionContext,
    parameters: &ListParameters,
    limit: u64,
) -> Result<Option<Vec<String>>> {
    let parameters = parameters.with(|first_page| first_page.size = Some(limit));
    let listing = Search::new(context, &Fields::of(context).await?, &parameters).await?.run(context).await?;
    let ids = listing.items.iter().filter_map(|document| Some(document.id()?.to_string()));
    Ok(listing.next.is_none().then(|| ids.collect()))
}

/// Returns the ids and titles of the first `limit` documents to link to, and whether those are all.
pub(in crate::ui::admin) async fn suggestions(
    context: &CollectionContext,
    text: &str,
    limit: u64,
) -> Result<(Vec<(Value, String)>, bool)> {
    let listing = if text.trim().is_empty() {
        context.collection.list(&Query { limit, ..Query::default() }).await?
    } else {
        let parameters = ListParameters::searching(text).with(|first_page| first_page.size = Some(limit));
        let fields = Fields::of(context).await?;
        let mut listing = Listing::default();
        let mut search = Search::new(context, &fields, &parameters).await?;
        // The last word may be complete, and found by its stem, or only partly typed.
        for ending in ["", "*"].into_iter().take(1 + usize::from(search.query.search.is_some())) {
            search.query.search.iter_mut().for_each(|words| words.push_str(ending));
            listing.items.extend(search.run(context).await?.items);
        }
        listing
    };
    let mut found: Vec<(Value, String)> = Vec::new();
    for document in &listing.items {
        let document = Value::from(document.parse()?);
        if (found.len() as u64) < limit && found.iter().all(|(id, _)| *id != document["_id"]) {
            found.push((document["_id"].clone(), context.title(&document)));
        }
    }
    Ok((found, listing.next.is_none()))
}
