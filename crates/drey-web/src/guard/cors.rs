//! Lets the scripts of other sites read answers.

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
        let (origins, credentials, expose) = Default::default();
        Self { origins, paths: vec!["/".to_owned()], credentials, expose, max_age: Span::seconds(3600) }
    }
}

const EXPOSED: &str = "etag, location, retry-after, x-request-id, ratelimit, ratelimit-policy, \
                       ratelimit-limit, ratelimit-remaining, ratelimit-reset";

pub(super) struct Cors {
    origins: Origins,
    is_for_all: bool,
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
            is_for_all: !all.is_empty(),
            paths: Paths::new(setup, "cors.paths", paths),
            credentials,
            exposed: exposed.parse().unwrap_or(HeaderValue::from_static(EXPOSED)),
            max_age: max_age.0.as_secs().into(),
        }
    }

    fn applies(&self, visit: &Visit) -> bool {
        (self.is_for_all || !self.origins.is_empty()) && self.paths.cover(visit.uri().path())
    }

    fn allows(&self, visit: &Visit, origin: &str) -> bool {
        self.applies(visit) && (self.is_for_all || self.origins.contain(origin))
    }

    /// Whether a request from another site may pass the origin check. Without `credentials`, that is one which a
    /// browser sends only after a preflight, and then without cookies; never a form.
    pub fn vouches_for(&self, visit: &Visit, origin: &str) -> bool {
        let is_json = || {
            let given = visit.header(header::CONTENT_TYPE).and_then(|it| it.split(';').next());
            given.map(|it| it.trim().to_ascii_lowercase()).is_some_and(|it| {
                it.strip_prefix("application/").is_some_and(|it| it == "json" || it.ends_with("+json"))
            })
        };
        let is_harmless = || match *visit.method() {
            Method::GET => {
                ![header::COOKIE, header::AUTHORIZATION].iter().any(|it| visit.headers().contains_key(it))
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
        let (asked, mut headers) = (|name| visit.headers().get(name).cloned(), HeaderMap::new());
        headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, asked(header::ACCESS_CONTROL_REQUEST_METHOD)?);
        headers.extend(
            asked(header::ACCESS_CONTROL_REQUEST_HEADERS)
                .map(|it| (header::ACCESS_CONTROL_ALLOW_HEADERS, it)),
        );
        headers.insert(header::ACCESS_CONTROL_MAX_AGE, self.max_age.clone());
        Some((StatusCode::NO_CONTENT, headers).into_response())
    }

    pub fn add(&self, visit: &Visit, headers: &mut HeaderMap) {
        if !self.applies(visit) || headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
            return;
        }
        let allowed = if self.is_for_all {
            Some(HeaderValue::from_static("*"))
        } else {
            headers.append(header::VARY, HeaderValue::from_static("origin"));
            let origin = visit.headers().get(header::ORIGIN);
            origin.filter(|it| it.to_str().is_ok_and(|it| self.origins.contain(it))).cloned()
        };
        let Some(allowed) = allowed else { return };
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
        headers.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, self.exposed.clone());
        if self.credentials {
            headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
    }
}
