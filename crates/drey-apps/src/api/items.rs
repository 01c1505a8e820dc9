//! The `{"items":[...]}` answer, put together from stored text without parsing it.

use axum::http::header;
use axum::response::{IntoResponse, Response};
use drey_db::{Error, ErrorKind};
use drey_web::Problem;
use serde_json::Value;

const ANSWER_BYTES: usize = 64 * 1024 * 1024;

pub(super) struct Items {
    text: String,
    count: usize,
}

impl Items {
    pub fn new() -> Self {
        Self { text: r#"{"items":["#.to_owned(), count: 0 }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn push(&mut self, json: &str) -> Result<(), Problem> {
        if self.text.len() + json.len() > ANSWER_BYTES {
            return Err(Problem::bad_request(format!(
                "an answer may have {ANSWER_BYTES} bytes; ask for fewer documents or fields"
            )));
        }
        if self.count > 0 {
            self.text.push(',');
        }
        self.text.push_str(json);
        self.count += 1;
        Ok(())
    }

    /// The response, with `members` beside the items.
    pub fn finish(mut self, members: impl IntoIterator<Item = (&'static str, Value)>) -> Response {
        self.text.push(']');
        self.text.extend(members.into_iter().map(|(name, value)| format!(",\"{name}\":{value}")));
        self.text.push('}');
        json_response(self.text)
    }
}

pub(super) fn json_response(text: String) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], text).into_response()
}

/// Whatever is wrong with a query is a 400. The 413 and the 422 are for documents.
pub(super) fn query_problem(error: impl Into<Error>) -> Problem {
    let error = error.into();
    match error.kind() {
        ErrorKind::TooLarge | ErrorKind::Inapplicable | ErrorKind::InvalidDocument => {
            Problem::bad_request(error.to_string())
        }
        _ => error.into(),
    }
}
