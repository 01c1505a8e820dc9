use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use drey_db::{Collection, Db, Index, Schema};
use drey_web::{Problem, Result, Setup, Site, Visit};
use serde_json::{Value, json};

use super::passwords::Hasher;
use super::remote::Remote;
use super::settings::Settings;
use crate::services::audit::Audit;

/// Manages users, their sessions and their API keys. Handlers can use it as an extractor.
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
/// let ada = accounts.create(NewUser::new("ada@example.com")).await?;
/// accounts.set_roles(&ada.id, &["editor".to_owned()]).await?;
/// assert_eq!(accounts.find("ada@example.com").await?.unwrap().roles, ["editor"]);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Accounts {
    pub(super) site: Site,
    pub(super) shared: Arc<Shared>,
    pub(super) db: Db,
    /// The request that the audit log attributes actions to.
    pub(super) visit: Option<Visit>,
}

pub(super) struct Shared {
    pub settings: Settings,
    pub hasher: Hasher,
    pub remote: Remote,
    pub audit: Audit,
    pub profile: Option<Schema>,
    /// The disk was full when the server started, so the indexes must be built before a user is stored.
    pub lacks_indexes: AtomicBool,
}

impl Shared {
    pub fn new(app: &mut Setup, profile: Option<Value>) -> Self {
        let settings = Settings::new(app);
        let profile = profile.or(settings.profile.clone()).and_then(|mut schema| {
            if !schema["properties"].is_object() {
                app.fault("the profile of a user is a schema with `properties`");
                return None;
            }
            (schema["type"], schema["additionalProperties"]) = ("object".into(), false.into());
            Schema::new(schema).map_err(|error| app.fault(format!("the profile of a user: {error}"))).ok()
        });
        Self {
            settings,
            hasher: Hasher::new(),
            remote: Remote::default(),
            audit: Audit::setup(app),
            profile,
            lacks_indexes: AtomicBool::new(false),
        }
    }
}

impl Accounts {
    /// Returns the site's accounts. The site must have the [`Auth`](super::Auth) app.
    pub fn of(site: &Site) -> Result<Self> {
        let shared = Arc::clone(&*site.service::<Arc<Shared>>()?);
        Ok(Self { site: site.clone(), shared, db: site.db().clone(), visit: None })
    }

    /// Returns a handle whose actions the audit log attributes to the caller of this request.
    pub fn for_request(self, visit: &Visit) -> Self {
        Self { visit: Some(visit.clone()), ..self }
    }

    /// Another name for [`for_request`](Self::for_request).
    pub fn during(self, visit: &Visit) -> Self {
        self.for_request(visit)
    }

    /// Returns a handle that works inside the transaction `tx`.
    pub fn on(&self, tx: &Db) -> Self {
        Self { db: tx.clone(), ..self.clone() }
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    pub(super) fn users(&self) -> Collection {
        self.db.reserved("auth.users")
    }

    pub(super) fn sessions(&self) -> Collection {
        self.db.reserved("auth.sessions")
    }

    /// Holds every sign-in method except the password. Each record has a `user` and a `kind`.
    pub(super) fn credentials(&self) -> Collection {
        self.db.reserved("auth.credentials")
    }

    pub(super) fn tokens(&self) -> Collection {
        self.db.reserved("auth.tokens")
    }

    pub(super) async fn ensure_indexes(&self) -> drey_db::Result<()> {
        for (collection, index) in [
            (self.users(), Index::new("email").unique()),
            (self.users(), Index::new("roles")),
            (self.sessions(), Index::new("user")),
            (self.credentials(), Index::new("user")),
        ] {
            collection.create_index(index).await?;
        }
        Ok(())
    }

    /// Translates a message into the language of the request.
    pub(super) fn text(&self, id: &str) -> String {
        self.locale().text(id, ())
    }

    pub(super) fn locale(&self) -> drey_web::Locale {
        self.visit.as_ref().map_or_else(|| self.site.locale(""), Visit::locale)
    }

    /// Writes an audit entry for an action on the account `user`.
    pub(super) async fn audit(&self, action: &str, user: &str, mut details: Value) -> Result<()> {
        let caller = self.visit.as_ref().and_then(Visit::known_identity);
        let actor = caller.map_or(if self.visit.is_some() { user } else { "system" }, |caller| &caller.id);
        details["user"] = json!(user);
        self.shared.audit.record(&self.db, self.visit.as_ref(), actor, action, details).await
    }

    pub(super) async fn audit_failure(&self, visit: &Visit, user: Option<&str>, method: &str) -> Result<()> {
        let details = json!({"user": user, "method": method});
        self.shared.audit.record(&self.db, Some(visit), "anonymous", "sign-in.failed", details).await
    }
}

impl<S: Sync> FromRequestParts<S> for Accounts {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let visit = Visit::of(&parts.extensions)?;
        Ok(Self::of(visit.site())?.for_request(visit))
    }
}

impl std::fmt::Debug for Accounts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Accounts").finish_non_exhaustive()
    }
}
