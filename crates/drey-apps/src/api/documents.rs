//! `POST /api/COLL`, and every method of `/api/COLL/ID`.

use axum::body::Body;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use drey_db::{Db, RawDocument};
use drey_web::{Problem, json_body};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::access::Caller;
use super::items::json_response;
use super::parameters::NoParameters;
use super::rules::Operation;
use super::write::{self, Change, Target};

const PATH_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

type DocumentPath = Result<Path<(String, String)>, PathRejection>;
type Answer = Result<Response, Problem>;

pub(super) async fn create(
    caller: Caller,
    path: Result<Path<String>, PathRejection>,
    _: NoParameters,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let Path(name) = path?;
    let collection = caller.admit(&name, Operation::Create).await?.collection(&name);
    let document = write::create(&collection, json_body(&headers, body).await?).await?;
    let id = document.id().map(|id| id.to_string()).unwrap_or_default();
    let [name, id] = [&name, &id].map(|segment| utf8_percent_encode(segment, PATH_SEGMENT));
    let location = [(header::LOCATION, format!("/api/{name}/{id}"))];
    Ok((StatusCode::CREATED, location, tagged((&document).into())).into_response())
}

pub(super) async fn read(caller: Caller, path: DocumentPath, _: NoParameters, headers: HeaderMap) -> Answer {
    let Admitted { db, name, target } = Admitted::new(&caller, path, &headers, Operation::Read).await?;
    let (_, document) = target.fetch(&db.collection(&name)).await?;
    Ok(tagged(document))
}

pub(super) async fn put_or_patch(
    caller: Caller,
    method: Method,
    path: DocumentPath,
    _: NoParameters,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let admitted = Admitted::new(&caller, path, &headers, Operation::Update).await?;
    let change = if method == Method::PUT { Change::replace } else { Change::update };
    admitted.commit(change(json_body(&headers, body).await?)?).await
}

pub(super) async fn delete(
    caller: Caller,
    path: DocumentPath,
    _: NoParameters,
    headers: HeaderMap,
) -> Answer {
    Admitted::new(&caller, path, &headers, Operation::Delete).await?.commit(Change::Delete).await
}

/// A request for one document that the rules have let through.
struct Admitted {
    db: Db,
    name: String,
    target: Target,
}

impl Admitted {
    async fn new(
        caller: &Caller,
        path: DocumentPath,
        headers: &HeaderMap,
        operation: Operation,
    ) -> Result<Self, Problem> {
        let Path((name, id)) = path?;
        let db = caller.admit_to_document(&name, &id, operation).await?;
        Ok(Self { db, name, target: Target::from_request(id, headers) })
    }

    async fn commit(self, change: Change) -> Answer {
        let Self { db, name, target } = self;
        let changed =
            db.transaction(async move |tx| Ok(change.apply(&tx.collection(&name), &target).await?)).await?;
        Ok(changed.map_or_else(|| StatusCode::NO_CONTENT.into_response(), |it| tagged((&it).into())))
    }
}

fn tagged(document: RawDocument) -> Response {
    let etag = [(header::ETAG, format!("\"{}\"", document.rev().unwrap_or_default()))];
    (etag, json_response(document.into_string())).into_response()
}
