use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderValue, header};
use cookie::{Cookie, SameSite};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Problem, Result, Visit};

/// The maximum size of a cookie's name and value that browsers keep.
const COOKIE_BYTES: usize = 4096;

/// Reads the cookies of a request, and sets those of its response. It is an extractor.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Cookies;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn greet(cookies: Cookies) -> drey::web::Result<&'static str> {
///     let is_known = cookies.signed::<bool>("known").is_some();
///     cookies.set_signed("known", &true)?;
///     Ok(if is_known { "Welcome back" } else { "Welcome" })
/// }
///
/// let server = Server::new().routes(Routes::new().route("/", get(greet)));
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/").await.text(), "Welcome");
/// assert_eq!(client.get("/").await.text(), "Welcome back");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Cookies(Visit);

/// The name and attributes of a cookie to set. By default it lasts until the browser closes, is `HttpOnly` and
/// `SameSite=Lax`, has the public URL's path, and is `Secure` if the client uses TLS.
///
/// ```
/// use std::time::Duration;
///
/// use drey::web::{Cookies, SetCookie};
///
/// async fn choose_dark_theme(cookies: Cookies) -> drey::web::Result<()> {
///     let month = Duration::from_secs(30 * 24 * 3600);
///     cookies.set(SetCookie::new("theme").lasting(month).for_scripts(), "dark")
/// }
/// ```
#[derive(Clone, Debug)]
pub struct SetCookie {
    name: String,
    lifetime: Option<Duration>,
    for_scripts: bool,
    is_strict: bool,
}

impl SetCookie {
    /// Creates a cookie with this name and the default attributes.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), lifetime: None, for_scripts: false, is_strict: false }
    }

    /// Sets the cookie's lifetime. For a signed or encrypted cookie the server enforces it too.
    pub fn lasting(self, lifetime: Duration) -> Self {
        Self { lifetime: Some(lifetime), ..self }
    }

    /// Lets scripts read the cookie, by leaving out `HttpOnly`.
    pub fn for_scripts(self) -> Self {
        Self { for_scripts: true, ..self }
    }

    /// Sets `SameSite=Strict`, so the cookie is not sent when a link on another site is followed.
    pub fn strict(self) -> Self {
        Self { is_strict: true, ..self }
    }
}

impl From<&str> for SetCookie {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

fn purpose(name: &str) -> String {
    format!("cookie:{name}")
}

impl Visit {
    /// Returns the request's cookies, through which those of the response are set too.
    pub fn cookies(&self) -> Cookies {
        Cookies(self.clone())
    }
}

impl Cookies {
    /// Returns the value of the request's cookie with this name.
    pub fn get(&self, name: &str) -> Option<String> {
        let lines = self
            .0
            .headers()
            .get_all(header::COOKIE)
            .iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()));
        lines
            .flat_map(Cookie::split_parse_encoded)
            .flatten()
            .find(|cookie| cookie.name() == name)
            .map(|cookie| cookie.value().to_owned())
    }

    /// Returns the value of a signed cookie, unless it was changed or has expired.
    pub fn signed<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        self.0.site().keys().verify(&purpose(name), &self.get(name)?)
    }

    /// Returns the value of an encrypted cookie, unless it was changed or has expired.
    pub fn encrypted<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        self.0.site().keys().decrypt(&purpose(name), &self.get(name)?)
    }

    /// Sets a cookie to any text. It is an error if the cookie is too large for browsers to keep.
    pub fn set(&self, cookie: impl Into<SetCookie>, value: &str) -> Result<()> {
        let SetCookie { name, lifetime, for_scripts, is_strict } = cookie.into();
        let base = self.0.site().base_path();
        let mut cookie = Cookie::build((&name, value))
            .path(if base.is_empty() { "/" } else { base })
            .http_only(!for_scripts)
            .secure(self.0.is_https())
            .same_site(if is_strict { SameSite::Strict } else { SameSite::Lax })
            .build();
        cookie.set_max_age(
            lifetime.map(|lifetime| cookie::time::Duration::seconds(lifetime.as_secs_f64().ceil() as i64)),
        );
        let bytes = cookie.encoded().stripped().to_string().len();
        if bytes > COOKIE_BYTES {
            return Err(Problem::internal(format!(
                "the cookie `{name}` has {bytes} bytes, and browsers keep {COOKIE_BYTES}"
            )));
        }
        let line = HeaderValue::try_from(cookie.encoded().to_string()).map_err(Problem::internal)?;
        let mut pending = self.0.0.cookies.lock();
        pending.retain(|(other, _)| *other != name);
        pending.push((name.clone(), line));
        Ok(())
    }

    /// Sets a cookie that the client can read and cannot change.
    pub fn set_signed(&self, cookie: impl Into<SetCookie>, value: &impl Serialize) -> Result<()> {
        let cookie = cookie.into();
        let token = self.0.site().keys().sign(&purpose(&cookie.name), value, cookie.lifetime)?;
        self.set(cookie, &token)
    }

    /// Sets a cookie that the client can neither read nor change.
    pub fn set_encrypted(&self, cookie: impl Into<SetCookie>, value: &impl Serialize) -> Result<()> {
        let cookie = cookie.into();
        let sealed = self.0.site().keys().encrypt(&purpose(&cookie.name), value, cookie.lifetime)?;
        self.set(cookie, &sealed)
    }

    /// Tells the client to forget a cookie.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.set(SetCookie::new(name).lasting(Duration::ZERO), "")
    }
}

impl<S: Sync> FromRequestParts<S> for Cookies {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Visit::of(&parts.extensions).map(Visit::cookies)
    }
}
