//! `POST /api/_batch`: several writes, all or none.

use axum::body::Body;
use axum::http::HeaderMap;
use axum::response::Response;
use drey_db::{Db, Id};
use drey_web::{Problem, json_body};
use serde_json::{Map, Value};

use super::access::Caller;
use super::items::Items;
use super::parameters::NoParameters;
use super::rules::Operation;
use super::write::{self, Change, Target};

const WRITES: usize = 1000;

/// An entry that the rules have let through.
struct Step {
    db: Db,
    collection: String,
    action: Action,
}

enum Action {
    Create(Value),
    Change(Target, Change),
}

pub(super) async fn run(
    caller: Caller,
    _: NoParameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let entries = match json_body(&headers, body).await? {
        Value::Array(entries) if entries.len() <= WRITES => entries,
        Value::Array(_) => return Err(Problem::bad_request(format!("a batch may have {WRITES} writes"))),
        _ => {
            return Err(Problem::bad_request(
                r#"a batch is an array of writes, such as [{"op":"create","collection":"books","doc":{}}]"#,
            ));
        }
    };
    // A caller without rights never gets as far as the write lock.
    let mut steps = Vec::new();
    for (index, entry) in entries.into_iter().enumerate() {
        steps.push(Step::admit(&caller, entry).await.map_err(|problem| problem.with("index", index))?);
    }
    let mut items = Items::new();
    let Some(db) = steps.first().map(|step| step.db.clone()) else { return Ok(items.finish([])) };
    let written = db.transaction(async move |tx| {
        for (index, step) in steps.into_iter().enumerate() {
            step.apply(tx, &mut items).await.map_err(|problem| problem.with("index", index))?;
        }
        Ok(items)
    });
    Ok(written.await?.finish([]))
}

impl Step {
    async fn admit(caller: &Caller, entry: Value) -> Result<Self, Problem> {
        let Value::Object(members) = entry else { return Err(malformed("expected an object")) };
        let mut entry = Entry(members);
        let (op, collection) = (entry.text("op")?, entry.text("collection")?);
        let (operation, change) = match op.as_str() {
            "create" => {
                let db = caller.admit(&collection, Operation::Create).await?;
                let action = Action::Create(entry.take("doc")?);
                return entry.finish().map(|()| Self { db, collection, action });
            }
            "replace" => (Operation::Update, Change::replace(entry.take("doc")?)),
            "update" => (Operation::Update, Change::update(entry.take("patch")?)),
            "delete" => (Operation::Delete, Ok(Change::Delete)),
            _ => return Err(malformed(&format!("`op` is create, replace, update or delete, not `{op}`"))),
        };
        let id = Id::from_value(&entry.take("id")?).map_err(|error| malformed(error.message()))?.to_string();
        let revisions = match entry.0.remove("rev") {
            Some(rev) => Some(vec![rev.as_u64().ok_or_else(|| malformed("`rev` takes a whole number"))?]),
            None => None,
        };
        entry.finish()?;
        let db = caller.admit_to_document(&collection, &id, operation).await?;
        Ok(Self { db, collection, action: Action::Change(Target { id, revisions }, change?) })
    }

    async fn apply(self, tx: &Db, items: &mut Items) -> Result<(), Problem> {
        let collection = tx.collection(&self.collection);
        let document = match self.action {
            Action::Create(body) => Some(write::create(&collection, body).await?),
            Action::Change(target, change) => change.apply(&collection, &target).await?,
        };
        items.push(&document.map_or_else(|| "null".to_owned(), |document| document.to_string()))
    }
}

/// The members of a write that have not been taken yet.
struct Entry(Map<String, Value>);

impl Entry {
    fn take(&mut self, name: &str) -> Result<Value, Problem> {
        self.0.remove(name).ok_or_else(|| malformed(&format!("`{name}` is missing")))
    }

    fn text(&mut self, name: &str) -> Result<String, Problem> {
        let Value::String(text) = self.take(name)? else {
            return Err(malformed(&format!("`{name}` takes a string")));
        };
        Ok(text)
    }

    fn finish(self) -> Result<(), Problem> {
        self.0.keys().next().map_or(Ok(()), |name| Err(malformed(&format!("unknown member `{name}`"))))
    }
}

fn malformed(cause: &str) -> Problem {
    Problem::bad_request(format!("invalid write: {cause}"))
}
