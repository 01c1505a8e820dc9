use std::collections::BTreeMap;
use std::time::Duration;

use drey_web::Setup;
use drey_web::settings::Span;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{jwt, oauth};

/// The settings in `[auth]`.
#[derive(Serialize, Deserialize)]
pub(super) struct Settings {
    pub registration: Registration,
    /// Whether an address must be verified before its user can sign in.
    pub require_verified: bool,
    pub shortest_password: usize,
    pub basic: bool,
    pub session_idle: Span,
    pub session_lifetime: Span,
    pub most_sessions: u64,
    pub bind_sessions: bool,
    pub reset_lifetime: Span,
    pub link_lifetime: Span,
    pub limits: Limits,
    /// The permissions of each role.
    pub roles: BTreeMap<String, Vec<String>>,
    pub profile: Option<Value>,
    pub providers: BTreeMap<String, oauth::Provider>,
    pub jwt: jwt::JwtSettings,
    pub issuers: BTreeMap<String, jwt::Issuer>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Registration {
    Open,
    Invitation,
    Closed,
}

/// How many of each are allowed within `window`.
#[derive(Serialize, Deserialize)]
pub(super) struct Limits {
    pub window: Span,
    /// Failed sign-ins to one account from one IP address. The limit per account or per address is ten times this.
    pub failures: u64,
    pub registrations: u64,
    /// Mails to one mailbox. One IP address can request ten times as many.
    pub mails: u64,
}

impl Default for Settings {
    fn default() -> Self {
        let hours = |hours| Span(Duration::from_hours(hours));
        Self {
            registration: Registration::Open,
            require_verified: false,
            shortest_password: 8,
            basic: false,
            session_idle: hours(14 * 24),
            session_lifetime: hours(60 * 24),
            most_sessions: 50,
            bind_sessions: false,
            reset_lifetime: hours(1),
            link_lifetime: hours(3 * 24),
            limits: Limits { window: Span::seconds(15 * 60), failures: 10, registrations: 100, mails: 5 },
            roles: BTreeMap::new(),
            profile: None,
            providers: BTreeMap::new(),
            jwt: jwt::JwtSettings::default(),
            issuers: BTreeMap::new(),
        }
    }
}

impl Settings {
    pub fn new(app: &mut Setup) -> Self {
        let mut settings: Self = app.settings("auth");
        let spans = [
            settings.session_idle,
            settings.session_lifetime,
            settings.reset_lifetime,
            settings.link_lifetime,
            settings.limits.window,
            settings.jwt.lifetime,
        ];
        if settings.most_sessions == 0 || spans.iter().any(|span| span.0.is_zero()) {
            app.fault("in [auth], `most_sessions` and the times cannot be zero");
        }
        for (role, _) in
            settings.roles.iter().filter(|(_, permissions)| permissions.iter().any(|name| name == "admin"))
        {
            app.fault(format!(
                "[auth.roles]: `{role}` cannot have the permission `admin`; give its users that role"
            ));
        }
        let mut outcomes = vec![("jwt".to_owned(), settings.jwt.check())];
        for (name, provider) in &mut settings.providers {
            outcomes.push((format!("providers.{name}"), check_name(name).and(provider.complete(name))));
        }
        for (name, issuer) in &settings.issuers {
            outcomes.push((format!("issuers.{name}"), check_name(name).and(issuer.check(&settings.jwt))));
        }
        for (table, cause) in
            outcomes.into_iter().filter_map(|(table, outcome)| Some((table, outcome.err()?)))
        {
            app.fault(format!("[auth.{table}]: {cause}"));
        }
        settings
    }
}

/// The name becomes part of paths and ids, so it must be plain.
fn check_name(name: &str) -> Result<(), String> {
    let is_plain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    is_plain.then_some(()).ok_or_else(|| "the name may hold letters, digits, `-` and `_`".to_owned())
}
