use std::fmt;

use axum::extract::rejection::PathRejection;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use drey_db::ErrorKind;
use serde_json::{Map, Value, json};

/// The result type of handlers, whose error is a [`Problem`].
pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// An error response: `application/problem+json` as in RFC 9457, or a page for a client that asks for one.
///
/// A store error converts with `?`. One that is not the client's fault is logged, and its text is not sent.
///
/// ```
/// use drey::web::Problem;
/// use drey::web::axum::http::StatusCode;
///
/// let problem = Problem::invalid([("title", "a title is required")]);
/// assert_eq!(problem.status(), StatusCode::UNPROCESSABLE_ENTITY);
/// ```
#[derive(Clone, Debug)]
pub struct Problem {
    status: StatusCode,
    detail: String,
    /// The internal cause, which only the log and a developer may see.
    cause: Option<String>,
    extensions: Vec<(&'static str, Value)>,
    extras: Option<Box<ResponseExtras>>,
    is_deadlock: bool,
}

/// A [service](crate::Setup::provide) that gives problems another body, including those that arise before routing. It
/// returns the media type and the text, or `None` to leave a problem unchanged.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct ProblemFormat(pub fn(&crate::Visit, &Problem) -> Option<(&'static str, String)>);

/// The parts that few problems have, which are boxed to keep `Problem` small.
#[derive(Clone, Debug, Default)]
struct ResponseExtras {
    headers: HeaderMap,
    /// The page that a browser gets instead of the problem.
    page: Option<crate::Page>,
    redirect: Option<String>,
}

impl Problem {
    /// Creates a problem whose `detail` tells the client the cause.
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            status,
            detail: detail.into(),
            cause: None,
            extensions: Vec::new(),
            extras: None,
            is_deadlock: false,
        }
    }

    /// Creates a 400 Bad Request.
    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    /// Creates a 404 Not Found.
    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    /// Creates a 422, with an entry in `errors` for each pair of a dotted field and its error message.
    pub fn invalid<'a>(fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let fields: Vec<_> = fields.into_iter().collect();
        let causes: Vec<_> = fields.iter().map(|(field, cause)| format!("`{field}`: {cause}")).collect();
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, causes.join("; ")).with_errors(fields)
    }

    /// Creates a 500. `cause` is logged when the problem becomes a response, and is not sent to the client.
    pub fn internal(cause: impl fmt::Display) -> Self {
        Self {
            cause: Some(cause.to_string()),
            ..Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the server failed; its log has the cause")
        }
    }

    pub(crate) fn no_route(uri: &axum::http::Uri) -> Self {
        Self::not_found(format!("there is no route `{}`", uri.path()))
    }

    /// Returns the message for the client.
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// Returns the message for the log: the cause of a server error, or else the detail.
    pub fn cause(&self) -> &str {
        self.cause.as_deref().unwrap_or(&self.detail)
    }

    /// Whether the database ended the transaction to break a deadlock, so that it may succeed if it runs again.
    #[doc(hidden)]
    pub fn is_deadlock(&self) -> bool {
        self.is_deadlock
    }

    /// Returns an extension member, such as `errors`.
    pub fn member(&self, name: &str) -> Option<&Value> {
        self.extensions.iter().find(|(own, _)| *own == name).map(|(_, value)| value)
    }

    /// Returns the same problem with its cause as the detail, for development.
    pub(crate) fn revealed(mut self) -> Self {
        self.detail = self.cause.take().unwrap_or(self.detail);
        self
    }

    pub(crate) fn shown_as(mut self, page: crate::Page) -> Self {
        self.extras.get_or_insert_default().page = Some(page.status(self.status));
        self
    }

    pub(crate) fn redirecting(mut self, target: String) -> Self {
        self.extras.get_or_insert_default().redirect = Some(target);
        self
    }

    /// Adds a header to the response. `name` is in lower case. An invalid value is ignored.
    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        if let (Ok(name), Ok(value)) = (name.parse::<header::HeaderName>(), value.to_string().parse()) {
            self.extras.get_or_insert_default().headers.insert(name, value);
        }
        self
    }

    /// Adds an extension member beside the standard ones of RFC 9457.
    pub fn with(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.extensions.push((name, value.into()));
        self
    }

    /// Returns the status of the response.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    fn with_errors<'a>(self, fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let entries = fields.into_iter().map(|(field, detail)| json!({"field": field, "detail": detail}));
        self.with("errors", entries.collect::<Value>())
    }
}

