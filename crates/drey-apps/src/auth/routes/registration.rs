use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::Response;
use drey_db::{ErrorKind, Schema, field};
use drey_web::forms::Form;
use drey_web::{Page, Problem, Result, Visit};
use serde_json::{Value, json};

use super::{accepted, parameter, route_page};
use crate::auth::emails::{Invitation, in_background};
use crate::auth::settings::Registration;
use crate::auth::users::normalized;
use crate::auth::{Accounts, NewUser};

/// Builds a schema of `fields` plus the fields that users may set about themselves. It rejects any other field.
pub(super) fn schema(accounts: &Accounts, mut fields: Value, required: &[&str]) -> Result<Schema> {
    fields["name"] = json!({"type": "string", "title": "auth-name", "x-autocomplete": "name"});
    let mut required = required.to_vec();
    if let Some(profile) = &accounts.shared.profile {
        let mut profile = profile.json().clone();
        let is_visible =
            |name: &&Value| name.as_str().is_some_and(|name| profile["properties"][name]["hidden"] != true);
        let required_in_profile: Vec<_> =
            profile["required"].as_array().into_iter().flatten().filter(is_visible).cloned().collect();
        required.extend((!required_in_profile.is_empty()).then_some("profile"));
        (profile["required"], profile["title"]) = (required_in_profile.into(), "auth-profile".into());
        fields["profile"] = profile;
    }
    Ok(Schema::new(
        json!({"type": "object", "properties": fields, "required": required, "additionalProperties": false}),
    )?)
}

fn registration_schema(accounts: &Accounts) -> Result<Schema> {
    let fields = json!({
        "token": {"type": "string", "x-widget": "hidden"},
        "email": {"type": "string", "format": "email", "title": "auth-email", "x-autocomplete": "username"},
        "password": {"type": "string", "x-widget": "password", "title": "auth-password", "x-autocomplete": "new-password"},
    });
    schema(accounts, fields, &["email", "password"])
}

fn new_user(given: &Value) -> NewUser {
    let text = |name: &str| given[name].as_str().unwrap_or_default().to_owned();
    let profile = given["profile"].as_object().cloned().unwrap_or_default();
    NewUser { password: Some(text("password")), name: text("name"), profile, ..NewUser::new(text("email")) }
}

fn forbidden(accounts: &Accounts, message: &str) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, accounts.text(message))
}

/// Checks that registration is allowed. Returns the invitation for `token`, or `None` if none is needed.
async fn check_invitation(accounts: &Accounts, token: Option<&str>) -> Result<Option<Invitation>> {
    match (accounts.settings().registration, token.filter(|token| !token.is_empty())) {
        (Registration::Closed, _) => Err(forbidden(accounts, "auth-closed")),
        (Registration::Invitation, None) => Err(forbidden(accounts, "auth-invitation-only")),
        (Registration::Open, None) => Ok(None),
        (_, Some(token)) => accounts
            .peek_token("register", token)
            .await?
            .map(Some)
            .ok_or_else(|| forbidden(accounts, "auth-dead-link")),
    }
}

pub(super) async fn page(accounts: Accounts, visit: Visit) -> Result<Page> {
    let token = parameter(&visit, "token");
    let email = check_invitation(&accounts, token.as_deref()).await?.map(|invitation| invitation.email);
    let form = Form::blank_for(&visit, registration_schema(&accounts)?)
        .showing("token", token)
        .showing("email", email);
    Ok(route_page(&visit).with("form", form))
}

