//! Values that last from one request of a browser to the next.

use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use drey_db::engine::compiled::format_time;
use drey_db::{Collection, Document, Update};
use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::settings::Span;
use crate::{Keys, Problem, Result, SetCookie, Setup, Visit};

/// The table `[sessions]` of the settings.
#[derive(Serialize, Deserialize)]
pub(crate) struct Settings {
    store: Store,
    cookie: String,
    idle: Span,
    lifetime: Span,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Store {
    Database,
    Cookie,
}

impl Default for Settings {
    fn default() -> Self {
        const DAY: u64 = 24 * 60 * 60;
        Self {
            store: Store::Database,
            cookie: "drey_session".to_owned(),
            idle: Span::seconds(14 * DAY),
            lifetime: Span::seconds(60 * DAY),
        }
    }
}

impl Settings {
    pub fn new(setup: &mut Setup) -> Self {
        let settings: Self = setup.settings("sessions");
        if settings.cookie.is_empty() || settings.idle.0.is_zero() || settings.lifetime.0.is_zero() {
            setup.fault("in [sessions], `cookie`, `idle` and `lifetime` cannot be empty or zero");
        }
        settings
    }
}

/// The stored form of a session. Its times are in milliseconds since 1970.
#[derive(Default, Serialize, Deserialize)]
struct Record {
    values: Map<String, Value>,
    began: u64,
    seen: u64,
}

#[derive(Default)]
pub(crate) struct State {
    record: Record,
    /// The cookie's value, if it belongs to a valid session.
    token: Option<String>,
    /// Each key that this request has set or removed.
    changed: Vec<String>,
    renews: bool,
}

/// The session of a browser. It is an extractor. Nothing is stored, and no cookie set, until a value is.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn count(session: Session) -> drey::web::Result<String> {
///     let visits = session.get::<u32>("visits").unwrap_or(0) + 1;
///     session.set("visits", visits)?;
///     Ok(visits.to_string())
/// }
///
/// let server = Server::new().routes(Routes::new().route("/", get(count)));
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/").await.text(), "1");
/// assert_eq!(client.get("/").await.text(), "2");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Session(Visit);

fn now() -> u64 {
    crate::keys::now().as_millis() as u64
}

fn collection(visit: &Visit) -> Collection {
    visit.site().db().reserved("web.sessions")
}

impl Visit {
    /// Returns the session, which is loaded on the first call.
    pub async fn session(&self) -> Result<Session> {
        let load = async || {
            let settings = &self.site().0.sessions;
            let token = self.cookies().get(&settings.cookie);
            let record: Option<Record> = match (&token, settings.store) {
                (None, _) => None,
                (Some(_), Store::Cookie) => self.cookies().encrypted(&settings.cookie),
                (Some(token), Store::Database) => collection(self).get_as(Keys::digest(token)).await?,
            };
            let record = record.filter(|record| record.end(settings) > now());
            let token = token.filter(|_| record.is_some());
            Ok::<_, Problem>(Mutex::new(State {
                record: record.unwrap_or_default(),
                token,
                ..State::default()
            }))
        };
        self.0.session.get_or_try_init(load).await.map(|_| Session(self.clone()))
    }
}

impl Record {
    fn end(&self, settings: &Settings) -> u64 {
        let after =
            |time: u64, span: Span| time.saturating_add(span.0.as_millis().try_into().unwrap_or(u64::MAX));
        after(self.seen, settings.idle).min(after(self.began, settings.lifetime))
    }
}

impl Session {
    fn state(&self) -> Option<MutexGuard<'_, State>> {
        self.0.0.session.get().map(Mutex::lock)
    }

    /// Returns the value of `key`, if it has one of this type.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(self.state()?.record.values.get(key)?.as_str()?).ok()
    }

    /// Sets `key`. In the database only that key is written, so parallel requests do not overwrite each other's keys.
    pub fn set(&self, key: &str, value: impl Serialize) -> Result<()> {
        // The value is stored as JSON text, so that it comes back exactly as it is.
        let text = serde_json::to_string(&value).map_err(Problem::internal)?;
        if let Some(mut state) = self.state() {
            state.record.values.insert(key.to_owned(), text.into());
            state.changed.push(key.to_owned());
        }
        Ok(())
    }

    /// Removes `key`.
    pub fn remove(&self, key: &str) {
        if let Some(mut state) = self.state()
            && state.record.values.shift_remove(key).is_some()
        {
            state.changed.push(key.to_owned());
        }
    }

    /// Gives the session a new id and a new lifetime, and invalidates the old id. Call it when the caller's rights
    /// change.
    pub fn renew(&self) {
        self.state().into_iter().for_each(|mut state| state.renews = true);
    }

    /// Ends the session. A value that is set afterwards begins a new one.
    pub fn end(&self) {
        self.state()
            .into_iter()
            .for_each(|mut state| (state.record.values, state.renews) = (Map::new(), true));
    }
}

pub(crate) async fn save(visit: &Visit) -> Result<()> {
    let Some(state) = visit.0.session.get().map(|state| std::mem::take(&mut *state.lock())) else {
        return Ok(());
    };
    let State { mut record, token, changed, renews } = state;
    let settings = &visit.site().0.sessions;
    let now = now();
    let is_stale = u128::from(now.saturating_sub(record.seen))
        >= (settings.idle.0 / 10).min(Duration::from_secs(60)).as_millis();
    let is_stored = settings.store == Store::Database;
    let is_new = token.is_none() || renews;
    if !is_new && changed.is_empty() && !is_stale {
        return Ok(());
    }
    if let Some(old) = token.as_ref().filter(|_| is_stored && renews) {
        collection(visit).delete(Keys::digest(old)).await?;
    }
    if is_new && record.values.is_empty() {
        return token.map_or(Ok(()), |_| visit.cookies().remove(&settings.cookie));
    }
    (record.seen, record.began) = (now, if is_new { now } else { record.began });
    let expires =
        json!(i64::try_from(record.end(settings)).ok().and_then(|end| format_time(end.checked_mul(1000)?)));
    let cookie = SetCookie::new(&settings.cookie)
        .lasting(settings.lifetime.0.saturating_sub(Duration::from_millis(now.saturating_sub(record.began))));
    match token.filter(|_| !is_new) {
        _ if !is_stored => visit.cookies().set_encrypted(cookie, &record),
        None => {
            let token = Keys::token();
            let mut document = Document::encode(&record)?;
            document.fields_mut().extend([
                ("_id".to_owned(), Keys::digest(&token).into()),
                ("_expires_at".to_owned(), expires),
            ]);
            collection(visit).insert(document).await?;
            visit.cookies().set(cookie, &token)
        }
        // This is never an insert, so that a slow request cannot revive a session that has ended meanwhile.
        Some(token) => {
            let only_updates_last_seen = changed.is_empty();
            let values = Map::from_iter(
                changed
                    .into_iter()
                    .map(|key| (key.clone(), record.values.get(&key).cloned().unwrap_or_default())),
            );
            let patch = json!({"values": values, "seen": now, "_expires_at": expires});
            match collection(visit).update(Keys::digest(&token), Update::merge(patch)).await {
                Err(error) if only_updates_last_seen && error.kind() == drey_db::ErrorKind::DiskFull => {
                    Ok(())
                }
                updated => Ok(updated.map(drop)?),
            }
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Visit::of(&parts.extensions)?.session().await
    }
}
