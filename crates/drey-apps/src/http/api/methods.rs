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

/// A turn ends by itself after this, if its node stops renewing it.
const LEASE: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(20);

type Run = dyn Fn(Access, Value) -> BoxFuture<'static, Result<Value>> + Send + Sync;

/// A call with a typed input and output. It is for admins until a [`rule`](Self::rule) opens it.
#[derive(Clone)]
#[must_use]
pub struct Method {
    pub(super) name: String,
    pub(super) summary: Option<String>,
    pub(super) input: Value,
    pub(super) output: Value,
    pub(super) rule: Rule,
    takes_turns: bool,
    run: Arc<Run>,
}

impl Method {
    /// The input is a struct that derives `Embed`, and is checked by its attributes.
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
        let (input, output) =
            (I::describe(&mut Describing::default()), O::describe(&mut Describing::default()));
        Self {
            name: name.to_owned(),
            summary: None,
            input,
            output,
            rule: Rule::admin(),
            takes_turns: false,
            run: Arc::new(run),
        }
    }

    /// Who may call it. A filter in the rule is for the input.
    pub fn rule(self, rule: Rule) -> Self {
        Self { rule, ..self }
    }

    /// What the reference says of it.
    pub fn summary(self, summary: &str) -> Self {
        Self { summary: Some(summary.to_owned()), ..self }
    }

    /// Runs one call at a time for each user, on all nodes, and to its end even if the client leaves. A call that
    /// has waited for 20 seconds gets a 409. Anonymous callers count by their address.
    pub fn one_at_a_time(self) -> Self {
        Self { takes_turns: true, ..self }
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
                "a name holds ASCII letters, digits, `-`, `_` and `.`".to_owned()
            }
            (Err(error), _) => error.to_string(),
            (_, Err(fault)) => fault,
            (Ok(schema), _) => match self.0.write().insert(name.clone(), Arc::new((method, schema))) {
                Some(_) => "there are two of this name".to_owned(),
                None => return,
            },
        };
        app.fault(format!("the method `{name}`: {fault}"));
    }

    /// Those that `is_open` lets through, by name.
    pub(super) fn listed(&self, is_open: impl Fn(&Method) -> bool) -> Vec<Method> {
        self.0.read().values().map(|it| &it.0).filter(|it| is_open(it)).cloned().collect()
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
        } else if !method.takes_turns {
            return (method.run)(access, input).await;
        }
        let who = access.identity().map_or_else(|| access.visit().address().to_string(), |it| it.id.clone());
        let (site, key) = (access.visit().site().clone(), Keys::digest(&format!("{name} {who}")));
        let meter = site.background_meter();
        tokio::spawn(in_turn(
            site,
            key,
            Box::pin(async move { meter.scope((found.0.run)(access, input)).await }),
        ))
        .await
        .map_err(Problem::internal)?
    }
}

async fn in_turn(site: Site, key: String, work: BoxFuture<'static, Result<Value>>) -> Result<Value> {
    let (turns, holder, deadline) =
        (site.db().reserved("api.turns"), Keys::token(), Instant::now() + LONGEST_WAIT);
    let end = || clock::time(clock::after(LEASE));
    loop {
        if turns.get_raw(&key).await?.is_none() {
            match turns.insert(json!({"_id": key, "holder": holder, "_expires_at": end()})).await {
                Err(error) if error.kind() == ErrorKind::DuplicateKey => {}
                taken => break drop(taken?),
            }
        } else if Instant::now() > deadline {
            return Err(Problem::new(StatusCode::CONFLICT, "an earlier call of yours is still running"));
        }
        sleep(Duration::from_millis(25)).await;
    }
    // A task of its own, so that the turn is given back after a panic too.
    let (own, mut running) =
        (turns.find(field("_id").eq(&key) & field("holder").eq(&holder)), pin!(tokio::spawn(work)));
    let outcome = loop {
        match timeout(LEASE / 3, &mut running).await {
            Ok(outcome) => break outcome,
            Err(_) => drop(own.clone().update(Update::new().set("_expires_at", end())).await),
        }
    };
    if let Err(error) = own.delete().await {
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
