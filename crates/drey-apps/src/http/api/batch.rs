//! `POST /api/_batch`: several writes, all or none.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::http::StatusCode;
use axum::response::Response;
use drey_db::{Id, metering};
use drey_web::{Problem, Result, json_body};
use serde_json::{Map, Value};

use super::idempotency::{WriteResponse, run_idempotently};
use super::items::Items;
use super::parameters::NoParameters;
use crate::access::locks::retry_deadlocks;
use crate::access::{Access, Change, Guarded, Operation, Tag, Target};

pub(super) const MAX_WRITES: usize = 1000;

#[derive(Clone)]
enum Action {
    Create(Value),
    Change(Target, Change),
}

pub(super) async fn run(access: Access, _: NoParameters, body: Body) -> Result<Response> {
    let body = json_body(access.visit().headers(), body).await?;
    let example = r#"a batch is an array of writes, such as [{"op":"create","collection":"books","doc":{}}]"#;
    let entries = body.as_array().ok_or_else(|| Problem::bad_request(example))?;
    if entries.len() > MAX_WRITES {
        return Err(Problem::bad_request(format!("a batch may have {MAX_WRITES} writes")));
    }
    // A write that may run again is copied once more than other bodies are.
    metering::keep(metering::value_bytes(&body))?;
    // A caller without rights never gets as far as the write lock.
    let mut collections = Vec::new();
    let mut steps = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        steps.push(
            admit(&access, &mut collections, entry.clone())
                .await
                .map_err(|problem| problem.with("index", index))?,
        );
    }
    let visit = access.visit();
    run_idempotently(&access, collections, body, |collections, _| async move {
        let items = retry_deadlocks(|| write(collections.clone(), &steps, Items::new(visit))).await?;
        Ok(WriteResponse::new(StatusCode::OK).json(items.finish([])))
    })
    .await
}

async fn write(collections: Vec<Guarded>, steps: &[(usize, Action)], mut items: Items) -> Result<Items> {
    let Some(db) = collections.first().map(|collection| collection.db().clone()) else { return Ok(items) };
    let written = db.transaction(async move |tx| {
        let collections: Vec<_> = collections.iter().map(|collection| collection.on(tx)).collect();
        for (at, ids) in targets(&collections, steps).into_values() {
            collections[at].lock_in_order(&ids).await?;
        }
        for (index, (at, action)) in steps.iter().enumerate() {
            apply(&collections[*at], action.clone(), &mut items)
                .await
                .map_err(|problem| problem.with("index", index))?;
        }
        Ok(items)
    });
    Ok(written.await?)
}

/// Groups the ids of the changed documents by the name of their collection, together with its position.
fn targets(collections: &[Guarded], steps: &[(usize, Action)]) -> BTreeMap<String, (usize, Vec<String>)> {
    let mut targets = BTreeMap::new();
    for (at, action) in steps {
        if let Action::Change(target, _) = action {
            let (_, ids) = targets.entry(collections[*at].name().to_owned()).or_insert((*at, Vec::new()));
            ids.push(target.id().to_owned());
        }
    }
    targets
}

/// Parses an entry and checks that the caller may do it. Returns the position of its collection, and its action.
async fn admit(access: &Access, collections: &mut Vec<Guarded>, entry: Value) -> Result<(usize, Action)> {
    let Value::Object(members) = entry else { return Err(malformed("expected an object")) };
    let mut entry = Entry(members);
    let op = entry.text("op")?;
    let name = entry.text("collection")?;
    let at = collections.iter().position(|collection| collection.name() == name).unwrap_or(collections.len());
    if at == collections.len() {
        collections.push(access.collection(&name).await?);
        if at > 0 && !(collections[0].is_in_main() && collections[at].is_in_main()) {
            return Err(malformed("a collection outside the main database must be alone in its batch"));
        }
    }
    let (operation, change) = match op.as_str() {
        "create" => {
            collections[at].admit(Operation::Create)?;
            let action = Action::Create(entry.take("doc")?);
            return entry.finish().map(|()| (at, action));
        }
        "replace" => (Operation::Update, Change::Replace(entry.take("doc")?)),
        "update" => (Operation::Update, Change::Patch(entry.take("patch")?)),
        "delete" => (Operation::Delete, Change::Delete),
        _ => return Err(malformed(&format!("`op` is create, replace, update or delete, not `{op}`"))),
    };
    let mut target =
        Target::new(Id::from_value(&entry.take("id")?).map_err(|error| malformed(error.message()))?);
    if let Some(rev) = entry.0.remove("rev") {
        target = target.at([rev.as_u64().ok_or_else(|| malformed("`rev` takes a whole number"))?]);
    } else if let Some(tag) = entry.0.remove("etag") {
        let tag = tag.as_str().and_then(|tag| Tag::parse_header(tag).or_else(|| Tag::parse(tag)));
        target = target.matching([tag.ok_or_else(|| malformed("`etag` takes the `ETag` of a document"))?]);
    }
    entry.finish()?;
    collections[at].admit_to(target.id(), operation).map(|()| (at, Action::Change(target, change)))
}

async fn apply(collection: &Guarded, action: Action, items: &mut Items) -> Result<()> {
    let document = match action {
        Action::Create(body) => Some(collection.create(body).await?),
        Action::Change(target, change) => collection.change(target, change).await?,
    };
    items.push(document.as_ref().map_or("null", drey_db::RawDocument::as_str))
}

/// The members of a write that have not been taken yet.
struct Entry(Map<String, Value>);

impl Entry {
    fn take(&mut self, name: &str) -> Result<Value> {
        self.0.remove(name).ok_or_else(|| malformed(&format!("`{name}` is missing")))
    }

    fn text(&mut self, name: &str) -> Result<String> {
        let Value::String(text) = self.take(name)? else {
            return Err(malformed(&format!("`{name}` takes a string")));
        };
        Ok(text)
    }

    fn finish(self) -> Result<()> {
        self.0.keys().next().map_or(Ok(()), |name| Err(malformed(&format!("unknown member `{name}`"))))
    }
}

fn malformed(cause: &str) -> Problem {
    Problem::bad_request(format!("invalid write: {cause}"))
}
