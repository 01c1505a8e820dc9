//! The way of one request. The common one takes no lock that others wait for, and sets no timer.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use axum::body::HttpBody;
use axum::extract::{ConnectInfo, Request};
use axum::response::{IntoResponse, Response};
use drey_db::metering::Supervisor;

use super::{budget, failures, limits, load, log, request_body, room};
use crate::routing::Dispatch;
use crate::{Problem, Result, Site, Visit};

/// A name in the DNS has up to 255 bytes.
const LONGEST_HOST: usize = 255 + ":65535".len();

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

    pub async fn handle(
        &self,
        connection: Connection,
        supervisor: Option<Arc<dyn Supervisor>>,
        mut request: Request,
    ) -> Response {
        let (guard, logs) = (&self.site.0.guard, self.site.0.core.access_log);
        let started = (logs || guard.metrics.is_some()).then(Instant::now);
        let (mut client, id) = guard.proxies.client(connection, &request);
        client.supervisor = supervisor;
        let visit = Visit::begin(self.site.clone(), client, &mut request);
        if let Some(id) = id {
            visit.0.guard.id.get_or_init(|| id);
        }
        request.extensions_mut().insert(ConnectInfo(connection.peer));
        let loan = (!request.body().is_end_stream()).then(|| request_body::lend(&visit, &mut request));

        let mut response =
            log::with_request_id(&visit, pin!(self.answer(&visit, request, loan.is_some()))).await;
        if let Some(loan) = loan {
            Box::pin(loan.settle(&mut response)).await;
        }
        if let Some(compressing) = guard.compression.apply(&visit, &mut response) {
            compressing.await;
        }
        guard.headers.add(&visit, response.headers_mut());
        guard.cors.add(&visit, response.headers_mut());
        if let Some(quota) = &visit.notes().quota {
            quota.add(response.headers_mut());
        }
        if !visit.is_health_check() {
            guard.traffic.add(response.status());
        }
        if let Some(took) = started.map(|started| started.elapsed()) {
            guard.metrics.iter().for_each(|metrics| metrics.record(&visit, response.status(), took));
            if logs {
                log::access(&visit, &response, took);
            }
        }
        response
    }

    async fn answer(&self, visit: &Visit, request: Request, has_body: bool) -> Response {
        let meter = visit.meter();
        let routed =
            failures::catch_panic(limits::in_time(visit, meter, has_body, pin!(self.route(visit, request))))
                .await;
        let is_spent = meter.failure().is_some() || !matches!(routed, Ok(Ok(_)));
        let mut response = budget::or_refusal(visit, has_body, routed.flatten().flatten())
            .and_then(|response| crate::serve::admit_events(visit, response))
            .and_then(|response| room::hold(visit, response))
            .unwrap_or_else(IntoResponse::into_response);
        if response.status().as_u16() >= 400 {
            response = Box::pin(failures::explained(visit, response)).await;
        }
        // The error page and the session need a budget too.
        let fresh = is_spent.then(|| visit.new_meter());
        // A template's function can panic too, and a session can fail to be saved.
        let finishing = pin!(failures::catch_panic(visit.finish(response)));
        let finished = fresh.as_ref().unwrap_or(meter).scope(finishing).await;
        // A stream keeps its visit for long.
        meter.release_unowned();
        failures::revealed(visit, finished.unwrap_or_else(IntoResponse::into_response))
    }

    async fn route(&self, visit: &Visit, request: Request) -> Result<Response> {
        let guard = visit.guard();
        if let Some(preflight) = guard.cors.preflight(visit) {
            return Ok(preflight);
        }
        load::admit(visit)?;
        // It is repeated in every link of some answers.
        if visit.host().len() > LONGEST_HOST {
            return Err(Problem::bad_request(format!(
                "the name of a host may have {LONGEST_HOST} bytes with its port"
            )));
        }
        // Before the rate limits, so that another site cannot use up a visitor's.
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
