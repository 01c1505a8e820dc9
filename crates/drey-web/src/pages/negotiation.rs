//! What a client asks for.

use axum::http::{HeaderMap, HeaderValue, header};

use crate::Visit;

/// More than any browser sends.
const MOST_ENTRIES: usize = 64;

/// Each entry of a header such as `Accept`, with its weight.
pub(crate) fn weighted(header: &str) -> impl Iterator<Item = (&str, f32)> {
    header.split(',').take(MOST_ENTRIES).filter_map(|entry| {
        let mut parts = entry.split(';').map(str::trim);
        let name = parts.next()?;
        let weight = parts.find_map(|part| part.strip_prefix("q=").or(part.strip_prefix("Q=")));
        Some((name, weight.map_or(Ok(1.0), str::parse).ok().filter(|it| (0.0..=1.0).contains(it))?))
    })
}

/// Adds to `Vary`, which stays one line.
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
    /// Whether the client would rather have a page than JSON: it names HTML first, or it is htmx.
    pub fn wants_html(&self) -> bool {
        let (mut html, mut json) = (None, 0.0);
        for (name, weight) in weighted(self.header(header::ACCEPT).unwrap_or_default()) {
            if name.eq_ignore_ascii_case("text/html") {
                html = Some(weight).filter(|weight| *weight > json);
            } else if name.ends_with("json") {
                json = weight.max(json);
            }
        }
        html.map_or(json == 0.0 && self.says("hx-request"), |html| html >= json)
    }

    /// Whether htmx asks for a part of a page. For a boosted link, and to restore its history, it needs the whole.
    pub fn wants_fragment(&self) -> bool {
        self.says("hx-request") && !self.says("hx-boosted") && !self.says("hx-history-restore-request")
    }

    fn says(&self, name: &str) -> bool {
        self.header(name) == Some("true")
    }
}
