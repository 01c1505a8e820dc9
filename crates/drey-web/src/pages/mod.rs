//! Templates, static files and translations.
#![allow(unused)]

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::{Problem, Result, Setup, Visit};

/// What apps add.
#[derive(Default)]
pub(crate) struct Contributions;

#[derive(Default)]
pub(crate) struct PerRequest;

pub(crate) struct Pages;

impl Pages {
    /// Runs after the apps are set up. It may still take settings, report faults and add routes.
    pub fn new(_: &mut Setup) -> Self {
        Self
    }
}

impl Setup {
    /// Adds messages in Fluent's syntax. A later app's override an earlier's.
    pub fn translations(&mut self, language: &str, source: &str) -> &mut Self {
        self
    }
}

/// Renders a [`Page`], and a [`Problem`] for a client that asks for HTML. Both lie in the response's extensions.
pub(crate) async fn finish(visit: &Visit, response: Response) -> Response {
    response
}

/// The language of a request.
#[derive(Clone, Debug)]
pub struct Locale;

impl Locale {
    /// The message `id` as plain text, with the arguments in a struct, a JSON object or `()`.
    pub fn text(&self, id: &str, arguments: impl Serialize) -> String {
        id.to_owned()
    }

    /// Whether there is such a message.
    pub fn has(&self, id: &str) -> bool {
        false
    }
}

impl Visit {
    /// The language.
    pub fn locale(&self) -> Locale {
        Locale
    }

    /// Whether the client would rather have a page than JSON.
    pub fn wants_html(&self) -> bool {
        self.header("accept").is_some_and(|accept| accept.contains("text/html"))
    }
}

/// Markup that a template shows as it is.
#[derive(Clone, Debug, Serialize)]
pub struct Markup(pub String);

/// A template and its values, which is rendered once the handler has returned it.
#[derive(Clone, Debug)]
pub struct Page;

impl Page {
    /// The template of this name.
    pub fn new(template: &str) -> Self {
        Self
    }

    /// Gives the template a value.
    pub fn with(self, name: &str, value: impl Serialize) -> Self {
        self
    }

    /// Answers with another status than 200.
    pub fn status(self, status: StatusCode) -> Self {
        self
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        ().into_response()
    }
}
