//! JSON:API 1.1, on the collection routes.

mod compound;
mod errors;
mod input;
mod media;
mod query;
pub(super) mod relationships;
mod resource;
pub(super) mod resources;

use axum::extract::Request;
use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use drey_web::{Problem, Visit};
use futures_util::future::{BoxFuture, Either};

const MEDIA_TYPE: &str = "application/vnd.api+json";

/// Chooses between a handler for plain JSON and one for JSON:API. A layer would cost every request an allocation.
#[derive(Clone, Copy)]
pub(super) struct Negotiated<P, J>(pub P, pub J);

impl<P, J, T, U, S> Handler<(T, U), S> for Negotiated<P, J>
where
    P: Handler<T, S>,
    J: Handler<U, S>,
{
    type Future = Either<P::Future, BoxFuture<'static, Response>>;

    fn call(self, request: Request, state: S) -> Self::Future {
        if !media::is_requested(request.headers()) {
            return Either::Left(self.0.call(request, state));
        }
        let running = media::check(request.headers()).map(|()| self.1.call(request, state));
        Either::Right(Box::pin(async move {
            let response = match running {
                Ok(running) => running.await,
                Err(refusal) => refusal.into_response(),
            };
            errors::convert_response(response).await
        }))
    }
}

/// Formats the errors that middleware returns before any handler runs.
pub(super) fn problem_body(visit: &Visit, problem: &Problem) -> Option<(&'static str, String)> {
    let is_ours = visit.uri().path().starts_with("/api/") && media::is_requested(visit.headers());
    is_ours.then(|| (MEDIA_TYPE, errors::document(problem)))
}

pub(super) async fn wrong_method(method: Method) -> Problem {
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}"))
}
