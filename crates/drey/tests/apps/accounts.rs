//! Signing in, sessions and keys.

use base64::Engine;
use drey::apps::auth::Accounts;
use drey::prelude::*;
use drey::web::axum::routing::get;
use drey::web::{Has, Require, Right};
use futures_util::future::join_all;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_engines!([sqlite, postgres, dir]: a_token_lives_from_sign_in_to_sign_out, parallel_guesses_do_not_pass_the_limit, the_oldest_sessions_go_past_the_cap);

async fn a_token_lives_from_sign_in_to_sign_out(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "").await;
    let (first, link) = world.register("Test@Example.com").await;
    let again = json!({"email": "test@example.COM ", "password": "another password"});
    world.anonymous().send("POST /auth/register", again).await.expect(409);
    let answer = world.login("test@example.com", PASSWORD).await.expect(200).json();
    assert_eq!(
        (&answer["user"]["email"], &answer["user"]["roles"]),
        (&json!("test@example.com"), &json!([]))
    );
    let second = world.bearing(answer["token"].as_str().unwrap());
    assert_eq!(second.get("/auth/me").await.json(), answer["user"]);

    let mut stored = String::new();
    for name in ["auth.users", "auth.sessions", "auth.tokens", "audit.entries"] {
        stored += &json!(world.db().reserved(name).all().all().await?).to_string();
    }
    assert!(stored.contains("$argon2id$") && !answer.to_string().contains("argon2"));
    assert!([PASSWORD, &link, first.token.as_ref().unwrap()].iter().all(|secret| !stored.contains(secret)));

    second.send("POST /auth/logout", Value::Null).await.expect(204);
    assert!(first.is_signed_in().await && !second.is_signed_in().await);
    Ok(())
}

#[tokio::test]
async fn a_failure_does_not_tell_whether_the_address_exists() {
    let world = World::new("").await;
    world.register("ada@example.com").await;
    let (known, unknown) = (
        world.login("ada@example.com", "wrong").await.expect(401),
        world.login("bob@example.com", "wrong").await,
    );
    assert_eq!((known.status, known.body), (unknown.status, unknown.body));
    let forgot = |email| world.anonymous().send("POST /auth/forgot", json!({"email": email}));
    let (unknown, known) =
        (forgot("bob@example.com").await.expect(202), forgot("ada@example.com").await.expect(202));
    assert_eq!((known.body, &*world.outbox.next().await.to), (unknown.body, "ada@example.com"));
}

async fn parallel_guesses_do_not_pass_the_limit(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "auth.limits.failures = 3").await;
    world.register("ada@example.com").await;
    for _ in 0..4 {
        world.login("ada@example.com", PASSWORD).await.expect(200);
    }
    let answers = join_all((0..8).map(|_| world.login("ADA@example.com", "guess"))).await;
    let count = |status: u16| answers.iter().filter(|it| it.status == status).count();
    assert_eq!((count(401), count(429)), (3, 5));
    assert!(
        world
            .login("ada@example.com", PASSWORD)
            .await
            .expect(429)
            .header("retry-after")
            .parse::<u32>()
            .unwrap()
            > 60
    );
    let elsewhere =
        world.anonymous().send("POST /auth/login", json!({"email": "ada@example.com", "password": PASSWORD}));
    elsewhere.from_address("127.0.0.2").await.expect(200);
    Ok(())
}

#[tokio::test]
async fn resets_and_registrations_are_limited() {
    let world = World::new("auth.limits = { mails = 1, registrations = 1 }").await;
    world.register("ada@example.com").await;
    let caller = world.anonymous();
    assert_eq!(
        caller.status("POST /auth/register", json!({"email": "b@example.com", "password": PASSWORD})).await,
        429
    );
    for email in ["ada@example.com", "nobody@example.com"] {
        let ask = async || caller.status("POST /auth/forgot", json!({"email": email})).await;
        assert_eq!([ask().await, ask().await], [202, 429]);
    }
}

#[tokio::test]
async fn sessions_are_listed_and_revoked() {
    let world = World::new("").await;
    let (ada, bob) = (world.user("ada", &[]).await, world.user("bob", &[]).await);
    let (phone, tablet) = (world.session_of("ada").await, world.session_of("ada").await);
    let listed = phone.get("/auth/sessions").await.json()["items"].as_array().unwrap().clone();
    let own = format!(
        "DELETE /auth/sessions/{}",
        listed.iter().find(|it| it["current"] == true).unwrap()["_id"].as_str().unwrap()
    );
    assert_eq!(
        (listed.len(), bob.status(&own, Value::Null).await, ada.status(&own, Value::Null).await),
        (3, 404, 204)
    );
    assert!(!phone.is_signed_in().await && tablet.is_signed_in().await);
    ada.send("DELETE /auth/sessions/others", Value::Null).await.expect(204);
    assert!(!tablet.is_signed_in().await && ada.is_signed_in().await);
    ada.send("DELETE /auth/sessions/all", Value::Null).await.expect(204);
    assert!(!ada.is_signed_in().await && bob.is_signed_in().await);
}