impl From<drey_db::Error> for Problem {
    fn from(error: drey_db::Error) -> Self {
        if let Some(problem) = error.downcast_ref::<Self>() {
            return problem.clone();
        }
        let place = error.place();
        let status = match error.kind() {
            ErrorKind::InvalidQuery | ErrorKind::InvalidCursor | ErrorKind::InvalidName => {
                return Self::bad_request(error.to_string());
            }
            ErrorKind::Invalid => {
                return Self::invalid(
                    error.violations().iter().map(|violation| (&*violation.field, &*violation.message)),
                );
            }
            ErrorKind::TooLarge if place.is_none() => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::InvalidDocument | ErrorKind::Inapplicable | ErrorKind::TooLarge => {
                StatusCode::UNPROCESSABLE_ENTITY
            }
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::AlreadyExists
            | ErrorKind::DuplicateKey
            | ErrorKind::Conflict
            | ErrorKind::Restricted => StatusCode::CONFLICT,
            ErrorKind::Busy | ErrorKind::Deadlock | ErrorKind::Serialization | ErrorKind::ConnectionLost => {
                let busy = Self::new(StatusCode::SERVICE_UNAVAILABLE, "the database is busy; try again");
                return Self {
                    cause: Some(error.to_string()),
                    is_deadlock: error.kind() == ErrorKind::Deadlock,
                    ..busy
                };
            }
            ErrorKind::OverBudget => {
                return Self::bad_request(format!("{error}; send less, or ask for less"));
            }
            ErrorKind::TimedOut | ErrorKind::Cancelled | ErrorKind::Overloaded => {
                return Self::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string());
            }
            ErrorKind::DiskFull => {
                let full = Self::new(StatusCode::INSUFFICIENT_STORAGE, "the server's disk is full");
                return Self { cause: Some(error.to_string()), ..full };
            }
            _ => return Self::internal(error),
        };
        let detail = error.to_string();
        match place {
            Some(field) => Self::new(status, &detail).with_errors([(&*field, &*detail)]),
            None => Self::new(status, detail),
        }
    }
}

/// Lets a problem abort a transaction, and come out of it unchanged.
impl From<Problem> for drey_db::Error {
    fn from(problem: Problem) -> Self {
        Self::other(problem)
    }
}

impl From<drey_db::QueryError> for Problem {
    fn from(error: drey_db::QueryError) -> Self {
        drey_db::Error::from(error).into()
    }
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        Self::internal(error)
    }
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Self {
        Self::new(rejection.status(), rejection.body_text())
    }
}

impl IntoResponse for Problem {
    fn into_response(mut self) -> Response {
        match self.extras.take().map(|extras| *extras) {
            Some(ResponseExtras { redirect: Some(target), .. }) => {
                return axum::response::Redirect::to(&target).into_response();
            }
            Some(ResponseExtras { headers, page: Some(page), .. }) => return (headers, page).into_response(),
            Some(ResponseExtras { headers, .. }) => return (headers, self).into_response(),
            None => {}
        }
        self.cause.iter().for_each(|cause| tracing::error!("{cause}"));
        let kept = axum::Extension(self.clone());
        let standard = [
            ("type", "about:blank".into()),
            ("title", self.status.canonical_reason().unwrap_or_default().into()),
            ("status", self.status.as_u16().into()),
            ("detail", self.detail.into()),
        ];
        let members = standard.into_iter().chain(self.extensions);
        let body: Map<String, Value> = members.map(|(name, value)| (name.to_owned(), value)).collect();
        let content_type = [(header::CONTENT_TYPE, "application/problem+json")];
        let mut response = (self.status, content_type, kept, Value::from(body).to_string()).into_response();
        let advice = match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.status, self.cause())
    }
}

impl std::error::Error for Problem {}
