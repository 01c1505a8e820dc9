//! The `drey` command: an ordinary program on the framework.

use std::process::ExitCode;

use drey::apps::api::Api;
use drey::apps::jobs::Jobs;
use drey::apps::mail::Mailing;
use drey::apps::webhooks::Webhooks;
use drey::web::Server;

#[tokio::main]
async fn main() -> ExitCode {
    let server =
        Server::new().named("drey", env!("CARGO_PKG_VERSION"), "Import, query and serve JSON documents");
    server.app(Api::new()).app(Jobs::new()).app(Mailing::new()).app(Webhooks::new()).run().await
}
