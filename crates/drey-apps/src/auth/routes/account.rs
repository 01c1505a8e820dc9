//! What users change about their own account.

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::Response;
use drey_db::Update;
use drey_macros::Embed;
use drey_web::forms::Form;
use drey_web::{Page, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use super::registration::schema;
use super::sign_in::forget;
use super::{accepted, destination, done, parameter, screen, screen_named};
use crate::auth::identify::Signed;
use crate::auth::letters::in_background;
use crate::auth::users::checked_email;
use crate::auth::{Accounts, User};
use crate::support::clock;

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct NewPassword {
    #[drey(label = "auth-current-password", widget = "password", autocomplete = "current-password")]
    current_password: Option<String>,
    #[drey(label = "auth-new-password", widget = "password", autocomplete = "new-password")]
    password: String,
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct NewEmail {
    #[drey(email, label = "auth-new-email", autocomplete = "email")]
    email: String,
    #[drey(label = "auth-password", widget = "password", autocomplete = "current-password")]
    password: Option<String>,
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct Confirmation {
    #[drey(label = "auth-password", widget = "password", autocomplete = "current-password")]
    password: Option<String>,
}

pub(super) async fn me(accounts: Accounts, user: User) -> Json<Value> {
    Json(accounts.shown(&user))
}

fn account_page(signed: &Signed) -> Page {
    screen_named(&signed.visit, "account").with("user", signed.accounts.shown(&signed.user))
}

pub(super) async fn page(signed: Signed) -> Result<Page> {
    let form = Form::blank_for(&signed.visit, schema(&signed.accounts, json!({}), &[])?);
    Ok(account_page(&signed).with(
        "form",
        form.showing("name", &*signed.user.name).showing("profile", signed.user.profile.clone()),
    ))
}

pub(super) async fn change_profile(signed: Signed, request: Request) -> Result<Response> {
    let Signed { accounts, visit, user, .. } = &signed;
    let held = if accounts.shared.profile.is_some() {
        json!({"name": user.name, "profile": user.profile})
    } else {
        json!({"name": user.name})
    };
    let mut form = Form::read_for(schema(accounts, json!({}), &[])?, request)
        .await?
        .on(account_page(&signed))
        .over(held);
    let given = form.valid().await?;
    let profile = given["profile"].as_object().unwrap_or(&user.profile).clone();
    let user = form
        .check(accounts.set_profile(&user.id, given["name"].as_str().unwrap_or_default(), profile).await)?;
    Ok(done(visit, "auth-saved", "/auth/account", Json(accounts.shown(&user))))
}

pub(super) async fn change_password(signed: Signed, form: Form<NewPassword>) -> Result<Response> {
    let (Signed { accounts, visit, user, session }, mut form) = (&signed, form.on(screen(&signed.visit)));
    let NewPassword { current_password, password } = form.valid().await?;
    signed.confirm(&mut form, "current_password", current_password.as_deref()).await?;
    let hash = form.check(accounts.hash_new_password(&password).await)?;
    let (tx, inside) = accounts.locking_current(user).await?;
    // This session alone moves on to the new epoch.
    inside.sessions().update(&session.id, Update::new().inc("epoch", 1)).await?;
    inside.set_hash(&user.id, hash).await?;
    tx.commit().await?;
    accounts.site.rights_changed();
    Ok(done(visit, "auth-password-changed", "/auth/account", StatusCode::NO_CONTENT))
}

/// The address changes when the link in the mail to the new one is followed.
pub(super) async fn change_email(signed: Signed, form: Form<NewEmail>) -> Result<Response> {
    let mut form = form.on(screen(&signed.visit));
    let NewEmail { email, password } = form.valid().await?;
    signed.confirm(&mut form, "password", password.as_deref()).await?;
    let (email, Signed { accounts, visit, user, .. }) = (form.check(checked_email(&email))?, signed);
    accounts.count_mail(&visit, &email).await.map_err(|problem| form.fail(problem))?;
    in_background(async move { accounts.ask_to_verify(&user, &email).await });
    Ok(accepted(&visit, "auth-check-mail", "/auth/account"))
}

/// Makes the session fresh again.
pub(super) async fn confirm(signed: Signed, form: Form<Confirmation>) -> Result<Response> {
    let (Signed { accounts, visit, user, session }, mut form) = (&signed, form.on(screen(&signed.visit)));
    let password = form.valid().await?.password;
    // Otherwise a session would keep itself fresh for ever.
    if user.password.is_none() {
        return Err(form.fail(accounts.refusal(StatusCode::FORBIDDEN, "auth-sign-in-again")));
    }
    signed.confirm(&mut form, "password", password.as_deref()).await?;
    accounts.sessions().update(&session.id, Update::new().set("confirmed", clock::now())).await?;
    let next = parameter(visit, "next");
    Ok(done(visit, "auth-confirmed", destination(next.as_deref()), StatusCode::NO_CONTENT))
}

pub(super) async fn delete(signed: Signed, form: Form<Confirmation>) -> Result<Response> {
    let mut form = form.on(screen(&signed.visit));
    let password = form.valid().await?.password;
    signed.confirm(&mut form, "password", password.as_deref()).await?;
    signed.accounts.delete(&signed.user.id).await?;
    forget(&signed.visit).await?;
    Ok(done(&signed.visit, "auth-deleted", "/auth/login", StatusCode::NO_CONTENT))
}
