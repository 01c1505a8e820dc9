//! `POST /api/_method/NAME`: typed calls that an app registers.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::Path;
use axum::http::StatusCode;
use drey_db::model::Describe;
use drey_db::model::support::Describing;
use drey_db::{ErrorKind, Schema, Update, field};
use drey_web::{Keys, Problem, Result, Setup, Site, json_body};
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout};

use super::parameters::NoParameters;
use crate::access::{Access, Rule};
use crate::support::clock;

/// The lock of a `one_at_a_time` call expires after this time if its node stops renewing it.
const LEASE: Duration = Duration::from_secs(30);
const MAX_WAIT: Duration = Duration::from_secs(20);

type Handler = dyn Fn(Access, Value) -> BoxFuture<'static, Result<Value>> + Send + Sync;

/// An API call with a typed input and output. Only admins may call it until a [`rule`](Self::rule) opens it.
///
/// ```
/// use drey::apps::access::Access;
/// use drey::apps::api::Method;
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// #[derive(Embed, Deserialize)]
/// struct Order {
///     count: u32,
/// }
///
/// let server = Server::new().app(Api::new()).setup(|app| {
///     let price = async |_caller: Access, order: Order| Ok(u64::from(order.count) * 250);
///     app.method(Method::new("price", price).rule(Rule::public()));
/// });
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.post("/api/_method/price").json(json!({"count": 2})).await.json(), 500);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Method {
    pub(super) name: String,
    pub(super) summary: Option<String>,
    pub(super) input: Value,
    pub(super) output: Value,
    pub(super) rule: Rule,
    is_exclusive: bool,
    run: Arc<Handler>,
}

impl Method {
    /// Creates a method. Its input is a struct that derives `Embed`, and is validated by the struct's attributes.
    pub fn new<I, O, F>(name: &str, run: impl Fn(Access, I) -> F + Send + Sync + 'static) -> Self
    where
        I: Describe + DeserializeOwned,
        O: Describe + Serialize,
        F: Future<Output = Result<O>> + Send + 'static,
    {
        let run = move |access, input: Value| -> BoxFuture<'static, _> {
            let running = I::deserialize(&input).map(|input| run(access, input));
            Box::pin(async move {
                let running = running.map_err(|error| {
                    Problem::new(StatusCode::UNPROCESSABLE_ENTITY, format!("the input does not fit: {error}"))
                })?;
                serde_json::to_value(running.await?).map_err(Problem::internal)
            })
        };
        let input = I::describe(&mut Describing::default());
        let output = O::describe(&mut Describing::default());
        Self {
            name: name.to_owned(),
            summary: None,
            input,
            output,
            rule: Rule::admin(),
            is_exclusive: false,
            run: Arc::new(run),
        }
    }

    /// Sets who may call the method. A filter in the rule is matched against the input.
    pub fn rule(self, rule: Rule) -> Self {
        Self { rule, ..self }
    }

    /// Sets the summary that the API reference shows for the method.
    pub fn summary(self, summary: &str) -> Self {
        Self { summary: Some(summary.to_owned()), ..self }
    }

    /// Runs one call at a time for each user, across all nodes. A call runs to completion even if the client
    /// disconnects. A call that has waited for 20 seconds fails with 409. Anonymous callers are told apart by their IP
    /// address.
    pub fn one_at_a_time(self) -> Self {
        Self { is_exclusive: true, ..self }
    }
}

impl std::fmt::Debug for Method {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Method").field(&self.name).finish()
    }
}

/// The registered methods, each with the schema of its input.
#[derive(Default)]
pub(crate) struct Methods(pub(super) RwLock<BTreeMap<String, Arc<(Method, Schema)>>>);

