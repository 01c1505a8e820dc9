//! Builds URLs, and keeps them under the sub-path of `public_url`.

use std::borrow::Cow;
use std::collections::HashMap;

use axum::http::{HeaderMap, Uri};
use serde_json::{Map, Value};

use super::Route;
use super::pattern::{Pattern, encoded, to_text};
use crate::settings::suggestion;

#[derive(Default)]
pub(crate) struct Urls {
    pub origin: Option<String>,
    /// The sub-path, which is empty or has a leading slash and no trailing one.
    pub base: String,
    pub routes: Vec<Route>,
    pub(super) named: HashMap<String, (Pattern, Option<String>)>,
}

impl Urls {
    pub(super) fn under(public_url: Option<&str>) -> Result<Self, String> {
        let Some(text) = public_url else { return Ok(Self::default()) };
        let uri =
            text.parse::<Uri>().ok().filter(|uri| uri.query().is_none() && !text.contains(['#', '@', ';']));
        let parts =
            uri.as_ref().and_then(|uri| Some((uri.scheme_str()?, uri.authority()?.as_str(), uri.path())));
        let Some((scheme @ ("http" | "https"), host, path)) = parts else {
            return Err("`public_url` must be like https://example.com or https://example.com/app".to_owned());
        };
        let host = host
            .strip_suffix(if scheme == "https" { ":443" } else { ":80" })
            .unwrap_or(host)
            .to_ascii_lowercase();
        Ok(Self {
            origin: Some(format!("{scheme}://{host}")),
            base: path.trim_end_matches('/').to_owned(),
            ..Self::default()
        })
    }

    pub fn build(&self, name: &str, parameters: Value) -> Result<String, String> {
        let unknown = || {
            format!(
                "there is no route named `{name}`{}",
                suggestion(name, self.named.keys().map(String::as_str))
            )
        };
        let (pattern, host) = self.named.get(name).ok_or_else(unknown)?;
        let mut parameters = match parameters {
            Value::Object(parameters) => parameters,
            Value::Null => Map::new(),
            _ => return Err(format!("the parameters of the route `{name}` must have names")),
        };
        let mut url = String::new();
        if let Some(host) = host {
            let subdomain = if host.starts_with('*') {
                parameters.shift_remove("subdomain").map(|value| to_text(&value))
            } else {
                Some(String::new())
            };
            let is_label =
                |label: &String| label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            let subdomain = subdomain
                .filter(is_label)
                .ok_or_else(|| format!("the route `{name}` needs a name as its `subdomain`"))?;
            let scheme = self
                .origin
                .as_deref()
                .and_then(|origin| origin.split_inclusive(':').next())
                .unwrap_or_default();
            url = format!("{scheme}//{subdomain}{}", host.trim_start_matches('*'));
        }
        url.extend([
            &self.base,
            &*pattern.fill(&mut parameters).map_err(|cause| format!("the route `{name}` {cause}"))?,
        ]);
        let pairs = parameters.iter().flat_map(|(key, value)| {
            let values = value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice)
                .iter()
                .filter(|element| !element.is_null());
            values.map(|value| format!("{}={}", encoded(key), encoded(&to_text(value))))
        });
        Ok(pairs
            .enumerate()
            .fold(url, |url, (at, pair)| format!("{url}{}{pair}", if at == 0 { '?' } else { '&' })))
    }

    /// Returns what follows the sub-path in `path`, if it starts with the sub-path.
    fn after_base<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.strip_prefix(&self.base).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
    }

    /// Prefixes `target` with the sub-path, unless it already has it or is not an absolute path.
    pub fn under_base<'a>(&self, target: &'a str) -> Cow<'a, str> {
        let lacks_base =
            target.starts_with('/') && !target.starts_with("//") && self.after_base(target).is_none();
        if lacks_base { format!("{}{target}", self.base).into() } else { target.into() }
    }

    /// Removes the sub-path if it is there, since a proxy may or may not pass it on.
    pub fn strip_base(&self, uri: &mut Uri) {
        let whole = uri.path_and_query().filter(|_| !self.base.is_empty());
        let Some(rest) = whole.and_then(|whole| self.after_base(whole.as_str())) else { return };
        if let Ok(stripped) = format!("{}{rest}", if rest.starts_with('/') { "" } else { "/" }).parse() {
            *uri = stripped;
        }
    }

    pub fn keep_under_base(&self, headers: &mut HeaderMap) {
        for name in ["location", "hx-redirect", "hx-location", "hx-push-url", "hx-replace-url"]
            .into_iter()
            .filter(|_| !self.base.is_empty())
        {
            let moved =
                headers.get(name).and_then(|target| self.under_base(target.to_str().ok()?).parse().ok());
            if let Some(moved) = moved {
                headers.insert(name, moved);
            }
        }
    }
}
