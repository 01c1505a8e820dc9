//! The `drey` command: an ordinary program on the framework.

mod allocator;
mod starter;

use std::process::ExitCode;

use drey::apps::cache::Caching;
use drey::apps::content::Content;
use drey::apps::jobs::Jobs;
use drey::apps::mail::Mailing;
use drey::apps::uploads::Uploads;
use drey::apps::webhooks::Webhooks;
use drey::prelude::*;
use drey::web::axum::http::{Method, StatusCode, Uri};
use drey::web::axum::middleware::map_response;
use drey::web::axum::response::{IntoResponse, Redirect, Response};

/// Redirects `/` to the admin site, unless the settings serve something there.
async fn redirect_root_to_admin(method: Method, uri: Uri, response: Response) -> Response {
    let is_unserved_root =
        response.status() == StatusCode::NOT_FOUND && uri.path() == "/" && method.is_safe();
    if is_unserved_root { Redirect::to("/admin").into_response() } else { response }
}

fn main() -> ExitCode {
    allocator::return_freed_memory_soon();
    run()
}

#[tokio::main]
async fn run() -> ExitCode {
    let server =
        Server::new().named("drey", env!("CARGO_PKG_VERSION"), "Import, query and serve JSON documents");
    let server = server.app(Jobs::new()).app(Mailing::new()).app(Webhooks::new()).app(Caching::new());
    let server = server.app(Auth::new()).app(Api::new()).app(Realtime::new()).app(Uploads::new());
    let server = server.app(Admin::new()).app(Content::when_enabled()).app(starter::Starter);
    server.setup(|app| _ = app.layer(map_response(redirect_root_to_admin))).run().await
}