async fn the_oldest_sessions_go_past_the_cap(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "auth.most_sessions = 2").await;
    let first = world.user("ada", &[]).await;
    world.db().reserved("auth.sessions").all().update(Update::new().inc("seen", -1000)).await?;
    join_all((0..5).map(|_| world.session_of("ada"))).await;
    assert_eq!(
        (first.is_signed_in().await, world.db().reserved("auth.sessions").all().count().await?),
        (false, 2)
    );
    Ok(())
}

#[tokio::test]
async fn a_session_ends_when_it_is_idle_or_old() {
    let world = World::new("auth = { session_idle = '1h', session_lifetime = '2h' }").await;
    let age = async |name: &str, minutes: i64| {
        world
            .db()
            .reserved("auth.sessions")
            .all()
            .update(Update::new().inc(name, -minutes * 60_000))
            .await
            .unwrap();
    };
    let ada = world.user("ada", &[]).await;
    for (minutes, holds) in [(59, true), (59, true), (61, false)] {
        age("seen", minutes).await;
        assert_eq!(ada.is_signed_in().await, holds);
    }
    let ada = world.session_of("ada").await;
    age("began", 121).await;
    assert!(!ada.is_signed_in().await);
}

#[tokio::test]
async fn a_bound_session_works_in_its_own_browser_alone() {
    let world = World::new("auth.bind_sessions = true").await;
    world.user("ada", &[]).await;
    let sign_in = world
        .client
        .post("/test/sign-in")
        .header("user-agent", "Firefox/140.0")
        .body("text/plain", "ada@example.com");
    let ada = world.bearing(&sign_in.await.text());
    ada.get("/auth/me").header("user-agent", "Firefox/141.0").await.expect(200);
    ada.get("/auth/me").header("user-agent", "curl/8").await.expect(401);
}

#[tokio::test]
async fn a_sign_in_that_was_under_way_does_not_outlive_a_new_password() {
    let late = async |accounts: Accounts, visit: Visit| {
        let checked = accounts.find("ada@example.com").await?.unwrap();
        accounts.set_password(&checked.id, "set meanwhile").await?;
        accounts.begin_session(&visit, &checked, "password").await
    };
    let world =
        World::with("memory:", Server::new().routes(Routes::new().route("/late", get(late))), "").await;
    world.user("ada", &[]).await;
    assert!(!world.bearing(&world.client.get("/late").await.expect(200).text()).is_signed_in().await);
}

#[tokio::test]
async fn basic_works_where_it_is_switched_on() {
    for (setting, password, status) in [(true, PASSWORD, 200), (true, "wrong", 401), (false, PASSWORD, 401)] {
        let world = World::new(&format!("auth.basic = {setting}")).await;
        world.register("ada@example.com").await;
        let header = format!(
            "Basic {}",
            base64::engine::general_purpose::STANDARD.encode(format!("ada@example.com:{password}"))
        );
        world.anonymous().get("/auth/me").header("authorization", &header).await.expect(status);
    }
}

struct Publish;

impl Right for Publish {
    const NAME: &'static str = "articles.publish";
}

async fn guarded_world() -> World {
    let routes = Routes::new()
        .route("/signed-in", get(async |who: Identity| who.name))
        .route("/anyone", get(async |who: Option<Identity>| who.is_some().to_string()))
        .route("/permission", get(async |who: Has<Publish>| who.id.clone()))
        .group("/role", Routes::new().route("/", get(async || "")).layer(Require::right("editor")))
        .group("/layer", Routes::new().route("/", get(async || "")).layer(Require::signed_in()));
    let own = Server::new().routes(routes).setup(|app| {
        app.identify(async |visit: Visit| {
            Ok(visit.header("x-badge").map(|it| Identity::new(it, it, ["editor"])))
        });
    });
    World::with("memory:", own, "auth.roles.editor = ['articles.publish']\ncollections.notes.read = 'public'")
        .await
}