impl Methods {
    pub(super) fn add(&self, app: &mut Setup, method: Method) {
        let name = method.name.clone();
        let fault = match (Schema::new(method.input.clone()), method.rule.check()) {
            _ if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) => {
                "a name may contain only ASCII letters, digits, `-`, `_` and `.`".to_owned()
            }
            (Err(error), _) => error.to_string(),
            (_, Err(fault)) => fault,
            (Ok(schema), _) => match self.0.write().insert(name.clone(), Arc::new((method, schema))) {
                Some(_) => "another method has the same name".to_owned(),
                None => return,
            },
        };
        app.fault(format!("the method `{name}`: {fault}"));
    }

    /// Returns the methods for which `is_open` is true, sorted by name.
    pub(super) fn listed(&self, is_open: impl Fn(&Method) -> bool) -> Vec<Method> {
        self.0.read().values().map(|entry| &entry.0).filter(|method| is_open(method)).cloned().collect()
    }

    fn admit(access: &Access, name: &str) -> Result<(Arc<(Method, Schema)>, drey_db::Filter)> {
        let found = access.visit().site().service::<Self>()?.0.read().get(name).cloned();
        let found = found.ok_or_else(|| Problem::not_found(format!("there is no method `{name}`")))?;
        let filter = access.admit(&found.0.rule, &format!("method.{name}"))?;
        Ok((found, filter))
    }

    #[cfg(feature = "realtime")]
    pub fn has(access: &Access, name: &str) -> bool {
        access.visit().site().service::<Self>().is_ok_and(|methods| methods.0.read().contains_key(name))
    }

    pub async fn call(access: Access, name: &str, input: Value) -> Result<Value> {
        let (found, filter) = Self::admit(&access, name)?;
        let (method, schema) = &*found;
        let violations = schema.check(&input)?;
        if !violations.is_empty() {
            return Err(drey_db::Error::invalid(violations).into());
        }
        let text = if input.is_object() { input.to_string() } else { "{}".to_owned() };
        if !schema.compile(&filter)?.matches(drey_db::RawDocument::from_stored(text).json())? {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                format!("the rule of `{name}` does not allow this input"),
            ));
        } else if !method.is_exclusive {
            return (method.run)(access, input).await;
        }
        let caller = access
            .identity()
            .map_or_else(|| access.visit().address().to_string(), |identity| identity.id.clone());
        let site = access.visit().site().clone();
        let key = Keys::digest(&format!("{name} {caller}"));
        let meter = site.background_meter();
        tokio::spawn(run_exclusively(
            site,
            key,
            Box::pin(async move { meter.scope((found.0.run)(access, input)).await }),
        ))
        .await
        .map_err(Problem::internal)?
    }
}

/// Runs `work` while holding a lock on `key` in the database, which excludes calls on every node.
async fn run_exclusively(site: Site, key: String, work: BoxFuture<'static, Result<Value>>) -> Result<Value> {
    let locks = site.db().reserved("api.turns");
    let holder = Keys::token();
    let deadline = Instant::now() + MAX_WAIT;
    let expiry = || clock::time(clock::after(LEASE));
    loop {
        if locks.get_raw(&key).await?.is_none() {
            match locks.insert(json!({"_id": key, "holder": holder, "_expires_at": expiry()})).await {
                Err(error) if error.kind() == ErrorKind::DuplicateKey => {}
                taken => break drop(taken?),
            }
        } else if Instant::now() > deadline {
            return Err(Problem::new(StatusCode::CONFLICT, "an earlier call of yours is still running"));
        }
        sleep(Duration::from_millis(25)).await;
    }
    // The work runs in its own task, so that the lock is released after a panic too.
    let own_lock = locks.find(field("_id").eq(&key) & field("holder").eq(&holder));
    let mut running = pin!(tokio::spawn(work));
    let outcome = loop {
        match timeout(LEASE / 3, &mut running).await {
            Ok(outcome) => break outcome,
            Err(_) => drop(own_lock.clone().update(Update::new().set("_expires_at", expiry())).await),
        }
    };
    if let Err(error) = own_lock.delete().await {
        tracing::warn!(target: "drey_apps::api::methods", "the turn of a method is left to expire: {error}");
    }
    outcome.map_err(Problem::internal)?
}

pub(super) async fn run(
    access: Access,
    Path(name): Path<String>,
    _: NoParameters,
    body: Body,
) -> Result<Json<Value>> {
    Methods::admit(&access, &name)?;
    super::idempotency::refuse_key(&access)?;
    let input = if body.size_hint().exact() == Some(0) {
        json!({})
    } else {
        json_body(access.visit().headers(), body).await?
    };
    Methods::call(access, &name, input).await.map(Json)
}
