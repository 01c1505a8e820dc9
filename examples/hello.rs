//! The smallest server: `cargo run --example hello -- serve`.

use drey::prelude::*;
use drey::web::axum::{extract::Path, routing::get};

async fn greet(Path(name): Path<String>) -> String {
    format!("Hello, {name}")
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    Server::new().routes(Routes::new().route("/hello/{name}", get(greet))).run().await
}
