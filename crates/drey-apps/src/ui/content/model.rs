//! The model of a page, and who may read and write it.

use drey_macros::{Embed, Model};
use drey_web::{Problem, Result, Route};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::{Call, Operation, Rule, Rules};

/// The slug of the page at `/`.
pub(super) const HOME: &str = "index";
/// The role or permission of those who edit pages.
const RIGHT: &str = "pages";

#[derive(Model, Serialize, Deserialize)]
#[drey(crate = drey_db, collection = "pages", history, index(menu, position))]
pub(super) struct ContentPage {
    #[drey(label = "content-title", search = 3, min_length = 1, max_length = 200)]
    pub title: String,
    /// content-slug-help
    #[drey(label = "content-slug", unique, max_length = 200, pattern = "^[a-z0-9]+([-/][a-z0-9]+)*$")]
    pub slug: String,
    /// content-body-help
    #[drey(label = "content-body", search, widget = "textarea", max_length = 200_000)]
    #[serde(default)]
    pub body: String,
    /// content-description-help
    #[drey(label = "content-description", max_length = 300)]
    pub description: Option<String>,
    /// content-published-help
    #[drey(label = "content-published")]
    #[serde(default)]
    pub published: bool,
    /// content-menu-help
    #[drey(label = "content-menu")]
    pub menu: Option<Menu>,
    /// content-position-help
    #[drey(label = "content-position")]
    pub position: Option<i32>,
}

#[derive(Clone, Copy, Embed, Serialize, Deserialize)]
#[drey(crate = drey_db)]
#[serde(rename_all = "lowercase")]
pub(super) enum Menu {
    Main,
    Footer,
}

impl Menu {
    pub const ALL: [Self; 2] = [Self::Main, Self::Footer];

    pub fn name(self) -> &'static str {
        match self {
            Self::Main => "main",
            Self::Footer => "footer",
        }
    }
}

pub(super) fn path_of(slug: &str) -> String {
    if slug == HOME { "/".to_owned() } else { format!("/{slug}") }
}

pub(super) fn rules() -> Rules {
    let editors = || Rule::right(RIGHT);
    Rules::admin()
        .read(Rule::filter(json!({"published": true})) | editors())
        .read_field("_owner", editors())
        .create(editors())
        .update(editors())
        .delete(editors())
        .before(Operation::Create, reject_routed_slug)
        .before(Operation::Update, reject_routed_slug)
}

/// Routes take precedence, so a page with the path of a route could never be seen.
async fn reject_routed_slug(call: Call) -> Result<Call> {
    let [before, after] =
        [&call.before, &call.document].map(|document| document.as_ref()?.fields().get("slug")?.as_str());
    let Some(path) = after.filter(|_| before != after).map(path_of) else { return Ok(call) };
    let Some(route) = call.visit.site().routes().iter().find(|route| route_matches(route, &path)) else {
        return Ok(call);
    };
    let message = call.visit.locale().text("content-slug-routed", json!({"route": route.path}));
    Err(Problem::invalid([("slug", &*message)]))
}

fn route_matches(route: &Route, path: &str) -> bool {
    let mut given = path.split('/');
    for wanted in route.path.split('/') {
        match given.next() {
            Some(part) if part == wanted => {}
            Some(part) if !part.is_empty() && wanted.starts_with("{*") => return route.host.is_none(),
            Some(part) if !part.is_empty() && wanted.starts_with('{') => {}
            _ => return false,
        }
    }
    given.next().is_none() && route.host.is_none()
}
