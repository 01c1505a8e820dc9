//! Passkeys and an authenticator, as a person uses them.

use drey::prelude::*;
use serde_json::Value;

use crate::world::*;

#[tokio::test]
async fn only_its_user_removes_a_passkey_and_never_the_last_way_in() {
    let world = World::new("").await;
    let (ada, admin) = (world.user("ada", &[]).await, world.user("admin", &["admin"]).await);
    for id in ["a", "b"] {
        let record = json!({"_id": id, "user": ada.id, "kind": "passkey"});
        world.db().reserved("auth.credentials").insert(record).await.unwrap();
    }
    for (caller, id, status) in [(&admin, "a", 404), (&ada, "a", 204), (&ada, "b", 409)] {
        caller.send(&format!("DELETE /auth/passkeys/{id}"), Value::Null).await.expect(status);
    }
    assert_eq!(world.db().reserved("auth.credentials").all().count().await.unwrap(), 1);
}

#[tokio::test]
async fn passkeys_are_bound_to_the_public_url_and_not_to_a_host_header() {
    let options =
        |world: &World| world.client.post("/auth/login/passkey/options").header("host", "other.test");
    options(&World::new("").await).await.expect(409);
    let asked = options(&World::new("public_url = 'https://drey.test'").await).await.expect(200).json();
    assert_eq!(
        [&asked["publicKey"]["rpId"], &asked["publicKey"]["userVerification"]],
        ["drey.test", "required"]
    );
}

mod chromium {
    use drey::apps::mail::Outbox;
    use drey::prelude::*;
    use drey::web::Config;

    use crate::browser::Browser;
    use crate::second_factor::code;
    use crate::world::*;

    /// Has the passkey answer one challenge, and sends that twice after a copy with another ticket.
    const REPLAY: &str = "(async () => {
        const post = (path, body) => fetch('/auth/login/passkey' + path,
            {method: 'POST', headers: {'content-type': 'application/json'}, body: JSON.stringify(body)});
        const [asked, other] = [await (await post('/options')).json(), await (await post('/options')).json()];
        const credential = await navigator.credentials.get(
            {publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(asked.publicKey)});
        const statuses = [];
        for (const {ticket} of [other, asked, asked]) statuses.push((await post('', {ticket, credential})).status);
        return statuses;
    })()";

    #[tokio::test(flavor = "multi_thread")]
    async fn a_person_adds_a_passkey_and_an_authenticator_and_loses_both() {
        let config = Config::default().set("db", "memory:").set("listen", "127.0.0.1:0");
        let server = bundled(Server::new(), &Outbox::default()).start(config).await.unwrap();
        let (site, browser) = (server.url().replace("127.0.0.1", "localhost"), Browser::start());
        let open = |path: &str| browser.open(&format!("{site}/auth/{path}"));
        let press = |button: &str, fields: &[(&str, &str)], expected: &str| {
            fields.iter().for_each(|(name, text)| browser.type_into(&format!("[name='{name}']"), text));
            browser.click(button);
            browser.wait_until(&format!(
                "document.readyState == 'complete' && document.body.innerText.includes({expected:?})"
            ));
        };
        let submit =
            |fields: &[(&str, &str)], expected: &str| press("section > form > button", fields, expected);
        let sign_out = || press("nav form button", &[], "Signed out");
        let ada = [("email", "ada@example.com"), ("password", PASSWORD)];
        let device = json!({"protocol": "ctap2", "transport": "internal", "hasResidentKey": true, "hasUserVerification": true, "isUserVerified": true});
        browser.command("POST", "/webauthn/authenticator", device);

        open("register?next=/auth/passkeys");
        submit(&ada, "Add a passkey");
        submit(&[("name", "<b>laptop</b>")], "Keep these codes");
        browser.screenshot("recovery");
        let recovery: Vec<_> = browser.text(".auth-codes").lines().map(str::to_owned).collect();
        open("authenticator");
        submit(&[], "Scan this");
        browser.screenshot("authenticator");
        let secret = browser.text("section code");
        submit(&[("code", &code(&secret, 0))], "app is on");
        sign_out();

        open("login?next=/auth/passkeys");
        browser.screenshot("login-passkey");
        press("[data-passkey] button", &[], "last used");
        assert_has(&browser.text(".auth-list"), &["<b>laptop</b>"]);
        browser.screenshot("passkeys");
        assert_eq!(browser.errors(), Vec::<String>::new());
        assert_eq!(browser.evaluate(REPLAY), json!([401, 200, 401]));
        sign_out();

        open("login?next=/auth/sessions");
        submit(&ada, "Enter your code");
        browser.screenshot("code");
        submit(&[("code", &code(&secret, 30))], "this session");
        browser.screenshot("sessions");
        sign_out();

        open("recover");
        submit(&[ada[0], ("code", &recovery[0])], "last used");
        press(".auth-list button", &[], "Removed");
        sign_out();
        press("[data-passkey] button", &[], "was not accepted");
        open("recover");
        submit(&[ada[0], ("code", &recovery[1])], "is wrong");
    }
}
