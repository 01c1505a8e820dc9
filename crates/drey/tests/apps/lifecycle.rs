//! From registration to deletion.

use drey::prelude::*;
use drey::web::Config;
use drey::web::testing::TestClient;
use futures_util::future::join_all;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_engines!([sqlite, postgres]: a_reset_works_once_and_ends_the_other_ways_in, a_new_password_ends_the_other_sessions);

async fn reset_token(world: &World, email: &str) -> String {
    world.anonymous().send("POST /auth/forgot", json!({"email": email})).await.expect(202);
    world.mailed_token().await
}

async fn a_reset_works_once_and_ends_the_other_ways_in(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "").await;
    let ((ada, verification), anyone) = (world.register("ada@example.com").await, world.anonymous());
    let key = world.bearing(
        world.accounts().create_key(&ada.id, "k", &["*".into()], None).await?["key"].as_str().unwrap(),
    );
    let (earlier, token) =
        (reset_token(&world, "ada@example.com").await, reset_token(&world, "ada@example.com").await);
    let reset = async |token: &str, password: &str| {
        anyone.status("POST /auth/reset", json!({"token": token, "password": password})).await
    };
    anyone.get(&format!("/auth/reset?token={token}")).await.expect(200);
    assert_eq!([reset(&verification, "a new password").await, reset(&token, "short").await], [400, 422]);
    let mut statuses = join_all((0..3).map(|_| reset(&token, "a new password"))).await;
    statuses.sort_unstable();
    assert_eq!((statuses, reset(&earlier, "yet another one").await), (vec![204, 400, 400], 400));
    assert!(!ada.is_signed_in().await && !key.is_signed_in().await);
    world.login("ada@example.com", PASSWORD).await.expect(401);
    assert_eq!(
        world.login("ada@example.com", "a new password").await.expect(200).json()["user"]["verified"],
        true
    );
    Ok(())
}

async fn a_new_password_ends_the_other_sessions(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "").await;
    let ((ada, _), phone) = (world.register("ada@example.com").await, world.session_of("ada").await);
    let change = async |current: Value| {
        ada.status(
            "POST /auth/password",
            json!({"current_password": current, "password": "Cafe\u{301} au lait"}),
        )
        .await
    };
    assert_eq!(
        [change(Value::Null).await, change(json!("wrong")).await, change(json!(PASSWORD)).await],
        [422, 422, 204]
    );
    assert!(ada.is_signed_in().await && !phone.is_signed_in().await);
    world.login("ada@example.com", "Caf\u{e9} au lait").await.expect(200);
    Ok(())
}

#[tokio::test]
async fn a_mailed_token_expires() {
    let world = World::new("auth.reset_lifetime = '1ms'").await;
    world.user("ada", &[]).await;
    let token = reset_token(&world, "ada@example.com").await;
    tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    world
        .anonymous()
        .send("POST /auth/reset", json!({"token": token, "password": PASSWORD}))
        .await
        .expect(400);
}

#[tokio::test]
async fn where_verification_is_required_registration_tells_nothing() {
    let world = World::new("public_url = 'https://example.com/app'\nauth.require_verified = true").await;
    let register = || {
        world
            .anonymous()
            .send("POST /auth/register", json!({"email": "ada@example.com", "password": PASSWORD}))
    };
    let first = register().header("host", "other.test").header("accept-language", "de").await.expect(202);
    let mail = world.outbox.next().await;
    assert_has(
        &format!("{} {}", mail.subject, mail.text),
        &["Bestätigen Sie", "https://example.com/app/auth/verify?token="],
    );
    assert_eq!(register().header("accept-language", "de").await.expect(202).body, first.body);
    assert_has(&world.outbox.next().await.subject, &["schon ein Konto"]);
    world.login("ada@example.com", PASSWORD).await.expect(403);
    world.anonymous().send("POST /auth/resend", json!({"email": "ada@example.com"})).await.expect(202);
    let (token, anyone) = (json!({"token": world.mailed_token().await}), world.anonymous());
    assert_eq!(
        [
            anyone.status("POST /auth/verify", token.clone()).await,
            anyone.status("POST /auth/verify", token).await
        ],
        [204, 400]
    );
    world.login("ada@example.com", PASSWORD).await.expect(200);
}

#[tokio::test]
async fn registration_can_be_by_invitation_or_closed() {
    let closed = World::new("auth.registration = 'closed'").await;
    closed
        .anonymous()
        .send("POST /auth/register", json!({"email": "a@example.com", "password": PASSWORD}))
        .await
        .expect(403);
    let world = World::new("auth.registration = 'invitation'").await;
    world
        .root()
        .send("POST /auth/invitations", json!({"email": "Ada@example.com", "roles": ["editor"]}))
        .await
        .expect(201);
    let token = world.mailed_token().await;
    let register = |email, token: &str| {
        world
            .anonymous()
            .send("POST /auth/register", json!({"email": email, "password": PASSWORD, "token": token}))
    };
    for (email, token, status) in
        [("ada@example.com", "", 403), ("ada@example.com", "guess", 403), ("eve@example.com", &*token, 422)]
    {
        register(email, token).await.expect(status);
    }
    let user = &register("ada@example.com", &token).await.expect(200).json()["user"];
    assert_eq!((&user["roles"], &user["verified"]), (&json!(["editor"]), &json!(true)));
    register("ada@example.com", &token).await.expect(403);
}

