//! Authenticators and recovery codes: setting them up, and signing in with them.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use drey_macros::Embed;
use drey_web::forms::Form;
use drey_web::{Page, Problem, Result, Routes, SetCookie, Visit};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{auth_page, done, parameter, route_page, show};
use crate::auth::authenticator::{qr_code, uri};
use crate::auth::emails::Claim;
use crate::auth::identify::{RecentlySignedIn, SignedIn};
use crate::auth::{Accounts, User};

const PURPOSE: &str = "second factor";
const COOKIE: &str = "drey_challenge";
const CHALLENGE_LIFETIME: Duration = Duration::from_mins(10);
const PAGE: &str = "/auth/authenticator";

pub(super) fn routes() -> Routes {
    Routes::new()
        .named("auth.code", "/code", get(show::<Answer>).post(answer))
        .named("auth.recover", "/recover", get(show::<Recover>).post(recover))
        .named("auth.authenticator", "/authenticator", get(state).post(turn_on).delete(turn_off))
        .named("auth.begin_authenticator", "/authenticator/setup", post(begin))
        .named("auth.remove_authenticator", "/authenticator/remove", post(turn_off))
        .named("auth.recovery", "/recovery", get(codes_left).post(renew_codes))
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
struct Answer {
    // A browser sends the challenge in a cookie instead.
    #[drey(widget = "hidden")]
    challenge: Option<String>,
    #[drey(label = "auth-code", autocomplete = "one-time-code")]
    code: String,
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
struct FirstCode {
    #[drey(label = "auth-code", autocomplete = "one-time-code")]
    code: String,
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
struct Recover {
    #[drey(label = "auth-email", autocomplete = "username")]
    email: String,
    #[drey(label = "auth-recovery-code", autocomplete = "off")]
    code: String,
}

/// Asks a user who has passed `method` for their code.
pub(super) async fn challenge(
    accounts: &Accounts,
    visit: &Visit,
    user: &User,
    method: &str,
    next: Option<&str>,
) -> Result<Response> {
    let token =
        accounts.issue_token(PURPOSE, (Claim::new(user, &user.email), method), CHALLENGE_LIFETIME).await?;
    if !visit.wants_html() {
        let problem = accounts.refusal(StatusCode::UNAUTHORIZED, "auth-code-help");
        return Ok(problem.with("challenge", token).into_response());
    }
    visit.cookies().set(SetCookie::new(COOKIE).lasting(CHALLENGE_LIFETIME), &token)?;
    Ok(Redirect::to(&visit.site().url("auth.code", json!({"next": next}))?).into_response())
}

async fn answer(accounts: Accounts, visit: Visit, form: Form<Answer>) -> Result<Response> {
    let mut form = form.on(route_page(&visit));
    let Answer { challenge, code } = form.valid().await?;
    let token = challenge.or_else(|| visit.cookies().get(COOKIE)).unwrap_or_default();
    let expired = || accounts.refusal(StatusCode::UNAUTHORIZED, "auth-start-again");
    let outcome = async {
        let (claim, method): (Claim, String) =
            accounts.peek_token(PURPOSE, &token).await?.ok_or_else(expired)?;
        let user = accounts.user_for_claim(&claim).await?.ok_or_else(expired)?;
        accounts.check_second_factor(&visit, &user, &code).await?;
        accounts.take_token::<Value>(PURPOSE, &token).await?.ok_or_else(expired)?;
        visit.cookies().get(COOKIE).map_or(Ok(()), |_| visit.cookies().remove(COOKIE))?;
        accounts
            .complete_sign_in(&visit, &user, &format!("{method}+code"), parameter(&visit, "next").as_deref())
            .await
    };
    outcome.await.map_err(|problem| form.fail(problem))
}

async fn recover(accounts: Accounts, visit: Visit, form: Form<Recover>) -> Result<Response> {
    let mut form = form.on(route_page(&visit));
    let Recover { email, code } = form.valid().await?;
    let outcome = async {
        let user = accounts.check_recovery_code(&visit, &email, &code).await?;
        accounts.complete_sign_in(&visit, &user, "recovery", Some("/auth/passkeys")).await
    };
    outcome.await.map_err(|problem| form.fail(problem))
}

fn secret_uri(signed: &SignedIn, secret: &str) -> String {
    let origin = signed.visit.site().public_origin().and_then(|origin| origin.split_once("://"));
    let host = origin.map_or(signed.visit.host(), |(_, host)| host);
    uri(host.split(':').next().unwrap_or_default(), &signed.user.email, secret)
}

fn enrolment_page(signed: &SignedIn, secret: &str) -> Result<Page> {
    Ok(signed
        .page_with_freshness("authenticator")
        .with("secret", secret)
        .with("qr_code", qr_code(&secret_uri(signed, secret))?))
}

async fn state(signed: SignedIn) -> Result<Response> {
    let is_on = signed.accounts.has_second_factor(&signed.user.id).await?;
    if !signed.visit.wants_html() {
        return Ok(Json(json!({"on": is_on})).into_response());
    }
    let page = match signed.pending_secret().await? {
        Some(secret) => {
            enrolment_page(&signed, &secret)?.with("form", Form::<FirstCode>::blank(&signed.visit)?)
        }
        None => signed.page_with_freshness("authenticator").with("is_on", is_on),
    };
    Ok(page.into_response())
}

async fn begin(RecentlySignedIn(signed): RecentlySignedIn) -> Result<Response> {
    let secret = signed.begin_enrolment().await?;
    Ok(if signed.visit.wants_html() {
        Redirect::to(PAGE).into_response()
    } else {
        Json(json!({"uri": secret_uri(&signed, &secret), "secret": secret})).into_response()
    })
}

/// Needs no recent authentication, because that was checked when the enrolment began.
async fn turn_on(signed: SignedIn, form: Form<FirstCode>) -> Result<Response> {
    let expired = || signed.accounts.refusal(StatusCode::CONFLICT, "auth-start-again");
    let secret = signed.pending_secret().await?.ok_or_else(expired)?;
    let mut form = form.on(enrolment_page(&signed, &secret)?);
    let code = form.valid().await?.code;
    let codes =
        signed.finish_enrolment(&secret, &code).await?.ok_or_else(|| form.refuse("code", "auth-wrong"))?;
    let answer = Json(json!({"recovery_codes": codes}));
    Ok(with_codes(&signed, &codes, "auth-authenticator-on", PAGE, answer))
}

async fn turn_off(
    RecentlySignedIn(SignedIn { accounts, visit, user, .. }): RecentlySignedIn,
) -> Result<Response> {
    if !accounts.clear_second_factor(&user.id).await? {
        return Err(Problem::not_found("you have no authenticator"));
    }
    Ok(done(&visit, "auth-authenticator-off", PAGE, StatusCode::NO_CONTENT))
}

/// Like [`done`], but shows any new recovery codes to a browser.
pub(super) fn with_codes(
    signed: &SignedIn,
    codes: &[String],
    message: &str,
    path: &str,
    answer: impl IntoResponse,
) -> Response {
    if codes.is_empty() || !signed.visit.wants_html() {
        return done(&signed.visit, message, path, answer);
    }
    let page = auth_page(&signed.visit, "recovery").with("codes", codes);
    page.with("message", message).with("back", path).into_response()
}

async fn codes_left(signed: SignedIn) -> Result<Response> {
    let left = signed.accounts.codes_left(&signed.user.id).await?;
    if !signed.visit.wants_html() {
        return Ok(Json(json!({"left": left})).into_response());
    }
    let is_needed = signed.accounts.needs_codes(&signed.user.id).await?;
    Ok(signed.page_with_freshness("recovery").with("left", left).with("is_needed", is_needed).into_response())
}

async fn renew_codes(RecentlySignedIn(signed): RecentlySignedIn) -> Result<Response> {
    let (tx, in_tx) = signed.accounts.lock_current_credentials(&signed.user).await?;
    if !in_tx.needs_codes(&signed.user.id).await? {
        return Err(in_tx.refusal(StatusCode::CONFLICT, "auth-recovery-none"));
    }
    let codes = in_tx.renew_codes(&signed.user.id).await?;
    tx.commit().await?;
    Ok(with_codes(
        &signed,
        &codes,
        "auth-recovery-renewed",
        "/auth/recovery",
        Json(json!({"recovery_codes": codes})),
    ))
}
