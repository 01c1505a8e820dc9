//! Listening sockets, TLS and graceful shutdown.

#[cfg(feature = "acme")]
mod acme;
mod connection;
mod events;
mod frames;
mod monitored_stream;
mod pid_file;
mod redirect;
mod socket;
mod supervisor;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use events::EventStream;
pub(crate) use events::limit_event_stream;
use pid_file::PidFile;
pub use socket::{Socket, SocketUpgrade};
use tls::Tls;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::connection::Service;
use self::monitored_stream::MonitoredStream;
use crate::guard::{Connection, RequestPipeline};
use crate::{Setup, SetupError, Site};

pub(crate) struct Settings {
    tls: Option<tls::Settings>,
    pid_file: PidFile,
}

impl Settings {
    /// Runs after the apps are set up.
    pub fn new(setup: &mut Setup) -> Self {
        Self { tls: tls::Settings::new(setup), pid_file: PidFile::new(setup) }
    }
}

pub(crate) struct Listener {
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<Arc<Tls>>,
    redirect: Option<TcpListener>,
}

impl Listener {
    /// Binds the port. Connections wait in the system's queue until `serve` is called.
    pub async fn bind(settings: Settings, site: &Site) -> Result<Self, SetupError> {
        let failed = |error| cannot_listen(&site.0.core.listen, "--listen or DREY_LISTEN", &error);
        let listener = TcpListener::bind(&site.0.core.listen).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let mut bound = Self { listener, address, tls: None, redirect: None };
        if let Some(settings) = settings.tls {
            if let Some(address) = &settings.redirect {
                let failed = |error| cannot_listen(address, "`tls.redirect`", &error);
                bound.redirect = Some(TcpListener::bind(address).await.map_err(failed)?);
            }
            bound.tls = Some(Arc::new(Tls::open(settings, site).await?));
        }
        settings.pid_file.write()?;
        Ok(bound)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until the site is stopping, and then lets the requests under way finish.
    pub async fn serve(self, pipeline: RequestPipeline) {
        let Self { listener, address, tls, redirect } = self;
        let site = pipeline.site().clone();
        let max_connections = site.0.guard.limits.connections;
        let grace = site.0.guard.timeouts.shutdown;
        let permits = Arc::new(Semaphore::new(max_connections as usize));
        let serving = accept(listener, &site, &permits, |stream, peer| {
            let service = Service::Site(pipeline.clone(), Connection { peer, is_tls: tls.is_some() });
            tokio::spawn(connection::run(stream, tls.clone(), service));
        });
        let redirecting = async {
            let Some(listener) = redirect else { return };
            let service = || Service::Redirect(redirect::port(&site, address));
            accept(listener, &site, &permits, |stream, _| {
                drop(tokio::spawn(connection::run(stream, None, service())))
            })
            .await;
        };
        let renewing = async {
            let Some(tls) = &tls else { return };
            tokio::select! {
                () = tls.keep_current() => {}
                () = site.stopping() => {}
            }
        };
        tokio::join!(serving, redirecting, renewing);
        // Each connection holds a permit until it closes, even after an upgrade to a WebSocket.
        let mut closed = pin!(permits.acquire_many(max_connections));
        let time_to_answer = (grace.0 / 10).min(Duration::from_secs(1));
        if timeout(grace.0 - time_to_answer, &mut closed).await.is_err() {
            // Cancel the work that is still running, or its thread would keep the process alive.
            site.0.guard.totals.memory.cancel();
            if timeout(time_to_answer, closed).await.is_err() {
                tracing::warn!("gave up on requests that were still open after {grace}");
            }
        }
        crate::guard::log::flush();
    }
}

/// Accepts connections until the server stops. At the limit, further ones wait in the system's queue.
async fn accept(
    listener: TcpListener,
    site: &Site,
    permits: &Arc<Semaphore>,
    serve: impl Fn(MonitoredStream, SocketAddr),
) {
    let accepting = pin!(async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let Ok(permit) = permits.clone().acquire_owned().await else { return };
                    serve(MonitoredStream::new(stream, site.clone(), permit), peer);
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    // Most likely the process is out of file descriptors, until some connections end.
                    tracing::error!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
    });
    futures_util::future::select(pin!(site.stopping()), accepting).await;
}

fn cannot_listen(address: &str, setting: &str, error: &io::Error) -> SetupError {
    let hint = match error.kind() {
        io::ErrorKind::AddrInUse => &format!("; choose another port with {setting}"),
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
