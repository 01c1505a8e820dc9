//! Protects against cross-site request forgery. Browsers say where a request comes from, so forms need no token.

use axum::http::{Method, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::matching::{Origins, Paths, without_default_port};
use crate::{Problem, Result, Setup, Visit};

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    trusted_origins: Vec<String>,
    exempt: Vec<String>,
}

pub(super) struct Csrf {
    trusted: Origins,
    exempt: Paths,
}

impl Csrf {
    pub fn new(setup: &mut Setup) -> Self {
        let Settings { trusted_origins, mut exempt } = setup.settings("csrf");
        exempt.append(&mut setup.guard.csrf_exempt);
        Self {
            trusted: Origins::new(setup, "csrf.trusted_origins", &trusted_origins),
            exempt: Paths::new(setup, "csrf.exempt", exempt),
        }
    }

    pub fn check(&self, visit: &Visit) -> Result<()> {
        // A WebSocket opens with a GET, carries cookies, and is not subject to CORS.
        let only_reads = matches!(*visit.method(), Method::GET | Method::HEAD | Method::OPTIONS)
            && !visit.headers().contains_key(header::UPGRADE);
        if only_reads || self.exempt.matches(visit.uri().path()) || self.trusts_source(visit) {
            return Ok(());
        }
        let detail = format!(
            "a request from another site ({}) is refused; the settings `public_url`, `cors.origins` and \
             `csrf.trusted_origins` say which may send one",
            origin_of(visit).unwrap_or("unnamed")
        );
        Err(Problem::new(StatusCode::FORBIDDEN, detail))
    }

    /// Whether the request comes from this site, from a trusted origin, or from a client that is not a browser.
    pub fn trusts_source(&self, visit: &Visit) -> bool {
        let origin = origin_of(visit);
        let is_same_origin = match visit.headers().get("sec-fetch-site") {
            Some(site) => site == "same-origin" || site == "none",
            // A request with neither header does not come from a browser.
            None => origin.is_none_or(|origin| matches_host(visit, origin)),
        };
        let is_trusted = |origin| {
            visit.site().public_origin() == Some(origin)
                || self.trusted.matches(origin)
                || visit.guard().cors.permits_request(visit, origin)
        };
        is_same_origin || origin.is_some_and(is_trusted)
    }
}

fn origin_of(visit: &Visit) -> Option<&str> {
    visit.headers().get(header::ORIGIN).map(|origin| origin.to_str().unwrap_or("null"))
}

/// Whether `origin` matches the host. An HTTPS origin is accepted on a plain connection, since a proxy may have ended
/// TLS.
fn matches_host(visit: &Visit, origin: &str) -> bool {
    origin.split_once("://").is_some_and(|(scheme, host)| {
        (scheme == "https" || (scheme == "http" && !visit.is_https()))
            && host.eq_ignore_ascii_case(without_default_port(scheme, visit.host()))
    })
}
