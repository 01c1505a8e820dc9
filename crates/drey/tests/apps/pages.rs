//! Accounts in a browser.

use drey::apps::mail::Outbox;
use drey::prelude::*;
use drey::web::Config;
use drey::web::axum::routing::post;

use crate::browser::Browser;
use crate::world::*;

const ADA: [(&str, &str); 2] = [("email", "ada@example.com"), ("password", PASSWORD)];

#[tokio::test]
async fn after_signing_in_a_browser_stays_on_the_site() {
    let world = World::new("public_url = 'http://localhost/app'").await;
    world.register("ada@example.com").await;
    let asked = world.client.get("/app/auth/keys?a=b").as_browser().await.expect(303);
    assert_eq!(
        asked.headers.get_all("location").iter().collect::<Vec<_>>(),
        ["/app/auth/login?next=%2Fauth%2Fkeys%3Fa%3Db"]
    );
    let away =
        ["https://evil.test", "//evil.test", "/\\evil.test", "/\t/evil.test", "javascript:x", "/a\r\nb: c"];
    for (next, expected) in
        away.map(|it| (it, "/app/auth/account")).into_iter().chain([("/auth/keys?a=b", "/app/auth/keys?a=b")])
    {
        let answer = world
            .client
            .post(&format!("/app/auth/login?next={}", encoded(next)))
            .as_browser()
            .form(&ADA)
            .await
            .expect(303);
        assert_eq!(answer.header("location"), expected);
    }
}

#[tokio::test]
async fn signing_in_replaces_the_cookies() {
    let keep = Routes::new().route("/cart", post(async |session: Session| session.set("cart", 1)));
    let world = World::with("memory:", Server::new().routes(keep), "").await;
    world.register("ada@example.com").await;
    let browser = world.client.another();
    browser.post("/cart").await.expect(200);
    let mut seen = vec![(browser.cookie("drey_auth"), browser.cookie("drey_session"))];
    for _ in 0..2 {
        browser.post("/auth/login").as_browser().form(&ADA).await.expect(303);
        let now = (browser.cookie("drey_auth"), browser.cookie("drey_session"));
        assert!(seen.iter().all(|before| before.0 != now.0 && before.1 != now.1));
        seen.push(now);
    }
    assert!(!world.bearing(seen[1].0.as_ref().unwrap()).is_signed_in().await);
    browser.post("/auth/logout").header("origin", "https://evil.test").await.expect(403);
    browser.get("/auth/me").header("authorization", "Bearer wrong").await.expect(401);
    browser.post("/auth/logout").as_browser().await.expect(303);
    assert_eq!((browser.cookie("drey_auth"), browser.cookie("drey_session")), (None, None));
}

#[tokio::test]
async fn a_page_can_be_replaced() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("auth")).unwrap();
    std::fs::write(
        folder.path().join("auth/login.html"),
        "Ours: {{ form.errors[0] }} {{ form.fields.email.value }}",
    )
    .unwrap();
    let world = World::new(&format!("pages.templates = {:?}", folder.path())).await;
    let page = world.client.post("/auth/login").as_browser().form(&ADA).await.expect(401);
    assert_eq!(page.text(), "Ours: The email or the password is wrong. ada@example.com");
}

#[test]
fn both_languages_have_the_same_messages() {
    let ids = |text: &'static str| {
        text.lines().filter_map(|line| Some(line.split_once(" = ")?.0)).collect::<Vec<_>>()
    };
    assert_eq!(
        ids(include_str!("../../../drey-apps/src/auth/locales/en.ftl")),
        ids(include_str!("../../../drey-apps/src/auth/locales/de.ftl"))
    );
    assert_eq!(
        ids(include_str!("../../../drey-web/src/forms/en.ftl")),
        ids(include_str!("../../../drey-web/src/forms/de.ftl"))
    );
}

mod chromium {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_person_registers_makes_a_key_and_signs_in_again() {
        let config = Config::default().set("db", "memory:").set("listen", "127.0.0.1:0");
        let server = bundled(Server::new(), &Outbox::default()).start(config).await.unwrap();
        let browser = Browser::start();
        let submit = |fields: &[(&str, &str)], expected: &str| {
            fields.iter().for_each(|(name, text)| browser.type_into(&format!("[name='{name}']"), text));
            browser.click("section > form > button");
            browser.wait_until(&format!("document.body.innerText.includes({expected:?})"));
        };
        browser.open(&format!("{}/auth/keys", server.url()));
        browser.screenshot("login");
        browser.click(".auth-links a[href*=register]");
        browser.wait_until("location.pathname.endsWith('register')");
        submit(&ADA, "Create key");
        submit(&[("name", "<b>backup</b>"), ("scopes.0", "notes:read")], "drey_key.");
        browser.screenshot("keys");
        assert_has(&browser.text(".auth-list"), &["<b>backup</b>", "notes:read"]);
        assert_eq!(browser.errors(), Vec::<String>::new());
        browser.click("nav form button");
        browser.wait_until("location.pathname.endsWith('login')");
        submit(&[ADA[0], ("password", "wrong")], "is wrong");
        submit(&ADA[1..], "Verify your email");
        browser.screenshot("account");
    }
}
