//! Accounts, with their roles, sessions and keys.

use std::time::Duration;

use axum::Form;
use axum::extract::{Path, Query};
use axum::response::{IntoResponse, Response};
use drey_db::{Filter, field};
use drey_web::{Page, Problem, Result, Visit};
use serde::{Deserialize, Serialize};
use serde_json::{Map, json};

use super::outcome::{
    actor, bad_request, confirmation, flash_success, non_blank, parse_json_input, pretty, redirect, report,
    show_error, split_list,
};
use crate::auth::{Accounts, NewUser, User};

const PAGE_SIZE: u64 = 50;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct UserQuery {
    q: String,
    role: String,
    after: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct UserForm {
    email: String,
    name: String,
    roles: String,
    #[serde(skip_serializing)]
    password: String,
    profile: String,
    disabled: bool,
    action: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct NewKey {
    name: String,
    scopes: String,
    days: String,
}

#[derive(Deserialize)]
pub(super) struct Target {
    id: String,
    action: EndAction,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum EndAction {
    Delete,
    Sessions,
    Session,
    Key,
    SecondFactor,
}

/// The id of the session or key to end.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Item {
    item: String,
}

pub(super) async fn list(accounts: Accounts, Query(query): Query<UserQuery>) -> Result<Page> {
    let text = non_blank(&query.q).map(|text| {
        let contains = json!({"$regex": regex::escape(text), "$options": "i"});
        Filter::from(json!({"$or": [{"email": contains}, {"name": contains}]}))
    });
    let filters = text.into_iter().chain(non_blank(&query.role).map(|role| field("roles").eq(role)));
    let find = filters.fold(accounts.all(), |find, filter| find.filter(filter));
    let page = non_blank(&query.after)
        .into_iter()
        .fold(find, |find, cursor| find.after(cursor))
        .page(PAGE_SIZE)
        .await?;
    Ok(Page::new("admin/manage/users.html").with("users", page).with("typed", query))
}

fn with_roles(accounts: &Accounts, template: &str) -> Page {
    let roles: Vec<_> = ["admin"].into_iter().chain(accounts.roles().map(|(role, _)| role)).collect();
    Page::new(template).with("known_roles", roles.join(", "))
}

pub(super) async fn new(accounts: Accounts) -> Page {
    with_roles(&accounts, "admin/manage/new_user.html").with("typed", UserForm::default())
}

pub(super) async fn create(visit: Visit, accounts: Accounts, Form(form): Form<UserForm>) -> Result<Response> {
    let page = with_roles(&accounts, "admin/manage/new_user.html");
    if form.action == "invite" {
        return match accounts.invite(&form.email, &split_list(&form.roles)).await {
            Ok(link) => Ok(page.with("typed", UserForm::default()).with("invitation", link).into_response()),
            Err(problem) => show_error(page.with("typed", form), problem),
        };
    }
    let new = NewUser {
        password: Some(form.password.clone()).filter(|password| !password.is_empty()),
        name: form.name.trim().to_owned(),
        roles: split_list(&form.roles),
        verified: true,
        ..NewUser::new(&form.email)
    };
    match accounts.create(new).await {
        Ok(user) => {
            flash_success(&visit, "manage-user-created", ());
            redirect(&visit, "admin.user", json!({"id": user.id}))
        }
        Err(error) => show_error(page.with("typed", form), error.into()),
    }
}

async fn existing(accounts: &Accounts, id: &str) -> Result<User> {
    accounts.get(id).await?.ok_or_else(|| Problem::not_found(format!("there is no user `{id}`")))
}

async fn details(accounts: &Accounts, user: &User, form: Option<UserForm>) -> Result<Page> {
    let form = form.unwrap_or_else(|| UserForm {
        name: user.name.clone(),
        roles: user.roles.join(", "),
        profile: pretty(&user.profile),
        disabled: user.disabled,
        ..UserForm::default()
    });
    Ok(with_roles(accounts, "admin/manage/user.html")
        .with("user", user)
        .with("typed", form)
        .with("sessions", accounts.list_sessions(user).await?)
        .with("keys", accounts.list_keys(&user.id).await?))
}

pub(super) async fn show(accounts: Accounts, Path(id): Path<String>) -> Result<Page> {
    details(&accounts, &existing(&accounts, &id).await?, None).await
}

/// Applies the changed fields in one transaction.
async fn apply(visit: &Visit, accounts: &Accounts, user: &User, form: &UserForm) -> Result<()> {
    let id = &user.id;
    let name = form.name.trim();
    let roles = split_list(&form.roles);
    if id == actor(visit) && (form.disabled || !roles.iter().any(|role| role == "admin")) {
        return Err(bad_request(visit, "manage-user-own"));
    }
    let profile: Map<_, _> = match parse_json_input("the profile", &form.profile)? {
        Some(value) => {
            serde_json::from_value(value).map_err(|_| bad_request(visit, "manage-user-bad-profile"))?
        }
        None => user.profile.clone(),
    };
    let tx = visit.site().db().begin().await?;
    let in_tx = accounts.on(&tx);
    if name != user.name || profile != user.profile {
        in_tx.set_profile(id, name, profile).await?;
    }
    if roles != user.roles {
        in_tx.set_roles(id, &roles).await?;
    }
    if form.disabled != user.disabled {
        in_tx.set_disabled(id, form.disabled).await?;
    }
    if !form.password.is_empty() {
        in_tx.set_password(id, &form.password).await?;
    }
    tx.commit().await?;
    visit.site().rights_changed();
    Ok(())
}

pub(super) async fn save(
    visit: Visit,
    accounts: Accounts,
    Path(id): Path<String>,
    Form(form): Form<UserForm>,
) -> Result<Response> {
    let user = existing(&accounts, &id).await?;
    if let Err(problem) = apply(&visit, &accounts, &user, &form).await {
        return show_error(details(&accounts, &user, Some(form)).await?, problem);
    }
    flash_success(&visit, "manage-user-saved", ());
    redirect(&visit, "admin.user", json!({"id": id}))
}

pub(super) async fn create_key(
    visit: Visit,
    accounts: Accounts,
    Path(id): Path<String>,
    Form(form): Form<NewKey>,
) -> Result<Response> {
    let user = existing(&accounts, &id).await?;
    let created = async {
        let days = non_blank(&form.days).map(str::parse::<std::num::NonZeroU16>).transpose();
        let days = days.map_err(|_| bad_request(&visit, "manage-key-bad-days"))?;
        let lifetime = days.map(|days| Duration::from_hours(24 * u64::from(days.get())));
        Ok(accounts.create_key(&id, form.name.trim(), &split_list(&form.scopes), lifetime).await?)
    };
    let created = created.await;
    let page = details(&accounts, &user, None).await?;
    match created {
        Ok(key) => Ok(page.with("created", key).into_response()),
        Err(problem) => show_error(page.with("keying", form), problem),
    }
}

impl EndAction {
    fn message(self) -> &'static str {
        match self {
            Self::Delete => "manage-user-delete",
            Self::Sessions => "manage-sessions-end",
            Self::Session => "manage-session-end",
            Self::Key => "manage-key-revoke",
            Self::SecondFactor => "manage-factor-clear",
        }
    }
}

pub(super) async fn ask_to_end(visit: Visit, accounts: Accounts, Path(target): Path<Target>) -> Result<Page> {
    let user = existing(&accounts, &target.id).await?;
    Ok(confirmation(&visit, target.action.message(), &user.email, &format!("users/{}", user.id)))
}

pub(super) async fn end(
    visit: Visit,
    accounts: Accounts,
    Path(Target { id, action }): Path<Target>,
    Query(Item { item }): Query<Item>,
) -> Result<Response> {
    existing(&accounts, &id).await?;
    let was_there = match action {
        EndAction::Delete if id == actor(&visit) => Err(bad_request(&visit, "manage-user-own")),
        EndAction::Delete => accounts.delete(&id).await.map(|()| true),
        EndAction::Sessions => accounts.end_sessions(&id).await.map(|_| true),
        EndAction::Session => accounts.end_session(&id, &item).await,
        EndAction::Key => accounts.revoke_key(&id, &item).await,
        EndAction::SecondFactor => accounts.clear_second_factor(&id).await,
    };
    let outcome = was_there.and_then(|existed| {
        existed.then_some(()).ok_or_else(|| bad_request(&visit, "manage-nothing-to-end"))
    });
    let is_gone = matches!(action, EndAction::Delete) && outcome.is_ok();
    report(&visit, outcome, &format!("{}.done", action.message()))?;
    if is_gone {
        redirect(&visit, "admin.users", ())
    } else {
        redirect(&visit, "admin.user", json!({"id": id}))
    }
}
