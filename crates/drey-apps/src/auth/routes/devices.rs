//! A user's sessions and keys.

use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use drey_db::{Filter, field};
use drey_macros::Embed;
use drey_web::forms::Form;
use drey_web::{Problem, Result};
use serde::Deserialize;
use serde_json::json;

use super::sign_in::clear_browser_session;
use super::{done, route_page};
use crate::auth::identify::SignedIn;

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct NewKey {
    #[drey(label = "auth-name", max_length = 100)]
    name: String,
    #[drey(label = "auth-scopes")]
    scopes: Vec<String>,
    #[drey(label = "auth-days", min = 1)]
    days: Option<u16>,
    #[drey(label = "auth-password", widget = "password", autocomplete = "current-password")]
    password: Option<String>,
}

pub(super) async fn sessions(SignedIn { accounts, visit, user, session }: SignedIn) -> Result<Response> {
    let items: Vec<_> =
        accounts.sessions_of(&user).await?.iter().map(|other| other.visible_json(&session.id)).collect();
    Ok(if visit.wants_html() {
        route_page(&visit).with("items", items).into_response()
    } else {
        Json(json!({"items": items})).into_response()
    })
}

/// `id` may be `others` or `all`.
pub(super) async fn end_session(
    SignedIn { accounts, visit, user, session }: SignedIn,
    Path(id): Path<String>,
) -> Result<Response> {
    let filter = match id.as_str() {
        "others" => field("_id").ne(&session.id),
        "all" => Filter::all(),
        id => field("_id").eq(id),
    };
    if accounts.end_sessions_where(&user.id, filter).await? == 0 && id != "others" {
        return Err(Problem::not_found("you have no such session"));
    }
    let ends_this = id == "all" || id == session.id;
    if ends_this {
        clear_browser_session(&visit).await?;
    }
    Ok(done(
        &visit,
        "auth-signed-out",
        if ends_this { "/auth/login" } else { "/auth/sessions" },
        StatusCode::NO_CONTENT,
    ))
}

pub(super) async fn keys(SignedIn { accounts, visit, user, .. }: SignedIn) -> Result<Response> {
    let items = accounts.list_keys(&user.id).await?;
    if !visit.wants_html() {
        return Ok(Json(json!({"items": items})).into_response());
    }
    Ok(route_page(&visit).with("items", items).with("form", Form::<NewKey>::blank(&visit)?).into_response())
}

pub(super) async fn create_key(signed: SignedIn, form: Form<NewKey>) -> Result<Response> {
    let SignedIn { accounts, visit, user, .. } = &signed;
    let mut form = form.on(route_page(visit).with("items", accounts.list_keys(&user.id).await?));
    let NewKey { name, scopes, days, password } = form.valid().await?;
    if !signed.is_fresh() {
        signed.confirm(&mut form, "password", password.as_deref()).await?;
    }
    let scopes: Vec<_> = scopes
        .iter()
        .flat_map(|line| line.split([' ', ',']))
        .filter(|scope| !scope.is_empty())
        .map(str::to_owned)
        .collect();
    let lifetime = days.map(|days| Duration::from_hours(u64::from(days) * 24));
    let (tx, in_tx) = accounts.lock_current_credentials(user).await?;
    let created = form.check(in_tx.create_key(&user.id, &name, &scopes, lifetime).await)?;
    tx.commit().await?;
    if !visit.wants_html() {
        return Ok((StatusCode::CREATED, Json(created)).into_response());
    }
    Ok(route_page(visit)
        .with("items", accounts.list_keys(&user.id).await?)
        .with("created", created)
        .into_response())
}

pub(super) async fn revoke_key(
    SignedIn { accounts, visit, user, .. }: SignedIn,
    Path(id): Path<String>,
) -> Result<Response> {
    if !accounts.revoke_key(&user.id, &id).await? {
        return Err(Problem::not_found("you have no such key"));
    }
    Ok(done(&visit, "auth-revoked", "/auth/keys", StatusCode::NO_CONTENT))
}
