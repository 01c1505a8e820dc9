//! Turns what was asked into a query.

use std::time::Duration;

use drey_db::{Id, transfer};
use drey_query::compiled::time_after;
use drey_web::{Problem, Result};
use serde_json::{Value, json};

use super::asked::{Asked, Condition};
use super::fields::{Field, Fields};
use crate::access::{Listing, Query};
use crate::support::clock;
use crate::ui::admin::desk::Desk;
use crate::ui::admin::shape::{self, Kind};

pub(super) const OPERATORS: [&str; 10] =
    ["is", "not", "contains", "starts", "gt", "gte", "lt", "lte", "empty", "filled"];
/// The choices for a time, in days before now.
pub(super) const SPANS: [u64; 4] = [1, 7, 30, 365];
const DAY: Duration = Duration::from_hours(24);
/// How many fields and words a search without an index looks at.
const SCANNED: (usize, usize) = (20, 8);

pub(super) struct Search {
    pub query: Query,
    /// The query's filter.
    pub filter: Value,
    /// The same filters on the document whose id was typed, which a text index does not know.
    by_id: Option<Value>,
}

fn all_of(mut parts: Vec<Value>) -> Value {
    if parts.len() > 1 { json!({"$and": parts}) } else { parts.pop().unwrap_or_else(|| json!({})) }
}

fn literally(text: &str) -> String {
    text.chars().flat_map(|c| "\\.+*?()|[]{}^$".contains(c).then_some('\\').into_iter().chain([c])).collect()
}

fn ids(text: &str) -> Vec<Value> {
    Id::from(text).twin().into_iter().chain([Id::from(text)]).map(Value::from).collect()
}

/// What `text` can stand for in this field. The first is the likeliest.
fn meanings(desk: &Desk, field: &Field, text: &str) -> Result<Vec<Value>> {
    let refused = |message: &str| {
        Problem::bad_request(desk.locale.text(message, json!({"field": field.label, "value": text})))
    };
    let plain = shape::typed_number(text).or_else(|| text.trim().parse::<bool>().ok().map(Value::from));
    Ok(match &field.kind {
        Kind::Link(_) => ids(text),
        _ if field.path == "_id" => ids(text),
        Kind::Time => vec![shape::typed_time(text).ok_or_else(|| refused("admin-not-a-time"))?.into()],
        Kind::Text | Kind::Date => {
            [text.into()].into_iter().chain(plain.filter(|_| !field.is_declared)).collect()
        }
        Kind::Integer | Kind::Number if field.is_declared => {
            vec![shape::typed_number(text).ok_or_else(|| refused("admin-not-a-number"))?]
        }
        Kind::Switch if field.is_declared => {
            let is = |id: &str| desk.locale.text(id, ()).to_lowercase() == text.trim().to_lowercase();
            let said = (is("form-yes") || is("form-no")).then(|| is("form-yes").into());
            vec![said.or(plain.filter(Value::is_boolean)).ok_or_else(|| refused("admin-not-a-switch"))?]
        }
        Kind::Choice(choices) => {
            let is_meant = |it: &&Value| {
                shape::spelled(it) == text
                    || it.as_str().is_some_and(|it| desk.locale.choice_label(it) == text)
            };
            vec![choices.iter().find(is_meant).cloned().unwrap_or_else(|| text.into())]
        }
        _ => plain.into_iter().chain([text.into()]).collect(),
    })
}

