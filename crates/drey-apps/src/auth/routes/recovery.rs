//! The routes behind mailed links, which reset a password or verify an address.

use axum::http::StatusCode;
use axum::response::Response;
use drey_db::{Db, Update, field};
use drey_macros::Embed;
use drey_web::forms::Form;
use drey_web::{Problem, Result, Visit};
use serde::Deserialize;
use serde_json::json;

use super::{accepted, done, route_page};
use crate::auth::emails::{Claim, in_background};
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

/// Responds the same way, and equally fast, whether or not the address has an account.
async fn request_mail<F>(
    accounts: Accounts,
    visit: Visit,
    form: Form<Address>,
    send: fn(Accounts, User) -> F,
) -> Result<Response>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let mut form = form.on(route_page(&visit));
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
    request_mail(accounts, visit, form, send).await
}

pub(super) async fn resend(accounts: Accounts, visit: Visit, form: Form<Address>) -> Result<Response> {
    let send = |accounts: Accounts, user: User| async move {
        if user.verified { Ok(()) } else { accounts.ask_to_verify(&user, &user.email).await }
    };
    request_mail(accounts, visit, form, send).await
}

fn dead_link(accounts: &Accounts) -> Problem {
    Problem::bad_request(accounts.text("auth-dead-link"))
}

/// Uses up the token, unless the transaction is rolled back.
async fn redeem(accounts: &Accounts, tx: &Db, purpose: &str, token: &str) -> Result<(Claim, User)> {
    let claim: Claim =
        accounts.on(tx).take_token(purpose, token).await?.ok_or_else(|| dead_link(accounts))?;
    tx.lock(&format!("credentials of {}", claim.user)).await?;
    let user = accounts.on(tx).user_for_claim(&claim).await?.ok_or_else(|| dead_link(accounts))?;
    Ok((claim, user))
}

pub(super) async fn reset(accounts: Accounts, visit: Visit, form: Form<Reset>) -> Result<Response> {
    let mut form = form.on(route_page(&visit));
    let Reset { token, password } = form.valid().await?;
    accounts.peek_token::<Claim>("reset", &token).await?.ok_or_else(|| dead_link(&accounts))?;
    let hash = form.check(accounts.hash_new_password(&password).await)?;
    let tx = accounts.db.begin().await?;
    let (_, user) = redeem(&accounts, &tx, "reset", &token).await?;
    let in_tx = accounts.on(&tx);
    // Someone who had access to the account may have left an API key. If the address was never verified, they may even
    // have created the account, so every sign-in method is removed. A second factor stays: it alone lets nobody in, and
    // access to the mailbox must not remove it.
    let revoked = if user.verified { field("kind").eq("key") } else { field("second_factor").ne(true) };
    in_tx.credentials().find(field("user").eq(&user.id) & revoked).delete().await?;
    in_tx.delete_unneeded_codes(&user.id).await?;
    in_tx.users().update(&user.id, Update::new().set("verified", true)).await?;
    in_tx.set_hash(&user.id, hash).await?;
    tx.commit().await?;
    accounts.site.rights_changed();
    Ok(done(&visit, "auth-password-changed", "/auth/login", StatusCode::NO_CONTENT))
}

pub(super) async fn verify(accounts: Accounts, visit: Visit, form: Form<Verify>) -> Result<Response> {
    let mut form = form.on(route_page(&visit));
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
