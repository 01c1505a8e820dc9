//! A session is identified by a token, which a browser keeps in a cookie and other clients send as a bearer token.

use axum::http::{StatusCode, header};
use drey_db::{Update, field};
use drey_web::{Keys, Problem, Result, SetCookie, Visit};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Accounts, User};
use crate::support::clock;

pub(super) const COOKIE: &str = "drey_auth";
/// The precision with which the last use of a session is stored.
const SEEN_PRECISION_MILLIS: u64 = 5 * 60 * 1000;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Session {
    /// The hash of the token.
    #[serde(rename = "_id")]
    pub id: String,
    pub user: String,
    pub epoch: u64,
    pub began: u64,
    pub seen: u64,
    /// When the user last signed in or confirmed their password.
    pub confirmed: u64,
    pub method: String,
    pub address: String,
    pub agent: String,
    fingerprint: String,
}

/// Hashes the user agent without its version numbers, so that a browser update signs nobody out.
fn fingerprint(visit: &Visit) -> String {
    Keys::digest(
        &visit.header(header::USER_AGENT).unwrap_or_default().replace(|c: char| !c.is_ascii_alphabetic(), ""),
    )
}

impl Session {
    pub fn visible_json(&self, current: &str) -> Value {
        json!({
            "_id": self.id, "began": clock::time(self.began), "seen": clock::time(self.seen), "method": self.method,
            "address": self.address, "agent": self.agent, "current": self.id == current,
        })
    }
}

impl Accounts {
    fn expiry_of(&self, session: &Session) -> u64 {
        let settings = self.settings();
        (session.seen + clock::millis(settings.session_idle.0))
            .min(session.began + clock::millis(settings.session_lifetime.0))
    }

    /// Begins a session for a user whom you have authenticated by `method`, and returns its token. The browser's
    /// earlier session ends, and so do the user's oldest sessions if there are too many. Unlike
    /// [`sign_in`](Self::sign_in), this asks for no second factor.
    pub async fn begin_session(&self, visit: &Visit, user: &User, method: &str) -> Result<String> {
        if self.identity(user).is_none() {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                self.text(if user.disabled { "auth-disabled" } else { "auth-unverified" }),
            ));
        }
        let token = Keys::token();
        let now = clock::now();
        let session = Session {
            id: Keys::digest(&token),
            user: user.id.clone(),
            epoch: user.epoch,
            began: now,
            seen: now,
            confirmed: now,
            method: method.to_owned(),
            address: visit.address().to_string(),
            agent: visit.header(header::USER_AGENT).unwrap_or_default().chars().take(300).collect(),
            fingerprint: fingerprint(visit),
        };
        let mut record = json!(session);
        record["_expires_at"] = clock::time(self.expiry_of(&session)).into();
        let web_session = visit.session().await?;
        let tx = self.db.begin().await?;
        tx.lock(&format!("sessions of {}", user.id)).await?;
        let sessions = self.on(&tx).sessions();
        // An API client may keep cookies too, while it still uses its earlier tokens.
        if let Some(earlier) = visit.cookies().get(COOKIE).filter(|_| is_browser(visit)) {
            sessions.delete(Keys::digest(&earlier)).await?;
        }
        let oldest = sessions
            .find(field("user").eq(&user.id))
            .sort("-seen")
            .skip(self.settings().most_sessions - 1)
            .ids()
            .await?;
        sessions.find(field("_id").is_in(oldest)).delete().await?;
        sessions.insert(record).await?;
        self.shared
            .audit
            .record(&tx, Some(visit), &user.id, "sign-in", json!({"user": user.id, "method": method}))
            .await?;
        tx.commit().await?;
        self.site.rights_changed();
        web_session.renew();
        if is_browser(visit) {
            visit
                .cookies()
                .set(SetCookie::new(COOKIE).lasting(self.settings().session_lifetime.0), &token)?;
        }
        Ok(token)
    }

    /// Returns the session with this id and its user, if both are still valid.
    pub(super) async fn resume(&self, visit: &Visit, id: &str) -> Result<Option<(Session, User)>> {
        let settings = self.settings();
        let now = clock::now();
        let is_valid = |session: &Session| {
            self.expiry_of(session) > now
                && (!settings.bind_sessions || session.fingerprint == fingerprint(visit))
        };
        let Some(mut session) = self.sessions().get_as::<Session>(id).await?.filter(is_valid) else {
            return Ok(None);
        };
        let Some(user) = self.get(&session.user).await?.filter(|user| user.epoch == session.epoch) else {
            return Ok(None);
        };
        if now.saturating_sub(session.seen)
            > SEEN_PRECISION_MILLIS.min(clock::millis(settings.session_idle.0) / 10)
        {
            session.seen = now;
            // An update, unlike a put, cannot recreate a session that has ended meanwhile.
            let update =
                Update::new().set("seen", now).set("_expires_at", clock::time(self.expiry_of(&session)));
            match self.sessions().update(id, update).await {
                // Signed-in users must still be able to read when the disk is full.
                Err(error) if error.kind() == drey_db::ErrorKind::DiskFull => {}
                outcome => drop(outcome?),
            }
        }
        Ok(Some((session, user)))
    }

    pub(super) async fn sessions_of(&self, user: &User) -> Result<Vec<Session>> {
        let current = self.sessions().find(field("user").eq(&user.id) & field("epoch").eq(user.epoch));
        Ok(current.sort("-seen").decode().all().await?)
    }

    /// Lists a user's sessions, most recently used first. Each has `_id`, `began`, `seen`, `method`, `address` and
    /// `agent`.
    pub async fn list_sessions(&self, user: &User) -> Result<Vec<Value>> {
        Ok(self.sessions_of(user).await?.iter().map(|session| session.visible_json("")).collect())
    }

    /// Ends one session of a user, and returns whether it existed.
    pub async fn end_session(&self, user: &str, id: &str) -> Result<bool> {
        Ok(self.end_sessions_where(user, field("_id").eq(id)).await? > 0)
    }

    /// Ends all sessions of a user, and returns their number.
    pub async fn end_sessions(&self, user: &str) -> Result<u64> {
        self.end_sessions_where(user, drey_db::Filter::all()).await
    }

    pub(super) async fn end_sessions_where(&self, user: &str, filter: drey_db::Filter) -> Result<u64> {
        let tx = self.db.begin().await?;
        let ended = self.on(&tx).sessions().find(field("user").eq(user) & filter).delete().await?;
        if ended > 0 {
            self.on(&tx).audit("sign-out", user, json!({"sessions": ended})).await?;
        }
        tx.commit().await?;
        self.site.rights_changed();
        Ok(ended)
    }
}

/// A browser sends `Origin` with every `POST`, including one from a script.
fn is_browser(visit: &Visit) -> bool {
    visit.wants_html() || visit.headers().contains_key(header::ORIGIN)
}
