//! Serves an app that does its routing in the browser.

use axum::Router;
use axum::http::Method;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use percent_encoding::percent_decode_str;

use super::Folder;
use super::negotiation::vary;
use crate::{Problem, Result, Routes, Setup, Visit};

impl Setup {
    /// Serves the files of `folder` under `prefix`, and its `index.html` to a browser that opens any other path
    /// there. Routes come first, and a client that asks for JSON or for a missing asset gets a 404.
    pub fn single_page_app(&mut self, prefix: &str, folder: Folder) -> &mut Self {
        let app_index = self.pages.single_page_apps.len();
        let prefix = prefix.trim_end_matches('/');
        self.pages.single_page_apps.push(folder);
        let depth = prefix.matches('/').count();
        let handler = move |visit: Visit| async move { serve(&visit, app_index, depth).await };
        if prefix.is_empty() {
            self.pages.root_app = Some(app_index);
            return self.routes(Router::new().fallback(handler));
        }
        let paths = ["", "/", "/{*path}"].map(|end| format!("{prefix}{end}"));
        self.routes(paths.iter().fold(Routes::new(), |routes, path| routes.route(path, get(handler))))
    }
}

pub(super) async fn serve(visit: &Visit, app_index: usize, depth: usize) -> Result<Response> {
    let missing = || Problem::no_route(visit.uri());
    if ![Method::GET, Method::HEAD].contains(visit.method()) {
        return Err(missing());
    }
    let files = &visit.resources().single_page_apps[app_index];
    let name = visit.uri().path().splitn(depth + 2, '/').nth(depth + 1).unwrap_or_default();
    let name = percent_decode_str(name).decode_utf8_lossy();
    if let Some(file) = files.get(if name.is_empty() { "index.html" } else { &name }) {
        return file.respond(visit).await;
    }
    let index = files.get("index.html").filter(|_| visit.wants_html() && !names_an_asset(&name));
    let mut response = index.ok_or_else(missing)?.respond(visit).await.into_response();
    vary(response.headers_mut(), &["Accept"]);
    Ok(response)
}

/// Whether a path names a static asset. A dot is not enough: `/users/ada.lovelace` and `/sites/example.com` are pages.
fn names_an_asset(name: &str) -> bool {
    const EXTENSIONS: &str = "avif css gif ico jpeg jpg js json map mjs mp3 mp4 otf pdf png svg ttf txt wasm webm \
        webmanifest webp woff woff2 xml";
    name.rsplit_once('.').is_some_and(|(_, extension)| {
        EXTENSIONS.split(' ').any(|known| known.eq_ignore_ascii_case(extension))
    })
}
