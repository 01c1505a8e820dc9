//! Content negotiation for the JSON:API media type.

use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use drey_web::{Problem, Result};

use super::MEDIA_TYPE;

/// Splits outside quotes, because the URI of a profile may contain the separator.
fn parts(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let splits = move |c| {
        is_quoted ^= c == '"';
        c == separator && !is_quoted
    };
    text.split(splits).map(str::trim).filter(|part| !part.is_empty())
}

/// Returns the parameters of each entry in the header that has this media type.
fn entries<'a>(
    headers: &'a HeaderMap,
    name: HeaderName,
    media_type: &'a str,
) -> impl Iterator<Item = &'a str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| parts(line, ',')).filter_map(move |entry| {
        let (entry_type, parameters) = entry.split_once(';').unwrap_or((entry, ""));
        entry_type.trim().eq_ignore_ascii_case(media_type).then_some(parameters)
    })
}

fn pairs(parameters: &str) -> impl Iterator<Item = (String, &str)> {
    let pairs = parts(parameters, ';').map(|part| part.split_once('=').unwrap_or((part, "")));
    pairs.map(|(name, value)| (name.trim().to_ascii_lowercase(), value.trim().trim_matches('"')))
}

fn weight(headers: &HeaderMap, media_type: &str) -> f32 {
    let of =
        |entry| pairs(entry).find(|(name, _)| name == "q").map_or(1.0, |(_, q)| q.parse().unwrap_or(0.0));
    entries(headers, header::ACCEPT, media_type).map(of).fold(0.0, f32::max)
}

pub(super) fn is_content_type(headers: &HeaderMap) -> bool {
    entries(headers, header::CONTENT_TYPE, MEDIA_TYPE).next().is_some()
}

pub(super) fn is_requested(headers: &HeaderMap) -> bool {
    let quality = weight(headers, MEDIA_TYPE);
    (quality > 0.0 && quality >= weight(headers, "application/json")) || is_content_type(headers)
}

/// Rejects unsupported media type parameters. No extension is supported, and profiles are ignored.
pub(super) fn check(headers: &HeaderMap) -> Result<()> {
    let is_supported = |entry: &str, also: &str| {
        pairs(entry)
            .all(|(name, value)| name == "profile" || name == also || (name == "ext" && value.is_empty()))
    };
    let refusal = |status, name: &str| {
        let detail = format!("in `{name}`, {MEDIA_TYPE} takes no parameter but `profile`, and no extension");
        Err(Problem::new(status, detail).with("header", name))
    };
    let mut accepted = entries(headers, header::ACCEPT, MEDIA_TYPE).peekable();
    if !entries(headers, header::CONTENT_TYPE, MEDIA_TYPE).all(|entry| is_supported(entry, "profile")) {
        refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Content-Type")
    } else if accepted.peek().is_some() && !accepted.any(|entry| is_supported(entry, "q")) {
        refusal(StatusCode::NOT_ACCEPTABLE, "Accept")
    } else {
        Ok(())
    }
}
