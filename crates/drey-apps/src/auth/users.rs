use drey_db::{Error, Update, Violation, field};
use drey_web::{Identity, Problem, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use unicode_normalization::UnicodeNormalization;

use super::Accounts;

const MAX_EMAIL_BYTES: usize = 254;
pub(super) const MAX_NAME_CHARACTERS: usize = 200;

/// A user account. Its JSON form has no secrets, but includes the hidden fields of the profile.
///
/// ```
/// use drey::apps::auth::User;
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// /// As an extractor, it is the account of the signed-in caller.
/// async fn address(user: User) -> String {
///     user.email
/// }
///
/// let server = Server::new().app(Auth::new()).routes(Routes::new().route("/address", get(address)));
/// let client = TestClient::new(server).await?;
/// client.get("/address").await.expect(401);
/// # Ok(()) }
/// ```
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct User {
    /// The user's id, which `_owner` holds in their documents.
    #[serde(rename = "_id")]
    pub id: String,
    /// The email address, in lower case.
    pub email: String,
    /// The display name, which may be empty.
    pub name: String,
    /// The user's roles.
    pub roles: Vec<String>,
    /// Whether the user has shown that the address is theirs.
    pub verified: bool,
    /// A disabled user cannot sign in, and their keys do not work.
    pub disabled: bool,
    /// The [custom profile fields](super::Auth::profile).
    pub profile: Map<String, Value>,
    /// When the account was created.
    #[serde(rename = "_created_at")]
    pub created_at: String,
    #[serde(skip_serializing)]
    pub(super) password: Option<String>,
    /// Sessions and mailed links are valid only for the epoch in which they were created. Unlike deleting them, raising
    /// the epoch also invalidates one that a parallel request is about to store.
    #[serde(skip_serializing)]
    pub(super) epoch: u64,
}

impl std::fmt::Debug for User {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("User").field("id", &self.id).field("email", &self.email).finish_non_exhaustive()
    }
}

/// The details of an account to [create](Accounts::create).
///
/// ```
/// use drey::apps::auth::{Accounts, NewUser};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Auth::new())).await?;
/// let accounts = Accounts::of(client.site())?;
///
/// let mut ada = NewUser::new("ada@example.com");
/// ada.password = Some("correct horse".to_owned());
/// ada.roles = vec!["admin".to_owned()];
/// assert_eq!(accounts.create(ada).await?.email, "ada@example.com");
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
#[non_exhaustive]
#[allow(
    missing_docs,
    missing_debug_implementations,
    reason = "the fields are those of `User`, and a password"
)]
pub struct NewUser {
    pub email: String,
    pub password: Option<String>,
    pub name: String,
    pub roles: Vec<String>,
    pub verified: bool,
    pub profile: Map<String, Value>,
}

impl NewUser {
    /// Returns a new user with this email address and no other details.
    pub fn new(email: impl Into<String>) -> Self {
        Self { email: email.into(), ..Self::default() }
    }
}

/// The account events that an app can [listen](drey_web::Setup::on) for.
///
/// ```
/// use std::sync::Arc;
///
/// use drey::apps::auth::AccountEvent;
/// use drey::prelude::*;
///
/// async fn delete_their_notes(site: Site, event: Arc<AccountEvent>) -> drey::web::Result<()> {
///     if let AccountEvent::Deleted { user, .. } = &*event {
///         site.db().collection("notes").find(field("_owner").eq(user)).delete().await?;
///     }
///     Ok(())
/// }
///
/// fn setup(app: &mut Setup) {
///     app.on(delete_their_notes);
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AccountEvent {
    /// An account was created.
    #[non_exhaustive]
    Created {
        /// The id of the user.
        user: String,
    },
    /// An account was deleted. The documents that it owned remain.
    #[non_exhaustive]
    Deleted {
        /// The id of the user.
        user: String,
    },
}

/// Returns the canonical form of an email address.
pub(super) fn normalized(email: &str) -> String {
    email.trim().to_lowercase().nfc().collect()
}

pub(super) fn invalid(field: &str, rule: &'static str, limit: impl ToString, message: &str) -> Error {
    Error::invalid([Violation::new(field, message).breaking(rule, limit)])
}