pub(super) async fn register(accounts: Accounts, visit: Visit, request: Request) -> Result<Response> {
    let mut form = Form::read_for(registration_schema(&accounts)?, request).await?.on(route_page(&visit));
    let given = form.valid().await?;
    let mut new = new_user(&given);
    let token = given["token"].as_str();
    let invitation = check_invitation(&accounts, token).await?;
    if invitation.as_ref().is_some_and(|invited| invited.email != normalized(&new.email)) {
        return Err(form.refuse("email", "auth-not-invited"));
    }
    accounts.count_registration(&visit).await.map_err(|problem| form.fail(problem))?;
    (new.verified, new.roles) =
        (invitation.is_some(), invitation.map(|invited| invited.roles).unwrap_or_default());
    let must_verify = accounts.settings().require_verified && !new.verified;
    let email = normalized(&new.email);
    if must_verify {
        accounts.count_mail(&visit, &email).await.map_err(|problem| form.fail(problem))?;
    }
    let asked_to_verify = || accepted(&visit, "auth-check-mail", "/auth/login");
    let user = match accounts.create(new).await {
        Err(error) if must_verify && error.kind() == ErrorKind::DuplicateKey => {
            in_background(async move {
                accounts.mail(&email, "known", &accounts.site.absolute("/auth/forgot")).await
            });
            return Ok(asked_to_verify());
        }
        Err(error) if error.kind() == ErrorKind::DuplicateKey => {
            return Err(form.fail(Problem::new(StatusCode::CONFLICT, accounts.text("auth-taken"))));
        }
        outcome => form.check(outcome)?,
    };
    if user.verified {
        accounts.take_token::<Invitation>("register", token.unwrap_or_default()).await?;
    } else {
        let accounts = accounts.clone();
        let user = user.clone();
        in_background(async move { accounts.ask_to_verify(&user, &user.email).await });
    }
    if must_verify { Ok(asked_to_verify()) } else { accounts.sign_in(&visit, &user, "password").await }
}

async fn has_admin(accounts: &Accounts) -> Result<bool> {
    Ok(accounts.users().find(field("roles").eq("admin")).exists().await?)
}

pub(in crate::auth) async fn announce_first_admin(accounts: &Accounts) -> Result<()> {
    if !has_admin(accounts).await? {
        let advice = match accounts.link("setup", true).await {
            Ok(link) => format!("Create the first at this link, which works once:\n    {link}"),
            Err(problem) if problem.status() == StatusCode::INSUFFICIENT_STORAGE => {
                "The disk is full; make room and restart to get the link that creates the first.".to_owned()
            }
            Err(problem) => return Err(problem),
        };
        accounts.site.announce(format!("There is no admin yet. {advice}"));
    }
    Ok(())
}

async fn check_link(accounts: &Accounts, token: &str) -> Result<()> {
    let is_valid =
        accounts.peek_token::<bool>("setup", token).await?.is_some() && !has_admin(accounts).await?;
    if is_valid { Ok(()) } else { Err(forbidden(accounts, "auth-dead-link")) }
}

pub(super) async fn first_admin_page(accounts: Accounts, visit: Visit) -> Result<Page> {
    let token = parameter(&visit, "token").unwrap_or_default();
    check_link(&accounts, &token).await?;
    Ok(route_page(&visit)
        .with("form", Form::blank_for(&visit, registration_schema(&accounts)?).showing("token", token)))
}

pub(super) async fn first_admin(accounts: Accounts, visit: Visit, request: Request) -> Result<Response> {
    let mut form = Form::read_for(registration_schema(&accounts)?, request).await?.on(route_page(&visit));
    let given = form.valid().await?;
    let token = given["token"].as_str().unwrap_or_default();
    check_link(&accounts, token).await?;
    let new = NewUser { roles: vec!["admin".to_owned()], verified: true, ..new_user(&given) };
    let hash = form.check(accounts.hash_new_password(new.password.as_deref().unwrap_or_default()).await)?;
    // Each start of the server prints its own link, so several may be in use at once.
    let tx = accounts.db.begin().await?;
    tx.lock("first admin").await?;
    check_link(&accounts.on(&tx), token).await?;
    accounts.on(&tx).take_token::<bool>("setup", token).await?;
    let user = form.check(accounts.on(&tx).store(new, Some(hash)).await)?;
    tx.commit().await?;
    accounts.emit(crate::auth::AccountEvent::Created { user: user.id.clone() }).await;
    let admin = visit.site().routes().iter().any(|route| route.app == "admin").then_some("/admin");
    accounts.sign_in_to(&visit, &user, "password", parameter(&visit, "next").as_deref().or(admin)).await
}
