//! The routes under `/api/_files`.

use axum::Json;
use axum::extract::{Path, Request};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use drey_db::files::Attachment;
use drey_db::{Db, Id, RawDocument, transfer};
use drey_web::{Problem, Result, Service};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::send::{send, signed_url};
use super::{Accepted, Received, Settings, receive};
use crate::access::{Access, Change, Guarded, Operation, Tag};
use crate::http::api::{refuse_key, target};
use crate::support::clock;

/// The part that holds the other fields, as JSON.
pub(super) const DOCUMENT: &str = "doc";

impl Settings {
    fn accepted(&self, collection: &str, field: &str) -> Option<&Accepted> {
        self.fields.get(collection)?.get(field)
    }
}

/// Reads the form. Returns the stored files, the fields to set, and separately the fields that are lists of files.
async fn read(
    settings: &Settings,
    collection: &Guarded,
    request: Request,
) -> Result<(Received, Map<String, Value>, Map<String, Value>)> {
    let accepted = |field: &str| settings.accepted(collection.name(), field).cloned();
    refuse_key(collection.access())?;
    let received = receive(collection.db(), request, accepted).await?;
    let mut fields = match &received.texts[..] {
        [] => Map::new(),
        [(name, text)] if name == DOCUMENT => match transfer::read_json("the part `doc`", text.as_bytes()) {
            Ok(Value::Object(fields)) => fields,
            other => {
                return Err(Problem::bad_request(other.map_or_else(
                    |error| error.to_string(),
                    |_| "the part `doc` must be an object".to_owned(),
                )));
            }
        },
        _ => {
            return Err(Problem::bad_request(
                "send the fields that are not files as JSON, in one part named `doc`",
            ));
        }
    };
    if let Some((name, _)) = received.files.iter().find(|(name, _)| fields.contains_key(name)) {
        return Err(Problem::invalid([(&**name, "is given both as a file and in `doc`")]));
    }
    let mut lists = Map::new();
    for (name, file) in &received.files {
        if accepted(name).is_some_and(|field| field.many) {
            lists
                .entry(name)
                .or_insert(json!([]))
                .as_array_mut()
                .into_iter()
                .for_each(|list| list.push(json!(file)));
        } else {
            fields.insert(name.clone(), json!(file));
        }
    }
    Ok((received, fields, lists))
}

fn respond(status: StatusCode, document: Option<RawDocument>) -> Response {
    let tag = document.as_ref().and_then(Tag::of).unwrap_or_default().header("");
    (
        status,
        [(header::CONTENT_TYPE, "application/json"), (header::ETAG, &*tag)],
        document.map(RawDocument::into_string).unwrap_or_default(),
    )
        .into_response()
}

pub(super) async fn create(
    access: Access,
    settings: Service<Settings>,
    Path(name): Path<String>,
    request: Request,
) -> Result<Response> {
    let collection = access.collection(&name).await?;
    collection.admit(Operation::Create)?;
    let (_received, mut fields, lists) = read(&settings, &collection, request).await?;
    fields.extend(lists);
    Ok(respond(StatusCode::CREATED, Some(collection.create(fields.into()).await?)))
}

/// Sets each field that is given, and adds to the lists.
pub(super) async fn attach(
    access: Access,
    settings: Service<Settings>,
    Path((name, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response> {
    let collection = access.collection(&name).await?;
    collection.admit_to(&id, Operation::Update)?;
    let (_received, fields, lists) = read(&settings, &collection, request).await?;
    let additions: Map<_, _> =
        lists.into_iter().map(|(name, files)| (name, json!({"$each": files}))).collect();
    let patch = Change::Patch(json!({"$set": fields, "$push": additions}));
    Ok(respond(StatusCode::OK, collection.change(target(&id, access.visit()), patch).await?))
}

type FilePath = Path<(String, String, String)>;

/// Returns the file at a dotted path such as `photos.0`, and its database.
async fn find(
    access: &Access,
    settings: &Settings,
    (name, id, path): &(String, String, String),
) -> Result<(Db, Attachment)> {
    let collection = access.collection(name).await?;
    let (field, position) = path.split_once('.').unwrap_or((path, "0"));
    let document = if settings.accepted(name, field).is_some_and(|limits| limits.public)
        && position.parse::<usize>().is_ok()
    {
        let ids = Id::from(id).twin().into_iter().chain([Id::from(id)]);
        collection.db().collection(name).find(drey_db::field("_id").is_in(ids)).first().await?
    } else {
        Some(collection.get(id).await?.parse()?)
    };
    let file = document.as_ref().and_then(|document| Attachment::deserialize(document.get(path)?).ok());
    let file = file.ok_or_else(|| {
        Problem::not_found(format!("`{name}` has no document `{id}` with a file at `{path}`"))
    })?;
    Ok((collection.db().clone(), file))
}

pub(super) async fn download(
    access: Access,
    settings: Service<Settings>,
    Path(location): FilePath,
) -> Result<Response> {
    let (db, file) = find(&access, &settings, &location).await?;
    send(access.visit(), &db, &file).await
}

pub(super) async fn sign(
    access: Access,
    settings: Service<Settings>,
    Path(location): FilePath,
) -> Result<Json<Value>> {
    let (_, file) = find(&access, &settings, &location).await?;
    let site = access.visit().site();
    let lifetime = settings.link_lifetime.0;
    if !access.collection(&location.0).await?.is_in_main() {
        return Err(Problem::bad_request("only a file in the main database has a signed URL"));
    }
    Ok(Json(
        json!({"url": signed_url(site, &file, lifetime)?, "expires_at": clock::time(clock::after(lifetime))}),
    ))
}
