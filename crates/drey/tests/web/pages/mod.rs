//! Templates, static files and translations.

mod chromium;
mod errors;
mod files;
mod folders;
mod languages;
mod templates;
mod visits;

use std::path::Path;

use drey::prelude::*;
use drey::web::axum::routing::get;
use drey::web::testing::TestClient;
use drey::web::{Config, Identity};

/// A server whose `/` shows `page.html`, and whose callers have the rights in their header `X-Rights`.
fn server(source: &'static str, values: serde_json::Value) -> Server {
    let values = values.as_object().cloned().unwrap_or_default();
    let page = values.iter().fold(Page::new("page.html"), |page, (name, value)| page.with(name, value));
    Server::new().setup(move |app| {
        app.template("page.html", source).routes(Routes::new().route("/", get(async || page)));
        app.identify(async |visit| {
            Ok(visit.header("x-rights").map(|it| Identity::new("1", "<Ada>", it.split(' '))))
        });
    })
}

async fn start(server: Server, settings: &str) -> TestClient {
    TestClient::with_config(server, Config::from_toml(settings)).await.unwrap()
}

async fn faults(server: Server, settings: &str) -> String {
    TestClient::with_config(server, Config::from_toml(settings)).await.unwrap_err().to_string()
}

fn write(folder: &Path, name: &str, content: impl AsRef<[u8]>) {
    let path = folder.join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, content).unwrap();
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in {text}"));
}
