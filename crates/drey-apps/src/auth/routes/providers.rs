//! Signing in at a provider, and linking one.

use std::time::Duration;

use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{delete, get, post};
use drey_web::{Keys, Problem, Result, Routes, SetCookie, Visit};
use serde_json::json;

use super::{destination, done, parameter, redirect_on_error};
use crate::auth::Accounts;
use crate::auth::identify::{RecentlySignedIn, SignedIn};
use crate::auth::oauth::{Flow, Provider};

const COOKIE: &str = "drey_oauth";
const FLOW_LIFETIME: Duration = Duration::from_mins(10);
/// A longer `next` would not fit into the cookie.
const MAX_NEXT_LENGTH: usize = 1000;
const PAGE: &str = "/auth/providers";

pub(super) fn routes() -> Routes {
    Routes::new()
        .named("auth.providers", "/providers", get(list))
        .route("/providers/{name}", delete(unlink))
        .named("auth.provider_login", "/providers/{name}/login", get(login))
        .named("auth.provider_callback", "/providers/{name}/callback", get(callback))
        .named("auth.link", "/providers/{name}/link", post(link))
        .named("auth.unlink", "/providers/{name}/unlink", post(unlink))
}

fn provider<'a>(accounts: &'a Accounts, name: &str) -> Result<&'a Provider> {
    let unknown = || Problem::not_found(format!("there is no provider `{name}`"));
    accounts.settings().providers.get(name).ok_or_else(unknown)
}

/// Each provider has its own callback URL, so that one provider's code is never sent to another.
fn callback_url(accounts: &Accounts, name: &str) -> Result<String> {
    Ok(accounts.site.absolute(&accounts.site.url("auth.provider_callback", json!({"name": name}))?))
}

async fn redirect_to_provider(accounts: &Accounts, visit: &Visit, flow: Flow) -> Result<Response> {
    let provider = provider(accounts, &flow.provider)?;
    let callback = callback_url(accounts, &flow.provider)?;
    let url = provider.authorization(&accounts.shared.remote, &flow, &callback).await?;
    visit.cookies().set_encrypted(SetCookie::new(COOKIE).lasting(FLOW_LIFETIME), &flow)?;
    Ok(Redirect::to(&url).into_response())
}

async fn list(signed: SignedIn) -> Result<Response> {
    let items = signed.accounts.list_links(&signed.user.id).await?;
    Ok(signed.listing("providers", &items))
}

async fn login(accounts: Accounts, visit: Visit, Path(name): Path<String>) -> Result<Response> {
    let next = parameter(&visit, "next").filter(|path| path.len() <= MAX_NEXT_LENGTH);
    let next = next.map(|path| destination(Some(&path)).to_owned());
    redirect_to_provider(&accounts, &visit, Flow::new(&name, next, None)).await
}

async fn link(RecentlySignedIn(signed): RecentlySignedIn, Path(name): Path<String>) -> Result<Response> {
    redirect_to_provider(
        &signed.accounts,
        &signed.visit,
        Flow::new(&name, None, Some(signed.session.id.clone())),
    )
    .await
}

async fn unlink(
    RecentlySignedIn(SignedIn { accounts, visit, user, .. }): RecentlySignedIn,
    Path(name): Path<String>,
) -> Result<Response> {
    let removed = accounts.remove_sign_in_method(&user, "provider", "provider", &name).await;
    redirect_on_error(
        &visit,
        PAGE,
        removed.map(|()| done(&visit, "auth-removed", PAGE, StatusCode::NO_CONTENT)),
    )
}

async fn callback(accounts: Accounts, visit: Visit, Path(name): Path<String>) -> Result<Response> {
    let provider = provider(&accounts, &name)?;
    // Compare hashes, so that the timing of the comparison reveals nothing.
    let state = Keys::digest(&parameter(&visit, "state").unwrap_or_default());
    let is_expected = |flow: &Flow| flow.provider == name && Keys::digest(&flow.state) == state;
    let Some(flow) = visit.cookies().encrypted(COOKIE).filter(is_expected) else {
        return redirect_on_error(
            &visit,
            "/auth/login",
            Err(accounts.refusal(StatusCode::BAD_REQUEST, "auth-start-again")),
        );
    };
    visit.cookies().remove(COOKIE)?;
    let back = match flow.linking {
        Some(_) => PAGE.to_owned(),
        None => visit.site().url("auth.login", json!({"next": flow.next}))?,
    };
    redirect_on_error(&visit, &back, finish_flow(&accounts, &visit, provider, &flow).await)
}

async fn finish_flow(
    accounts: &Accounts,
    visit: &Visit,
    provider: &Provider,
    flow: &Flow,
) -> Result<Response> {
    let name = &flow.provider;
    let forbidden = |message| accounts.refusal(StatusCode::FORBIDDEN, message);
    let code = parameter(visit, "code").ok_or_else(|| forbidden("auth-provider-refused"))?;
    let attempt = accounts.attempt_exchange(visit).await?;
    let person =
        provider.person(&accounts.shared.remote, flow, &callback_url(accounts, name)?, &code).await?;
    attempt.succeeded().await?;
    let Some(session) = &flow.linking else {
        let user = accounts.account_of(visit, name, provider, &person).await?;
        return accounts.sign_in_to(visit, &user, name, flow.next.as_deref()).await;
    };
    let (_, user) = accounts.resume(visit, session).await?.ok_or_else(|| forbidden("auth-sign-in-again"))?;
    accounts.add_link(&user, name, provider, &person).await?;
    Ok(done(visit, "auth-linked", PAGE, StatusCode::NO_CONTENT))
}
