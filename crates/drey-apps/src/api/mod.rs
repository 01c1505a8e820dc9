//! The collection routes under `/api`, in plain JSON.

mod access;
mod aggregate;
mod batch;
mod documents;
mod items;
mod list;
mod parameters;
mod rules;
mod write;

use axum::Router;
use axum::routing::{get, post};
use drey_web::{App, Setup};

use access::Gate;
use rules::Rules;

/// The data API. Every collection is closed until a rule opens it or the caller has the admin token.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Api;

impl Api {
    /// The app. Its rules come from `[collections]` in the settings.
    pub fn new() -> Self {
        Self
    }
}

impl App for Api {
    fn name(&self) -> &'static str {
        "api"
    }

    fn setup(&self, app: &mut Setup) {
        let mut faults = Vec::new();
        let rules = Rules::parse(app.settings("collections"), &mut faults);
        let admin_token =
            app.admin_token().map(|token| token.expose().to_owned()).filter(|token| !token.is_empty());
        if admin_token.as_ref().is_some_and(|token| !token.bytes().all(|byte| byte.is_ascii_graphic())) {
            faults.push("DREY_ADMIN_TOKEN may hold only printable ASCII, without spaces".to_owned());
        }
        let (gate, app) = (Gate { rules, admin_token }, faults.into_iter().fold(app, Setup::fault));
        let document = get(documents::read)
            .put(documents::put_or_patch)
            .patch(documents::put_or_patch)
            .delete(documents::delete);
        app.announce(describe_access(&gate)).provide(gate).routes(
            Router::new()
                .route("/api/_batch", post(batch::run))
                .route("/api/_aggregate/{collection}", post(aggregate::run))
                .route("/api/{collection}", get(list::page).post(documents::create))
                .route("/api/{collection}/{id}", document),
        );
    }
}

/// Who can do what, and how to open more.
fn describe_access(gate: &Gate) -> String {
    let mut lines = gate.rules.describe();
    if lines.is_empty() {
        lines.push("Every collection is closed. To let anyone read one, put this in drey.toml:".to_owned());
        lines.push("    [collections.books]\n    read = \"public\"".to_owned());
    }
    lines.push(match gate.admin_token {
        Some(_) => "For full access, send `Authorization: Bearer $DREY_ADMIN_TOKEN`.".to_owned(),
        None => "For full access, start with DREY_ADMIN_TOKEN set to a long secret,\n\
                 and send it as `Authorization: Bearer SECRET`."
            .to_owned(),
    });
    lines.join("\n")
}