#[tokio::test]
async fn an_address_changes_when_the_new_one_is_confirmed() {
    let world = World::new("").await;
    let (ada, old_link) = world.register("ada@example.com").await;
    let old_reset = reset_token(&world, "ada@example.com").await;
    world.user("bob", &[]).await;
    let confirm = async |token: String| ada.status("POST /auth/verify", json!({"token": token})).await;
    let ask = async |email, password| {
        ada.status("POST /auth/email", json!({"email": email, "password": password})).await
    };
    assert_eq!([ask("new@example.com", "wrong").await, ask("bob@example.com", PASSWORD).await], [422, 202]);
    assert_eq!(
        [confirm(world.mailed_token().await).await, ask("New@example.com", PASSWORD).await],
        [422, 202]
    );
    assert_eq!(ada.get("/auth/me").await.json()["email"], "ada@example.com");
    assert_eq!([confirm(world.mailed_token().await).await, confirm(old_link).await], [204, 400]);
    assert_eq!(
        (&ada.get("/auth/me").await.json()["email"], &*world.outbox.next().await.to),
        (&json!("new@example.com"), "ada@example.com")
    );
    assert_eq!(ada.status("POST /auth/reset", json!({"token": old_reset, "password": PASSWORD})).await, 400);
}

#[tokio::test]
async fn an_account_can_be_disabled_and_deleted() {
    let world = World::new("").await;
    let (ada, _) = world.register("ada@example.com").await;
    for (disabled, status) in [(true, 403), (false, 200)] {
        world
            .root()
            .send(&format!("PATCH /auth/users/{}", ada.id), json!({"disabled": disabled}))
            .await
            .expect(200);
        world.login("ada@example.com", PASSWORD).await.expect(status);
        assert!(!ada.is_signed_in().await);
    }
    let ada = world.session_of("ada").await;
    ada.send("POST /auth/delete", json!({"password": "wrong"})).await.expect(422);
    ada.send("POST /auth/delete", json!({"password": PASSWORD})).await.expect(204);
    assert!(!ada.is_signed_in().await && !world.db().reserved("auth.sessions").all().exists().await.unwrap());
    assert_ne!(world.register("ada@example.com").await.0.id, ada.id);
}

#[tokio::test]
async fn users_set_their_profile_and_nothing_else() {
    #[derive(Embed)]
    #[allow(dead_code)]
    struct Profile {
        #[drey(min_length = 2)]
        city: String,
        #[drey(hidden)]
        plan: Option<String>,
    }
    let config = Config::default().set("admin_token", "root");
    let client =
        TestClient::with_config(Server::new().app(Auth::new().profile::<Profile>()), config).await.unwrap();
    let caller =
        |token: &str| Caller { client: client.another(), id: String::new(), token: Some(token.to_owned()) };
    let register = |name: &str, value: Value| {
        let mut body = json!({"email": "ada@example.com", "password": PASSWORD, "profile": {"city": "Ulm", "plan": "gold"}});
        body[name] = value;
        client.post("/auth/register").json(body)
    };
    for (name, value) in [
        ("roles", json!(["admin"])),
        ("verified", json!(true)),
        ("profile", json!({"city": "U"})),
        ("email", json!("a b@c")),
    ] {
        register(name, value).await.expect(422);
    }
    let answer = register("name", json!("Ada")).await.expect(200).json();
    let (ada, path) = (
        caller(answer["token"].as_str().unwrap()),
        format!("/auth/users/{}", answer["user"]["_id"].as_str().unwrap()),
    );
    assert_eq!(caller("root").get(&path).await.json()["profile"], json!({"city": "Ulm"}));
    caller("root")
        .send(&format!("PATCH {path}"), json!({"profile": {"city": "Ulm", "plan": "free"}}))
        .await
        .expect(200);
    ada.send("PATCH /auth/me", json!({"roles": ["admin"]})).await.expect(422);
    let shown = ada
        .send("PATCH /auth/me", json!({"profile": {"city": "Bonn", "plan": "gold"}}))
        .await
        .expect(200)
        .json();
    assert_eq!((&shown["name"], &shown["profile"]), (&json!("Ada"), &json!({"city": "Bonn"})));
    assert_eq!(caller("root").get(&path).await.json()["profile"], json!({"city": "Bonn", "plan": "free"}));
    assert!(!ada.get("/auth/account").as_browser().await.expect(200).text().contains("free"));
}

#[tokio::test]
async fn a_slow_change_of_password_does_not_undo_a_reset() {
    let world = World::new("").await;
    let ((thief, _), accounts) = (world.register("ada@example.com").await, world.accounts());
    // The change hashes twice and the reset once, so the reset lands in the middle of it.
    let change = thief
        .status("POST /auth/password", json!({"current_password": PASSWORD, "password": "the thief's own"}));
    let (_, reset) = tokio::join!(change, accounts.set_password(&thief.id, "the owner's own"));
    reset.unwrap();
    world.login("ada@example.com", "the owner's own").await.expect(200);
}
