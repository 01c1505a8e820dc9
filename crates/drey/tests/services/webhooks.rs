use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use drey::apps::jobs::{Clock, JobState, Jobs};
use drey::apps::webhooks::{WebhookKey, Webhooks};
use drey::prelude::*;
use drey::serde_json::{self, Value};
use drey::web::axum::http::{HeaderMap, StatusCode};
use drey::web::axum::{self, routing::any};
use drey::{Result, Schema};
use tokio::sync::mpsc;

use crate::sites::Site;
use crate::support::{BY_HAND, HOUR, Node, assert_mentions, clock, faults, until};

on_every_engine!(changes_arrive_signed_and_without_hidden_fields);

/// These open the database more than once.
mod shared {
    use super::*;

    on_engines!([sqlite, postgres, dir]:
        nothing_is_lost_or_doubled_across_restarts_and_nodes,
        a_quiet_collection_keeps_its_place_in_a_trimmed_log,
        a_dropped_collection_keeps_its_secrets_and_gives_a_resync,
    );
}

/// The secret of the reference example of Standard Webhooks.
const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

/// A server on loopback. It answers with the given statuses, and then with 204.
struct Receiver {
    settings: String,
    requests: mpsc::UnboundedReceiver<(HeaderMap, String)>,
}

impl Receiver {
    async fn start(statuses: &[u16]) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let statuses = Arc::new(Mutex::new(VecDeque::from(statuses.to_vec())));
        let take = any(async move |headers: HeaderMap, body: String| {
            drop(sender.send((headers, body)));
            let status = statuses.lock().unwrap().pop_front().unwrap_or(204);
            (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")])
        });
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(take)).into_future());
        let settings = format!(
            "[webhooks.crm]\nurl = 'http://{address}/'\nsecret = '{SECRET}'\ncollections = ['orders']\n"
        );
        Self { settings, requests }
    }

    /// The id and the body of the next request, whose signature must hold.
    async fn next(&mut self) -> (String, Value) {
        let (headers, body) = self.requests.recv().await.unwrap();
        let id = WebhookKey::new(SECRET).unwrap().verify(&headers, body.as_bytes()).unwrap();
        (id.to_owned(), serde_json::from_str(&body).unwrap())
    }
}

fn server(clock: &Clock) -> Server {
    Server::new().app(Jobs::new().clock(clock.clone())).app(Webhooks::new())
}

async fn hide_fields(db: &Db) -> Result<()> {
    let cost = json!({"properties": {"cost": {"hidden": true}}});
    let schema =
        json!({"properties": {"note": {"hidden": true, "aliases": ["memo"]}, "lines": {"items": cost}}});
    db.collection("orders").set_schema(&Schema::new(schema)?).await
}

async fn changes_arrive_signed_and_without_hidden_fields(site: &Site) -> Result<()> {
    let mut receiver = Receiver::start(&[]).await;
    let node = Node::start(site, server(&clock()), &receiver.settings).await;
    hide_fields(&node.db).await?;
    let orders = node.db.acting_as("ada").collection("orders");
    node.db.collection("others").insert(json!({})).await?;
    orders.insert(json!({"_id": 1, "note": "x", "memo": "x", "lines": [{"cost": 1, "n": 2}]})).await?;
    let (_, inserted) = receiver.next().await;
    let (data, doc) = (&inserted["data"], &inserted["data"]["doc"]);
    assert_eq!(json!([inserted["type"], data["_id"], data["actor"]]), json!(["orders.insert", 1, "ada"]));
    assert_eq!(json!([doc["note"], doc["memo"], doc["lines"]]), json!([null, null, [{"n": 2}]]));

    orders.update(1, Update::new().set("paid", true)).await?;
    let (_, updated) = receiver.next().await;
    assert_eq!(json!([updated["type"], updated["data"]["doc"]["paid"]]), json!(["orders.update", true]));
    assert_eq!(updated["data"]["before"], *doc);
    orders.delete(1).await?;
    let (_, deleted) = receiver.next().await;
    assert_eq!(json!([deleted["type"], deleted["data"]["doc"]]), json!(["orders.delete", null]));
    Ok(())
}

async fn nothing_is_lost_or_doubled_across_restarts_and_nodes(site: &Site) -> Result<()> {
    let (mut receiver, db) = (Receiver::start(&[]).await, site.open().await?);
    let orders = db.collection("orders");
    orders.insert(json!({"_id": "before the webhook"})).await?;
    Node::start(site, server(&clock()), &receiver.settings).await.stop().await;
    orders.insert_many((0..250).map(|id| json!({"_id": id}))).await?;
    let start = || Node::start(site, server(&clock()), &receiver.settings);
    let nodes = <[Node; 3]>::from(tokio::join!(start(), start(), start()));
    for id in 250..300 {
        nodes[id % 3].db.collection("orders").insert(json!({"_id": id})).await?;
    }
    let mut ids = Vec::new();
    for _ in 0..300 {
        ids.push(receiver.next().await.1["data"]["_id"].as_u64().unwrap());
    }
    ids.sort_unstable();
    assert!(ids.into_iter().eq(0..300));
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!(nodes[0].jobs().await.len(), 300);
    Ok(())
}

