//! The access rules, and the handles through which documents are read and written under those rules.

#[cfg(feature = "admin")]
mod admin;
mod expand;
mod fields;
mod hooks;
pub(crate) mod locks;
mod outline;
mod patch;
mod read;
mod registry;
mod rule;
mod rules;
mod schema_fields;
mod tag;
mod write;

use std::pin::pin;
use std::sync::Arc;

#[cfg(feature = "admin")]
pub(crate) use admin::Rights;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use drey_db::metering::{self, Meter};
use drey_db::{Collection, Db, QueryErrorKind, Schema};
use drey_web::{Identity, Problem, Result, Visit};
use fields::Mask;
pub use hooks::Call;
pub(crate) use outline::Outline;
pub use read::{Listing, Query, View};
pub(crate) use read::{parse_all, query_problem};
pub(crate) use registry::Registry;
use rule::Grant;
pub use rule::Rule;
pub use rules::{Operation, Rules};
pub(crate) use schema_fields::declares;
#[cfg(feature = "admin")]
pub(crate) use schema_fields::describes;
pub(crate) use tag::{JSON_API_SUFFIX, Tag};
pub use write::{Change, Target};

/// The database as one caller may use it. It is an extractor.
///
/// ```
/// use drey::apps::access::Access;
/// use drey::prelude::*;
/// use drey::web::axum::routing::post;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// /// A handler that obeys the rules. With `State<Db>` it would bypass them.
/// async fn add_note(access: Access, text: String) -> drey::web::Result<()> {
///     access.collection("notes").await?.create(json!({"text": text})).await?;
///     Ok(())
/// }
///
/// let server = Server::new().app(Api::new()).setup(|app| {
///     app.collection_api("notes", Rules::owner()).routes(Routes::new().route("/notes", post(add_note)));
/// });
/// let client = TestClient::new(server).await?;
/// client.post("/notes").body("text/plain", "Buy milk").await.expect(401);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Access {
    visit: Visit,
    identity: Option<Arc<Identity>>,
    registry: Arc<Registry>,
    /// The transaction or snapshot of the main database to work in, if any.
    inside: Option<Db>,
}

/// One collection as one caller may use it.
///
/// ```
/// use drey::apps::access::Access;
/// use drey::prelude::*;
/// use drey::web::axum::extract::Path;
///
/// async fn show(access: Access, Path(id): Path<String>) -> drey::web::Result<Page> {
///     let notes = access.collection("notes").await?;
///     // This is a 404 if the caller may not read the note, and it omits the fields that are hidden from them.
///     let note = notes.get(&id).await?.parse()?;
///     Ok(Page::new("note.html").with("note", note).with("editable", notes.may_update(&id).await?))
/// }
/// ```
#[derive(Clone)]
pub struct Guarded {
    access: Access,
    collection: Collection,
    db: Db,
    rules: Arc<Rules>,
    schema: Option<Schema>,
    readable: Grant,
    mask: Mask,
    is_in_main: bool,
    /// Whether lists find the soft-deleted documents in place of the others.
    is_trash: bool,
}

impl Access {
    /// Returns the access of whoever makes this request. Wrong credentials are refused even where none are needed, so
    /// that a script learns of its mistake.
    pub async fn of(visit: &Visit) -> Result<Self> {
        match visit.identity().await? {
            None if visit.headers().contains_key(header::AUTHORIZATION) => {
                let detail = if visit.bearer().is_some() {
                    "the bearer token is not valid"
                } else {
                    "expected `Authorization: Bearer TOKEN`"
                };
                Err(Problem::new(StatusCode::UNAUTHORIZED, detail))
            }
            identity => Self::as_caller(visit, identity.cloned()),
        }
    }

    /// Returns the access of a caller whom you have identified yourself.
    pub fn as_caller(visit: &Visit, identity: Option<Identity>) -> Result<Self> {
        Ok(Self {
            visit: visit.clone(),
            identity: identity.map(Arc::new),
            registry: visit.site().service()?,
            inside: None,
        })
    }

    /// Returns a copy that works inside a transaction or a snapshot of the main database.
    pub fn on(&self, tx: &Db) -> Self {
        Self { inside: Some(tx.clone()), ..self.clone() }
    }

    /// Returns the request.
    pub fn visit(&self) -> &Visit {
        &self.visit
    }

