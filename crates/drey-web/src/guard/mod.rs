//! What every request passes between the socket and the routes.

mod middleware;
mod unread_body;

use std::net::SocketAddr;

use axum::extract::Request;
use axum::http::header;
use axum::response::Response;

use crate::routing::Dispatch;
use crate::visit::Client;
use crate::{Setup, Site, Visit};

/// What apps add.
#[derive(Default)]
pub(crate) struct Contributions;

#[derive(Default)]
pub(crate) struct PerRequest;

impl Visit {
    /// Lets this response's own inline scripts and styles past the content security policy.
    pub fn nonce(&self) -> &str {
        ""
    }

    /// What the logs and the header `X-Request-Id` call this request.
    pub fn id(&self) -> &str {
        ""
    }
}

pub(crate) struct Guard;

impl Guard {
    /// Runs after the apps are set up. It may still take settings, report faults and add routes.
    pub fn new(_: &mut Setup) -> Self {
        Self
    }

    /// Called by the command `serve` alone.
    pub fn start_logging(&self) {
        // A log that cannot be written must not stop the server, and a program may have set up its own.
        drop(
            tracing_subscriber::fmt()
                .with_writer(std::io::stderr)
                .with_target(false)
                .log_internal_errors(false)
                .try_init(),
        );
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Connection {
    pub peer: SocketAddr,
    pub is_tls: bool,
}

/// The whole server, less its sockets.
#[derive(Clone)]
pub(crate) struct Front {
    site: Site,
    dispatch: Dispatch,
}

impl Front {
    pub fn new(site: Site, dispatch: Dispatch) -> Self {
        Self { site, dispatch }
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub async fn handle(&self, connection: Connection, mut request: Request) -> Response {
        let host = request.headers().get(header::HOST).cloned();
        let client = Client { address: connection.peer.ip(), is_https: connection.is_tls, host };
        let (started, visit) =
            (std::time::Instant::now(), Visit::begin(self.site.clone(), client, &mut request));
        let routed = unread_body::settle(request, |request| {
            middleware::catch_panic(self.dispatch.call(&visit, request))
        });
        let response = visit.finish(routed.await).await;
        if self.site.0.core.access_log {
            middleware::log_access(&visit, &response, started);
        }
        response
    }
}
