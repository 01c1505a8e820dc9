//! Live queries and topics, over server-sent events and over WAMP.

mod events;
mod subscription;
mod tail;
mod wamp;

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use drey_db::Db;
use drey_web::{App, Problem, Result, Setup};
use parking_lot::RwLock;
use serde::Serialize;
use serde_json::json;

use crate::access::Rule;
use crate::support::clock;

/// The reserved collection for topic messages. Its name has no dot, so its changes are in the change log.
const MESSAGES: &str = "topics";

/// The realtime app, which serves `/api/_changes`, `/api/_topics` and `/api/_wamp`. It also installs the data API.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let server = Server::new().app(Realtime::new()).setup(|app| {
///     app.collection_api("scores", Rules::read_only());
/// });
/// let client = TestClient::new(server).await?;
/// let events = client.get("/api/_changes/scores").stream().await;
/// assert_eq!(events.headers()["content-type"], "text/event-stream");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Realtime;

impl Realtime {
    /// Creates the realtime app.
    pub fn new() -> Self {
        Self
    }
}

impl App for Realtime {
    fn name(&self) -> &'static str {
        "realtime"
    }

    fn setup(&self, app: &mut Setup) {
        install(app);
    }
}

#[derive(Default)]
struct Hub {
    topics: RwLock<BTreeMap<String, Rule>>,
    tails: tail::Tails,
}

fn install(app: &mut Setup) -> std::sync::Arc<Hub> {
    if let Some(hub) = app.service() {
        return hub;
    }
    let hub = std::sync::Arc::<Hub>::default();
    crate::http::api::install(app);
    app.provide_shared(hub.clone()).routes(
        Router::new()
            .route("/api/_changes/{collection}", get(events::changes))
            .route("/api/_topics/{topic}", get(events::topic))
            .route("/api/_wamp", get(wamp::open)),
    );
    hub
}

/// A channel for an app's own messages, which reach subscribers on every node.
///
/// ```
/// use drey::apps::realtime::Topic;
/// use drey::prelude::*;
///
/// const NOTICES: Topic = Topic::new("notices");
///
/// fn setup(app: &mut Setup) {
///     // At /api/_topics/notices, each user gets the messages that are addressed to them.
///     NOTICES.serve(app, Rule::filter(json!({"data.to": "@user"})));
/// }
///
/// async fn notify(db: &Db, user: &str) -> drey::web::Result<()> {
///     NOTICES.publish(db, json!({"to": user, "text": "Your export is ready"})).await
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Topic(&'static str);

impl Topic {
    /// Returns the topic with this name.
    pub const fn new(name: &'static str) -> Self {
        Self(name)
    }

    /// Lets the callers that `rule` allows subscribe. A filter in the rule is matched against each message, whose
    /// fields are under `data`.
    pub fn serve(self, app: &mut Setup, rule: Rule) {
        let fault = rule.check().err();
        let is_duplicate = install(app).topics.write().insert(self.0.to_owned(), rule).is_some();
        for fault in fault.into_iter().chain(is_duplicate.then(|| "it is served twice".to_owned())) {
            app.fault(format!("the topic `{}`: {fault}", self.0));
        }
    }

    /// Publishes `data` through the main database. In a transaction, it is sent when the transaction commits.
    pub async fn publish(self, db: &Db, data: impl Serialize) -> Result<()> {
        // The record can expire soon, because the change log keeps the message for clients that reconnect.
        let expires = clock::time(clock::after(Duration::from_secs(60)));
        let message = json!({"topic": self.0, "data": serde_json::to_value(data).map_err(Problem::internal)?, "_expires_at": expires});
        Ok(db.reserved(MESSAGES).insert(message).await.map(drop)?)
    }
}
