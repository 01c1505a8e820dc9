//! Plain OAuth 2, against a server that answers in GitHub's shapes and holds us to PKCE.

use std::collections::HashMap;

use drey::prelude::*;
use drey::web::axum::routing::{get, post};
use drey::web::axum::{Form, Json};
use drey::web::{Config, Keys};

use super::{come_back, leave, parameters};
use crate::world::*;

#[tokio::test]
async fn the_preset_proves_its_challenge_and_takes_the_primary_address() {
    // The code is the challenge, which spares the server a memory.
    let token = async |Form(sent): Form<HashMap<String, String>>| {
        let holds = Keys::digest(&sent["code_verifier"]) == sent["code"] && sent["client_secret"] == "hush";
        Json(if holds {
            json!({"access_token": "access"})
        } else {
            json!({"error": "bad_verification_code"})
        })
    };
    let user = async |visit: Visit| {
        assert!(visit.bearer() == Some("access") && visit.header("user-agent").is_some());
        Json(json!({"id": 7, "name": "Ada", "email": "public@example.com"}))
    };
    let emails = json!([
        {"email": "public@example.com", "primary": false, "verified": false},
        {"email": "Ada@example.com", "primary": true, "verified": true},
    ]);
    let routes = Routes::new()
        .route("/token", post(token))
        .route("/user", get(user))
        .route("/emails", get(async || Json(emails)));
    let config = Config::default().set("db", "memory:").set("listen", "127.0.0.1:0");
    let server = Server::new().routes(routes).start(config).await.unwrap();
    let urls = ["authorize", "token", "user", "emails"]
        .map(|name| format!("{name}_url = '{}/{name}'\n", server.url()));
    let world = World::new(&format!(
        "[auth.providers.github]\nclient_id = 'us'\nclient_secret = 'hush'\n{}",
        urls.concat()
    ))
    .await;
    assert_has(&world.client.get("/auth/login").as_browser().await.text(), &["Continue with", "GitHub"]);

    let (browser, mut answers) = (world.anonymous(), Vec::new());
    let stolen = parameters(&leave(&world.anonymous(), "github").await);
    for is_stolen in [true, false] {
        let asked = parameters(&leave(&browser, "github").await);
        assert_eq!([&asked["scope"], &asked["code_challenge_method"]], ["user:email", "S256"]);
        let code = &(if is_stolen { &stolen } else { &asked })["code_challenge"];
        answers.push(
            come_back(&browser, &format!("{}?code={code}&state={}", asked["redirect_uri"], asked["state"]))
                .await,
        );
    }
    let user = answers.pop().unwrap().expect(200).json()["user"].take();
    assert_eq!(
        json!([user["email"], user["name"], user["verified"]]),
        json!(["ada@example.com", "Ada", true])
    );
    assert_eq!(answers[0].status, 502);
}
