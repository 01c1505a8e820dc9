//! Who is calling, and what they may reach. Handlers get at the database through here alone.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use drey_db::{Db, Schema};
use drey_web::{Problem, Site};
use subtle::ConstantTimeEq;

use super::rules::{Operation, Rule, Rules};

pub(super) struct Gate {
    pub rules: Rules,
    pub admin_token: Option<String>,
}

impl Gate {
    /// Wrong credentials are refused even on a public route, so that a script learns of its mistake.
    fn is_admin(&self, headers: &HeaderMap) -> Result<bool, Problem> {
        let Some(credentials) = headers.get(header::AUTHORIZATION) else { return Ok(false) };
        let token = match credentials.to_str().ok().and_then(|text| text.split_once(' ')) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim(),
            _ => return Err(unauthorized("expected `Authorization: Bearer TOKEN`".to_owned())),
        };
        match &self.admin_token {
            Some(admin) if admin.as_bytes().ct_eq(token.as_bytes()).into() => Ok(true),
            _ => Err(unauthorized("the bearer token is not valid".to_owned())),
        }
    }
}

pub(super) struct Caller {
    db: Db,
    gate: std::sync::Arc<Gate>,
    is_admin: bool,
}

impl FromRequestParts<Site> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, site: &Site) -> Result<Self, Problem> {
        let gate = site.service::<Gate>()?;
        Ok(Self { is_admin: gate.is_admin(&parts.headers)?, db: site.db().clone(), gate })
    }
}

impl Caller {
    /// The database, if the caller may do `operation` on `collection`.
    pub async fn admit(&self, collection: &str, operation: Operation) -> Result<Db, Problem> {
        if collection.starts_with('_') {
            return Err(Problem::not_found("collections that start with `_` are not served"));
        }
        if !self.may(collection, operation) {
            return Err(unauthorized(format!(
                "only an admin may {} `{collection}`; send `Authorization: Bearer TOKEN`",
                operation.name()
            )));
        }
        if self.meets_hidden_fields(collection).await? {
            return Err(unauthorized(format!(
                "`{collection}` has hidden fields, so only an admin may use it"
            )));
        }
        Ok(self.db.acting_as(if self.is_admin { "admin" } else { "anonymous" }))
    }

    /// Like [`admit`](Self::admit), but a document that the caller may not read is as good as absent.
    pub async fn admit_to_document(
        &self,
        collection: &str,
        id: &str,
        operation: Operation,
    ) -> Result<Db, Problem> {
        if !self.may(collection, Operation::Read) || self.meets_hidden_fields(collection).await? {
            return Err(no_document(collection, id));
        }
        self.admit(collection, operation).await
    }

    /// The routes cannot leave fields out, and a filter or an update would betray them too.
    async fn meets_hidden_fields(&self, collection: &str) -> Result<bool, Problem> {
        let is_hiding = |schema: Schema| !schema.hidden().is_empty();
        Ok(!self.is_admin && self.db.collection(collection).schema().await?.is_some_and(is_hiding))
    }

    fn may(&self, collection: &str, operation: Operation) -> bool {
        self.is_admin || self.gate.rules.get(collection, operation) == Rule::Public
    }
}

pub(super) fn no_document(collection: &str, id: &str) -> Problem {
    Problem::not_found(format!("`{collection}` has no document `{id}` that you may read"))
}

fn unauthorized(detail: String) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}
