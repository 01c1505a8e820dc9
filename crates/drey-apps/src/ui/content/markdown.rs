//! Converts Markdown to HTML that cannot run a script.

use std::borrow::Cow;

use ammonia::{Builder, UrlRelative, UrlRelativeEvaluate};
use drey_web::Markup;
use pulldown_cmark::{Event, Options, Parser};

/// The sanitiser's time grows with the square of the depth.
const MAX_DEPTH: usize = 32;

/// The sub-path of the public URL, which is prepended to root-relative links.
struct Base<'a>(&'a str);

impl<'a> UrlRelativeEvaluate<'a> for Base<'a> {
    fn evaluate<'url>(&self, url: &'url str) -> Option<Cow<'url, str>> {
        let is_from_root = url.starts_with('/') && !url.starts_with("//");
        Some(if is_from_root { format!("{}{url}", self.0).into() } else { url.into() })
    }
}

pub(super) fn to_html(markdown: &str, base_path: &str) -> Markup {
    let options = Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH;
    let mut html = String::new();
    let mut depth = 0;
    let events = Parser::new_ext(markdown.trim_start_matches('\u{feff}'), options).filter(|event| {
        let event_depth = depth + usize::from(matches!(event, Event::Start(_)));
        depth = event_depth - usize::from(matches!(event, Event::End(_)));
        event_depth <= MAX_DEPTH || !matches!(event, Event::Start(_) | Event::End(_))
    });
    pulldown_cmark::html::push_html(&mut html, events);
    let mut sanitiser = Builder::default();
    sanitiser
        .add_tag_attributes("ol", ["start"])
        .url_relative(UrlRelative::Custom(Box::new(Base(base_path))));
    Markup(sanitiser.clean(&html).to_string())
}
