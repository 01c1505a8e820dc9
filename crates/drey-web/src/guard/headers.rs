//! The security headers of every response. A header that the handler has set is kept.

use std::collections::BTreeMap;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use serde::{Deserialize, Serialize};

use crate::settings::suggestion;
use crate::{Setup, Visit};

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

const DEFAULTS: [(HeaderName, &str); 4] = [
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::X_FRAME_OPTIONS, "SAMEORIGIN"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::STRICT_TRANSPORT_SECURITY, "max-age=31536000"),
];
const POLICY: [(&str, &str); 5] = [
    ("default-src", "'self'"),
    ("base-uri", "'self'"),
    ("frame-ancestors", "'self'"),
    ("img-src", "data:"),
    ("object-src", "'none'"),
];
const DIRECTIVES: &str = "base-uri child-src connect-src default-src font-src form-action frame-ancestors \
    frame-src img-src manifest-src media-src object-src report-to report-uri require-trusted-types-for sandbox \
    script-src script-src-attr script-src-elem style-src style-src-attr style-src-elem trusted-types \
    upgrade-insecure-requests worker-src";
const KEYWORDS: &str = "self none unsafe-inline unsafe-eval unsafe-hashes wasm-unsafe-eval strict-dynamic";
/// A placeholder for the nonce. No valid source can contain it.
const NONCE: &str = "\0";

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    headers: BTreeMap<String, String>,
    csp: BTreeMap<String, Vec<String>>,
}

pub(super) struct Headers {
    always: Vec<(HeaderName, HeaderValue)>,
    on_https: Option<HeaderValue>,
    /// This is `None` if the settings replace the whole header.
    policy_with_nonce: Option<String>,
}

impl Headers {
    pub fn new(setup: &mut Setup) -> Self {
        let Settings { headers, csp } = setup.settings("security");
        let mut policy = Policy::new(setup, csp);
        let mut all: HeaderMap =
            DEFAULTS.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
        for (name, value) in headers {
            match (name.parse::<HeaderName>(), value.parse::<HeaderValue>()) {
                (Ok(name), Ok(value)) => drop(all.insert(name, value)),
                _ => {
                    setup.fault(format!("`security.headers`: {name:?} = {value:?} cannot be a header"));
                }
            }
        }
        let is_built = !all.contains_key(header::CONTENT_SECURITY_POLICY);
        all.extend(
            policy
                .text()
                .parse()
                .ok()
                .filter(|_| is_built)
                .map(|value| (header::CONTENT_SECURITY_POLICY, value)),
        );
        policy.add_nonce_placeholder();
        // HSTS is off in development, because a browser would remember it for `localhost`.
        let on_https = all
            .remove(header::STRICT_TRANSPORT_SECURITY)
            .filter(|value| !value.is_empty() && !setup.is_development());
        let always = all.iter().filter(|(_, value)| !value.is_empty());
        Self {
            always: always.map(|(name, value)| (name.clone(), interned(value))).collect(),
            on_https,
            policy_with_nonce: is_built.then(|| policy.text()),
        }
    }

    pub fn add(&self, visit: &Visit, headers: &mut HeaderMap) {
        headers.reserve(self.always.len() + 1);
        if let Some((nonce, policy)) = visit.0.guard.nonce.get().zip(self.policy_with_nonce.as_ref())
            && let Ok(policy) = policy.replace(NONCE, &format!("'nonce-{nonce}'")).parse()
        {
            headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(policy);
        }
        for (name, value) in &self.always {
            headers.entry(name).or_insert_with(|| value.clone());
        }
        if let Some(value) = self.on_https.as_ref().filter(|_| visit.is_https()) {
            headers.entry(header::STRICT_TRANSPORT_SECURITY).or_insert_with(|| value.clone());
        }
        headers.insert(REQUEST_ID, visit.id_header().clone());
    }
}

/// Returns an equal value whose clones share no reference count for the cores to contend on. Each distinct value is
/// leaked once.
fn interned(value: &HeaderValue) -> HeaderValue {
    static INTERNED: parking_lot::Mutex<Vec<&'static [u8]>> = parking_lot::Mutex::new(Vec::new());
    let mut kept = INTERNED.lock();
    let bytes = kept.iter().copied().find(|bytes| *bytes == value.as_bytes()).unwrap_or_else(|| {
        let bytes = &*value.as_bytes().to_vec().leak();
        kept.push(bytes);
        bytes
    });
    HeaderValue::from_maybe_shared(axum::body::Bytes::from_static(bytes)).unwrap_or_else(|_| value.clone())
}

/// A content security policy, as the sources of each directive.
struct Policy(BTreeMap<String, Vec<String>>);

impl Policy {
    fn new(setup: &mut Setup, given: BTreeMap<String, Vec<String>>) -> Self {
        let mut all: Vec<_> = POLICY.map(|(name, source)| (name.to_owned(), vec![source.to_owned()])).into();
        all.append(&mut setup.guard.sources);
        all.extend(given.into_iter().map(|(name, sources)| (name.replace('_', "-"), sources)));
        // `default-src` comes first, because the other directives inherit from it.
        all.sort_by_key(|(name, _)| name != "default-src");
        let mut policy = Self(BTreeMap::new());
        for (name, sources) in all {
            if !DIRECTIVES.split(' ').any(|known| known == name) {
                let hint = suggestion(&name, DIRECTIVES.split(' '));
                setup.fault(format!("`security.csp`: `{name}` is not a directive{hint}"));
            }
            policy.sources(&name);
            for source in sources.iter().flat_map(|list| list.split_whitespace()) {
                if KEYWORDS.split(' ').any(|keyword| keyword == source) {
                    setup
                        .fault(format!("`security.csp.{name}`: write \"'{source}'\", with the inner quotes"));
                } else if !source.bytes().all(|byte| byte.is_ascii_graphic() && !b";,".contains(&byte)) {
                    setup.fault(format!("`security.csp.{name}`: {source:?} is not one source in ASCII"));
                }
                policy.add(&name, source);
            }
        }
        policy
    }

    /// A new directive starts with the sources of its fallback, so that adding a source never removes one.
    fn sources(&mut self, name: &str) -> &mut Vec<String> {
        let parent = name.find("-src").map(|at| &name[..at + "-src".len()]);
        let inherited = parent.and_then(|parent| self.0.get(parent).or(self.0.get("default-src"))).cloned();
        self.0.entry(name.to_owned()).or_insert(inherited.unwrap_or_default())
    }

    fn add(&mut self, name: &str, source: &str) {
        let sources = self.sources(name);
        sources.retain(|own| own != source && own != "'none'" && source != "'none'");
        sources.push(source.to_owned());
    }

    fn add_nonce_placeholder(&mut self) {
        for name in ["script-src-elem", "style-src-elem", "script-src", "style-src"] {
            let is_in_force = !name.ends_with("-elem") || self.0.contains_key(name);
            // A nonce would switch 'unsafe-inline' off.
            if is_in_force && !self.sources(name).iter().any(|source| source == "'unsafe-inline'") {
                self.add(name, NONCE);
            }
        }
    }

    fn text(&self) -> String {
        let directives = self.0.iter().map(|(name, sources)| format!("{name} {}", sources.join(" ")));
        directives.map(|directive| directive.trim_end().to_owned()).collect::<Vec<_>>().join("; ")
    }
}
