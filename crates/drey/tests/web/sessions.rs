use std::sync::Arc;
use std::time::Duration;

use drey::web::axum::extract::Path;
use drey::web::axum::routing::{get, post};
use drey::web::{Cookies, Result, SetCookie};
use tokio::sync::Barrier;
use tokio::time::sleep;

use super::*;

const STORES: [&str; 2] = ["sessions.store = 'database'", "sessions.store = 'cookie'"];

fn routes() -> Routes {
    let read =
        async |session: Session, Path(key): Path<String>| session.get::<String>(&key).unwrap_or_default();
    let write = async |session: Session, Path(key): Path<String>, value: String| session.set(&key, value);
    let remove = async |session: Session, Path(key): Path<String>| session.remove(&key);
    Routes::new()
        .route("/key/{key}", get(read).post(write).delete(remove))
        .route("/renew", post(async |session: Session| session.renew()))
        .route("/end", post(async |session: Session| session.end()))
}

async fn set(client: &TestClient, key: &str, value: &str) {
    client.post(&format!("/key/{key}")).body("text/plain", value).await.expect(200);
}

async fn read(client: &TestClient, key: &str) -> String {
    client.get(&format!("/key/{key}")).await.expect(200).text()
}

/// With a route that sets a key after it has twice met someone at the barrier.
async fn with_slow_route() -> (TestClient, Arc<Barrier>) {
    let barrier = Arc::new(Barrier::new(2));
    let shared = barrier.clone();
    let slow = async move |session: Session, Path(key): Path<String>| {
        shared.wait().await;
        shared.wait().await;
        session.set(&key, "slow")
    };
    (client_with(routes().route("/slow/{key}", post(slow)), "").await, barrier)
}

#[tokio::test]
async fn a_session_belongs_to_one_browser_and_begins_with_its_first_value() {
    for store in STORES {
        let client = client_with(routes(), store).await;
        assert_eq!((read(&client, "a.$b").await, client.cookie("drey_session")), (String::new(), None));
        set(&client, "a.$b", "apricot").await;
        set(&client, "c", "2").await;
        client.request("DELETE", "/key/c").await.expect(200);
        assert_eq!(
            [read(&client, "a.$b").await, read(&client, "c").await, read(&client.another(), "a.$b").await],
            ["apricot", "", ""]
        );
        assert_has(client.get("/key/c").await.header("cache-control"), &["private"]);
        client.post("/end").await.expect(200);
        assert_eq!(client.cookie("drey_session"), None);
    }
}

#[tokio::test]
async fn an_id_that_the_server_did_not_give_or_has_replaced_is_worthless() {
    let client = client_with(routes(), "").await;
    client.set_cookie("drey_session", "chosen");
    set(&client, "a", "1").await;
    let (first, other) = (client.cookie("drey_session").unwrap(), client.another());
    let stored = client.site().db().reserved("web.sessions").all().all().await.unwrap();
    assert!(first != "chosen" && stored.len() == 1 && !json!(stored).to_string().contains(&first));
    client.post("/renew").await.expect(200);
    other.set_cookie("drey_session", &first);
    assert_eq!([read(&client, "a").await, read(&other, "a").await], ["1", ""]);
}

#[tokio::test]
async fn parallel_requests_keep_each_others_keys() {
    let (client, _) = with_slow_route().await;
    set(&client, "first", "1").await;
    tokio::join!(client.post("/slow/a").into_future(), client.post("/slow/b").into_future());
    assert_eq!(
        [read(&client, "first").await, read(&client, "a").await, read(&client, "b").await],
        ["1", "slow", "slow"]
    );
}

#[tokio::test]
async fn a_slow_request_does_not_revive_an_ended_session() {
    let (client, barrier) = with_slow_route().await;
    set(&client, "first", "1").await;
    let cookie = client.cookie("drey_session").unwrap();
    tokio::join!(client.post("/slow/a").into_future(), async {
        barrier.wait().await;
        client.post("/end").await.expect(200);
        barrier.wait().await;
    });
    client.set_cookie("drey_session", &cookie);
    assert_eq!([read(&client, "first").await, read(&client, "a").await], ["", ""]);
}

#[tokio::test]
async fn a_session_ends_when_it_is_idle_or_old() {
    for store in STORES {
        let idle = client_with(routes(), &format!("{store}\nsessions.idle = '200ms'")).await;
        let old = client_with(routes(), &format!("{store}\nsessions.lifetime = '200ms'")).await;
        set(&idle, "a", "1").await;
        set(&old, "a", "1").await;
        sleep(Duration::from_millis(100)).await;
        set(&old, "b", "in use").await;
        sleep(Duration::from_millis(110)).await;
        assert_eq!([read(&idle, "a").await, read(&old, "a").await], ["", ""]);
    }
}

#[tokio::test]
async fn use_puts_off_the_idle_end() {
    let client = client_with(routes(), "sessions.idle = '1h'").await;
    set(&client, "a", "1").await;
    let stored = client.site().db().reserved("web.sessions").all();
    let seen = async || stored.clone().first().await.unwrap().unwrap()["seen"].as_u64().unwrap();
    let first = seen().await;
    stored.clone().update(Update::new().inc("seen", -59 * 60_000)).await.unwrap();
    assert_eq!(read(&client, "a").await, "1");
    assert!(seen().await >= first);
}

