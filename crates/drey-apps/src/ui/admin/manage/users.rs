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
    actor, confirmation, given, go, pretty, refusal, refused, report, say, typed_json, words,
};
use crate::auth::{Accounts, NewUser, User};

const PAGE: u64 = 50;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Wanted {
    q: String,
    role: String,
    after: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Details {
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
    action: Ending,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Ending {
    Delete,
    Sessions,
    Session,
    Key,
    SecondFactor,
}

/// The session or the key.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Item {
    item: String,
}

pub(super) async fn list(accounts: Accounts, Query(wanted): Query<Wanted>) -> Result<Page> {
    let text = given(&wanted.q).map(|text| {
        let holds = json!({"$regex": regex::escape(text), "$options": "i"});
        Filter::from(json!({"$or": [{"email": holds}, {"name": holds}]}))
    });
    let filters = text.into_iter().chain(given(&wanted.role).map(|role| field("roles").eq(role)));
    let find = filters.fold(accounts.all(), |find, filter| find.filter(filter));
    let page =
        given(&wanted.after).into_iter().fold(find, |find, cursor| find.after(cursor)).page(PAGE).await?;
    Ok(Page::new("admin/manage/users.html").with("users", page).with("typed", wanted))
}

fn with_roles(accounts: &Accounts, template: &str) -> Page {
    let roles: Vec<_> = ["admin"].into_iter().chain(accounts.roles().map(|(role, _)| role)).collect();
    Page::new(template).with("known_roles", roles.join(", "))
}

pub(super) async fn new(accounts: Accounts) -> Page {
    with_roles(&accounts, "admin/manage/new_user.html").with("typed", Details::default())
}

pub(super) async fn create(visit: Visit, accounts: Accounts, Form(typed): Form<Details>) -> Result<Response> {
    let page = with_roles(&accounts, "admin/manage/new_user.html");
    if typed.action == "invite" {
        return match accounts.invite(&typed.email, &words(&typed.roles)).await {
            Ok(link) => Ok(page.with("typed", Details::default()).with("invitation", link).into_response()),
            Err(problem) => refused(page.with("typed", typed), problem),
        };
    }
    let new = NewUser {
        password: Some(typed.password.clone()).filter(|password| !password.is_empty()),
        name: typed.name.trim().to_owned(),
        roles: words(&typed.roles),
        verified: true,
        ..NewUser::new(&typed.email)
    };
    match accounts.create(new).await {
        Ok(user) => {
            say(&visit, "manage-user-created", ());
            go(&visit, "admin.user", json!({"id": user.id}))
        }
        Err(error) => refused(page.with("typed", typed), error.into()),
    }
}

async fn existing(accounts: &Accounts, id: &str) -> Result<User> {
    accounts.get(id).await?.ok_or_else(|| Problem::not_found(format!("there is no user `{id}`")))
}

async fn details(accounts: &Accounts, user: &User, typed: Option<Details>) -> Result<Page> {
    let typed = typed.unwrap_or_else(|| Details {
        name: user.name.clone(),
        roles: user.roles.join(", "),
        profile: pretty(&user.profile),
        disabled: user.disabled,
        ..Details::default()
    });
    Ok(with_roles(accounts, "admin/manage/user.html")
        .with("user", user)
        .with("typed", typed)
        .with("sessions", accounts.list_sessions(user).await?)
        .with("keys", accounts.list_keys(&user.id).await?))
}

pub(super) async fn show(accounts: Accounts, Path(id): Path<String>) -> Result<Page> {
    details(&accounts, &existing(&accounts, &id).await?, None).await
}

/// Changes what differs, all or nothing.
async fn apply(visit: &Visit, accounts: &Accounts, user: &User, typed: &Details) -> Result<()> {
    let (id, name, roles) = (&user.id, typed.name.trim(), words(&typed.roles));
    if id == actor(visit) && (typed.disabled || !roles.iter().any(|role| role == "admin")) {
        return Err(refusal(visit, "manage-user-own"));
    }
    let profile: Map<_, _> = match typed_json("the profile", &typed.profile)? {
        Some(value) => {
            serde_json::from_value(value).map_err(|_| refusal(visit, "manage-user-bad-profile"))?
        }
        None => user.profile.clone(),
    };
    let tx = visit.site().db().begin().await?;
    let inside = accounts.on(&tx);
    if name != user.name || profile != user.profile {
        inside.set_profile(id, name, profile).await?;
    }
    if roles != user.roles {
        inside.set_roles(id, &roles).await?;
    }
    if typed.disabled != user.disabled {
        inside.set_disabled(id, typed.disabled).await?;
    }
    if !typed.password.is_empty() {
        inside.set_password(id, &typed.password).await?;
    }
    tx.commit().await?;
    visit.site().rights_changed();
    Ok(())
}

pub(super) async fn save(
    visit: Visit,
    accounts: Accounts,
    Path(id): Path<String>,
    Form(typed): Form<Details>,
) -> Result<Response> {
    let user = existing(&accounts, &id).await?;
    if let Err(problem) = apply(&visit, &accounts, &user, &typed).await {
        return refused(details(&accounts, &user, Some(typed)).await?, problem);
    }
    say(&visit, "manage-user-saved", ());
    go(&visit, "admin.user", json!({"id": id}))
}

pub(super) async fn create_key(
    visit: Visit,
    accounts: Accounts,
    Path(id): Path<String>,
    Form(typed): Form<NewKey>,
) -> Result<Response> {
    let user = existing(&accounts, &id).await?;
    let created = async {
        let days = given(&typed.days).map(str::parse::<std::num::NonZeroU16>).transpose();
        let days = days.map_err(|_| refusal(&visit, "manage-key-bad-days"))?;
        let lifetime = days.map(|days| Duration::from_hours(24 * u64::from(days.get())));
        Ok(accounts.create_key(&id, typed.name.trim(), &words(&typed.scopes), lifetime).await?)
    };
    let (created, page) = (created.await, details(&accounts, &user, None).await?);
    match created {
        Ok(key) => Ok(page.with("created", key).into_response()),
        Err(problem) => refused(page.with("keying", typed), problem),
    }
}

impl Ending {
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
        Ending::Delete if id == actor(&visit) => Err(refusal(&visit, "manage-user-own")),
        Ending::Delete => accounts.delete(&id).await.map(|()| true),
        Ending::Sessions => accounts.end_sessions(&id).await.map(|_| true),
        Ending::Session => accounts.end_session(&id, &item).await,
        Ending::Key => accounts.revoke_key(&id, &item).await,
        Ending::SecondFactor => accounts.clear_second_factor(&id).await,
    };
    let outcome =
        was_there.and_then(|it| it.then_some(()).ok_or_else(|| refusal(&visit, "manage-nothing-to-end")));
    let is_gone = matches!(action, Ending::Delete) && outcome.is_ok();
    report(&visit, outcome, &format!("{}.done", action.message()))?;
    if is_gone { go(&visit, "admin.users", ()) } else { go(&visit, "admin.user", json!({"id": id})) }
}