    /// Returns the caller's identity, unless they are anonymous.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_deref()
    }

    /// Returns the name under which logs record the caller.
    pub fn actor(&self) -> &str {
        self.identity().map_or("anonymous", |identity| &identity.id)
    }

    /// Returns a collection under its rules. Drey's own collections give a 404.
    pub async fn collection(&self, name: &str) -> Result<Guarded> {
        if name.starts_with('_') {
            return Err(Problem::not_found("collections that start with `_` are not served"));
        }
        let (rules, get_db) = self.registry.get(name);
        let site = self.visit.site();
        let home_db = get_db.map_or(site.db(), |get_db| get_db(site));
        let is_in_main = std::ptr::eq(home_db, site.db());
        let db = self.inside.as_ref().filter(|_| is_in_main).unwrap_or(home_db).acting_as(self.actor());
        let collection = db.collection(name);
        let schema = collection.schema().await?;
        let mask = Mask::new(&rules, schema.as_ref(), self.identity())?;
        let mut guarded = Guarded {
            access: self.clone(),
            collection,
            db,
            rules,
            schema,
            readable: Grant::Nothing,
            mask,
            is_in_main,
            is_trash: false,
        };
        guarded.readable = guarded.narrowed(guarded.grant(Operation::Read)).await?;
        Ok(guarded)
    }

    /// Checks the caller against a rule of your own, for which an API key needs `scope`. Returns the filter for the
    /// documents that the rule allows, or fails with a 401 or a 403.
    pub fn admit(&self, rule: &Rule, scope: &str) -> Result<drey_db::Filter> {
        match rule.grant(self.identity()) {
            _ if self.identity().is_some_and(|caller| !caller.reaches(scope)) => {
                Err(self.refusal(format!("this needs a key with the scope `{scope}`")))
            }
            Grant::Nothing => Err(self.refusal(format!("the rules do not let you use `{scope}`"))),
            grant => Ok(grant.filter()),
        }
    }

    /// Returns the part of the request's budget that one query of a client gets.
    pub(crate) fn query_meter(&self) -> Meter {
        let meter = metering::current().map_or_else(|| self.visit.new_meter(), |request| request.child());
        meter.limit_time(self.registry.query_time.0);
        meter.limit_temporary_files(&self.registry.query_files);
        meter
    }

    /// Runs a client's query within the time that `api.query_time` allows.
    #[doc(hidden)]
    pub async fn in_time<T>(&self, query: impl Future<Output = Result<T>>) -> Result<T> {
        let allowed = self.registry.query_time;
        let meter = self.query_meter();
        let query = pin!(query);
        match (tokio::time::timeout(allowed.0, meter.scope(query)).await, meter.failure()) {
            (Ok(outcome), None) => outcome,
            (Ok(_), Some(failure)) if failure.kind() != QueryErrorKind::TimedOut => {
                Err(failure.clone().into())
            }
            _ => Err(Problem::bad_request(format!(
                "a query may run for {allowed}; narrow it, or index its fields"
            ))),
        }
    }

    /// Returns a 401, which asks for credentials, or a 403 if the caller has already sent some.
    fn refusal(&self, detail: String) -> Problem {
        match self.identity {
            Some(_) => Problem::new(StatusCode::FORBIDDEN, detail),
            None => Problem::new(StatusCode::UNAUTHORIZED, detail + "; send `Authorization: Bearer TOKEN`"),
        }
    }
}

impl Guarded {
    /// Returns the collection's name.
    pub fn name(&self) -> &str {
        self.collection.name()
    }

    /// Returns the collection's schema, including its hidden fields.
    pub fn schema(&self) -> Option<&Schema> {
        self.schema.as_ref()
    }

    /// Returns the caller's access, through which other collections are reached.
    pub fn access(&self) -> &Access {
        &self.access
    }

    /// Returns whether the rules let the caller do `operation` to any document at all.
    pub fn may(&self, operation: Operation) -> bool {
        let is_open = |grant: &Grant| !matches!(grant, Grant::Nothing);
        is_open(&self.grant(operation)) && (operation == Operation::Create || is_open(&self.readable))
    }

    /// Returns whether any field is hidden from any caller.
    #[doc(hidden)]
    pub fn hides_fields(&self) -> bool {
        !self.rules.reading.is_empty() || self.schema().is_some_and(|schema| !schema.hidden().is_empty())
    }

    /// Returns whether the caller can read the field at `path` in every document that they can read.
    pub fn may_read_field(&self, path: &str) -> bool {
        self.mask.check(path).is_ok()
    }

    /// Fails if `operation` would be refused for every document, so that the request's body need not be read.
    pub fn admit(&self, operation: Operation) -> Result<()> {
        if self.may(operation) { Ok(()) } else { Err(self.denied(operation)) }
    }

    /// Like [`admit`](Self::admit), but fails with a 404 if the caller may not read the collection.
    #[doc(hidden)]
    pub fn admit_to(&self, id: &str, operation: Operation) -> Result<()> {
        if self.may(Operation::Read) { self.admit(operation) } else { Err(self.not_found(id)) }
    }

    fn grant(&self, operation: Operation) -> Grant {
        match self.access.identity() {
            Some(caller) if caller.scopes.is_some() && !self.is_in_scope(caller, operation) => Grant::Nothing,
            caller => self.rules.of(operation).grant(caller),
        }
    }

    fn is_in_scope(&self, caller: &Identity, operation: Operation) -> bool {
        caller.reaches(&format!("{}:{}", self.name(), operation.name()))
    }

    fn denied(&self, operation: Operation) -> Problem {
        let who = self.rules.of(operation);
        let name = self.name();
        self.access.refusal(match self.access.identity() {
            Some(caller) if !self.is_in_scope(caller, operation) => {
                format!("this needs a key with the scope `{name}:{}`", operation.name())
            }
            _ if who.is_admin_only() => format!("only an admin may {} `{name}`", operation.name()),
            _ => format!("the rules do not let you {} this in `{name}`", operation.name()),
        })
    }

    fn not_found(&self, id: &str) -> Problem {
        Problem::not_found(format!("`{}` has no document `{id}` that you may read", self.name()))
    }

    /// Returns the database or the transaction that the collection is in, without the rules.
    pub fn db(&self) -> &Db {
        &self.db
    }

    /// Returns whether the collection is in the main database, and so can take part in its transactions.
    #[doc(hidden)]
    pub fn is_in_main(&self) -> bool {
        self.is_in_main
    }

    /// Returns a copy that works in a transaction or a snapshot of the collection's own database.
    pub fn on(&self, tx: &Db) -> Self {
        let db = tx.acting_as(self.access.actor());
        Self { collection: db.collection(self.name()), db, ..self.clone() }
    }
}

impl<S: Sync> FromRequestParts<S> for Access {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::of(Visit::of(&parts.extensions)?).await
    }
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Access").field(&self.actor()).finish()
    }
}

impl std::fmt::Debug for Guarded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Guarded").field(&self.name()).field(&self.access.actor()).finish()
    }
}
