//! Accounts: sign-in, sessions, roles and keys, as JSON routes and as pages under `/auth`.

mod accounts;
mod authenticator;
mod command;
mod credentials;
mod emails;
mod identify;
mod jwt;
mod keys;
mod links;
mod oauth;
mod passkeys;
mod passwords;
mod recovery_codes;
mod remote;
mod routes;
mod sessions;
mod settings;
mod throttle;
mod tokens;
mod users;

use std::sync::Arc;
use std::sync::atomic::Ordering;

pub use accounts::Accounts;
use drey_db::ErrorKind;
use drey_db::model::Describe;
use drey_db::model::support::Describing;
use drey_web::{App, MenuItem, Result, Setup, Site, folder};
use serde_json::Value;
pub use users::{AccountEvent, NewUser, User};

/// The accounts app. Its settings are in `[auth]`.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Auth::new())).await?;
/// let account = json!({"email": "ada@example.com", "password": "correct horse"});
/// let registered = client.post("/auth/register").json(account).await.expect(200).json();
///
/// let bearer = format!("Bearer {}", registered["token"].as_str().unwrap());
/// client.get("/auth/me").header("authorization", &bearer).await.expect(200);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Auth {
    profile: Option<Value>,
}

impl Auth {
    /// Creates the accounts app.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives each user the fields of `P`, which derives `Embed`. Only admins see and set those marked `hidden`.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// #[derive(Embed, Serialize, Deserialize)]
    /// struct Profile {
    ///     #[drey(max_length = 40)]
    ///     city: String,
    /// }
    ///
    /// let server = Server::new().app(Auth::new().profile::<Profile>());
    /// ```
    pub fn profile<P: Describe>(self) -> Self {
        Self { profile: Some(P::describe(&mut Describing::default())) }
    }
}

impl App for Auth {
    fn name(&self) -> &'static str {
        "auth"
    }

    fn setup(&self, app: &mut Setup) {
        let shared = Arc::new(accounts::Shared::new(app, self.profile.clone()));
        app.templates(folder!("src/auth/templates").under("auth"))
            .translation_files(folder!("src/auth/locales"));
        app.static_files(folder!("src/auth/static").under("auth"));
        app.navigation(MenuItem::new("auth-login-title", "/auth/login").menu("account").signed_out());
        app.navigation(MenuItem::new("auth-account-title", "/auth/account").menu("account").signed_in());
        routes::setup(app, &shared.settings);
        app.provide(shared).identify(identify::identify).command(command::definition(), command::run);
        app.command_only_reads("user list");
        app.on_start(start);
    }
}

/// A full disk must not keep the server from serving reads.
async fn start(site: Site) -> Result<()> {
    let accounts = Accounts::of(&site)?;
    match accounts.ensure_indexes().await {
        Err(error) if error.kind() == ErrorKind::DiskFull => {
            accounts.shared.lacks_indexes.store(true, Ordering::SeqCst);
        }
        prepared => prepared?,
    }
    routes::announce_first_admin(&accounts).await
}
