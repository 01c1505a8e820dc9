use std::collections::BTreeMap;
use std::time::Duration;

use drey_web::Setup;
use drey_web::settings::Span;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// `[auth]`.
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
    /// Failed sign-ins to one account from one address. Ten times as many count for either alone.
    pub failures: u64,
    pub registrations: u64,
    /// To one mailbox. Ten times as many can be asked for from one address.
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
        }
    }
}

impl Settings {
    pub fn new(app: &mut Setup) -> Self {
        let settings: Self = app.settings("auth");
        let spans = [
            settings.session_idle,
            settings.session_lifetime,
            settings.reset_lifetime,
            settings.link_lifetime,
            settings.limits.window,
        ];
        if settings.most_sessions == 0 || spans.iter().any(|span| span.0.is_zero()) {
            app.fault("in [auth], `most_sessions` and the times cannot be zero");
        }
        for (role, _) in
            settings.roles.iter().filter(|(_, permissions)| permissions.iter().any(|it| it == "admin"))
        {
            app.fault(format!(
                "[auth.roles]: `{role}` cannot have the permission `admin`; give its users that role"
            ));
        }
        settings
    }
}
