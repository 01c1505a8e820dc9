//! Range requests, as in section 14 of RFC 9110.

use std::ops::Range;

use axum::http::{Method, StatusCode, header};
use http_range_header::{RangeUnsatisfiableError, parse_range_header};

use crate::{Problem, Result, Visit};

impl Visit {
    /// Returns the part of a file of `length` bytes that the client requests, or `None` to send all of it. `etag` is
    /// the file's strong `ETag`, with its quotes. The error is a 416, for a range that has no byte in the file.
    #[doc(hidden)]
    pub fn requested_range(&self, etag: &str, length: u64) -> Result<Option<Range<u64>>> {
        // A date in `If-Range` never matches, since these files are sent without `Last-Modified`.
        let is_unchanged = self.headers().get(header::IF_RANGE).is_none_or(|given| given == etag);
        let requested = self.header(header::RANGE).filter(|_| self.method() == Method::GET && is_unchanged);
        let Some(requested) = requested else { return Ok(None) };
        match parse_range_header(requested).and_then(|ranges| ranges.validate(length)).as_deref() {
            Ok([range]) => Ok(Some(*range.start()..range.end() + 1)),
            Err(RangeUnsatisfiableError::Unsatisfiable) => {
                Err(Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, format!("the file has {length} bytes"))
                    .header("content-range", format!("bytes */{length}")))
            }
            // A server may ignore a malformed header, and a request for several ranges.
            _ => Ok(None),
        }
    }
}
