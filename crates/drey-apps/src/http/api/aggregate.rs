//! `POST /api/_aggregate/COLL`.

use axum::body::Body;
use axum::extract::Path;
use axum::response::Response;
use drey_web::{Problem, Result, json_body};

use super::items::Items;
use super::parameters::NoParameters;
use crate::access::{Access, Operation, query_problem};

const MAX_ROWS: usize = 10_000;

pub(super) async fn run(
    access: Access,
    Path(name): Path<String>,
    _: NoParameters,
    body: Body,
) -> Result<Response> {
    let collection = access.collection(&name).await?;
    collection.admit(Operation::List)?;
    let pipeline = json_body(access.visit().headers(), body).await?.into();
    let mut items = Items::new(access.visit());
    let collect = async {
        let mut rows = collection.aggregate(pipeline).await?;
        while let Some(row) = rows.next().await {
            if items.count() == MAX_ROWS {
                return Err(Problem::bad_request(format!(
                    "a pipeline may give {MAX_ROWS} rows; add a `$limit`"
                )));
            }
            items.push(row.map_err(query_problem)?.as_str())?;
        }
        Ok(())
    };
    access.in_time(collect).await?;
    Ok(super::items::json_response(items.finish([])))
}