async fn a_quiet_collection_keeps_its_place_in_a_trimmed_log(site: &Site) -> Result<()> {
    let (mut receiver, db) = (Receiver::start(&[]).await, site.open().await?);
    let node = Node::start(site, server(&clock()), &format!("{}checkpoint = '1s'", receiver.settings)).await;
    let place = async || {
        Result::<_>::Ok(db.reserved("webhooks.places").get("crm/orders").await?.unwrap()["token"].clone())
    };
    for _ in 0..3 {
        let before = place().await?;
        db.collection("others").insert_many([json!({}), json!({})]).await?;
        until("the place moves", async || Ok(place().await? != before)).await;
    }
    node.stop().await;
    db.collection("orders").insert(json!({})).await?;
    db.keep_changes(HOUR, 5).await?;
    db.sweep().await?;
    let _node = Node::start(site, server(&clock()), &receiver.settings).await;
    assert_eq!(receiver.next().await.1["type"], "orders.insert");
    Ok(())
}

async fn a_dropped_collection_keeps_its_secrets_and_gives_a_resync(site: &Site) -> Result<()> {
    let (mut receiver, db) = (Receiver::start(&[]).await, site.open().await?);
    let (orders, settings) = (
        db.collection("orders"),
        format!("jobs.queues.webhooks = 1\n{}events = ['delete']", receiver.settings),
    );
    hide_fields(&db).await?;
    Node::start(site, server(&clock()), &settings).await.stop().await;
    orders.insert(json!({"_id": 1, "note": "x"})).await?;
    orders.delete(1).await?;
    Collection::drop(&orders).await?;
    let _node = Node::start(site, server(&clock()), &settings).await;
    let before = receiver.next().await.1["data"]["before"].clone();
    assert_eq!(json!([before["_id"], before["note"]]), json!([1, null]));
    assert_eq!(receiver.next().await.1["type"], "orders.resync");
    Ok(())
}

#[tokio::test]
async fn a_delivery_is_retried_under_its_id_and_follows_no_redirect() -> Result<()> {
    let (mut receiver, clock) = (Receiver::start(&[500, 307, 410]).await, clock());
    let old = "A".repeat(32);
    let node = Node::start(
        &Site::memory(),
        server(&clock),
        &format!("{BY_HAND}{}old_secret = '{old}'", receiver.settings),
    )
    .await;
    node.db.collection("orders").insert(json!({"text": "x".repeat(5 << 20)})).await?;
    until("it is enqueued", async || Ok(!node.jobs().await.is_empty())).await;
    for (state, cause) in
        [(JobState::Scheduled, "500"), (JobState::Scheduled, "not followed"), (JobState::Failed, "410")]
    {
        clock.advance(HOUR);
        assert_eq!(node.run_due().await, 1);
        let ((id, body), job) = (receiver.next().await, node.jobs().await.remove(0));
        assert_eq!((id, job.state, &body["data"]["too_large"]), (job.id, state, &json!(true)));
        assert_mentions(&job.error.unwrap(), &["`crm`", cause]);
        assert!(receiver.requests.is_empty());
    }
    node.queue.retry(&node.db, &node.jobs().await[0].id).await?;
    node.run_due().await;
    let (headers, body) = receiver.requests.recv().await.unwrap();
    assert_eq!(WebhookKey::new(&old)?.verify(&headers, body.as_bytes())?, node.jobs().await[0].id);
    Ok(())
}

#[test]
fn signatures_are_the_standard_ones() {
    let key = WebhookKey::new(SECRET).unwrap();
    let reference = key.sign("msg_p5jXN8AQM9LWM0D4loKWxJek", 1_614_265_330, br#"{"test": 2432232314}"#);
    assert_eq!(reference, "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");

    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let verify = |id: &str, time: u64, body: &str| {
        let signatures = format!("v1a,other {}", key.sign("a", time, b"body"));
        let headers = [("id", id), ("timestamp", &time.to_string()), ("signature", &signatures)];
        let headers =
            headers.map(|(name, value)| (format!("webhook-{name}").parse().unwrap(), value.parse().unwrap()));
        key.verify(&HeaderMap::from_iter(headers), body.as_bytes()).is_ok()
    };
    assert!(verify("a", now, "body") && !verify("b", now, "body") && !verify("a", now, "body "));
    assert!(!verify("a", now - 400, "body") && !verify("a", now + 400, "body"));
    assert_eq!(key.verify(&HeaderMap::new(), b"").unwrap_err().status(), 400);
}

#[tokio::test]
async fn bad_settings_stop_the_start() {
    let found = faults(server(&clock()), "[webhooks.crm]\nurl = 'example.com'\nsecret = 'hunter2'").await;
    assert_mentions(&found, &["`webhooks.crm.url`", "`webhooks.crm.secret`", "`webhooks.crm.collections`"]);
    assert!(!found.contains("hunter2"));
    let settings = Receiver::start(&[]).await.settings;
    assert_mentions(&faults(server(&clock()), &format!("{settings}event = []")).await, &["`events`"]);
    assert_mentions(&faults(server(&clock()), &settings.replace("orders", "_web.secrets")).await, &["`crm`"]);
}

#[tokio::test]
async fn fields_with_a_rule_are_left_out_too() -> Result<()> {
    let mut receiver = Receiver::start(&[]).await;
    let rules = "[collections.orders]\nhidden = ['cost']\nfields.note.read = 'owner'\n\
                 fields.until.read = 'user'\nschema.properties.until = {format = 'date-time', expires = true}";
    let server = server(&clock()).app(drey::apps::api::Api::new());
    let node = Node::start(&Site::memory(), server, &format!("{}{rules}", receiver.settings)).await;
    node.db
        .collection("orders")
        .insert(json!({"cost": 1, "note": 2, "count": 3, "until": "2999-01-02T03:04:05Z"}))
        .await?;
    let doc = &receiver.next().await.1["data"]["doc"];
    assert_eq!(json!([doc["cost"], doc["note"], doc["count"]]), json!([null, null, 3]));
    assert_eq!(json!([doc["until"], doc["_expires_at"]]), json!([null, null]));
    Ok(())
}
