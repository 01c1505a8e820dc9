//! Signing in at a provider. Each runs on loopback.

mod github;
mod oidc;

use std::collections::HashMap;

use drey::web::axum::extract::Query;
use drey::web::testing::TestResponse;

use crate::world::Caller;

fn parameters(url: &str) -> HashMap<String, String> {
    Query::try_from_uri(&url.parse().unwrap()).unwrap().0
}

/// Where a sign-in at `provider` leads first.
async fn leave(caller: &Caller, provider: &str) -> String {
    let path = format!("/auth/providers/{provider}/login?next=/auth/keys");
    caller.get(&path).await.expect(303).header("location").to_owned()
}

async fn come_back(caller: &Caller, url: &str) -> TestResponse {
    caller.get(&url[url.find("/auth/").unwrap()..]).await
}
