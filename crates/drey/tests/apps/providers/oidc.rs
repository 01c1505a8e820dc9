//! OpenID Connect against oidc-provider-mock, which stands in for Google too.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use drey::prelude::*;
use drey::web::testing::TestResponse;
use serde_json::Value;

use super::{come_back, leave, parameters};
use crate::second_factor::{code, enrol};
use crate::world::*;

struct Mock {
    process: Child,
    url: String,
    agent: ureq::Agent,
}

impl Mock {
    fn start() -> Self {
        let home = || PathBuf::from(std::env::var_os("HOME").unwrap()).join(".cache");
        let cache = std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
        let mut process = Command::new(cache.join("drey/oidc/bin/oidc-provider-mock"))
            .args(["--port", "0"])
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .expect("scripts/provide-oidc installs oidc-provider-mock");
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let port = lines
            .find_map(|line| Some(line.split_once("http://127.0.0.1:")?.1.split(' ').next()?.to_owned()));
        std::thread::spawn(move || lines.count());
        let agent = ureq::Agent::config_builder().proxy(None).max_redirects(0).build().into();
        Self { process, url: format!("http://127.0.0.1:{}", port.expect("the mock names its port")), agent }
    }

    fn settings(&self, more: &str) -> String {
        let table = format!("{{ issuer = '{}', client_id = 'us', client_secret = 'hush' }}", self.url);
        format!("auth.providers.google = {table}\nauth.providers.other = {table}\n{more}")
    }

    fn person(&self, subject: &str, email: &str, verified: bool) {
        let claims = json!({"email": email, "email_verified": verified, "name": subject});
        let request = self.agent.put(format!("{}/users/{subject}", self.url));
        request.content_type("application/json").send(claims.to_string()).unwrap();
    }

    /// Fills the provider's form in, and gives where that leads.
    fn submit(&self, url: &str, field: (&str, &str)) -> String {
        assert!(url.starts_with(&self.url), "{url}");
        self.agent.post(url).send_form([field]).unwrap().headers()["location"].to_str().unwrap().to_owned()
    }

    async fn sign_in(&self, world: &World, subject: &str) -> TestResponse {
        let browser = world.anonymous();
        come_back(&browser, &self.submit(&leave(&browser, "google").await, ("sub", subject))).await
    }

    async fn begin_link(&self, caller: &Caller, subject: &str) -> String {
        let answer = caller.send("POST /auth/providers/google/link", Value::Null).await.expect(303);
        self.submit(answer.header("location"), ("sub", subject))
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}

#[tokio::test]
async fn an_answer_counts_only_in_the_browser_and_the_flow_that_asked() {
    let mock = Mock::start();
    let world = World::new(&mock.settings("")).await;
    mock.person("ada", "ada@example.com", true);
    let (browser, victim) = (world.anonymous(), world.anonymous());
    let back = mock.submit(&leave(&browser, "google").await, ("sub", "ada"));
    come_back(&victim, &back).await.expect(400);
    leave(&victim, "google").await;
    come_back(&victim, &back).await.expect(400);
    come_back(&browser, &back.replace("/google/", "/other/")).await.expect(400);
    let arrived = browser.get(&back[back.find("/auth/").unwrap()..]).as_browser().await.expect(303);
    assert_eq!(arrived.header("location"), "/auth/keys");
    assert_eq!(browser.get("/auth/me").await.expect(200).json()["email"], "ada@example.com");
    come_back(&browser, &back).await.expect(400);

    let url = leave(&victim, "google").await;
    come_back(&victim, &mock.submit(&url.replace(&parameters(&url)["nonce"], "another"), ("sub", "ada")))
        .await
        .expect(502);
    let state = &parameters(&leave(&victim, "google").await)["state"];
    victim
        .get(&format!("/auth/providers/google/callback?error=access_denied&state={state}"))
        .await
        .expect(403);
    assert!(!victim.is_signed_in().await);
    assert_eq!(browser.status("DELETE /auth/providers/google", Value::Null).await, 409);
}

#[tokio::test]
async fn an_account_is_linked_while_signed_in_or_where_both_have_verified_the_address() {
    let mock = Mock::start();
    let world = World::new(&mock.settings("")).await;
    let (ada, (bob, _)) = (world.user("ada", &[]).await, world.register("bob@example.com").await);
    for (subject, email, verified, status) in
        [("eve", "ada", false, 409), ("bob", "bob", true, 409), ("ada", "ADA", true, 200)]
    {
        mock.person(subject, &format!("{email}@example.com"), verified);
        mock.sign_in(&world, subject).await.expect(status);
    }
    mock.person("ada", "moved@example.com", true);
    assert_eq!(mock.sign_in(&world, "ada").await.expect(200).json()["user"]["_id"], ada.id);

    come_back(&bob, &mock.begin_link(&bob, "ada").await).await.expect(409);
    let phone = world.session_of("bob").await;
    let back = mock.begin_link(&phone, "bob").await;
    phone.send("POST /auth/logout", Value::Null).await.expect(204);
    come_back(&phone, &back).await.expect(403);
    come_back(&bob, &mock.begin_link(&bob, "bob").await).await.expect(204);
    assert_eq!(mock.sign_in(&world, "bob").await.expect(200).json()["user"]["_id"], bob.id);
    assert_has(
        &bob.get("/auth/providers").as_browser().await.expect(200).text(),
        &["Google", "google/unlink", "other/link"],
    );
    bob.send("DELETE /auth/providers/google", Value::Null).await.expect(204);
    mock.sign_in(&world, "bob").await.expect(409);
    mock.sign_in(&world, "ada").await.expect(200);

    let (secret, _) = enrol(&ada).await;
    let challenge = mock.sign_in(&world, "ada").await.expect(401).json()["challenge"].take();
    assert_eq!(
        world
            .anonymous()
            .status("POST /auth/code", json!({"challenge": challenge, "code": code(&secret, 30)}))
            .await,
        200
    );
    world.accounts().set_disabled(&ada.id, true).await.unwrap();
    mock.sign_in(&world, "ada").await.expect(403);
}

#[tokio::test]
async fn the_registration_setting_holds_and_a_squatter_loses_the_account() {
    let mock = Mock::start();
    mock.person("eve", "ada@example.com", false);
    for registration in ["closed", "invitation"] {
        let world = World::new(&mock.settings(&format!("auth.registration = '{registration}'"))).await;
        mock.sign_in(&world, "eve").await.expect(403);
        assert_eq!(world.accounts().all().count().await.unwrap(), 0);
    }
    let world = World::new(&mock.settings("")).await;
    assert_eq!(mock.sign_in(&world, "eve").await.expect(200).json()["user"]["verified"], false);
    world.mailed_token().await;
    world.anonymous().send("POST /auth/forgot", json!({"email": "ada@example.com"})).await.expect(202);
    let reset = json!({"token": world.mailed_token().await, "password": PASSWORD});
    world.anonymous().send("POST /auth/reset", reset).await.expect(204);
    mock.sign_in(&world, "eve").await.expect(409);
}
