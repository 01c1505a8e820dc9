//! A WAMP session after its handshake.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use axum::http::StatusCode;
use drey_db::Filter;
use drey_db::metering::{self, Reservation};
use drey_web::{MemoryBudget, Problem, Result, Socket};
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use serde_json::{Value, json};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};

use super::*;
use crate::http::realtime::subscription::{RECHECK_INTERVAL, Source, Subscription, reauthenticate};

const MAX_SUBSCRIPTIONS: usize = 100;
const MAX_CALLS: usize = 64;

enum Outgoing {
    Text(String, MemoryBudget),
    /// The events of one batch share their memory.
    Event(u64, String, Arc<Reservation>),
    /// A subscription has failed. The basic profile can report that only by ending the session.
    End(Problem),
}

struct Session {
    access: Access,
    outgoing: mpsc::Sender<Outgoing>,
    /// These tasks are aborted when the session ends.
    tasks: JoinSet<()>,
    subscriptions: HashMap<u64, AbortHandle>,
    last_subscription: u64,
    calls: Arc<Semaphore>,
    /// Closes when the latest `db.` call has ended, so that such calls run in order.
    last_db_call: Option<oneshot::Receiver<()>>,
}

/// Builds an error message with WAMP's URI for the problem's status, and the problem's details.
fn error(kind: u64, request: u64, problem: &Problem) -> String {
    let uri = match problem.status().as_u16() {
        _ if problem.member("unknown").is_some() => "wamp.error.no_such_procedure",
        400 | 413 | 422 => "wamp.error.invalid_argument",
        401 | 403 => "wamp.error.not_authorized",
        404 => "drey.error.not_found",
        409 | 412 => "drey.error.conflict",
        429 | 503 => "drey.error.busy",
        _ => "drey.error.failed",
    };
    if problem.status().is_server_error() {
        tracing::error!(target: "drey_apps::realtime::wamp::session", "{}", problem.cause());
    }
    let described = json!({"status": problem.status().as_u16(), "detail": problem.detail(), "errors": problem.member("errors")});
    json!([ERROR, kind, request, {}, uri, [problem.detail()], described]).to_string()
}

fn size(message: &Message) -> usize {
    if let Message::Text(text) = message { text.len() } else { 0 }
}

fn too_many(limit: usize, what: &str) -> Problem {
    Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("a session may have {limit} {what} at once"))
}

pub(super) async fn run(socket: &mut Socket, access: Access) -> Result<(), Abort> {
    let (outgoing, mut queue) = mpsc::channel(8);
    let visit = access.visit().clone();
    let calls = Arc::new(Semaphore::new(MAX_CALLS));
    let (tasks, subscriptions, last_subscription) = Default::default();
    let mut session =
        Session { access, outgoing, tasks, subscriptions, last_subscription, calls, last_db_call: None };
    let next_recheck = || tokio::time::timeout(RECHECK_INTERVAL, visit.site().next_rights_change()).boxed();
    let mut recheck = next_recheck();
    loop {
        // These keep a message's memory reserved until the socket counts it.
        let (_result_memory, _event_memory);
        let text = tokio::select! {
            _ = &mut recheck => {
                recheck = next_recheck();
                reauthenticate(&visit, session.access.identity()).await.map_err(denied)?;
                None
            }
            Some(_) = session.tasks.join_next() => None,
            Some(next) = queue.recv() => match next {
                Outgoing::Text(text, memory) => {
                    _result_memory = memory;
                    Some(text)
                }
                Outgoing::Event(subscription, text, memory) => {
                    _event_memory = memory;
                    session.subscriptions.contains_key(&subscription).then_some(text)
                }
                Outgoing::End(problem) if problem.status().is_server_error() => return Err(Abort("drey.error.failed", problem.detail().to_owned())),
                Outgoing::End(problem) => return Err(denied(problem)),
            },
            message = socket.recv() => match message.map(|message| Ok((size(&message), parse(&visit, message)?))).transpose()? {
                None => return Ok(()),
                Some((_, (parts, _))) if parts[0] == GOODBYE || parts[0] == ABORT => {
                    send(socket, json!([GOODBYE, {}, "wamp.close.goodbye_and_out"]).to_string()).await;
                    return Ok(());
                }
                Some((bytes, (parts, meter))) => session.handle(parts, meter, bytes).await?,
            },
        };
        if let Some(text) = text
            && !send(socket, text).await
        {
            return Ok(());
        }
    }
}

impl Session {
    async fn handle(
        &mut self,
        mut parts: Vec<Value>,
        meter: Meter,
        bytes: usize,
    ) -> Result<Option<String>, Abort> {
        let kind = parts[0].as_u64().unwrap_or_default();
        let request = parts
            .get(1)
            .and_then(Value::as_u64)
            .filter(|id| *id <= MAX_ID)
            .ok_or_else(|| violation("expected the id of a request"))?;
        let outcome = match (kind, &mut parts[2..]) {
            (SUBSCRIBE, [options @ Value::Object(_), Value::String(topic)]) => {
                self.subscribe(topic, options).await.map(|id| Some(json!([SUBSCRIBED, request, id])))
            }
            (UNSUBSCRIBE, [id]) => Ok(Some(
                match id.as_u64().and_then(|id| self.subscriptions.remove(&id)).map(|task| task.abort()) {
                    Some(()) => json!([UNSUBSCRIBED, request]),
                    None => json!([ERROR, kind, request, {}, "wamp.error.no_such_subscription"]),
                },
            )),
            (CALL, [Value::Object(_), Value::String(procedure), given @ ..]) => match given {
                [] | [Value::Array(_)] | [Value::Array(_), Value::Object(_)] => self
                    .call(
                        request,
                        procedure.clone(),
                        given.iter_mut().map(Value::take).collect(),
                        (meter, bytes),
                    )
                    .map(|()| None),
                _ => return Err(violation("the arguments of a call are a list, and then an object")),
            },
            (PUBLISH, [options, ..]) if options["acknowledge"] != true => Ok(None),
            (PUBLISH | REGISTER, _) => {
                Err(Problem::new(StatusCode::FORBIDDEN, "only the server publishes and registers"))
            }
            _ => {
                return Err(violation(format!("a message of the type {kind} and this form is not expected")));
            }
        };
        Ok(outcome.map_or_else(
            |problem| Some(error(kind, request, &problem)),
            |answer| answer.map(|reply| reply.to_string()),
        ))
    }

