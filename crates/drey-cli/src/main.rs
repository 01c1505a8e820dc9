//! The `drey` command: an ordinary program on the framework.

use std::process::ExitCode;

use drey::apps::api::Api;
use drey::web::Server;

#[tokio::main]
async fn main() -> ExitCode {
    let server =
        Server::new().named("drey", env!("CARGO_PKG_VERSION"), "Import, query and serve JSON documents");
    server.app(Api::new()).run().await
}
