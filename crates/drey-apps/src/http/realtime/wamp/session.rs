//! A session that has been greeted.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use axum::http::StatusCode;
use drey_db::Filter;
use drey_db::metering::{self, Reservation};
use drey_web::{Problem, Result, Room, Socket};
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use serde_json::{Value, json};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};

use super::*;
use crate::http::realtime::subscription::{RECHECK, Source, Subscription, still};

const MOST_SUBSCRIPTIONS: usize = 100;
const MOST_CALLS: usize = 64;

enum Outgoing {
    Text(String, Room),
    /// The events of one batch share their memory.
    Event(u64, String, Arc<Reservation>),
    /// A subscription cannot go on, and the basic profile has no word for that but the end of the session.
    End(Problem),
}

struct Session {
    access: Access,
    outgoing: mpsc::Sender<Outgoing>,
    /// They end with the session.
    tasks: JoinSet<()>,
    subscriptions: HashMap<u64, AbortHandle>,
    last_subscription: u64,
    calls: Arc<Semaphore>,
    /// Closes when the latest call on the documents has ended.
    latest: Option<oneshot::Receiver<()>>,
}

/// The URIs that WAMP has for a status. The problem itself goes with it.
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

fn busy(most: usize, what: &str) -> Problem {
    Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("a session may have {most} {what} at once"))
}

pub(super) async fn run(socket: &mut Socket, access: Access) -> Result<(), Abort> {
    let ((outgoing, mut queue), visit) = (mpsc::channel(8), access.visit().clone());
    let (calls, (tasks, subscriptions, last_subscription)) =
        (Arc::new(Semaphore::new(MOST_CALLS)), Default::default());
    let mut session =
        Session { access, outgoing, tasks, subscriptions, last_subscription, calls, latest: None };
    let due = || tokio::time::timeout(RECHECK, visit.site().next_rights_change()).boxed();
    let mut recheck = due();
    loop {
        // They count a message until the socket does.
        let (_result_memory, _event_memory);
        let text = tokio::select! {
            _ = &mut recheck => {
                recheck = due();
                still(&visit, session.access.identity()).await.map_err(denied)?;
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
                Some((bytes, (parts, meter))) => session.answer(parts, meter, bytes).await?,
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
    async fn answer(
        &mut self,
        mut parts: Vec<Value>,
        meter: Meter,
        bytes: usize,
    ) -> Result<Option<String>, Abort> {
        let kind = parts[0].as_u64().unwrap_or_default();
        let request = parts
            .get(1)
            .and_then(Value::as_u64)
            .filter(|id| *id <= LARGEST_ID)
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
            |answer| answer.map(|it| it.to_string()),
        ))
    }

    async fn subscribe(&mut self, topic: &str, options: &Value) -> Result<u64> {
        let source = match topic.split_once('.') {
            _ if self.subscriptions.len() == MOST_SUBSCRIPTIONS => {
                return Err(busy(MOST_SUBSCRIPTIONS, "subscriptions"));
            }
            _ if options.get("match").is_some_and(|it| it != "exact") => {
                return Err(Problem::bad_request("a topic is matched exactly"));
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
        let (id, outgoing) = (self.last_subscription, self.outgoing.clone());
        let event = move |event: &str, token: &str, data: &str, memory| {
            let publication = fastrand::u64(1..LARGEST_ID);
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
            // So that a client which loses the connection before the first change misses nothing.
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
                            .map(|it| event(it.event, &it.token, &it.data, memory.clone()))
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
        let permit = self.calls.clone().try_acquire_owned().map_err(|_| busy(MOST_CALLS, "calls"))?;
        // The text of the arguments counts in `limits.answers` too.
        let text = self.access.visit().site().room();
        text.take(bytes)?;
        let (access, outgoing, (ends, ended)) =
            (self.access.clone(), self.outgoing.clone(), oneshot::channel());
        let earlier = procedure.starts_with("db.").then(|| self.latest.replace(ended)).flatten();
        self.tasks.spawn(async move {
            OptionFuture::from(earlier).await;
            let memory = access.visit().site().room();
            let work = async {
                access.visit().count_call(&calls::route_of(&procedure)).await?;
                let result =
                    calls::run(still(access.visit(), access.identity()).await?, &procedure, given).await?;
                // A write has been done by now, so only a read can be refused.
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
            drop((outgoing.send(Outgoing::Text(answer, memory)).await, permit, ends));
        });
        Ok(())
    }
}
