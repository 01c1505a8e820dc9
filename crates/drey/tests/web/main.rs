//! The web framework, through HTTP.

mod apps;
mod browser;
mod forms;
mod pages;
mod routing;
mod serving;
mod sessions;

use drey::prelude::*;
use drey::web::Config;
use drey::web::testing::TestClient;

async fn client_with(routes: impl Into<Routes>, settings: &str) -> TestClient {
    TestClient::with_config(Server::new().routes(routes), Config::from_toml(settings)).await.unwrap()
}

#[track_caller]
fn assert_has(text: &str, fragments: &[&str]) {
    for fragment in fragments {
        assert!(text.contains(fragment), "{fragment:?} is not in:\n{text}");
    }
}
