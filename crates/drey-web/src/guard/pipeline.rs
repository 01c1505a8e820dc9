//! The steps that every request goes through. A typical request takes no contended lock and sets no timer.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use axum::body::HttpBody;
use axum::extract::{ConnectInfo, Request};
use axum::response::{IntoResponse, Response};
use drey_db::metering::Supervisor;

use super::{budget, failures, limits, load, log, request_body, response_memory};
use crate::routing::Dispatch;
use crate::{Problem, Result, Site, Visit};

/// A DNS name has up to 255 bytes.
const MAX_HOST_BYTES: usize = 255 + ":65535".len();

#[derive(Clone, Copy)]
pub(crate) struct Connection {
    pub peer: SocketAddr,
    pub is_tls: bool,
}

/// Handles requests with all middleware and routes, independently of any socket.
#[derive(Clone)]
pub(crate) struct RequestPipeline {
    site: Site,
    dispatch: Dispatch,
}

impl RequestPipeline {
    pub fn new(site: Site, dispatch: Dispatch) -> Self {
        Self { site, dispatch }
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub async fn handle(
        &self,
        connection: Connection,
        supervisor: Option<Arc<dyn Supervisor>>,
        mut request: Request,
    ) -> Response {
        let guard = &self.site.0.guard;
        let has_access_log = self.site.0.core.access_log;
        let started = (has_access_log || guard.metrics.is_some()).then(Instant::now);
        let (mut client, id) = guard.proxies.client(connection, &request);
        client.supervisor = supervisor;
        let visit = Visit::begin(self.site.clone(), client, &mut request);
        if let Some(id) = id {
            visit.0.guard.id.get_or_init(|| id);
        }
        request.extensions_mut().insert(ConnectInfo(connection.peer));
        let body_drain =
            (!request.body().is_end_stream()).then(|| request_body::limit_body(&visit, &mut request));

        let mut response =
            log::with_request_id(&visit, pin!(self.respond(&visit, request, body_drain.is_some()))).await;
        if let Some(body_drain) = body_drain {
            Box::pin(body_drain.drain(&mut response)).await;
        }
        if let Some(compressing) = guard.compression.apply(&visit, &mut response) {
            compressing.await;
        }
        guard.headers.add(&visit, response.headers_mut());
        guard.cors.add(&visit, response.headers_mut());
        if let Some(quota) = &visit.state().quota {
            quota.add(response.headers_mut());
        }
        if !visit.is_health_check() {
            guard.traffic.add(response.status());
        }
        if let Some(took) = started.map(|started| started.elapsed()) {
            guard.metrics.iter().for_each(|metrics| metrics.record(&visit, response.status(), took));
            if has_access_log {
                log::access(&visit, &response, took);
            }
        }
        response
    }

    async fn respond(&self, visit: &Visit, request: Request, has_body: bool) -> Response {
        let meter = visit.meter();
        let routed = failures::catch_panic(limits::with_timeout(
            visit,
            meter,
            has_body,
            pin!(self.route(visit, request)),
        ))
        .await;
        let is_spent = meter.failure().is_some() || !matches!(routed, Ok(Ok(_)));
        let mut response = budget::fail_if_over_budget(visit, has_body, routed.flatten().flatten())
            .and_then(|response| crate::serve::limit_event_stream(visit, response))
            .and_then(|response| response_memory::count_until_sent(visit, response))
            .unwrap_or_else(IntoResponse::into_response);
        if response.status().as_u16() >= 400 {
            response = Box::pin(failures::rejection_to_problem(visit, response)).await;
        }
        // If the budget is exhausted, the error page and the session get a new one.
        let fresh = is_spent.then(|| visit.new_meter());
        // A template's function can panic too, and a session can fail to be saved.
        let finishing = pin!(failures::catch_panic(visit.finish(response)));
        let finished = fresh.as_ref().unwrap_or(meter).scope(finishing).await;
        // Release the memory now, because a stream keeps its `Visit` alive for a long time.
        meter.release_unowned();
        failures::reveal_cause(visit, finished.unwrap_or_else(IntoResponse::into_response))
    }

    async fn route(&self, visit: &Visit, request: Request) -> Result<Response> {
        let guard = visit.guard();
        if let Some(preflight) = guard.cors.preflight(visit) {
            return Ok(preflight);
        }
        load::admit(visit)?;
        // The host is limited because some responses repeat it in every link.
        if visit.host().len() > MAX_HOST_BYTES {
            return Err(Problem::bad_request(format!(
                "the name of a host may have {MAX_HOST_BYTES} bytes with its port"
            )));
        }
        // This runs before the rate limits, so that another site cannot use up a visitor's quota.
        guard.csrf.check(visit)?;
        if guard.rates.are_set() {
            Box::pin(guard.rates.check(visit, None)).await?;
        }
        if guard.maintenance.is_on()
            && let Some(refusal) = Box::pin(guard.maintenance.refusal(visit)).await
        {
            return Ok(refusal);
        }
        Ok(self.dispatch.call(visit, request).await)
    }
}
