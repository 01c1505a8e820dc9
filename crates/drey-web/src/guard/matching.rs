//! Matches requests against the lists of paths and origins in the settings.

use axum::http::Uri;

use crate::Setup;

/// A list of paths, each of which also covers the paths under it.
pub(super) struct Paths(Vec<String>);

impl Paths {
    pub fn new(setup: &mut Setup, setting: &str, paths: impl IntoIterator<Item = String>) -> Self {
        let checked = paths.into_iter().map(|path| {
            if !path.starts_with('/') || path.contains(['*', '?', '{']) {
                setup.fault(format!(
                    "`{setting}`: {path:?} is no path such as /hooks, which covers all that lie under it"
                ));
            }
            path.trim_end_matches('/').to_owned()
        });
        Self(checked.collect())
    }

    pub fn matches(&self, path: &str) -> bool {
        let mut rests = self.0.iter().filter_map(|prefix| path.strip_prefix(prefix));
        rests.any(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

/// Origins as browsers write them. `https://*.example.com` stands for any one name under `example.com`.
pub(super) struct Origins(Vec<String>);

impl Origins {
    pub fn new(setup: &mut Setup, setting: &str, origins: &[String]) -> Self {
        let checked = origins.iter().map(|given| {
            normalize_origin(given).unwrap_or_else(|| {
                setup.fault(format!(
                    "`{setting}`: {given:?} is no origin such as https://example.com or https://*.example.com"
                ));
                String::new()
            })
        });
        Self(checked.collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, origin: &str) -> bool {
        self.0.iter().any(|own| match own.split_once('*') {
            None => own == origin,
            Some((before, after)) => (origin.strip_prefix(before).and_then(|rest| rest.strip_suffix(after)))
                .is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')),
        })
    }
}

fn normalize_origin(given: &str) -> Option<String> {
    let given = given.to_ascii_lowercase();
    let (scheme, host) = given.trim_end_matches('/').split_once("://")?;
    let plain = host.strip_prefix("*.").unwrap_or(host);
    let is_valid =
        !plain.contains(['*', '/', '?', '#', '@']) && format!("{scheme}://{plain}").parse::<Uri>().is_ok();
    is_valid.then(|| format!("{scheme}://{}", without_default_port(scheme, host)))
}

pub(super) fn without_default_port<'a>(scheme: &str, host: &'a str) -> &'a str {
    host.strip_suffix(if scheme == "https" { ":443" } else { ":80" }).unwrap_or(host)
}
