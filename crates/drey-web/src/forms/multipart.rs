//! A multipart form, part by part.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::task::{Poll, ready};

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::{StreamExt, stream};

use crate::{Problem, Result, body};

/// How much may come before a part's content begins. The parser holds all of that.
const HEAD_BYTES: isize = 64 * 1024;

/// A multipart form that is read in bounded memory.
#[derive(Debug)]
pub struct Multipart {
    parts: multer::Multipart<'static>,
    /// How many more bytes the parser may ask for.
    room: Arc<AtomicIsize>,
}

/// One part. Drop it before asking for the next.
#[derive(Debug)]
pub struct Part(multer::Field<'static>);

fn unreadable(error: multer::Error) -> Problem {
    match error {
        multer::Error::StreamReadFailed(cause) => {
            cause.downcast().map_or_else(Problem::internal, |problem| *problem)
        }
        error => Problem::bad_request(format!("the multipart form is malformed: {error}")),
    }
}

impl Multipart {
    /// Any other media type is a 415.
    pub fn new(headers: &HeaderMap, body: Body) -> Result<Self> {
        let boundary =
            headers.get(header::CONTENT_TYPE).and_then(|it| multer::parse_boundary(it.to_str().ok()?).ok());
        let boundary = boundary.ok_or_else(|| {
            Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send `multipart/form-data` with its boundary")
        })?;
        let (mut chunks, room, mut pauses) = (body.into_data_stream(), Arc::new(AtomicIsize::new(0)), false);
        let left = room.clone();
        let metered = stream::poll_fn(move |context| {
            // The parser takes all that is ready before it looks at any.
            if std::mem::take(&mut pauses) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            } else if left.load(Relaxed) < 0 {
                let detail =
                    format!("the multipart form is malformed: no part begins within {HEAD_BYTES} bytes");
                return Poll::Ready(Some(Err(Problem::bad_request(detail))));
            }
            let chunk =
                ready!(chunks.poll_next_unpin(context)).map(|it| it.map_err(|error| body::failure(&error)));
            if let Some(Ok(chunk)) = &chunk {
                left.fetch_sub(chunk.len().cast_signed(), Relaxed);
                pauses = true;
            }
            Poll::Ready(chunk)
        });
        Ok(Self { parts: multer::Multipart::new(metered, boundary), room })
    }

    /// The next part, once the one before has been read to its end.
    pub async fn next(&mut self) -> Result<Option<Part>> {
        self.room.store(HEAD_BYTES, Relaxed);
        let part = self.parts.next_field().await.map_err(unreadable)?;
        self.room.store(isize::MAX, Relaxed);
        Ok(part.map(Part))
    }
}

impl Part {
    /// The name of its field.
    pub fn name(&self) -> &str {
        self.0.name().unwrap_or_default()
    }

    /// What the client calls the file, without folders, control characters or dots at its ends. It is `None` for a
    /// part that is no file, and empty where no file was chosen.
    pub fn file_name(&self) -> Option<String> {
        let last = self.0.file_name()?.rsplit(['/', '\\']).next().unwrap_or_default();
        let name: String = last.chars().filter(|c| !c.is_control()).take(200).collect();
        Some(name.trim_matches(['.', ' ']).to_owned())
    }

    /// The next piece of its content.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.0.chunk().await.map_err(unreadable)
    }

    /// Reads until there is more than `bytes`, or no more. What it reads counts in the request's budget.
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
