//! Authenticators, recovery codes, and fresh sessions.

use drey::prelude::*;
use futures_util::future::join_all;
use serde_json::Value;

pub use crate::codes::code;
use crate::codes::code_at;
use crate::sites::Site;
use crate::world::*;

on_engines!([sqlite, postgres]: a_code_works_once_even_in_parallel);

const ADA: &str = "ada@example.com";

/// Gives the secret and the recovery codes.
pub async fn enrol(caller: &Caller) -> (String, Vec<String>) {
    let begun = caller.send("POST /auth/authenticator/setup", Value::Null).await.expect(200).json();
    let secret = begun["secret"].as_str().unwrap().to_owned();
    assert_has(begun["uri"].as_str().unwrap(), &["otpauth://totp/", &format!("secret={secret}")]);
    assert_eq!(caller.status("POST /auth/authenticator", json!({"code": code(&secret, 300)})).await, 422);
    let answer =
        caller.send("POST /auth/authenticator", json!({"code": code(&secret, 0)})).await.expect(200).json();
    (secret, Vec::deserialize(&answer["recovery_codes"]).unwrap())
}

async fn challenge(world: &World, password: &str) -> Value {
    let answer = world.login(ADA, password).await.expect(401).json();
    assert!(answer["token"].is_null() && answer["challenge"].is_string(), "{answer}");
    answer["challenge"].clone()
}

async fn answer(world: &World, challenge: &Value, code: &str) -> u16 {
    world.anonymous().status("POST /auth/code", json!({"challenge": challenge, "code": code})).await
}

#[test]
fn the_app_of_these_tests_gives_the_codes_of_rfc_6238() {
    let secret = data_encoding::BASE32_NOPAD.encode(b"12345678901234567890");
    assert_eq!([59, 1_111_111_109].map(|time| code_at(&secret, time)), ["287082", "081804"]);
}

async fn a_code_works_once_even_in_parallel(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "").await;
    let ((ada, _), phone) = (world.register(ADA).await, world.session_of("ada").await);
    let (secret, recovery) = enrol(&ada).await;
    assert!(ada.is_signed_in().await && !phone.is_signed_in().await);
    let stored = json!(world.db().reserved("auth.credentials").all().all().await?).to_string();
    assert!(!stored.contains(&secret) && !stored.contains(&recovery[0]) && recovery.len() == 10);
    for code in [code(&secret, 30), recovery[0].to_uppercase().replace('-', " ")] {
        let challenges = join_all((0..3).map(|_| challenge(&world, PASSWORD))).await;
        let mut statuses = join_all(challenges.iter().map(|it| answer(&world, it, &code))).await;
        let spent = &challenges[statuses.iter().position(|it| *it == 200).unwrap()];
        assert_eq!(answer(&world, spent, &recovery[1]).await, 401);
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 401, 401]);
    }
    assert_eq!(ada.get("/auth/recovery").await.json()["left"], 9);
    let renewed = ada.send("POST /auth/recovery", Value::Null).await.expect(200).json();
    let challenge = challenge(&world, PASSWORD).await;
    assert_eq!(answer(&world, &challenge, &recovery[1]).await, 401);
    assert_eq!(answer(&world, &challenge, renewed["recovery_codes"][0].as_str().unwrap()).await, 200);
    Ok(())
}

#[tokio::test]
async fn neither_basic_nor_a_reset_gets_round_it_and_an_admin_clears_it() {
    let world = World::new("auth.basic = true").await;
    let (ada, _) = world.register(ADA).await;
    let header = format!("Basic {}", data_encoding::BASE64.encode(format!("{ADA}:{PASSWORD}").as_bytes()));
    let basic = || world.anonymous().get("/auth/me").header("authorization", &header);
    basic().await.expect(200);
    let (_, recovery) = enrol(&ada).await;
    basic().await.expect(401);
    let alone = json!({"email": ADA, "code": recovery[0]});
    assert_eq!(world.anonymous().status("POST /auth/recover", alone).await, 401);

    let before = challenge(&world, PASSWORD).await;
    world.anonymous().send("POST /auth/forgot", json!({"email": ADA})).await.expect(202);
    let reset = json!({"token": world.mailed_token().await, "password": "a new password"});
    world.anonymous().send("POST /auth/reset", reset).await.expect(204);
    assert_eq!(answer(&world, &before, &recovery[0]).await, 401);
    assert_eq!(answer(&world, &challenge(&world, "a new password").await, &recovery[0]).await, 200);

    let (clear, bob) = (format!("DELETE /auth/users/{}/authenticator", ada.id), world.user("bob", &[]).await);
    assert_eq!(
        [bob.status(&clear, Value::Null).await, world.root().status(&clear, Value::Null).await],
        [403, 204]
    );
    world.login(ADA, "a new password").await.expect(200);
    assert_eq!(world.db().reserved("auth.credentials").all().count().await.unwrap(), 0);
}

#[tokio::test]
async fn more_addresses_and_challenges_bring_no_more_guesses() {
    let world = World::new("auth.limits.failures = 3").await;
    let (secret, _) = enrol(&world.register(ADA).await.0).await;
    for (host, ahead, status) in [(1, 300, 401), (2, 330, 401), (3, 360, 401), (4, 30, 429)] {
        let guess = json!({"challenge": challenge(&world, PASSWORD).await, "code": code(&secret, ahead)});
        world
            .anonymous()
            .send("POST /auth/code", guess)
            .from_address(&format!("192.0.2.{host}"))
            .await
            .expect(status);
    }
}

#[tokio::test]
async fn an_old_session_or_a_key_cannot_change_how_to_sign_in() {
    let world = World::new("").await;
    let ((ada, _), bob) = (world.register(ADA).await, world.user("bob", &[]).await);
    enrol(&ada).await;
    let key = world.accounts().create_key(&ada.id, "k", &["*".into()], None).await.unwrap();
    let key = world.bearing(key["key"].as_str().unwrap());
    let aged = Update::new().inc("confirmed", -11 * 60_000);
    world.db().reserved("auth.sessions").all().update(aged).await.unwrap();
    for path in [
        "authenticator/setup",
        "authenticator/remove",
        "recovery",
        "passkeys/options",
        "passkeys/a",
        "providers/a/link",
        "providers/a/unlink",
    ] {
        for caller in [&ada, &key] {
            caller.send(&format!("POST /auth/{path}"), Value::Null).await.expect(403);
        }
    }
    assert_has(&ada.get("/auth/authenticator").as_browser().await.text(), &["/auth/confirm?next="]);
    assert_eq!(bob.status("POST /auth/confirm", json!({})).await, 403);
    for (password, status, then) in [("wrong", 422, 403), (PASSWORD, 204, 204)] {
        assert_eq!(ada.status("POST /auth/confirm", json!({"password": password})).await, status);
        assert_eq!(ada.status("DELETE /auth/authenticator", Value::Null).await, then);
    }
    assert_eq!(ada.get("/auth/authenticator").await.json(), json!({"on": false}));
}