#[tokio::test]
async fn a_cookie_session_too_large_for_a_browser_is_an_error() {
    let client = client_with(routes(), STORES[1]).await;
    client.post("/key/a").body("text/plain", "x".repeat(5000)).await.expect(500);
}

#[tokio::test]
async fn signed_and_encrypted_cookies_cannot_be_changed_or_swapped() {
    let write = async |cookies: Cookies| -> Result<()> {
        cookies.set("plain", "a;\r\nb=ü")?;
        cookies.set_signed(SetCookie::new("signed").lasting(Duration::from_secs(60)), &7)?;
        cookies.set_encrypted("sealed", &"secret")
    };
    let read = async |it: Cookies| {
        json!([
            it.get("plain"),
            it.signed::<u8>("signed"),
            it.encrypted::<String>("sealed"),
            it.signed::<u8>("other")
        ])
        .to_string()
    };
    let client = client_with(Routes::new().route("/", get(read).post(write)), "").await;
    client.post("/").await.expect(200);
    client.set_cookie("other", &client.cookie("signed").unwrap());
    assert_eq!(client.get("/").await.json(), json!(["a;\r\nb=ü", 7, "secret", null]));
    for name in ["signed", "sealed"] {
        let value = client.cookie(name).unwrap();
        client
            .set_cookie(name, &format!("{}{}", if value.starts_with('A') { 'B' } else { 'A' }, &value[1..]));
    }
    assert_eq!(client.get("/").await.json(), json!(["a;\r\nb=ü", null, null, null]));
}

#[tokio::test]
async fn a_token_holds_for_its_purpose_and_its_time() {
    let client = client_with(Routes::new(), "").await;
    let keys = client.site().keys();
    let (signed, sealed) =
        (keys.sign("reset", &1, None).unwrap(), keys.encrypt("tenant:1", &1, None).unwrap());
    assert_eq!([keys.verify("reset", &signed), keys.verify("invite", &signed)], [Some(1), None]);
    assert_eq!([keys.decrypt("tenant:1", &sealed), keys.decrypt("tenant:2", &sealed)], [Some(1), None]);
    assert_eq!(keys.verify::<u8>("reset", &keys.sign("reset", &1, Some(Duration::ZERO)).unwrap()), None);
    assert_eq!(keys.decrypt::<u8>("x", &keys.encrypt("x", &1, Some(Duration::ZERO)).unwrap()), None);
}

#[tokio::test]
async fn nodes_share_the_secret_and_it_can_be_rotated() {
    let db = drey::testing::TestDb::on("sqlite").await.unwrap();
    let node =
        async || TestClient::with_config(Server::new(), Config::default().set("db", db.url())).await.unwrap();
    let (first, second) = tokio::join!(node(), node());
    let token = first.site().keys().sign("x", &1, None).unwrap();
    assert_eq!(second.site().keys().verify("x", &token), Some(1));
    first.site().keys().rotate().await.unwrap();
    assert_eq!(node().await.site().keys().verify("x", &token), Some(1));
    first.site().keys().rotate_and_retire().await.unwrap();
    assert_eq!(node().await.site().keys().verify::<u8>("x", &token), None);
}

#[tokio::test]
async fn a_secret_from_the_settings_can_be_replaced() {
    let (old, new) = ("o".repeat(32), "n".repeat(32));
    let token = client_with(Routes::new(), &format!("secret = '{old}'"))
        .await
        .site()
        .keys()
        .sign("x", &1, None)
        .unwrap();
    for (settings, expected) in
        [(format!("secret = '{new}'\nold_secrets = ['{old}']"), Some(1)), (format!("secret = '{new}'"), None)]
    {
        assert_eq!(client_with(Routes::new(), &settings).await.site().keys().verify("x", &token), expected);
    }
    let short = TestClient::with_config(Server::new(), Config::from_toml("secret = 'short'")).await;
    assert_has(&short.unwrap_err().to_string(), &["at least 32"]);
}

#[tokio::test]
async fn a_stream_can_ask_again_for_an_identity_that_lies_in_the_session() {
    let (sender, mut visits) = tokio::sync::mpsc::unbounded_channel();
    let keep = get(async move |_: Identity, visit: Visit| sender.send(visit).unwrap());
    let server = Server::new().routes(routes().route("/stream", keep)).setup(|app| {
        app.identify(async |visit: Visit| {
            Ok(visit.session().await?.get::<String>("user").map(|it| Identity::new(&it, &it, ["a"])))
        });
    });
    let client = TestClient::new(server).await.unwrap();
    set(&client, "user", "ada").await;
    client.get("/stream").await.expect(200);
    let visit = visits.recv().await.unwrap();
    assert_eq!(visit.identify_again().await.unwrap().unwrap().id, "ada");
    client.post("/end").await.expect(200);
    assert_eq!(visit.identify_again().await.unwrap(), None);
}
