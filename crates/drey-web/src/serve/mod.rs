//! Sockets, TLS and the end of a server.

#[cfg(feature = "acme")]
mod acme;
mod connection;
mod events;
mod pid_file;
mod redirect;
mod socket;
mod supervisor;
mod tls;
mod watched;
mod wire;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use events::EventStream;
pub(crate) use events::admit_events;
use pid_file::PidFile;
pub use socket::{Socket, SocketUpgrade};
use tls::Tls;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::connection::Service;
use self::watched::Watched;
use crate::guard::{Connection, Front};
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
    /// Takes the port. Connections wait until it serves.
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
    pub async fn serve(self, front: Front) {
        let (Self { listener, address, tls, redirect }, site) = (self, front.site().clone());
        let (most, grace) = (site.0.guard.limits.connections, site.0.guard.timeouts.shutdown);
        let places = Arc::new(Semaphore::new(most as usize));
        let serving = accept(listener, &site, &places, |stream, peer| {
            let service = Service::Site(front.clone(), Connection { peer, is_tls: tls.is_some() });
            tokio::spawn(connection::run(stream, tls.clone(), service));
        });
        let redirecting = async {
            let Some(listener) = redirect else { return };
            let service = || Service::Redirect(redirect::port(&site, address));
            accept(listener, &site, &places, |stream, _| {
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
        // A connection holds its place to its end, also as a WebSocket.
        let (mut closed, time_to_answer) =
            (pin!(places.acquire_many(most)), (grace.0 / 10).min(Duration::from_secs(1)));
        if timeout(grace.0 - time_to_answer, &mut closed).await.is_err() {
            // Work that is still running would keep its thread, and so the process, past the end.
            site.0.guard.totals.memory.cancel();
            if timeout(time_to_answer, closed).await.is_err() {
                tracing::warn!("gave up on requests that were still open after {grace}");
            }
        }
        crate::guard::log::flush();
    }
}

/// At the cap, further connections wait in the system's queue.
async fn accept(
    listener: TcpListener,
    site: &Site,
    places: &Arc<Semaphore>,
    serve: impl Fn(Watched, SocketAddr),
) {
    let accepting = pin!(async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let Ok(place) = places.clone().acquire_owned().await else { return };
                    serve(Watched::new(stream, site.clone(), place), peer);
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