    async fn subscribe(&mut self, topic: &str, options: &Value) -> Result<u64> {
        let source = match topic.split_once('.') {
            _ if self.subscriptions.len() == MAX_SUBSCRIPTIONS => {
                return Err(too_many(MAX_SUBSCRIPTIONS, "subscriptions"));
            }
            _ if options.get("match").is_some_and(|policy| policy != "exact") => {
                return Err(Problem::bad_request("only exact matching of topics is supported"));
            }
            Some(("changes", name)) => Source::Collection(
                name.to_owned(),
                options.get("filter").map_or_else(Filter::all, Filter::from),
            ),
            Some(("topic", name)) if options.get("filter").is_none() => Source::Topic(name.to_owned()),
            _ => {
                return Err(Problem::bad_request(
                    "subscribe to `changes.COLLECTION`, which takes a filter, or to `topic.NAME`",
                ));
            }
        };
        let route = match &source {
            Source::Collection(name, _) => format!("/api/_changes/{name}"),
            Source::Topic(name) => format!("/api/_topics/{name}"),
        };
        self.access.visit().count_call(&route).await?;
        let stream = Subscription::admit(&self.access)?;
        stream.meter().enter(|| metering::keep(options.get("filter").map_or(0, metering::value_bytes)))?;
        let mut subscription =
            Subscription::open(&self.access, source, options["after"].as_str(), stream).await?;
        self.last_subscription += 1;
        let id = self.last_subscription;
        let outgoing = self.outgoing.clone();
        let event = move |event: &str, token: &str, data: &str, memory| {
            let publication = fastrand::u64(1..MAX_ID);
            Outgoing::Event(
                id,
                format!(
                    "[{EVENT},{id},{publication},{{}},[{data}],{}]",
                    json!({"event": event, "id": token})
                ),
                memory,
            )
        };
        let is_new = !options["after"].is_string();
        let task = self.tasks.spawn(async move {
            // Send a token first, so that a client that disconnects before the first change misses nothing.
            let mut batch =
                Vec::from_iter(is_new.then(|| event("ready", subscription.token(), "{}", Arc::default())));
            loop {
                for item in batch {
                    drop(outgoing.send(item).await);
                }
                batch = match subscription.next().await {
                    Ok((messages, memory)) => {
                        let memory = Arc::new(memory);
                        messages
                            .into_iter()
                            .map(|message| {
                                event(message.event, &message.token, &message.data, memory.clone())
                            })
                            .collect()
                    }
                    Err(problem) => return drop(outgoing.send(Outgoing::End(problem)).await),
                };
            }
        });
        self.subscriptions.insert(id, task);
        Ok(id)
    }

    fn call(
        &mut self,
        request: u64,
        procedure: String,
        given: Vec<Value>,
        (arguments, bytes): (Meter, usize),
    ) -> Result<()> {
        let permit = self.calls.clone().try_acquire_owned().map_err(|_| too_many(MAX_CALLS, "calls"))?;
        // The text of the arguments counts in `limits.answers` too.
        let text = self.access.visit().site().memory_budget();
        text.take(bytes)?;
        let access = self.access.clone();
        let outgoing = self.outgoing.clone();
        let (done_sender, done_receiver) = oneshot::channel();
        let earlier =
            procedure.starts_with("db.").then(|| self.last_db_call.replace(done_receiver)).flatten();
        self.tasks.spawn(async move {
            OptionFuture::from(earlier).await;
            let memory = access.visit().site().memory_budget();
            let work = async {
                access.visit().count_call(&calls::route_of(&procedure)).await?;
                let result =
                    calls::run(reauthenticate(access.visit(), access.identity()).await?, &procedure, given)
                        .await?;
                // A write has already happened by now, so only a read can still be rejected.
                let is_read = procedure.starts_with("db.")
                    && (procedure.ends_with(".list") || procedure.ends_with(".get"));
                if is_read {
                    metering::failure()?;
                    memory.take(result.len())?;
                }
                memory.force(result.len());
                Ok::<_, Problem>(result)
            };
            let answer = match AssertUnwindSafe(access.visit().within_limits(work))
                .catch_unwind()
                .await
                .unwrap_or_else(|_| Err(Problem::internal("a call panicked")))
            {
                Ok(result) => format!("[{RESULT},{request},{{}},[{result}]]"),
                Err(problem) => error(CALL, request, &problem),
            };
            drop((arguments, text));
            drop((outgoing.send(Outgoing::Text(answer, memory)).await, permit, done_sender));
        });
        Ok(())
    }
}