fn condition(desk: &Desk, field: &Field, op: &str, text: &str) -> Result<Value> {
    // A field that is declared as a time is compared with nothing else.
    let blanks = if field.kind == Kind::Time { json!([null]) } else { json!([null, ""]) };
    let nothing = || [json!({&field.path: {"$in": blanks}}), json!({&field.path: {"$size": 0}})];
    let test = match op {
        "empty" => return Ok(json!({"$or": nothing()})),
        "filled" => return Ok(json!({"$nor": nothing()})),
        "contains" => json!({"$regex": literally(text), "$options": "i"}),
        "starts" => json!({"$regex": format!("^{}", literally(text)), "$options": "i"}),
        "is" | "not" | "gt" | "gte" | "lt" | "lte" => {
            let values = meanings(desk, field, text)?;
            // A date stands for its whole day.
            let is_day = field.kind == Kind::Time && text.trim().len() == "2026-01-02".len();
            match (op, values[0].as_str().filter(|_| is_day).and_then(|it| time_after(it, DAY))) {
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
        _ => return Err(Problem::bad_request(format!("`op` is one of {}", OPERATORS.join(", ")))),
    };
    Ok(json!({&field.path: test}))
}

fn chosen(desk: &Desk, field: &Field, text: &str) -> Result<Value> {
    match SPANS.into_iter().find(|days| field.kind == Kind::Time && text == format!("{days}d")) {
        Some(days) => {
            let start = clock::time(clock::now().saturating_sub(days * clock::millis(DAY)));
            Ok(json!({&field.path: {"$gte": start, "$lte": clock::time(clock::now())}}))
        }
        // A switch that was never set is off.
        None if field.kind == Kind::Switch && text == "false" => Ok(json!({&field.path: {"$ne": true}})),
        None => condition(desk, field, "is", text),
    }
}

/// Each word must be in some text, or be some number. It reads documents until the page is full.
fn scan(fields: &Fields<'_>, text: &str) -> Result<Value> {
    let own = || fields.all.iter().filter(|it| it.is_queried && !shape::KEPT.contains(&&*it.path));
    let anywhere = |word: &str| {
        let texts = own().filter(|it| matches!(it.kind, Kind::Text | Kind::Choice(_))).take(SCANNED.0);
        let numbers = own().filter(|it| matches!(it.kind, Kind::Integer | Kind::Number)).take(SCANNED.0);
        let tests = texts.map(|it| json!({&it.path: {"$regex": literally(word), "$options": "i"}}));
        let equal = numbers.filter_map(|it| Some(json!({&it.path: shape::typed_number(word)?})));
        json!({"$or": tests.chain(equal).chain([json!({"_id": {"$in": ids(text)}})]).collect::<Value>()})
    };
    if text.split_whitespace().count() > SCANNED.1 {
        return Err(Problem::bad_request(format!(
            "without a text index, a search has up to {} words",
            SCANNED.1
        )));
    }
    Ok(all_of(text.split_whitespace().map(anywhere).collect()))
}

impl Search {
    pub async fn new(desk: &Desk, fields: &Fields<'_>, asked: &Asked) -> Result<Self> {
        let mut parts = Vec::new();
        for (path, text) in &asked.choices {
            parts.push(chosen(desk, &fields.get(path), text)?);
        }
        for Condition { field, op, value } in &asked.conditions {
            parts.push(condition(desk, &fields.get(field), op, value)?);
        }
        if !asked.raw.is_empty() {
            let raw = transfer::read_json(&desk.locale.text("admin-raw-filter", ()), asked.raw.as_bytes());
            let raw = raw.map_err(|error| Problem::bad_request(error.to_string()))?;
            // Alone, so that an error names a place in what was typed.
            drey_db::Filter::from(&raw).compile().map_err(crate::access::query_problem)?;
            parts.push(raw);
        }
        let is_indexed = !asked.search.is_empty() && desk.collection.has_text_index().await?;
        if !asked.search.is_empty() && !is_indexed {
            parts.push(scan(fields, &asked.search)?);
        }
        let by_id =
            is_indexed.then(|| all_of([&parts[..], &[json!({"_id": {"$in": ids(&asked.search)}})]].concat()));
        let is_allowed = |sort: &&str| {
            drey_db::Sort::from(*sort).fields().all(|(path, _)| desk.collection.may_read_field(path))
        };
        let sort = match &*asked.sort {
            "" if is_indexed => drey_db::Sort::new(),
            "" => desk.adjusted.sort.as_deref().filter(is_allowed).unwrap_or("-_id").into(),
            given => given.into(),
        };
        let filter = all_of(parts);
        let query = Query {
            filter: (&filter).into(),
            search: is_indexed.then(|| asked.search.clone()),
            sort,
            after: asked.trail.last().cloned(),
            limit: asked.size(),
            ..Query::default()
        };
        Ok(Self { query, filter, by_id })
    }

    pub async fn run(&self, desk: &Desk) -> Result<Listing> {
        let listing = desk.collection.list(&self.query).await?;
        match self.by_id.as_ref().filter(|_| listing.items.is_empty() && self.query.after.is_none()) {
            Some(filter) => desk.collection.list(&Query { filter: filter.into(), ..Query::default() }).await,
            None => Ok(listing),
        }
    }
}

/// The ids of all that match, unless they are more than `most`.
pub(in crate::ui::admin) async fn matching(
    desk: &Desk,
    asked: &Asked,
    most: u64,
) -> Result<Option<Vec<String>>> {
    let asked = asked.with(|it| it.size = Some(most));
    let listing = Search::new(desk, &Fields::of(desk).await?, &asked).await?.run(desk).await?;
    let ids = listing.items.iter().filter_map(|it| Some(it.id()?.to_string()));
    Ok(listing.next.is_none().then(|| ids.collect()))
}

/// The ids and titles of the first `most` documents for a link, and whether those are all.
pub(in crate::ui::admin) async fn suggestions(
    desk: &Desk,
    text: &str,
    most: u64,
) -> Result<(Vec<(Value, String)>, bool)> {
    let listing = if text.trim().is_empty() {
        desk.collection.list(&Query { limit: most, ..Query::default() }).await?
    } else {
        let asked = Asked::searching(text).with(|it| it.size = Some(most));
        let (fields, mut listing) = (Fields::of(desk).await?, Listing::default());
        let mut search = Search::new(desk, &fields, &asked).await?;
        // The last word may be whole, and found by its stem, or be half typed.
        for ending in ["", "*"].into_iter().take(1 + usize::from(search.query.search.is_some())) {
            search.query.search.iter_mut().for_each(|words| words.push_str(ending));
            listing.items.extend(search.run(desk).await?.items);
        }
        listing
    };
    let mut found: Vec<(Value, String)> = Vec::new();
    for document in &listing.items {
        let document = Value::from(document.parse()?);
        if (found.len() as u64) < most && found.iter().all(|(id, _)| *id != document["_id"]) {
            found.push((document["_id"].clone(), desk.title(&document)));
        }
    }
    Ok((found, listing.next.is_none()))
}
