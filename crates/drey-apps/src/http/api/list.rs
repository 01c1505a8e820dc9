//! `GET /api/COLL`.

use axum::extract::Path;
use axum::response::Response;
use drey_db::{Projection, RawDocument};
use drey_web::Result;

use super::items::{Items, json_or_not_modified};
use super::parameters::Parameters;
use crate::access::{Access, Guarded, Operation, Query, query_problem};

pub(super) const MAX_LIMIT: u64 = 1000;

pub(super) async fn page(access: Access, Path(name): Path<String>) -> Result<Response> {
    let collection = access.collection(&name).await?;
    let text = list_text(&collection, |known| Parameters::parse(access.visit().uri(), known)).await?;
    Ok(json_or_not_modified(access.visit(), None, text))
}

/// Returns the JSON of one page of documents. `read` parses the parameters, given their allowed names.
pub(crate) async fn list_text(
    collection: &Guarded,
    read: impl FnOnce(&[&str]) -> Result<Parameters>,
) -> Result<String> {
    collection.admit(Operation::List)?;
    let parameters =
        read(&["filter", "sort", "limit", "skip", "after", "fields", "search", "expand", "count"])?;
    let mut query = Query { filter: parameters.filter()?, ..Query::default() };
    query.sort = parameters.text("sort").map(Into::into).unwrap_or_default();
    query.limit = parameters.number("limit", MAX_LIMIT)?.unwrap_or(query.limit);
    query.skip = parameters.number("skip", i64::MAX.cast_unsigned())?.unwrap_or_default();
    query.after = parameters.text("after").map(str::to_owned);
    query.search = parameters.text("search").map(str::to_owned);
    query.count = parameters.flag("count")?;

    let listing = collection.list(&query).await?;
    let mut items = Items::new(collection.access().visit());
    let documents = expand_and_project(collection, listing.items, &parameters).await?;
    items.reserve_for(&documents)?;
    for document in documents {
        items.push(document.as_str())?;
    }
    let members =
        [("next", listing.next.into())].into_iter().chain(listing.total.map(|total| ("total", total.into())));
    Ok(items.finish(members))
}

/// Applies `expand` and then `fields`, so that `fields` can name the fields of a linked document.
pub(super) async fn expand_and_project(
    collection: &Guarded,
    mut documents: Vec<RawDocument>,
    parameters: &Parameters,
) -> Result<Vec<RawDocument>> {
    if let Some(paths) = parameters.text("expand") {
        documents =
            Box::pin(collection.expand(documents, &paths.split(',').map(str::trim).collect::<Vec<_>>()))
                .await?;
    }
    let Some(fields) = parameters.text("fields") else { return Ok(documents) };
    let project = async {
        let projection = Projection::from(fields).compile().map_err(query_problem)?;
        documents
            .into_iter()
            .map(|document| projection.apply(document.json()).map_err(query_problem))
            .collect()
    };
    collection.access().in_time(project).await
}
