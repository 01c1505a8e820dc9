//! The `drey` command: an ordinary program on the framework.

mod starter;

use std::process::ExitCode;

use drey::apps::cache::Caching;
use drey::apps::jobs::Jobs;
use drey::apps::mail::Mailing;
use drey::apps::pages::Pages;
use drey::apps::uploads::Uploads;
use drey::apps::webhooks::Webhooks;
use drey::prelude::*;

#[tokio::main]
async fn main() -> ExitCode {
    let server =
        Server::new().named("drey", env!("CARGO_PKG_VERSION"), "Import, query and serve JSON documents");
    let server = server.app(Jobs::new()).app(Mailing::new()).app(Webhooks::new()).app(Caching::new());
    let server = server.app(Auth::new()).app(Api::new()).app(Realtime::new()).app(Uploads::new());
    server.app(Admin::new()).app(Pages::when_enabled()).app(starter::Starter).run().await
}
