use axum::http::StatusCode;
use axum::response::Response;
use drey_macros::Embed;
use drey_web::forms::Form;
use drey_web::{Problem, Result, Visit};
use serde::Deserialize;

use super::{done, route_page};
use crate::auth::Accounts;
use crate::auth::identify::SignedIn;
use crate::auth::sessions::COOKIE;

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct Login {
    #[drey(label = "auth-email", autocomplete = "username")]
    email: String,
    #[drey(label = "auth-password", widget = "password", autocomplete = "current-password")]
    password: String,
}

pub(super) async fn login(accounts: Accounts, visit: Visit, form: Form<Login>) -> Result<Response> {
    let mut form = form.on(route_page(&visit));
    let Login { email, password } = form.valid().await?;
    let outcome = match accounts.check_password(&visit, &email, &password).await {
        Ok(Some(user)) => accounts.sign_in(&visit, &user, "password").await,
        Ok(None) => Err(Problem::new(StatusCode::UNAUTHORIZED, accounts.text("auth-no-match"))),
        Err(problem) => Err(problem),
    };
    outcome.map_err(|problem| form.fail(problem))
}

pub(super) async fn logout(signed: SignedIn) -> Result<Response> {
    signed.accounts.end_session(&signed.user.id, &signed.session.id).await?;
    clear_browser_session(&signed.visit).await?;
    Ok(done(&signed.visit, "auth-signed-out", "/auth/login", StatusCode::NO_CONTENT))
}

/// Ends the browser's session and removes its sign-in cookie.
pub(super) async fn clear_browser_session(visit: &Visit) -> Result<()> {
    visit.session().await?.end();
    visit.cookies().get(COOKIE).map_or(Ok(()), |_| visit.cookies().remove(COOKIE))
}
