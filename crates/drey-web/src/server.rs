use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::http::{Method, StatusCode, Uri, header};
use axum::middleware::from_fn;
use axum::routing::get;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use crate::{Config, Problem, SetupError, middleware, unread_body};

/// How long requests under way may take once the server is told to stop.
const GRACE: Duration = Duration::from_secs(10);

/// An HTTP server that holds its port. It adds `/healthz` and the access log to the routes it is given,
/// and answers an unknown path, a wrong method or a panic with a [`Problem`].
#[derive(Debug)]
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    routes: Router,
}

impl Server {
    /// Takes the port in `config`. Connections wait until the server [runs](Self::run_until).
    pub async fn bind(config: &Config, routes: Router) -> Result<Self, SetupError> {
        config.check_sections_taken()?;
        let failed = |error| cannot_listen(&config.listen, &error);
        let listener = TcpListener::bind(&config.listen).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let healthy = async || ([(header::CONTENT_TYPE, "application/json")], r#"{"status":"ok"}"#);
        let mut routes = routes
            .route("/healthz", get(healthy))
            .fallback(async |uri: Uri| Problem::not_found(format!("there is no route `{}`", uri.path())))
            .method_not_allowed_fallback(async |method: Method| {
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}"))
            })
            .layer(from_fn(middleware::catch_panic))
            .layer(from_fn(unread_body::settle));
        if config.access_log {
            routes = routes.layer(from_fn(middleware::log_access));
        }
        Ok(Self { listener, address, routes })
    }

    /// The address, with the port that the system chose if the setting was port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop` completes, and then gives the requests under way 10 seconds to finish.
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> io::Result<()> {
        // Without it a connection is slower, and still works.
        let listener = self.listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let (drain, draining) = oneshot::channel::<()>();
        let serving = axum::serve(listener, self.routes.into_make_service_with_connect_info::<SocketAddr>())
            .with_graceful_shutdown(async { draining.await.unwrap_or_default() });
        let mut serving = pin!(serving.into_future());
        tokio::select! {
            outcome = &mut serving => return outcome,
            () = stop => drop(drain),
        }
        tracing::info!("stopping");
        tokio::time::timeout(GRACE, serving).await.unwrap_or_else(|_| {
            tracing::warn!("gave up on requests that were still open after {GRACE:?}");
            Ok(())
        })
    }
}

fn cannot_listen(address: &str, error: &io::Error) -> SetupError {
    let hint = match error.kind() {
        io::ErrorKind::AddrInUse => "; choose another port with --listen or DREY_LISTEN",
        io::ErrorKind::InvalidInput => "; write HOST:PORT, as in 127.0.0.1:8080",
        _ => "",
    };
    SetupError::new(format!("cannot listen on {address}: {error}{hint}"))
}

/// Completes on Ctrl-C or `SIGTERM`. The signals are caught from this call on, which needs a Tokio runtime.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let (mut interrupt, mut terminate) = {
        use tokio::signal::unix::{SignalKind, signal};
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
    };
    #[cfg(windows)]
    let (mut interrupt, mut terminate) =
        (tokio::signal::windows::ctrl_c()?, tokio::signal::windows::ctrl_close()?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
