//! A request can be refused before its body is read. The connection would then be cut without notice,
//! and a client that is still sending, or that uses it again, would see an I/O error instead of an answer.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use futures_util::StreamExt;
use http_body::{Frame, SizeHint};
use tokio::sync::oneshot;

const DISCARDED_BYTES: usize = 64 * 1024 * 1024;
const PATIENCE: Duration = Duration::from_secs(5);

/// Reads what the handler left of the body, or else tells the client that the connection ends.
pub(crate) async fn settle<F: Future<Output = Response>>(
    request: Request,
    next: impl FnOnce(Request) -> F,
) -> Response {
    if request.body().is_end_stream() {
        return next(request).await;
    }
    // Reading would invite such a client to send a body that nobody wants.
    let asks_first = request.headers().contains_key(header::EXPECT);
    let (lender, mut returned) = oneshot::channel();
    let mut response = next(request.map(|body| Body::new(Lent { body, lender: Some(lender) }))).await;
    if let Ok(rest) = returned.try_recv()
        && (asks_first || tokio::time::timeout(PATIENCE, discard(rest)).await != Ok(true))
    {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Whether the end was reached.
async fn discard(body: Body) -> bool {
    let (mut chunks, mut discarded) = (body.into_data_stream(), 0);
    loop {
        match chunks.next().await {
            Some(Ok(chunk)) if discarded < DISCARDED_BYTES => discarded += chunk.len(),
            last => return last.is_none(),
        }
    }
}

/// A body that goes back to its lender if it is dropped before its end.
struct Lent {
    body: Body,
    lender: Option<oneshot::Sender<Body>>,
}

impl HttpBody for Lent {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if frame.is_none() {
            self.lender = None;
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let Some(lender) = self.lender.take() {
            drop(lender.send(std::mem::take(&mut self.body)));
        }
    }
}
