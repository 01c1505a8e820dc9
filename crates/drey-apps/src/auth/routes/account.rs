//! The routes with which users change their own account.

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
use super::sign_in::clear_browser_session;
use super::{accepted, auth_page, destination, done, parameter, route_page};
use crate::auth::emails::in_background;
use crate::auth::identify::SignedIn;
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
    Json(accounts.visible_json(&user))
}

fn account_page(signed: &SignedIn) -> Page {
    auth_page(&signed.visit, "account").with("user", signed.accounts.visible_json(&signed.user))
}

pub(super) async fn page(signed: SignedIn) -> Result<Page> {
    let form = Form::blank_for(&signed.visit, schema(&signed.accounts, json!({}), &[])?);
    Ok(account_page(&signed).with(
        "form",
        form.showing("name", &*signed.user.name).showing("profile", signed.user.profile.clone()),
    ))
}

pub(super) async fn change_profile(signed: SignedIn, request: Request) -> Result<Response> {
    let SignedIn { accounts, visit, user, .. } = &signed;
    let current = if accounts.shared.profile.is_some() {
        json!({"name": user.name, "profile": user.profile})
    } else {
        json!({"name": user.name})
    };
    let mut form = Form::read_for(schema(accounts, json!({}), &[])?, request)
        .await?
        .on(account_page(&signed))
        .over(current);
    let given = form.valid().await?;
    let profile = given["profile"].as_object().unwrap_or(&user.profile).clone();
    let user = form
        .check(accounts.set_profile(&user.id, given["name"].as_str().unwrap_or_default(), profile).await)?;
    Ok(done(visit, "auth-saved", "/auth/account", Json(accounts.visible_json(&user))))
}

pub(super) async fn change_password(signed: SignedIn, form: Form<NewPassword>) -> Result<Response> {
    let SignedIn { accounts, visit, user, session } = &signed;
    let mut form = form.on(route_page(&signed.visit));
    let NewPassword { current_password, password } = form.valid().await?;
    signed.confirm(&mut form, "current_password", current_password.as_deref()).await?;
    let hash = form.check(accounts.hash_new_password(&password).await)?;
    let (tx, in_tx) = accounts.lock_current_credentials(user).await?;
    // Only this session moves to the new epoch, so all others end.
    in_tx.sessions().update(&session.id, Update::new().inc("epoch", 1)).await?;
    in_tx.set_hash(&user.id, hash).await?;
    tx.commit().await?;
    accounts.site.rights_changed();
    Ok(done(visit, "auth-password-changed", "/auth/account", StatusCode::NO_CONTENT))
}

/// The address changes when the link in the mail to the new one is followed.
pub(super) async fn change_email(signed: SignedIn, form: Form<NewEmail>) -> Result<Response> {
    let mut form = form.on(route_page(&signed.visit));
    let NewEmail { email, password } = form.valid().await?;
    signed.confirm(&mut form, "password", password.as_deref()).await?;
    let email = form.check(checked_email(&email))?;
    let SignedIn { accounts, visit, user, .. } = signed;
    accounts.count_mail(&visit, &email).await.map_err(|problem| form.fail(problem))?;
    in_background(async move { accounts.ask_to_verify(&user, &email).await });
    Ok(accepted(&visit, "auth-check-mail", "/auth/account"))
}

/// Confirms the password, so that the session counts as recently authenticated.
pub(super) async fn confirm(signed: SignedIn, form: Form<Confirmation>) -> Result<Response> {
    let SignedIn { accounts, visit, user, session } = &signed;
    let mut form = form.on(route_page(&signed.visit));
    let password = form.valid().await?.password;
    // Without a password to check, a session could keep confirming itself for ever.
    if user.password.is_none() {
        return Err(form.fail(accounts.refusal(StatusCode::FORBIDDEN, "auth-sign-in-again")));
    }
    signed.confirm(&mut form, "password", password.as_deref()).await?;
    accounts.sessions().update(&session.id, Update::new().set("confirmed", clock::now())).await?;
    let next = parameter(visit, "next");
    Ok(done(visit, "auth-confirmed", destination(next.as_deref()), StatusCode::NO_CONTENT))
}

pub(super) async fn delete(signed: SignedIn, form: Form<Confirmation>) -> Result<Response> {
    let mut form = form.on(route_page(&signed.visit));
    let password = form.valid().await?.password;
    signed.confirm(&mut form, "password", password.as_deref()).await?;
    signed.accounts.delete(&signed.user.id).await?;
    clear_browser_session(&signed.visit).await?;
    Ok(done(&signed.visit, "auth-deleted", "/auth/login", StatusCode::NO_CONTENT))
}
