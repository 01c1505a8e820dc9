//! The procedures: `method.NAME`, and `db.COLLECTION.OPERATION`.

use axum::http::StatusCode;
use drey_db::{Id, RawDocument};
use drey_web::{Problem, Result};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::access::{Access, Change, Target};
use crate::http::api::{Methods, Parameters, list_text};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Arguments {
    id: Option<Id>,
    rev: Option<u64>,
    doc: Option<Value>,
    patch: Option<Value>,
}

fn unknown(procedure: &str) -> Problem {
    Problem::not_found(format!("there is no procedure `{procedure}`")).with("unknown", true)
}

/// The input is the keyword arguments, or the only positional one.
fn input(given: Vec<Value>) -> Result<Value> {
    let mut given = given.into_iter();
    let mut positional = given.next().unwrap_or(json!([]));
    let named = given.next().unwrap_or(json!({}));
    match positional.as_array_mut().map(Vec::as_mut_slice) {
        Some([]) => Ok(named),
        Some([only]) if named.as_object().is_some_and(Map::is_empty) => Ok(only.take()),
        _ => Err(Problem::bad_request("give keyword arguments, or one positional argument")),
    }
}

/// Returns the HTTP route that is equivalent to `procedure`.
pub(super) fn route_of(procedure: &str) -> String {
    let collection = || procedure.strip_prefix("db.")?.rsplit_once('.').map(|(name, _)| name);
    match procedure.strip_prefix("method.") {
        Some(name) => format!("/api/_method/{name}"),
        None => format!("/api/{}", collection().unwrap_or_default()),
    }
}

/// Runs a procedure, and returns its result as JSON.
pub(super) async fn run(access: Access, procedure: &str, given: Vec<Value>) -> Result<String> {
    if access.visit().is_blocked_by_maintenance().await {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the site is under maintenance"));
    } else if let Some(name) = procedure.strip_prefix("method.") {
        if !Methods::has(&access, name) {
            return Err(unknown(procedure));
        }
        return Methods::call(access, name, input(given)?).await.map(|output| output.to_string());
    }
    let (name, operation) = procedure
        .strip_prefix("db.")
        .and_then(|rest| rest.rsplit_once('.'))
        .ok_or_else(|| unknown(procedure))?;
    let collection = access.collection(name).await?;
    let input = input(given)?;
    if operation == "list" {
        return list_text(&collection, |known| Parameters::of_object(&input, known)).await;
    }
    let Arguments { id, rev, doc, patch } =
        Arguments::deserialize(input).map_err(|error| Problem::bad_request(error.to_string()))?;
    let needs = |name: &str| Problem::bad_request(format!("`{operation}` needs `{name}`"));
    let target = || {
        id.as_ref()
            .map(|id| rev.into_iter().fold(Target::new(id), |target, rev| target.at([rev])))
            .ok_or_else(|| needs("id"))
    };
    let document = match operation {
        "get" => Some(collection.get(target()?.id()).await?),
        "create" => Some(collection.create(doc.ok_or_else(|| needs("doc"))?).await?),
        "replace" => collection.change(target()?, Change::Replace(doc.ok_or_else(|| needs("doc"))?)).await?,
        "update" => collection.change(target()?, Change::Patch(patch.ok_or_else(|| needs("patch"))?)).await?,
        "delete" => collection.change(target()?, Change::Delete).await?,
        _ => return Err(unknown(procedure)),
    };
    Ok(document.map_or_else(|| "null".to_owned(), RawDocument::into_string))
}
