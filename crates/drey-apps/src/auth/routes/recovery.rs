//! What a mailed link does: it resets a password, or verifies an address.

use axum::http::StatusCode;
use axum::response::Response;
use drey_db::{Db, Update, field};
use drey_macros::Embed;
use drey_web::forms::Form;
use drey_web::{Problem, Result, Visit};
use serde::Deserialize;
use serde_json::json;

use super::{accepted, done, screen};
use crate::auth::letters::{Claim, in_background};
use crate::auth::users::normalized;
use crate::auth::{Accounts, User};

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct Address {
    #[drey(email, label = "auth-email", autocomplete = "username")]
    email: String,
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct Reset {
    #[drey(widget = "hidden")]
    token: String,
    #[drey(label = "auth-new-password", widget = "password", autocomplete = "new-password")]
    password: String,
}

#[derive(Embed, Deserialize)]
#[drey(crate = drey_db)]
pub(super) struct Verify {
    #[drey(widget = "hidden")]
    token: String,
}

/// Answers alike, and as fast, whether or not the address has an account.
async fn ask<F>(
    accounts: Accounts,
    visit: Visit,
    form: Form<Address>,
    send: fn(Accounts, User) -> F,
) -> Result<Response>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let mut form = form.on(screen(&visit));
    let email = normalized(&form.valid().await?.email);
    accounts.count_mail(&visit, &email).await.map_err(|problem| form.fail(problem))?;
    in_background(async move {
        let Some(user) = accounts.find(&email).await?.filter(|user| !user.disabled) else { return Ok(()) };
        send(accounts, user).await
    });
    Ok(accepted(&visit, "auth-maybe-sent", "/auth/login"))
}

pub(super) async fn forgot(accounts: Accounts, visit: Visit, form: Form<Address>) -> Result<Response> {
    let send = |accounts: Accounts, user: User| async move {
        accounts.mail(&user.email, "reset", &accounts.reset_link(&user).await?).await
    };
    ask(accounts, visit, form, send).await
}

pub(super) async fn resend(accounts: Accounts, visit: Visit, form: Form<Address>) -> Result<Response> {
    let send = |accounts: Accounts, user: User| async move {
        if user.verified { Ok(()) } else { accounts.ask_to_verify(&user, &user.email).await }
    };
    ask(accounts, visit, form, send).await
}

fn dead_link(accounts: &Accounts) -> Problem {
    Problem::bad_request(accounts.text("auth-dead-link"))
}

/// Spends the token, unless the transaction is rolled back.
async fn redeem(accounts: &Accounts, tx: &Db, purpose: &str, token: &str) -> Result<(Claim, User)> {
    let claim: Claim =
        accounts.on(tx).take_token(purpose, token).await?.ok_or_else(|| dead_link(accounts))?;
    tx.lock(&format!("credentials of {}", claim.user)).await?;
    let user = accounts.on(tx).claimant(&claim).await?.ok_or_else(|| dead_link(accounts))?;
    Ok((claim, user))
}

pub(super) async fn reset(accounts: Accounts, visit: Visit, form: Form<Reset>) -> Result<Response> {
    let mut form = form.on(screen(&visit));
    let Reset { token, password } = form.valid().await?;
    accounts.peek_token::<Claim>("reset", &token).await?.ok_or_else(|| dead_link(&accounts))?;
    let hash = form.check(accounts.hash_new_password(&password).await)?;
    let tx = accounts.db.begin().await?;
    let ((_, user), inside) = (redeem(&accounts, &tx, "reset", &token).await?, accounts.on(&tx));
    // Whoever had the account may have left a key. If the address was never verified, they may have made the
    // account too, so no way in stays. A second factor lets nobody in, and a mailbox must not remove it.
    let ways_in = if user.verified { field("kind").eq("key") } else { field("second_factor").ne(true) };
    inside.credentials().find(field("user").eq(&user.id) & ways_in).delete().await?;
    inside.drop_idle_codes(&user.id).await?;
    inside.users().update(&user.id, Update::new().set("verified", true)).await?;
    inside.set_hash(&user.id, hash).await?;
    tx.commit().await?;
    accounts.site.rights_changed();
    Ok(done(&visit, "auth-password-changed", "/auth/login", StatusCode::NO_CONTENT))
}

pub(super) async fn verify(accounts: Accounts, visit: Visit, form: Form<Verify>) -> Result<Response> {
    let mut form = form.on(screen(&visit));
    let token = form.valid().await?.token;
    let tx = accounts.db.begin().await?;
    let (claim, user) = redeem(&accounts, &tx, "verify", &token).await?;
    let update = Update::new().set("email", &claim.email).set("verified", true);
    form.check(
        accounts.on(&tx).change(&user.id, update, "account.verified", json!({"email": claim.email})).await,
    )?;
    tx.commit().await?;
    if claim.email != user.email {
        in_background(async move { accounts.mail(&user.email, "moved", "").await });
    }
    Ok(done(&visit, "auth-verified", "/auth/account", StatusCode::NO_CONTENT))
}
