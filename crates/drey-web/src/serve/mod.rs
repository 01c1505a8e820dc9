//! Sockets, TLS and the end of a server.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axum::extract::{ConnectInfo, Request};
use axum::handler::HandlerWithoutStateExt;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;

use crate::guard::{Connection, Front};
use crate::{Setup, SetupError, Site};

/// How long requests under way may take once the server is told to stop.
const GRACE: Duration = Duration::from_secs(10);

pub(crate) struct Settings;

impl Settings {
    /// Runs after the apps are set up.
    pub fn new(_: &mut Setup) -> Self {
        Self
    }
}

pub(crate) struct Listener {
    listener: TcpListener,
    address: SocketAddr,
}

impl Listener {
    /// Takes the port. Connections wait until it serves.
    pub async fn bind(_: Settings, site: &Site) -> Result<Self, SetupError> {
        let failed = |error| cannot_listen(&site.0.core.listen, &error);
        let listener = TcpListener::bind(&site.0.core.listen).await.map_err(failed)?;
        Ok(Self { address: listener.local_addr().map_err(failed)?, listener })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Serves until the site is stopping, and then lets the requests under way finish.
    pub async fn serve(self, front: Front) {
        // Without it a connection is slower, and still works.
        let (listener, site) =
            (self.listener.tap_io(|stream| drop(stream.set_nodelay(true))), front.site().clone());
        let handle = async move |ConnectInfo(peer), request: Request| {
            front.handle(Connection { peer, is_tls: false }, request).await
        };
        let serving = axum::serve(listener, handle.into_make_service_with_connect_info::<SocketAddr>());
        let mut serving = pin!(serving.with_graceful_shutdown(site.stopping()).into_future());
        tokio::select! {
            _ = &mut serving => return,
            () = site.stopping() => {}
        }
        if tokio::time::timeout(GRACE, serving).await.is_err() {
            tracing::warn!("gave up on requests that were still open after {GRACE:?}");
        }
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
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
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
