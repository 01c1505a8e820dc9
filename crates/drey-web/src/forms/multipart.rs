//! Reads a multipart form part by part.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::task::{Poll, ready};

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::{StreamExt, stream};

use crate::{Problem, Result, body};

/// The maximum number of bytes before a part's content. The parser holds all of them in memory.
const HEAD_BYTES: isize = 64 * 1024;

/// A multipart form that is read in bounded memory.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::post;
/// use drey::web::axum::{body::Body, http::HeaderMap};
/// use drey::web::forms::Multipart;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn field_names(headers: HeaderMap, body: Body) -> drey::web::Result<String> {
///     let mut form = Multipart::new(&headers, body)?;
///     let mut names = Vec::new();
///     while let Some(part) = form.next().await? {
///         names.push(part.name().to_owned());
///     }
///     Ok(names.join(","))
/// }
///
/// let server = Server::new().routes(Routes::new().route("/", post(field_names)));
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.post("/").field("title", "Emma").field("year", "1815").await.text(), "title,year");
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Multipart {
    parts: multer::Multipart<'static>,
    /// How many more bytes the parser may ask for.
    allowance: Arc<AtomicIsize>,
}

/// One part of a multipart form. Drop it before asking for the next.
///
/// ```
/// use drey::web::forms::Part;
///
/// /// Measures a part without holding all of it in memory.
/// async fn size_of(mut part: Part) -> drey::web::Result<usize> {
///     let mut size = 0;
///     while let Some(chunk) = part.chunk().await? {
///         size += chunk.len();
///     }
///     Ok(size)
/// }
/// ```
#[derive(Debug)]
pub struct Part(multer::Field<'static>);

fn to_problem(error: multer::Error) -> Problem {
    match error {
        multer::Error::StreamReadFailed(cause) => {
            cause.downcast().map_or_else(Problem::internal, |problem| *problem)
        }
        error => Problem::bad_request(format!("the multipart form is malformed: {error}")),
    }
}

impl Multipart {
    /// Starts reading a body as a multipart form. Any other media type is a 415.
    pub fn new(headers: &HeaderMap, body: Body) -> Result<Self> {
        let boundary = headers
            .get(header::CONTENT_TYPE)
            .and_then(|value| multer::parse_boundary(value.to_str().ok()?).ok());
        let boundary = boundary.ok_or_else(|| {
            Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send `multipart/form-data` with its boundary")
        })?;
        let mut chunks = body.into_data_stream();
        let allowance = Arc::new(AtomicIsize::new(0));
        let mut should_yield = false;
        let left = allowance.clone();
        let metered = stream::poll_fn(move |context| {
            // Yield after each chunk, because the parser buffers all available input before it parses any.
            if std::mem::take(&mut should_yield) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            } else if left.load(Relaxed) < 0 {
                let detail =
                    format!("the multipart form is malformed: no part begins within {HEAD_BYTES} bytes");
                return Poll::Ready(Some(Err(Problem::bad_request(detail))));
            }
            let chunk = ready!(chunks.poll_next_unpin(context))
                .map(|chunk| chunk.map_err(|error| body::failure(&error)));
            if let Some(Ok(chunk)) = &chunk {
                left.fetch_sub(chunk.len().cast_signed(), Relaxed);
                should_yield = true;
            }
            Poll::Ready(chunk)
        });
        Ok(Self { parts: multer::Multipart::new(metered, boundary), allowance })
    }

    /// Returns the next part. The previous one must have been read to its end.
    pub async fn next(&mut self) -> Result<Option<Part>> {
        self.allowance.store(HEAD_BYTES, Relaxed);
        let part = self.parts.next_field().await.map_err(to_problem)?;
        self.allowance.store(isize::MAX, Relaxed);
        Ok(part.map(Part))
    }
}

impl Part {
    /// Returns the name of the part's field.
    pub fn name(&self) -> &str {
        self.0.name().unwrap_or_default()
    }

    /// Returns the client's name for the file, without folders, control characters or dots at its ends. It is `None`
    /// for a part that is not a file, and empty if no file was chosen.
    pub fn file_name(&self) -> Option<String> {
        let last = self.0.file_name()?.rsplit(['/', '\\']).next().unwrap_or_default();
        let name: String = last.chars().filter(|c| !c.is_control()).take(200).collect();
        Some(name.trim_matches(['.', ' ']).to_owned())
    }

    /// Returns the next chunk of the part's content.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.0.chunk().await.map_err(to_problem)
    }

    /// Reads until it has more than `bytes` or the part ends. The content counts in the request's budget.
    pub async fn read_past(&mut self, bytes: usize) -> Result<Vec<u8>> {
        let mut read = Vec::new();
        while read.len() <= bytes
            && let Some(chunk) = self.chunk().await?
        {
            drey_db::metering::keep(2 * chunk.len())?;
            read.extend_from_slice(&chunk);
        }
        Ok(read)
    }
}
