//! Cross-origin resource sharing (CORS), which lets the scripts of other sites read responses.

use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use super::matching::{Origins, Paths};
use crate::settings::Span;
use crate::{Setup, Visit};

#[derive(Serialize, Deserialize)]
struct Settings {
    origins: Vec<String>,
    paths: Vec<String>,
    credentials: bool,
    expose: Vec<String>,
    max_age: Span,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            origins: Vec::new(),
            paths: vec!["/".to_owned()],
            credentials: false,
            expose: Vec::new(),
            max_age: Span::seconds(3600),
        }
    }
}

const EXPOSED: &str = "etag, location, retry-after, x-request-id, ratelimit, ratelimit-policy, \
                       ratelimit-limit, ratelimit-remaining, ratelimit-reset";

pub(super) struct Cors {
    origins: Origins,
    allows_any_origin: bool,
    paths: Paths,
    credentials: bool,
    exposed: HeaderValue,
    max_age: HeaderValue,
}

impl Cors {
    pub fn new(setup: &mut Setup) -> Self {
        let Settings { origins, paths, credentials, expose, max_age } = setup.settings("cors");
        let (all, named): (Vec<_>, Vec<_>) = origins.into_iter().partition(|origin| origin == "*");
        if credentials && !all.is_empty() {
            setup.fault(
                "`cors.credentials` would let any site act as your users; name the origins instead of \"*\"",
            );
        }
        for name in expose.iter().filter(|name| name.parse::<header::HeaderName>().is_err()) {
            setup.fault(format!("`cors.expose`: {name:?} is not the name of a header"));
        }
        let exposed = expose.iter().fold(EXPOSED.to_owned(), |list, name| format!("{list}, {name}"));
        Self {
            origins: Origins::new(setup, "cors.origins", &named),
            allows_any_origin: !all.is_empty(),
            paths: Paths::new(setup, "cors.paths", paths),
            credentials,
            exposed: exposed.parse().unwrap_or(HeaderValue::from_static(EXPOSED)),
            max_age: max_age.0.as_secs().into(),
        }
    }

    fn applies(&self, visit: &Visit) -> bool {
        (self.allows_any_origin || !self.origins.is_empty()) && self.paths.matches(visit.uri().path())
    }

    fn allows(&self, visit: &Visit, origin: &str) -> bool {
        self.applies(visit) && (self.allows_any_origin || self.origins.matches(origin))
    }

    /// Whether a request from another site may pass the origin check. Without `credentials`, only a request that a
    /// browser sends after a preflight and without cookies may, and so never a form.
    pub fn permits_request(&self, visit: &Visit, origin: &str) -> bool {
        let is_json = || {
            let given = visit.header(header::CONTENT_TYPE).and_then(|value| value.split(';').next());
            given.map(|media_type| media_type.trim().to_ascii_lowercase()).is_some_and(|media_type| {
                media_type
                    .strip_prefix("application/")
                    .is_some_and(|subtype| subtype == "json" || subtype.ends_with("+json"))
            })
        };
        let is_harmless = || match *visit.method() {
            Method::GET => {
                ![header::COOKIE, header::AUTHORIZATION].iter().any(|name| visit.headers().contains_key(name))
            }
            Method::POST => visit.bearer_token().is_some() || is_json(),
            _ => true,
        };
        self.allows(visit, origin) && (self.credentials || is_harmless())
    }

    pub fn preflight(&self, visit: &Visit) -> Option<Response> {
        if visit.method() != Method::OPTIONS || !self.allows(visit, visit.header(header::ORIGIN)?) {
            return None;
        }
        let requested = |name| visit.headers().get(name).cloned();
        let mut headers = HeaderMap::new();
        headers
            .insert(header::ACCESS_CONTROL_ALLOW_METHODS, requested(header::ACCESS_CONTROL_REQUEST_METHOD)?);
        headers.extend(
            requested(header::ACCESS_CONTROL_REQUEST_HEADERS)
                .map(|names| (header::ACCESS_CONTROL_ALLOW_HEADERS, names)),
        );
        headers.insert(header::ACCESS_CONTROL_MAX_AGE, self.max_age.clone());
        Some((StatusCode::NO_CONTENT, headers).into_response())
    }

    pub fn add(&self, visit: &Visit, headers: &mut HeaderMap) {
        if !self.applies(visit) || headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
            return;
        }
        let allowed = if self.allows_any_origin {
            Some(HeaderValue::from_static("*"))
        } else {
            headers.append(header::VARY, HeaderValue::from_static("origin"));
            let origin = visit.headers().get(header::ORIGIN);
            origin.filter(|value| value.to_str().is_ok_and(|origin| self.origins.matches(origin))).cloned()
        };
        let Some(allowed) = allowed else { return };
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
        headers.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, self.exposed.clone());
        if self.credentials {
            headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
    }
}
