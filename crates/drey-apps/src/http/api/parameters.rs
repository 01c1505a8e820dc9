//! Parses the query string. A parameter that the route does not know is rejected, never ignored.

use axum::extract::FromRequestParts;
use axum::http::Uri;
use axum::http::request::Parts;
use drey_db::{Filter, transfer};
use drey_web::Problem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::access::query_problem;

pub(crate) struct Parameters(Vec<(String, String)>);

impl Parameters {
    pub fn parse(uri: &Uri, known: &[&str]) -> Result<Self, Problem> {
        Self::checked(decoded(uri), known)
    }

    /// Returns every name with its value, including empty values.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// Reads the parameters from the members of a JSON object instead of a query string.
    #[cfg(feature = "realtime")]
    pub fn of_object(given: &serde_json::Value, known: &[&str]) -> Result<Self, Problem> {
        let members =
            given.as_object().ok_or_else(|| Problem::bad_request("the parameters must be an object"))?;
        let given = members.iter().filter(|(_, value)| !value.is_null());
        let as_text = |(name, value): (&String, &serde_json::Value)| {
            /// Values are split into parts before the budget counts them, so they must be small. URLs have the same
            /// limit.
            const MAX_BYTES: usize = 64 * 1024;
            let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            if text.len() > MAX_BYTES && name != "filter" {
                return Err(Problem::bad_request(format!("a parameter may have {MAX_BYTES} bytes")));
            }
            Ok((name.clone(), text))
        };
        Self::checked(given.map(as_text), known)
    }

    fn checked(
        given: impl Iterator<Item = Result<(String, String), Problem>>,
        known: &[&str],
    ) -> Result<Self, Problem> {
        let mut pairs: Vec<(String, String)> = Vec::new();
        for pair in given {
            let (name, value) = pair?;
            if !known.iter().any(|pattern| matches_name(pattern, &name)) {
                let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
                return Err(Problem::bad_request(format!(
                    "unknown parameter `{name}`; this route takes {known}"
                ))
                .with("parameter", name));
            }
            if pairs.iter().any(|(earlier, _)| *earlier == name) {
                return Err(Problem::bad_request(format!("the parameter `{name}` is given twice")));
            }
            pairs.push((name, value));
        }
        Ok(Self(pairs))
    }

    pub fn filter(&self) -> Result<Filter, Problem> {
        let read = |text: &str| {
            transfer::read_json("the filter", text.as_bytes()).map(Filter::from).map_err(query_problem)
        };
        self.text("filter").map_or(Ok(Filter::all()), read)
    }

    /// Returns the value of a parameter. An empty value counts as absent.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.as_str())
    }

    pub fn number(&self, name: &str, max: u64) -> Result<Option<u64>, Problem> {
        let parse = |text: &str| {
            text.parse().ok().filter(|number| *number <= max).ok_or_else(|| {
                Problem::bad_request(format!("`{name}` takes a whole number from 0 to {max}, not `{text}`"))
                    .with("parameter", name)
            })
        };
        self.text(name).map(parse).transpose()
    }

    pub fn flag(&self, name: &str) -> Result<bool, Problem> {
        match self.text(name) {
            Some("true") => Ok(true),
            Some("false") | None => Ok(false),
            Some(other) => Err(Problem::bad_request(format!("`{name}` takes true or false, not `{other}`"))),
        }
    }
}

/// A known name such as `fields[*]` matches any text between the brackets.
fn matches_name(known: &str, name: &str) -> bool {
    known == name
        || known.strip_suffix("*]").is_some_and(|start| name.starts_with(start) && name.ends_with(']'))
}

fn decoded(uri: &Uri) -> impl Iterator<Item = Result<(String, String), Problem>> {
    let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    pairs
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(|(name, value)| Ok((decode(name)?, decode(value)?)))
}

/// Percent-encodes a path segment or a part of a query string.
pub(super) fn encode(text: &str) -> impl std::fmt::Display {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, ESCAPED)
}

fn decode(text: &str) -> Result<String, Problem> {
    match percent_decode_str(&text.replace('+', " ")).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned()),
        Err(_) => Err(Problem::bad_request(format!("`{text}` in the query string is not UTF-8"))),
    }
}

/// An extractor that rejects any query parameter.
pub(super) struct NoParameters;

impl<S: Sync> FromRequestParts<S> for NoParameters {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Parameters::parse(&parts.uri, &[]).map(|_| Self)
    }
}
