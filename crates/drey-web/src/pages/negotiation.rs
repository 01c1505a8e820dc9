//! Content negotiation, by the request's `Accept` headers and those of htmx.

use axum::http::{HeaderMap, HeaderValue, header};

use crate::Visit;

/// This is more than any browser sends.
const MAX_ENTRIES: usize = 64;

/// Returns each entry of a header such as `Accept`, with its weight (`q`).
pub(crate) fn weighted(header: &str) -> impl Iterator<Item = (&str, f32)> {
    header.split(',').take(MAX_ENTRIES).filter_map(|entry| {
        let mut parts = entry.split(';').map(str::trim);
        let name = parts.next()?;
        let weight = parts.find_map(|part| part.strip_prefix("q=").or(part.strip_prefix("Q=")));
        Some((name, weight.map_or(Ok(1.0), str::parse).ok().filter(|weight| (0.0..=1.0).contains(weight))?))
    })
}

/// Adds names to `Vary`, and keeps it on one line.
pub(crate) fn vary(headers: &mut HeaderMap, names: &[&str]) {
    let lines = headers.get_all(header::VARY).iter().filter_map(|line| line.to_str().ok());
    let mut all: Vec<_> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
    for name in names {
        if !all.iter().any(|own| own.eq_ignore_ascii_case(name)) {
            all.push(name);
        }
    }
    if let Ok(line) = HeaderValue::try_from(all.join(", ")) {
        headers.insert(header::VARY, line);
    }
}

impl Visit {
    /// Returns whether the client prefers a page to JSON, because it ranks HTML first or is htmx.
    pub fn wants_html(&self) -> bool {
        let mut html = None;
        let mut json = 0.0;
        for (name, weight) in weighted(self.header(header::ACCEPT).unwrap_or_default()) {
            if name.eq_ignore_ascii_case("text/html") {
                html = Some(weight).filter(|weight| *weight > json);
            } else if name.ends_with("json") {
                json = weight.max(json);
            }
        }
        html.map_or(json == 0.0 && self.is_header_true("hx-request"), |html| html >= json)
    }

    /// Returns whether htmx asks for a part of a page. For a boosted link, and to restore its history, it needs the
    /// whole page.
    pub fn wants_fragment(&self) -> bool {
        self.is_header_true("hx-request")
            && !self.is_header_true("hx-boosted")
            && !self.is_header_true("hx-history-restore-request")
    }

    fn is_header_true(&self, name: &str) -> bool {
        self.header(name) == Some("true")
    }
}
