//! Messages that wait, in an encrypted cookie, for the next page that shows them.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, header};
use serde::{Deserialize, Serialize};

use crate::{SetCookie, Visit};

const COOKIE: &str = "flash";
const LIFETIME: Duration = Duration::from_secs(600);
/// Any one message of this length fits into a cookie, even if JSON escapes each character with six bytes.
const MAX_CHARACTERS: usize = 400;

/// The kind of a [flash message](Visit::flash).
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Flash;
/// use drey::web::axum::response::Redirect;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn save(visit: Visit) -> Redirect {
///     visit.flash(Flash::Success, "Your note is saved.");
///     Redirect::to("/")
/// }
///
/// let server = Server::new().setup(|app| {
///     app.template("home.html", r#"{% extends "layout.html" %}"#);
///     app.routes(Routes::new().route("/", get(async || Page::new("home.html")).post(save)));
/// });
/// let client = TestClient::new(server).await?;
/// client.post("/").await.expect(303);
/// assert!(client.get("/").await.text().contains("Your note is saved."));
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Flash {
    /// The action succeeded.
    Success,
    /// The message is only informative.
    Info,
    /// The action succeeded, but something needs attention.
    Warning,
    /// The action failed.
    Error,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Message {
    kind: Flash,
    text: String,
}

#[derive(Default)]
pub(super) struct Pending {
    added: Vec<Message>,
    are_shown: bool,
}

impl Visit {
    /// Shows plain text on the next page that is rendered, which may follow a redirect. It is cut at 400 characters.
    pub fn flash(&self, kind: Flash, text: impl Into<String>) {
        let mut text = text.into();
        if let Some((end, _)) = text.char_indices().nth(MAX_CHARACTERS) {
            text.replace_range(end.., "…");
        }
        self.0.pages.flashes.lock().added.push(Message { kind, text });
    }

    fn flashes_from_cookie(&self) -> Vec<Message> {
        self.cookies().encrypted(COOKIE).unwrap_or_default()
    }

    pub(super) fn show_flashes(&self) -> Vec<Message> {
        self.swap_flashes_shown(true);
        [self.flashes_from_cookie(), self.0.pages.flashes.lock().added.clone()].concat()
    }

    pub(super) fn swap_flashes_shown(&self, are_shown: bool) -> bool {
        std::mem::replace(&mut self.0.pages.flashes.lock().are_shown, are_shown)
    }

    /// Removes the messages from the cookie if they were shown, and otherwise stores them in it.
    pub(super) fn save_flashes(&self, headers: &mut HeaderMap) {
        let Pending { added, are_shown } = std::mem::take(&mut *self.0.pages.flashes.lock());
        if added.is_empty() && !(are_shown && self.cookies().get(COOKIE).is_some()) {
            return;
        }
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if are_shown {
            return drop(self.cookies().remove(COOKIE));
        }
        let waiting = [self.flashes_from_cookie(), added].concat();
        let keep = |from: &usize| {
            self.cookies().set_encrypted(SetCookie::new(COOKIE).lasting(LIFETIME), &&waiting[*from..]).is_ok()
        };
        // Each message takes more than 20 of the cookie's 4,096 bytes.
        let dropped = (waiting.len().saturating_sub(200)..waiting.len()).find(keep).unwrap_or(waiting.len());
        if dropped > 0 {
            tracing::warn!("the {dropped} oldest flash messages do not fit into the cookie");
        }
    }
}
