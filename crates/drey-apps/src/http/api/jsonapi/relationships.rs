//! `/api/COLL/ID/NAME` and `/api/COLL/ID/relationships/NAME`.

use axum::body::Body;
use axum::extract::Path;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use drey_db::{Document, RawDocument, field};
use drey_web::{Problem, Result};
use serde_json::{Map, Value, json};

use super::compound::Compound;
use super::errors::missing_link_as_404;
use super::query::{RESOURCE_PARAMETERS, self_link};
use super::resource::{Relationship, ResourceType};
use super::resources::{page, single, tag};
use super::{MEDIA_TYPE, input};
use crate::access::{Access, Change, Operation, Tag};
use crate::http::api::documents::target;
use crate::http::api::idempotency::{WriteResponse, run_idempotently};
use crate::http::api::items::{no_store_if_masked, tagged};
use crate::http::api::parameters::{NoParameters, Parameters};

type RelationshipPath = Path<(String, String, String)>;

/// The resource that has the relationship.
struct Parent {
    kind: ResourceType,
    relationship: Relationship,
    stored: RawDocument,
    document: Document,
}

async fn load_parent(access: &Access, Path((collection, id, name)): RelationshipPath) -> Result<Parent> {
    let kind = ResourceType::new(access.collection(&collection).await?);
    let stored = kind.collection.get(&id).await?;
    let relationship = kind.relationship(&name)?.clone();
    let document = stored.parse()?;
    if !kind.is_visible(&relationship, &document) {
        return Err(Problem::new(StatusCode::FORBIDDEN, format!("the field `{name}` is hidden from you")));
    }
    Ok(Parent { kind, relationship, stored, document })
}

pub(in crate::http::api) async fn related(access: Access, path: RelationshipPath) -> Result<Response> {
    let visit = access.visit();
    let Parent { relationship, document, .. } = load_parent(&access, path).await?;
    let collection = access.collection(&relationship.target).await?;
    let ids = relationship.ids(&document);
    if relationship.has_many_in(&document) {
        return page(&access, collection, field("_id").is_in(ids)).await;
    }
    let kind = ResourceType::new(collection);
    let parameters = Parameters::parse(visit.uri(), RESOURCE_PARAMETERS)?;
    let found = match ids.first() {
        Some(id) => match kind.collection.get(&id.to_string()).await {
            Err(absent) if absent.status() == StatusCode::NOT_FOUND => None,
            found => Some(found?),
        },
        None => None,
    };
    let text = single(&access, &kind, found, &parameters, self_link(visit, &parameters)).await?;
    Ok(tagged(visit, None, MEDIA_TYPE, text))
}

pub(in crate::http::api) async fn read(access: Access, path: RelationshipPath) -> Result<Response> {
    let Parent { kind, relationship, stored, document } = load_parent(&access, path).await?;
    let parameters = Parameters::parse(access.visit().uri(), RESOURCE_PARAMETERS)?;
    let include = parameters.text("include");
    // Any other path would include a resource that no linkage leads to.
    if include.is_some_and(|paths| {
        paths.split(',').any(|path| path.trim().split('.').next() != Some(&relationship.name))
    }) {
        let detail = format!("here, each path of `include` starts with `{}`", relationship.name);
        return Err(Problem::bad_request(detail).with("parameter", "include"));
    }
    drey_db::metering::allocate(kind.count_links(&document) * super::compound::IDENTIFIER_BYTES)?;
    let data = relationship.linkage(&document);
    let links = relationship.links(&kind.url_of(&super::resource::id_of(&document)));
    let mut compound = Compound::new(&access, &parameters);
    compound.include(&kind, vec![document]).await?;
    let text = compound.finish(data, json!({"links": links}));
    let tag = Tag::of(&stored).filter(|_| include.is_none());
    Ok(no_store_if_masked(&kind.collection, tagged(access.visit(), tag, MEDIA_TYPE, text)))
}

/// `PATCH` replaces the linkage, `POST` adds members to it, and `DELETE` removes members from it.
pub(in crate::http::api) async fn change(
    access: Access,
    path: RelationshipPath,
    _: NoParameters,
    body: Body,
) -> Result<Response> {
    let visit = access.visit();
    let id = path.1.clone();
    let Parent { kind, relationship, document, .. } = load_parent(&access, path).await?;
    kind.collection.admit(Operation::Update)?;
    let method = visit.method();
    let name = &relationship.name;
    if method != Method::PATCH && !relationship.is_to_many {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!("`{name}` links to one resource; use PATCH"),
        ));
    }
    let data = input::data(visit, body).await?;
    let is_null = document.fields().get(name).is_some_and(Value::is_null);
    let change = if method == Method::DELETE {
        let ids = input::with_integer_forms(&input::identifiers(&relationship, &data, "/data")?);
        Change::Patch(if is_null { json!({}) } else { json!({"$pullAll": {name: ids}}) })
    } else {
        let link = input::link(&kind, &relationship, &data, "/data").await?;
        if method == Method::POST && !is_null {
            Change::Patch(json!({"$addToSet": {name: {"$each": link}}}))
        } else {
            Change::Fields(Map::from_iter([(name.clone(), link)]))
        }
    };
    run_idempotently(&access, vec![kind.collection], data, |collections, _| async move {
        let changed = collections[0].change(target(&id, visit), change).await.map_err(missing_link_as_404)?;
        let answer = WriteResponse::new(StatusCode::NO_CONTENT);
        Ok(changed.as_ref().and_then(tag).into_iter().fold(answer, |answer, tag| answer.header("etag", tag)))
    })
    .await
}
