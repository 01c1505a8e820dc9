//! Redirects plain HTTP to HTTPS.

use std::net::SocketAddr;

use axum::http::uri::Authority;
use axum::http::{Request, Uri, header};
use axum::response::{IntoResponse, Redirect, Response};

use crate::{Problem, Site};

/// Returns the HTTPS port as clients see it.
pub(super) fn port(site: &Site, listening: SocketAddr) -> u16 {
    let public = site
        .public_origin()
        .filter(|origin| origin.starts_with("https:"))
        .and_then(|origin| origin.parse::<Uri>().ok());
    public.map_or(listening.port(), |public| public.port_u16().unwrap_or(443))
}

pub(super) fn to_https<B>(request: &Request<B>, port: u16) -> Response {
    let named = || Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok();
    let Some(authority) = request.uri().authority().cloned().or_else(named) else {
        return Problem::bad_request("the request names no host").into_response();
    };
    let path = request.uri().path_and_query().map(|path| path.as_str()).filter(|path| path.starts_with('/'));
    let port = if port == 443 { String::new() } else { format!(":{port}") };
    Redirect::permanent(&format!("https://{}{port}{}", authority.host(), path.unwrap_or("/"))).into_response()
}
