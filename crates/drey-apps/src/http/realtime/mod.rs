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

/// Without a dot, so that it is in the change log.
const MESSAGES: &str = "topics";

/// The routes `/api/_changes`, `/api/_topics` and `/api/_wamp`. It brings the data API with it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Realtime;

impl Realtime {
    /// The app.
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

/// Messages of an app's own, which reach subscribers on every node.
#[derive(Clone, Copy, Debug)]
pub struct Topic(&'static str);

impl Topic {
    /// The topic of this name.
    pub const fn new(name: &'static str) -> Self {
        Self(name)
    }

    /// Lets those subscribe whom `rule` names. A filter in it is for each message, whose fields lie under `data`.
    pub fn serve(self, app: &mut Setup, rule: Rule) {
        let fault = rule.check().err();
        let is_twice = install(app).topics.write().insert(self.0.to_owned(), rule).is_some();
        for fault in fault.into_iter().chain(is_twice.then(|| "it is served twice".to_owned())) {
            app.fault(format!("the topic `{}`: {fault}", self.0));
        }
    }

    /// Sends `data` through the main database. In a transaction, it goes out with the commit.
    pub async fn publish(self, db: &Db, data: impl Serialize) -> Result<()> {
        // The change log keeps it for those who reconnect.
        let expires = clock::time(clock::after(Duration::from_secs(60)));
        let message = json!({"topic": self.0, "data": serde_json::to_value(data).map_err(Problem::internal)?, "_expires_at": expires});
        Ok(db.reserved(MESSAGES).insert(message).await.map(drop)?)
    }
}
