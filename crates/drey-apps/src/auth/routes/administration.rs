//! The JSON routes with which admins manage accounts.

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use drey_db::{Document, Filter, Find, ResultPage, field};
use drey_web::{Problem, Require, Result, Routes};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::auth::users::normalized;
use crate::auth::{Accounts, NewUser, User};
use crate::services::audit::Audit;

const PAGE_SIZE: u64 = 100;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/users", get(list).post(create))
        .route("/users/{id}", get(read).patch(change).delete(remove))
        .route("/users/{id}/sessions", delete(end_sessions))
        .route("/users/{id}/authenticator", delete(clear_second_factor))
        .route("/invitations", post(invite))
        .route("/audit", get(audit))
        .layer(Require::right("admin"))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UserQuery {
    email: Option<String>,
    role: Option<String>,
    after: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AuditQuery {
    actor: Option<String>,
    action: Option<String>,
    after: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Creation {
    email: String,
    password: Option<String>,
    #[serde(default)]
    name: String,
    #[serde(default)]
    roles: Vec<String>,
    #[serde(default)]
    profile: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    password: Option<String>,
    name: Option<String>,
    roles: Option<Vec<String>>,
    disabled: Option<bool>,
    profile: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Invitee {
    email: String,
    #[serde(default)]
    roles: Vec<String>,
}

async fn page<T: Send + 'static>(
    find: Find<T>,
    wanted: [(&str, Option<String>); 2],
    after: Option<String>,
) -> Result<Json<ResultPage<T>>> {
    let filter = wanted
        .into_iter()
        .filter_map(|(name, value)| Some(field(name).eq(value?)))
        .fold(Filter::all(), |all, one| all & one);
    Ok(Json(after.iter().fold(find.filter(filter), |find, cursor| find.after(cursor)).page(PAGE_SIZE).await?))
}

async fn list(accounts: Accounts, Query(query): Query<UserQuery>) -> Result<Json<ResultPage<User>>> {
    page(
        accounts.all(),
        [("email", query.email.as_deref().map(normalized)), ("roles", query.role)],
        query.after,
    )
    .await
}

async fn audit(accounts: Accounts, Query(query): Query<AuditQuery>) -> Result<Json<ResultPage<Document>>> {
    page(
        Audit::entries(&accounts.db).all().sort("-_id"),
        [("actor", query.actor), ("action", query.action)],
        query.after,
    )
    .await
}

async fn create(accounts: Accounts, Json(given): Json<Creation>) -> Result<(StatusCode, Json<User>)> {
    let Creation { email, password, name, roles, profile } = given;
    Ok((
        StatusCode::CREATED,
        Json(accounts.create(NewUser { email, password, name, roles, profile, verified: true }).await?),
    ))
}

async fn existing(accounts: &Accounts, id: &str) -> Result<User> {
    accounts.get(id).await?.ok_or_else(|| Problem::not_found(format!("there is no user `{id}`")))
}

async fn read(accounts: Accounts, Path(id): Path<String>) -> Result<Json<User>> {
    existing(&accounts, &id).await.map(Json)
}

async fn change(
    accounts: Accounts,
    Path(id): Path<String>,
    Json(change): Json<Change>,
) -> Result<Json<User>> {
    let hash = match &change.password {
        Some(password) => Some(accounts.hash_new_password(password).await?),
        None => None,
    };
    let tx = accounts.db.begin().await?;
    let in_tx = accounts.on(&tx);
    let mut user = existing(&in_tx, &id).await?;
    if change.name.is_some() || change.profile.is_some() {
        user = in_tx
            .set_profile(&id, &change.name.unwrap_or(user.name), change.profile.unwrap_or(user.profile))
            .await?;
    }
    if let Some(roles) = change.roles {
        user = in_tx.set_roles(&id, &roles).await?;
    }
    if let Some(disabled) = change.disabled {
        user = in_tx.set_disabled(&id, disabled).await?;
    }
    if let Some(hash) = hash {
        user = in_tx.set_hash(&id, hash).await?;
    }
    tx.commit().await?;
    accounts.site.rights_changed();
    Ok(Json(user))
}

async fn remove(accounts: Accounts, Path(id): Path<String>) -> Result<StatusCode> {
    accounts.delete(&id).await.map(|()| StatusCode::NO_CONTENT)
}

async fn end_sessions(accounts: Accounts, Path(id): Path<String>) -> Result<StatusCode> {
    accounts.end_sessions(&existing(&accounts, &id).await?.id).await.map(|_| StatusCode::NO_CONTENT)
}

async fn clear_second_factor(accounts: Accounts, Path(id): Path<String>) -> Result<StatusCode> {
    accounts.clear_second_factor(&existing(&accounts, &id).await?.id).await.map(|_| StatusCode::NO_CONTENT)
}

async fn invite(accounts: Accounts, Json(invitee): Json<Invitee>) -> Result<(StatusCode, Json<Value>)> {
    Ok((StatusCode::CREATED, Json(json!({"link": accounts.invite(&invitee.email, &invitee.roles).await?}))))
}