async fn reach(caller: &Caller) -> Vec<u16> {
    let paths = [
        "/anyone",
        "/signed-in",
        "/layer",
        "/role",
        "/permission",
        "/auth/users",
        "/api/notes",
        "/api/other",
    ];
    join_all(paths.map(async |path| caller.get(path).await.status.as_u16())).await
}

#[tokio::test]
async fn extractors_and_layers_ask_for_a_role_or_a_permission() {
    let world = guarded_world().await;
    let ada = world.user("ada", &[]).await;
    assert_eq!(reach(&world.anonymous()).await, [200, 401, 401, 401, 401, 401, 200, 401]);
    assert_eq!(reach(&ada).await, [200, 200, 200, 403, 403, 403, 200, 403]);
    world
        .root()
        .send(&format!("PATCH /auth/users/{}", ada.id), json!({"roles": ["editor"]}))
        .await
        .expect(200);
    assert_eq!(reach(&ada).await, [200, 200, 200, 200, 200, 403, 200, 403]);
    assert_eq!(reach(&world.user("eve", &["admin"]).await).await, [200; 8]);
    world.anonymous().get("/role").header("x-badge", "7").await.expect(200);
}

#[tokio::test]
async fn a_key_does_what_its_scopes_name_and_no_more_than_its_user() {
    let world = guarded_world().await;
    let (admin, ada) = (world.user("eve", &["admin"]).await, world.user("ada", &[]).await);
    let key = async |owner: &Caller, scopes: Value| {
        let made = owner
            .send("POST /auth/keys", json!({"name": "script", "scopes": scopes}))
            .await
            .expect(201)
            .json();
        Caller {
            id: made["_id"].as_str().unwrap().to_owned(),
            ..world.bearing(made["key"].as_str().unwrap())
        }
    };
    let reader = key(&admin, json!(["other:read"])).await;
    assert_eq!(reach(&reader).await, [200, 403, 403, 403, 403, 403, 403, 200]);
    assert_eq!(reader.status("POST /api/other", json!({})).await, 403);
    assert_eq!(
        reach(&key(&admin, json!(["user", "editor"])).await).await,
        [200, 200, 200, 200, 403, 403, 403, 403]
    );
    let all = key(&ada, json!(["*"])).await;
    assert_eq!(reach(&all).await, reach(&ada).await);
    assert_eq!(all.status("POST /auth/keys", json!({"name": "more", "scopes": ["*"]})).await, 403);
    assert_eq!(ada.status("POST /auth/keys", json!({"name": "odd", "scopes": ["notes:write"]})).await, 422);

    let stored = json!(world.db().reserved("auth.credentials").all().all().await.unwrap()).to_string()
        + &ada.get("/auth/keys").await.text();
    assert!(!stored.contains(all.token.as_ref().unwrap()));
    admin.send(&format!("DELETE /auth/keys/{}", reader.id), Value::Null).await.expect(204);
    world.accounts().set_disabled(&ada.id, true).await.unwrap();
    assert_eq!([reader.get("/api/notes").await.status, all.get("/api/notes").await.status], [401, 401]);
}

#[tokio::test]
async fn the_audit_log_tells_who_signed_in_and_who_changed_what() {
    let world = World::new("collections.notes = { read = 'user', create = 'user', update = 'user' }").await;
    let (ada, _) = world.register("ada@example.com").await;
    world.login("ada@example.com", "wrong").await.expect(401);
    ada.send("POST /api/notes", json!({"_id": 1, "a": 1, "b": 1})).await.expect(201);
    ada.send("POST /api/notes", json!({"_id": 1})).await.expect(409);
    ada.send("PATCH /api/notes/1", json!({"b": 2})).await.expect(200);
    world
        .root()
        .send(&format!("PATCH /auth/users/{}", ada.id), json!({"roles": ["editor"]}))
        .await
        .expect(200);
    let log = world.root().get("/auth/audit").await.json();
    let line = |it: &Value| {
        format!(
            "{} {}",
            it["actor"].as_str().unwrap().replace(&ada.id, "ada"),
            it["action"].as_str().unwrap()
        )
    };
    assert_eq!(
        log["items"].as_array().unwrap().iter().map(line).collect::<Vec<_>>(),
        [
            "admin account.roles",
            "ada update",
            "ada create",
            "anonymous sign-in.failed",
            "ada sign-in",
            "ada account.created",
        ]
    );
    assert_eq!(log["items"][1]["details"], json!({"collection": "notes", "id": 1, "fields": ["b"]}));
    assert_eq!(log["items"][1]["address"], "127.0.0.1");
}
