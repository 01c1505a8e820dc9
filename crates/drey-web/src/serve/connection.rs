//! Serves one HTTP/1.1 or HTTP/2 connection, from its handshake to its end.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{Request, StatusCode, Version};
use drey_db::metering::Supervisor;
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{sleep, timeout};

use super::monitored_stream::{Activity, MonitoredStream};
use super::tls::Tls;
use crate::Site;
use crate::guard::{Connection, RequestPipeline};
use crate::settings::Span;

pub(super) enum Service {
    Site(RequestPipeline, Connection),
    /// Redirects to HTTPS on this port.
    Redirect(u16),
}

pub(super) async fn run(stream: MonitoredStream, tls: Option<Arc<Tls>>, service: Service) {
    let site = stream.site.clone();
    let activity = stream.activity.clone();
    let supervisor = stream.supervisor();
    let Some(tls) = tls else {
        return Box::pin(serve_http(stream, site, activity, supervisor, service)).await;
    };
    let handshake = tokio::select! {
        handshake = timeout(site.0.guard.timeouts.handshake.0, Box::pin(tls.accept(stream))) => handshake,
        () = site.stopping() => return,
    };
    match handshake.unwrap_or_else(|late| Err(late.into())) {
        Ok(Some(stream)) => Box::pin(serve_http(stream, site, activity, supervisor, service)).await,
        Ok(None) => {}
        Err(error) => tracing::debug!("a TLS handshake failed: {error}"),
    }
}

async fn serve_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    site: Site,
    activity: Arc<Activity>,
    supervisor: Arc<dyn Supervisor>,
    service: Service,
) {
    let service = Arc::new(service);
    let timeouts = site.0.guard.timeouts;
    let answer = |request: Request<Incoming>| {
        activity.has_served.store(true, Relaxed);
        activity.is_http2.store(request.version() == Version::HTTP_2, Relaxed);
        let service = service.clone();
        let mut work = WorkGuard { activity: activity.clone(), is_counted: false };
        let supervisor = supervisor.clone();
        work.count(true);
        async move {
            let response = match &*service {
                Service::Site(pipeline, connection) => {
                    pipeline.handle(*connection, Some(supervisor), request.map(Body::new)).await
                }
                Service::Redirect(port) => super::redirect::to_https(&request, *port),
            };
            let is_stream = response.status() == StatusCode::SWITCHING_PROTOCOLS
                || super::events::is_event_stream(&response);
            work.activity.is_stream.store(is_stream, Relaxed);
            work.count(false);
            Ok::<_, Infallible>(response.map(|body| TrackedBody { body, work }))
        }
    };
    let builder = Builder::new(TokioExecutor::new());
    let mut connection = pin!(
        builder.serve_connection_with_upgrades(TokioIo::new(stream), hyper::service::service_fn(answer))
    );
    let grace = tokio::select! {
        biased;
        // An error here is the client's, and hyper has told it what it could.
        _ = &mut connection => return,
        () = site.stopping() => timeouts.shutdown,
        expired = client_timeout(&activity, timeouts.headers, timeouts.idle) => match expired {
            ClientTimeout::Idle => timeouts.handler,
            ClientTimeout::LateHeaders => return,
        },
    };
    connection.as_mut().graceful_shutdown();
    // HTTP/2 waits for the client to confirm the shutdown, which a silent client never does.
    let silent = client_timeout(&activity, timeouts.headers, timeouts.headers.min(timeouts.idle));
    tokio::select! {
        _ = timeout(grace.0, connection) => {}
        _ = silent => {}
    }
}

enum ClientTimeout {
    Idle,
    LateHeaders,
}

/// Completes when the client has kept the server waiting for too long. It may be late by up to half of the timeout.
async fn client_timeout(activity: &Activity, headers: Span, idle: Span) -> ClientTimeout {
    let step = headers.min(idle).0 / 4;
    let mut idle_for = Duration::ZERO;
    let mut begun_for = Duration::ZERO;
    loop {
        // The state that is seen now may have begun only a moment ago, so counting starts with the next step.
        let has_begun = !activity.has_served.load(Relaxed)
            || (activity.has_read.load(Relaxed) && !activity.is_http2.load(Relaxed));
        sleep(step).await;
        let has_written = activity.has_written.swap(false, Relaxed) && activity.has_served.load(Relaxed);
        if has_written || activity.working.load(Relaxed) > 0 || activity.is_blocked.load(Relaxed) {
            (idle_for, begun_for) = (Duration::ZERO, Duration::ZERO);
            continue;
        }
        idle_for += step;
        begun_for += if has_begun { step } else { Duration::ZERO };
        if begun_for >= headers.0 {
            return ClientTimeout::LateHeaders;
        } else if idle_for >= idle.0 {
            return ClientTimeout::Idle;
        }
    }
}

/// Counts one request in [`Activity::working`].
struct WorkGuard {
    activity: Arc<Activity>,
    is_counted: bool,
}

impl WorkGuard {
    fn count(&mut self, is_counted: bool) {
        match (std::mem::replace(&mut self.is_counted, is_counted), is_counted) {
            (false, true) => drop(self.activity.working.fetch_add(1, Relaxed)),
            (true, false) => {
                // The response is about to be written, so the connection is not idle.
                self.activity.has_written.store(true, Relaxed);
                self.activity.working.fetch_sub(1, Relaxed);
            }
            _ => {}
        }
    }
}

impl Drop for WorkGuard {
    fn drop(&mut self) {
        self.count(false);
    }
}

/// A response's body. It counts as work while it waits for data, but not while it waits for the client to read.
struct TrackedBody {
    body: Body,
    work: WorkGuard,
}

impl HttpBody for TrackedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        self.work.count(frame.is_pending());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
