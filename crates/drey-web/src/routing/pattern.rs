//! A path with parameters, which may have constraints.

use std::sync::Arc;

use axum::Router;
use axum::extract::{RawPathParams, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::MethodRouter;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use regex::Regex;
use serde_json::{Map, Value};

use crate::{Problem, Site};

const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

#[derive(Clone)]
pub(super) struct Pattern(Arc<[Part]>);

enum Part {
    Text(String),
    /// The name starts with `*` if the parameter matches the rest of the path.
    Parameter(String, Option<Regex>),
}

pub(super) fn encoded(text: &str) -> String {
    utf8_percent_encode(text, UNRESERVED).to_string()
}

pub(super) fn to_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

impl Pattern {
    pub fn parse(path: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut rest = path;
        if !path.starts_with('/') {
            return Err(format!("the path {path:?} must start with `/`"));
        }
        while let Some(start) = rest.find('{') {
            let mut depth = 0;
            let closes = |c: char| {
                depth += i32::from(c == '{') - i32::from(c == '}');
                depth == 0
            };
            let end = start
                + rest[start..]
                    .find(closes)
                    .ok_or_else(|| format!("the path {path:?} leaves a brace open"))?;
            let (name, constraint) = rest[start + 1..end]
                .split_once(':')
                .map_or((&rest[start + 1..end], None), |(a, b)| (a, Some(b)));
            let constraint = constraint.map(|regex| {
                Regex::new(&format!("^(?:{})$", if regex == "int" { "-?[0-9]{1,18}" } else { regex }))
            });
            let constraint = constraint
                .transpose()
                .map_err(|_| format!("the constraint of `{name}` in {path:?} is no regular expression"))?;
            parts
                .extend([Part::Text(rest[..start].to_owned()), Part::Parameter(name.to_owned(), constraint)]);
            rest = &rest[end + 1..];
        }
        Ok(Self(parts.into_iter().chain([Part::Text(rest.to_owned())]).collect()))
    }

    /// Returns the path in axum's syntax, without the constraints.
    pub fn without_constraints(&self) -> String {
        let part = |part: &Part| match part {
            Part::Text(text) => text.clone(),
            Part::Parameter(name, _) => format!("{{{name}}}"),
        };
        self.0.iter().map(part).collect()
    }

    fn constraints(&self) -> impl Iterator<Item = (&str, &Regex)> {
        self.0.iter().filter_map(|part| match part {
            Part::Parameter(name, Some(constraint)) => Some((name.trim_start_matches('*'), constraint)),
            _ => None,
        })
    }

    pub fn constrain(&self, handlers: MethodRouter<Site>) -> MethodRouter<Site> {
        if self.constraints().next().is_none() {
            handlers
        } else {
            handlers.layer(from_fn_with_state(self.clone(), check))
        }
    }

    pub fn constrain_router(&self, router: Router<Site>) -> Router<Site> {
        if self.constraints().next().is_none() {
            router
        } else {
            router.route_layer(from_fn_with_state(self.clone(), check))
        }
    }

    /// Builds the path from `parameters`, and removes those that it uses.
    pub fn fill(&self, parameters: &mut Map<String, Value>) -> Result<String, String> {
        let fill = |part: &Part| {
            let (name, constraint) = match part {
                Part::Text(text) => return Ok(text.clone()),
                Part::Parameter(name, constraint) => (name, constraint),
            };
            let value =
                parameters.shift_remove(name.trim_start_matches('*')).filter(|value| !value.is_null());
            let text = to_text(&value.ok_or_else(|| format!("needs the parameter `{name}`"))?);
            let segments: Vec<_> =
                if name.starts_with('*') { text.split('/').collect() } else { vec![&text] };
            // A browser would resolve an empty, `.` or `..` segment, and arrive at another path.
            let escapes_route =
                segments[0].is_empty() || segments.iter().any(|segment| matches!(*segment, "." | ".."));
            if escapes_route || constraint.as_ref().is_some_and(|constraint| !constraint.is_match(&text)) {
                return Err(format!("does not take {text:?} as `{name}`"));
            }
            Ok(segments.into_iter().map(encoded).collect::<Vec<_>>().join("/"))
        };
        self.0.iter().map(fill).collect()
    }
}

async fn check(
    State(pattern): State<Pattern>,
    given: RawPathParams,
    request: Request,
    next: Next,
) -> Response {
    let fits = |(name, constraint): (&str, &Regex)| {
        given.iter().any(|(key, value)| key == name && constraint.is_match(value))
    };
    if pattern.constraints().all(fits) {
        next.run(request).await
    } else {
        Problem::no_route(request.uri()).into_response()
    }
}
