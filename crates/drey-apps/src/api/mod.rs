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

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};
use drey_db::Db;
use drey_web::{Config, SetupError};

use access::Gate;
use rules::Rules;

/// The data API. Every collection is closed until a rule opens it or the caller has the admin token.
#[derive(Clone)]
pub struct Api {
    gate: Arc<Gate>,
}

/// What the handlers share.
#[derive(Clone)]
struct Shared {
    db: Db,
    gate: Arc<Gate>,
}

impl Api {
    /// Takes the rules in `[collections]` and the admin token. Anything there that this version cannot
    /// enforce is an error.
    pub fn from_config(config: &mut Config) -> Result<Self, SetupError> {
        let mut faults = Vec::new();
        let rules = Rules::parse(config.take_section("collections"), &mut faults);
        let mut faults: Vec<_> =
            faults.iter().map(|fault| format!("{}: {fault}", config.file_name())).collect();
        let admin_token = config.admin_token.clone().filter(|token| !token.is_empty());
        if admin_token.as_ref().is_some_and(|token| !token.bytes().all(|byte| byte.is_ascii_graphic())) {
            faults.push("DREY_ADMIN_TOKEN may hold only printable ASCII, without spaces".to_owned());
        }
        SetupError::check(faults)?;
        Ok(Self { gate: Arc::new(Gate { rules, admin_token }) })
    }

    /// Who can do what, and how to open more: text to show at start.
    pub fn describe_access(&self) -> String {
        let mut lines = self.gate.rules.describe();
        if lines.is_empty() {
            lines.push(
                "Every collection is closed. To let anyone read one, put this in drey.toml:".to_owned(),
            );
            lines.push("    [collections.books]\n    read = \"public\"".to_owned());
        }
        lines.push(match self.gate.admin_token {
            Some(_) => "For full access, send `Authorization: Bearer $DREY_ADMIN_TOKEN`.".to_owned(),
            None => "For full access, start with DREY_ADMIN_TOKEN set to a long secret,\n\
                     and send it as `Authorization: Bearer SECRET`."
                .to_owned(),
        });
        lines.join("\n")
    }

    /// The routes, on `db`.
    pub fn routes(&self, db: Db) -> Router {
        let document = get(documents::read)
            .put(documents::put_or_patch)
            .patch(documents::put_or_patch)
            .delete(documents::delete);
        Router::new()
            .route("/api/_batch", post(batch::run))
            .route("/api/_aggregate/{collection}", post(aggregate::run))
            .route("/api/{collection}", get(list::page).post(documents::create))
            .route("/api/{collection}/{id}", document)
            .with_state(Shared { db, gate: self.gate.clone() })
    }
}

impl std::fmt::Debug for Api {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Api").field("rules", &self.gate.rules).finish_non_exhaustive()
    }
}