pub(super) fn checked_email(email: &str) -> drey_db::Result<String> {
    let email = normalized(email);
    let is_plain =
        !email.contains(|c: char| c.is_whitespace() || c.is_control() || "<>()[],;:\"\\".contains(c));
    let has_parts = |(local, domain): (&str, &str)| {
        !local.is_empty() && !domain.contains('@') && !domain.split('.').any(str::is_empty)
    };
    if is_plain && email.len() <= MAX_EMAIL_BYTES && email.split_once('@').is_some_and(has_parts) {
        Ok(email)
    } else {
        Err(invalid("email", "format", "email", "must be an email address"))
    }
}

pub(super) fn check_roles(roles: &[String]) -> drey_db::Result<()> {
    let is_name = |role: &String| {
        (1..=64).contains(&role.len()) && role.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
    };
    if roles.iter().all(is_name) {
        Ok(())
    } else {
        Err(Error::invalid([Violation::new("roles", "may hold letters, digits, `-`, `_` and `.`")]))
    }
}

fn check_name(name: &str) -> drey_db::Result<()> {
    let too_long = || invalid("name", "max-characters", MAX_NAME_CHARACTERS, "is too long");
    if name.chars().count() > MAX_NAME_CHARACTERS { Err(too_long()) } else { Ok(()) }
}

fn no_such_user(id: &str) -> Problem {
    Problem::not_found(format!("there is no user `{id}`"))
}

impl Accounts {
    /// Returns the user with this id.
    pub async fn get(&self, id: &str) -> Result<Option<User>> {
        Ok(self.users().get_as(id).await?)
    }

    /// Returns the user with this email address, ignoring case and surrounding whitespace.
    pub async fn find(&self, email: &str) -> Result<Option<User>> {
        let Ok(email) = checked_email(email) else { return Ok(None) };
        Ok(self.users().find(field("email").eq(email)).decode().first().await?)
    }

    /// Returns a query for all users, sorted by email address.
    pub fn all(&self) -> drey_db::Find<User> {
        self.users().all().sort("email").decode()
    }

    /// Returns the roles in the settings, each with its permissions.
    pub fn roles(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.settings().roles.iter().map(|(role, permissions)| (role.as_str(), permissions.as_slice()))
    }

    /// Creates an account, regardless of the setting `registration`. Fails with `Invalid` if a field is invalid, and
    /// with `DuplicateKey` if the address is taken.
    pub async fn create(&self, new: NewUser) -> drey_db::Result<User> {
        let hash = match &new.password {
            Some(password) => Some(self.hash_new_password(password).await?),
            None => None,
        };
        let user = self.store(new, hash).await?;
        self.emit(AccountEvent::Created { user: user.id.clone() }).await;
        Ok(user)
    }

    pub(super) async fn store(&self, new: NewUser, password: Option<String>) -> drey_db::Result<User> {
        let NewUser { email, name, roles, verified, profile, .. } = new;
        let email = checked_email(&email)?;
        check_roles(&roles).and(check_name(&name)).and(self.check_profile(&profile))?;
        let record = json!({
            "email": email, "name": name, "roles": roles, "verified": verified, "disabled": false, "profile": profile,
            "password": password, "epoch": 0,
        });
        if self.shared.lacks_indexes.load(std::sync::atomic::Ordering::SeqCst) {
            self.ensure_indexes().await?;
        }
        let tx = self.db.begin().await?;
        let user: User = self.on(&tx).users().insert(record).await?.decode()?;
        self.on(&tx)
            .audit("account.created", &user.id, json!({"email": user.email, "roles": user.roles}))
            .await?;
        tx.commit().await.map(|()| user)
    }

    /// The change has already been committed, so a listener's failure is only logged.
    pub(super) async fn emit(&self, event: AccountEvent) {
        if let Err(problem) = self.site.emit(event).await {
            tracing::error!("a listener for accounts failed: {}", problem.cause());
        }
    }

