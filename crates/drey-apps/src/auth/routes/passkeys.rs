use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use drey_macros::Embed;
use drey_web::forms::Form;
use drey_web::{Result, Routes, Visit};
use serde::Deserialize;
use serde_json::{Value, json};

use super::second_factor::with_codes;
use super::{done, parameter, redirect_on_error};
use crate::auth::Accounts;
use crate::auth::identify::{RecentlySignedIn, SignedIn};

const PAGE: &str = "/auth/passkeys";

pub(super) fn routes() -> Routes {
    Routes::new()
        .named("auth.passkeys", "/passkeys", get(list).post(add))
        .named("auth.passkey_options", "/passkeys/options", post(options))
        .named("auth.remove_passkey", "/passkeys/{id}", delete(remove).post(remove))
        .named("auth.passkey_login", "/login/passkey", post(login))
        .named("auth.passkey_login_options", "/login/passkey/options", post(login_options))
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
struct Answer {
    #[drey(label = "auth-name", max_length = 100)]
    name: Option<String>,
    ticket: String,
    credential: Value,
}

async fn list(signed: SignedIn) -> Result<Response> {
    let items = signed.accounts.list_passkeys(&signed.user.id).await?;
    Ok(signed.listing("passkeys", &items))
}

async fn options(RecentlySignedIn(signed): RecentlySignedIn) -> Result<Json<Value>> {
    signed.passkey_options().await.map(Json)
}

/// Needs no recent authentication, because that was checked when the ticket was issued.
async fn add(signed: SignedIn, mut form: Form<Answer>) -> Result<Response> {
    let Answer { name, ticket, credential } = form.valid().await?;
    let added = signed.add_passkey(name.as_deref().unwrap_or("Passkey"), &ticket, credential).await;
    let answer = added.map(|(id, codes)| {
        let answer = (StatusCode::CREATED, Json(json!({"_id": id, "recovery_codes": codes})));
        with_codes(&signed, &codes, "auth-passkey-added", PAGE, answer.into_response())
    });
    redirect_on_error(&signed.visit, PAGE, answer)
}

async fn remove(
    RecentlySignedIn(SignedIn { accounts, visit, user, .. }): RecentlySignedIn,
    Path(id): Path<String>,
) -> Result<Response> {
    let removed = accounts.remove_sign_in_method(&user, "passkey", "_id", &id).await;
    redirect_on_error(
        &visit,
        PAGE,
        removed.map(|()| done(&visit, "auth-removed", PAGE, StatusCode::NO_CONTENT)),
    )
}

async fn login_options(accounts: Accounts, visit: Visit) -> Result<Json<Value>> {
    accounts.sign_in_options(&visit).map(Json)
}

async fn login(accounts: Accounts, visit: Visit, mut form: Form<Answer>) -> Result<Response> {
    let Answer { ticket, credential, .. } = form.valid().await?;
    let next = parameter(&visit, "next");
    let outcome = async {
        let user = accounts.check_passkey(&visit, &ticket, credential).await?;
        accounts.complete_sign_in(&visit, &user, "passkey", next.as_deref()).await
    };
    let outcome = outcome.await;
    redirect_on_error(&visit, &visit.site().url("auth.login", json!({"next": next}))?, outcome)
}
