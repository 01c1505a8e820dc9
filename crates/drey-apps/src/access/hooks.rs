//! The hooks that an app adds around the operations on a collection.

use std::sync::Arc;

use drey_db::{Db, Document, Filter};
use drey_web::{Identity, Result, Visit};
use futures_util::future::BoxFuture;

use super::rule::Grant;
use super::{Guarded, Operation, Rules};

/// One operation, as a hook sees it.
///
/// ```
/// use drey::apps::access::{Call, Operation};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let rules = Rules::public().before(Operation::Create, async |mut call: Call| {
///     if let Some(post) = &mut call.document {
///         post.set("slug", post["title"].as_str().map(str::to_lowercase))?;
///     }
///     Ok(call)
/// });
///
/// let server = Server::new().app(Api::new()).setup(|app| {
///     app.collection_api("posts", rules);
/// });
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.post("/api/posts").json(json!({"title": "Emma"})).await.json()["slug"], "emma");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call {
    /// The request.
    pub visit: Visit,
    /// The caller.
    pub identity: Option<Identity>,
    /// What the caller does.
    pub operation: Operation,
    /// The database, without the rules. For a write it is the transaction.
    pub db: Db,
    /// The id that the caller named.
    pub id: Option<String>,
    /// The document as it was, for an update or a delete.
    pub before: Option<Document>,
    /// The document that is to be written, or that was written or read.
    pub document: Option<Document>,
    /// The documents of a list.
    pub items: Vec<Document>,
}

type Hook<T> = Arc<dyn Fn(Call) -> BoxFuture<'static, Result<T>> + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum HookPhase {
    Before,
    Instead,
    After,
}

#[derive(Clone, Default)]
pub(super) struct Hooks {
    allow: Vec<Hook<bool>>,
    narrow: Vec<Hook<Filter>>,
    around: Vec<(Operation, HookPhase, Hook<Call>)>,
}

impl std::fmt::Debug for Hooks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} hooks", self.allow.len() + self.narrow.len() + self.around.len())
    }
}

fn boxed<T, F: Future<Output = Result<T>> + Send + 'static>(
    hook: impl Fn(Call) -> F + Send + Sync + 'static,
) -> Hook<T> {
    Arc::new(move |call| Box::pin(hook(call)))
}

macro_rules! around {
    ($($(#[$doc:meta])* $name:ident => $phase:ident;)*) => {$(
        $(#[$doc])*
        pub fn $name<F>(mut self, operation: Operation, hook: impl Fn(Call) -> F + Send + Sync + 'static) -> Self
        where
            F: Future<Output = Result<Call>> + Send + 'static,
        {
            self.hooks.around.push((operation, HookPhase::$phase, boxed(hook)));
            self
        }
    )*};
}

impl Rules {
    /// Adds a hook that can refuse what the rules would allow, for admins too. It is asked about `Read` once for each
    /// request that reaches the collection, without a document, and about each write with its documents.
    ///
    /// ```
    /// use drey::apps::access::{Call, Operation};
    /// use drey::prelude::*;
    ///
    /// // Nobody deletes an invoice, not even an admin.
    /// let rules = Rules::admin().allow(async |call: Call| Ok(call.operation != Operation::Delete));
    /// ```
    pub fn allow<F: Future<Output = Result<bool>> + Send + 'static>(
        mut self,
        hook: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Self {
        self.hooks.allow.push(boxed(hook));
        self
    }

    /// Adds a filter to every query of the caller, so that they can neither read nor write any other document.
    ///
    /// ```
    /// use drey::apps::access::Call;
    /// use drey::prelude::*;
    ///
    /// // Callers reach only the documents of the shop that the host names.
    /// let rules = Rules::read_only().narrow(async |call: Call| Ok(field("shop").eq(call.visit.host())));
    /// ```
    pub fn narrow<F: Future<Output = Result<Filter>> + Send + 'static>(
        mut self,
        hook: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Self {
        self.hooks.narrow.push(boxed(hook));
        self
    }

    around! {
        /// Adds a hook that runs once the rules have allowed the operation. It can change the `document` that is to be
        /// written, even in fields that the caller may not set.
        before => Before;
        /// Adds a hook that runs in place of the store. It leaves its result in `document`, or for a list in `items`.
        instead => Instead;
        /// Adds a hook that runs after the operation, in its transaction. Its changes to the call are returned to the
        /// caller, but not stored.
        after => After;
    }
}

impl Guarded {
    pub(super) fn call(&self, operation: Operation, id: Option<&str>) -> Call {
        let visit = self.access.visit.clone();
        let identity = self.access.identity().cloned();
        let id = id.map(str::to_owned);
        Call {
            visit,
            identity,
            operation,
            db: self.db.clone(),
            id,
            before: None,
            document: None,
            items: Vec::new(),
        }
    }

    pub(super) async fn is_allowed(&self, call: &Call) -> Result<bool> {
        for hook in &self.rules.hooks.allow {
            if !hook(call.clone()).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns the documents to which the `narrow` hooks restrict an operation.
    pub(super) async fn scope(&self, operation: Operation) -> Result<Grant> {
        let mut scope = Grant::Everything;
        for hook in &self.rules.hooks.narrow {
            scope = scope.and(Grant::Where(hook(self.call(operation, None)).await?));
        }
        Ok(scope)
    }

    pub(super) async fn narrowed(&self, readable: Grant) -> Result<Grant> {
        let is_vetoed = async || {
            Ok::<_, drey_web::Problem>(
                !self.rules.hooks.allow.is_empty()
                    && !self.is_allowed(&self.call(Operation::Read, None)).await?,
            )
        };
        if matches!(readable, Grant::Nothing) || is_vetoed().await? {
            return Ok(Grant::Nothing);
        }
        Ok(readable.and(self.scope(Operation::Read).await?))
    }

    pub(super) fn has_hook(&self, operation: Operation, phase: HookPhase) -> bool {
        self.rules.hooks.around.iter().any(|(own, at, _)| (*own, *at) == (operation, phase))
    }

    pub(super) fn has_hooks(&self, operation: Operation) -> bool {
        self.rules.hooks.around.iter().any(|(own, ..)| *own == operation)
    }

    /// Returns whether there is an `allow` or a `narrow` hook, which are asked about every operation.
    pub(super) fn has_rule_hooks(&self) -> bool {
        !self.rules.hooks.allow.is_empty() || !self.rules.hooks.narrow.is_empty()
    }

    pub(super) async fn run(&self, phase: HookPhase, mut call: Call) -> Result<Call> {
        let operation = call.operation;
        for (own, at, hook) in &self.rules.hooks.around {
            if (*own, *at) == (operation, phase) {
                call = hook(call).await?;
            }
        }
        Ok(call)
    }
}