    /// An account that an admin or a provider makes may lack required fields, until its user fills the profile in.
    fn check_profile(&self, profile: &Map<String, Value>) -> drey_db::Result<()> {
        let mut violations = match &self.shared.profile {
            _ if profile.is_empty() => Vec::new(),
            Some(schema) => schema.check(&profile.clone().into())?,
            None => {
                profile.keys().map(|name| Violation::new(name, "is not a field of the profile")).collect()
            }
        };
        violations.iter_mut().for_each(|violation| violation.field = format!("profile.{}", violation.field));
        if violations.is_empty() { Ok(()) } else { Err(Error::invalid(violations)) }
    }

    /// Updates the user and writes the audit entry in one transaction.
    pub(super) async fn change(
        &self,
        id: &str,
        update: Update,
        action: &str,
        details: Value,
    ) -> drey_db::Result<User> {
        let tx = self.db.begin().await?;
        let accounts = self.on(&tx);
        let user: User =
            accounts.users().update(id, update).await?.ok_or_else(|| no_such_user(id))?.decode()?;
        accounts.sessions().find(field("user").eq(id) & field("epoch").lt(user.epoch)).delete().await?;
        accounts.audit(action, id, details).await?;
        tx.commit().await?;
        self.site.rights_changed();
        Ok(user)
    }

    /// Sets the name and the profile.
    pub async fn set_profile(
        &self,
        id: &str,
        name: &str,
        profile: Map<String, Value>,
    ) -> drey_db::Result<User> {
        check_name(name).and(self.check_profile(&profile))?;
        self.change(id, Update::new().set("name", name).set("profile", profile), "account.profile", json!({}))
            .await
    }

    /// Sets the roles. They apply from the next request on.
    pub async fn set_roles(&self, id: &str, roles: &[String]) -> drey_db::Result<User> {
        check_roles(roles)?;
        self.change(id, Update::new().set("roles", roles), "account.roles", json!({"roles": roles})).await
    }

    /// Disables an account and ends its sessions, or enables it again.
    pub async fn set_disabled(&self, id: &str, disabled: bool) -> drey_db::Result<User> {
        let update = Update::new().set("disabled", disabled).inc("epoch", u8::from(disabled));
        self.change(id, update, if disabled { "account.disabled" } else { "account.enabled" }, json!({}))
            .await
    }

    /// Sets the password, and ends every session and mailed link.
    pub async fn set_password(&self, id: &str, password: &str) -> drey_db::Result<User> {
        self.set_hash(id, self.hash_new_password(password).await?).await
    }

    pub(super) async fn set_hash(&self, id: &str, hash: String) -> drey_db::Result<User> {
        self.change(id, Update::new().set("password", hash).inc("epoch", 1), "account.password", json!({}))
            .await
    }

    /// Deletes an account with its sessions and credentials.
    pub async fn delete(&self, id: &str) -> Result<()> {
        let (tx, accounts) = self.lock_credentials(id).await?;
        if !accounts.users().delete(id).await? {
            return Err(no_such_user(id));
        }
        for collection in [accounts.sessions(), accounts.credentials()] {
            collection.find(field("user").eq(id)).delete().await?;
        }
        accounts.audit("account.deleted", id, json!({})).await?;
        tx.commit().await?;
        self.site.rights_changed();
        self.emit(AccountEvent::Deleted { user: id.to_owned() }).await;
        Ok(())
    }

    /// Returns the user's identity, with their roles and those roles' permissions, for a custom [sign-in
    /// method](drey_web::Setup::identify). Returns `None` if the user may not sign in.
    pub fn identity(&self, user: &User) -> Option<Identity> {
        let permissions = user.roles.iter().filter_map(|role| self.settings().roles.get(role)).flatten();
        let name = if user.name.is_empty() { &user.email } else { &user.name };
        let may_sign_in = !user.disabled && (user.verified || !self.settings().require_verified);
        may_sign_in.then(|| Identity::new(&user.id, name, user.roles.iter().chain(permissions)))
    }

    /// Returns the user as JSON, without the hidden fields of the profile.
    pub(super) fn visible_json(&self, user: &User) -> Value {
        let mut visible_json = json!(user);
        for path in self.shared.profile.iter().flat_map(drey_db::Schema::hidden) {
            crate::support::paths::remove(&mut visible_json["profile"], path);
        }
        visible_json
    }
}
