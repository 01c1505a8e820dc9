//! Our JWTs, and those of other issuers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::BASE64URL_NOPAD;
use drey::prelude::*;
use drey::web::Config;
use drey::web::axum::{Json, routing::get};
use drey::web::testing::TestClient;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use serde_json::Value;

use crate::world::*;

const SECRET: &str = "0123456789abcdef0123456789abcdef";

fn by_secret(algorithm: Algorithm, secret: &str, claims: &Value) -> String {
    jsonwebtoken::encode(
        &Header::new(algorithm),
        claims,
        &EncodingKey::from_secret(secret.as_bytes()).unwrap(),
    )
    .unwrap()
}

fn changed(claims: &Value, name: &str, value: impl Into<Value>) -> Value {
    let mut claims = claims.clone();
    claims[name] = value.into();
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    claims
}

async fn world(settings: &str) -> World {
    let who = Routes::new().route("/who", get(async |identity: Identity| Json(identity)));
    World::with("memory:", Server::new().routes(who), settings).await
}

async fn issued(caller: &Caller) -> String {
    caller.send("POST /auth/jwt", Value::Null).await.expect(200).json()["token"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn ours_follows_its_session_and_manages_nothing() {
    let world = world("").await;
    let ada = world.user("ada", &["editor"]).await;
    let token = issued(&ada).await;
    let jwt = world.bearing(&token);
    assert_eq!(jwt.get("/who").await.expect(200).json()["rights"], json!(["editor"]));
    for line in ["POST /auth/jwt", "GET /auth/sessions", "POST /auth/keys", "POST /auth/passkeys/options"] {
        assert_eq!(jwt.status(line, Value::Null).await, 403, "{line}");
    }
    let claims: Value = jsonwebtoken::dangerous::insecure_decode_claims(&token).unwrap();
    assert!(!world.bearing(claims["sid"].as_str().unwrap()).is_signed_in().await);
    world.accounts().set_roles(&ada.id, &[]).await.unwrap();
    assert_eq!(jwt.get("/who").await.json()["rights"], json!([]));
    ada.send("POST /auth/logout", Value::Null).await.expect(204);
    jwt.get("/who").await.expect(401);
}

#[tokio::test]
async fn ours_is_refused_when_it_is_changed_or_old() {
    let world = world(&format!("auth.jwt.secret = '{SECRET}'")).await;
    let (token, bob) = (issued(&world.user("ada", &[]).await).await, world.user("bob", &[]).await);
    let claims: Value = jsonwebtoken::dangerous::insecure_decode_claims(&token).unwrap();
    let signed = |claims: &Value| by_secret(Algorithm::HS256, SECRET, claims);
    assert!(world.bearing(&signed(&claims)).is_signed_in().await);
    for bad in [
        signed(&changed(&claims, "exp", get_current_timestamp() - 2)),
        signed(&changed(&claims, "sub", bob.id)),
        by_secret(Algorithm::HS256, "another", &claims),
        format!("{}.{}.", BASE64URL_NOPAD.encode(br#"{"alg":"none"}"#), token.split('.').nth(1).unwrap()),
        "..".to_owned(),
    ] {
        world.bearing(&bad).get("/who").await.expect(401);
    }
}

#[tokio::test]
async fn an_issuer_is_pinned_and_grants_only_the_listed_roles() {
    let world = world(&format!(
        "auth.roles.editor = ['publish']
         auth.issuers.corp = {{ issuer = 'corp', audience = 'us', algorithm = 'HS256', secret = '{SECRET}', roles = ['editor'] }}"
    ))
    .await;
    let (ada, now) = (world.user("ada", &[]).await, get_current_timestamp());
    let claims =
        json!({"iss": "corp", "aud": "us", "sub": ada.id, "exp": now + 600, "roles": ["admin", "editor"]});
    let caller = world.bearing(&by_secret(Algorithm::HS256, SECRET, &claims));
    let who = caller.get("/who").await.expect(200).json();
    assert_eq!(
        (&who["id"], &who["rights"]),
        (&json!(format!("corp:{}", ada.id)), &json!(["editor", "publish"]))
    );
    caller.get("/auth/me").await.expect(403);
    world.bearing(&by_secret(Algorithm::HS512, SECRET, &claims)).get("/who").await.expect(401);
    let wrong = [
        ("iss", json!("other")),
        ("aud", json!("them")),
        ("exp", json!(now - 600)),
        ("nbf", json!(now + 600)),
    ];
    for (name, value) in wrong.into_iter().chain(["iss", "aud", "exp", "sub"].map(|name| (name, Value::Null)))
    {
        world
            .bearing(&by_secret(Algorithm::HS256, SECRET, &changed(&claims, name, value)))
            .get("/who")
            .await
            .expect(401);
    }
}

#[tokio::test]
async fn published_keys_are_fetched_once_whatever_callers_send() {
    let [own, other] = [(); 2].map(|()| Ed25519KeyPair::generate().unwrap());
    let public = BASE64URL_NOPAD.encode(own.public_key().as_ref());
    let keys =
        json!({"keys": [{"kty": "future"}, {"kty": "OKP", "crv": "Ed25519", "kid": "a", "x": public}]});
    let asked = Arc::new(AtomicUsize::new(0));
    let counter = asked.clone();
    let publish = get(async move || {
        counter.fetch_add(1, Ordering::SeqCst);
        Json(keys)
    });
    let config = Config::default().set("db", "memory:").set("listen", "127.0.0.1:0");
    let issuer = Server::new().routes(Routes::new().route("/keys", publish)).start(config).await.unwrap();
    let table =
        format!("issuer = 'corp', audience = 'us', algorithm = 'EdDSA', jwks_url = '{}/keys'", issuer.url());
    let world = world(&format!("auth.issuers.corp = {{ {table} }}")).await;
    let claims =
        json!({"iss": "corp", "aud": ["us", "them"], "sub": "7", "exp": get_current_timestamp() + 600});
    for (pair, id, status) in [(&own, "a", 200), (&other, "a", 401), (&other, "b", 401), (&own, "a", 200)] {
        let (mut header, key) =
            (Header::new(Algorithm::EdDSA), EncodingKey::from_ed_der(pair.to_pkcs8().unwrap().as_ref()));
        header.kid = Some(id.to_owned());
        world
            .bearing(&jsonwebtoken::encode(&header, &claims, &key).unwrap())
            .get("/who")
            .await
            .expect(status);
    }
    world.bearing(&by_secret(Algorithm::HS256, &public, &claims)).get("/who").await.expect(401);
    assert_eq!(asked.load(Ordering::SeqCst), 1);
}

#[tokio::test]
async fn unsafe_settings_stop_the_start() {
    let settings = "
        db = 'memory:'
        auth.jwt.secret = 'short'
        auth.issuers.a = { issuer = 'a', audience = 'us', algorithm = 'HS256', jwks_url = 'https://a.invalid' }
        auth.issuers.b = { issuer = 'b', audience = 'us', algorithm = 'RS256', jwks_url = 'http://b.invalid' }
        auth.providers.c = { client_id = 'us' }
        auth.providers.google = {}";
    let refusal = TestClient::with_config(Server::new().app(Auth::new()), Config::from_toml(settings))
        .await
        .err()
        .unwrap();
    let faults = [
        "jwt]: `secret`",
        "issuers.a]: HS256",
        "issuers.b]: \"http:",
        "providers.c]: it needs an `issuer`",
        "google]: it needs a `client_id`",
    ];
    assert_has(&refusal.to_string(), &faults);
}
