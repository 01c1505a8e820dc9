//! The language of a request.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::header;
use axum::http::request::Parts;
use fluent_bundle::{FluentArgs, FluentValue};
use minijinja::Value;
use minijinja::value::{Serde, ValueKind};
use serde::Serialize;

use super::catalog::Catalog;
use super::formats::{self, Digits, Part};
use super::negotiation::weighted;
use crate::{Problem, Result, SetCookie, Site, Visit};

/// The name of both the query parameter and the cookie.
const LANG: &str = "lang";
const COOKIE_LIFETIME: Duration = Duration::from_secs(365 * 24 * 3600);
/// Fluent's numbers are `f64`, which is exact for integers up to this.
const MAX_EXACT_INTEGER: f64 = 9_007_199_254_740_991.0;

/// A language, with its messages and formats. It is an extractor.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Locale;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn greet(locale: Locale) -> String {
///     locale.text("greeting", json!({"name": "Ada"}))
/// }
///
/// let server = Server::new().setup(|app| {
///     app.translations("de", "greeting = Hallo, { $name }!").routes(Routes::new().route("/", get(greet)));
/// });
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/").header("accept-language", "de").await.text(), "Hallo, Ada!");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Locale {
    language: Arc<str>,
    pub(super) catalog: Arc<Catalog>,
}

impl Locale {
    fn new(catalog: &Arc<Catalog>, language: Option<&str>) -> Self {
        Self { language: language.unwrap_or(&catalog.offered[0]).into(), catalog: catalog.clone() }
    }

    /// Returns the language tag, such as `de` or `pt-BR`.
    pub fn language(&self) -> &str {
        &self.language
    }

    /// Returns the message `id` as plain text. `arguments` is a struct, a JSON object or `()`. If no language has the
    /// message, a warning is logged and `id` is returned.
    pub fn text(&self, id: &str, arguments: impl Serialize) -> String {
        self.text_with(id, &Value::from(Serde(arguments)))
    }

    pub(super) fn text_with(&self, id: &str, arguments: &Value) -> String {
        let names = arguments.try_iter().into_iter().flatten();
        let arguments: FluentArgs = names
            .filter_map(|name| Some((name.to_string(), self.argument(&arguments.get_item(&name).ok()?))))
            .collect();
        self.catalog.text(&self.language, id, &arguments).unwrap_or_else(|| {
            tracing::warn!("there is no message {id:?}");
            id.to_owned()
        })
    }

    fn argument(&self, value: &Value) -> FluentValue<'static> {
        let plain = value.to_string();
        match value.kind() {
            ValueKind::Number => match plain.parse::<f64>() {
                Ok(count) if count.abs() <= MAX_EXACT_INTEGER => count.into(),
                _ => self.number(&plain, None).unwrap_or(plain).into(),
            },
            ValueKind::Bool => value.is_true().to_string().into(),
            ValueKind::None | ValueKind::Undefined => "".into(),
            _ => plain.into(),
        }
    }

    /// Returns whether the message exists in this language or one of its fallbacks.
    pub fn has(&self, id: &str) -> bool {
        self.catalog.has(&self.language, id)
    }

    /// Formats a number with exactly `digits` digits after the decimal point, or with up to three for `None`.
    pub fn number(&self, number: impl Display, digits: Option<usize>) -> Result<String> {
        formats::number(&self.language, &number.to_string(), Digits::exactly(digits))
            .map_err(Problem::internal)
    }

    /// Formats the date of an ISO 8601 time, in the site's time zone.
    pub fn date(&self, time: impl Display) -> Result<String> {
        self.time(time, Part::Date)
    }

    /// Formats the date, hour and minute of an ISO 8601 time, in the site's time zone.
    pub fn datetime(&self, time: impl Display) -> Result<String> {
        self.time(time, Part::Both)
    }

    fn time(&self, time: impl Display, part: Part) -> Result<String> {
        formats::time(&self.language, &time.to_string(), &self.catalog.zone, part, "medium")
            .map_err(Problem::internal)
    }
}

impl Site {
    /// Returns the site's locale that best matches `language`, or else the default one.
    pub fn locale(&self, language: &str) -> Locale {
        let catalog = &self.0.pages.resources().catalog;
        Locale::new(catalog, catalog.nearest(language))
    }
}

impl Visit {
    /// Returns the request's locale. It comes from `?lang=`, which is then saved in the cookie `lang`, or else from
    /// that cookie, or else from `Accept-Language`.
    pub fn locale(&self) -> Locale {
        self.0.pages.locale.get_or_init(|| self.choose_locale()).clone()
    }

    fn choose_locale(&self) -> Locale {
        let catalog = &self.resources().catalog;
        let mut query = form_urlencoded::parse(self.uri().query().unwrap_or_default().as_bytes());
        let requested = query.find(|(name, _)| name == LANG).and_then(|(_, tag)| catalog.nearest(&tag));
        if let Some(tag) = requested
            && let Err(problem) = self.cookies().set(SetCookie::new(LANG).lasting(COOKIE_LIFETIME), tag)
        {
            tracing::warn!("{}", problem.cause());
        }
        let accepted = || {
            let mut tags: Vec<_> =
                weighted(self.header(header::ACCEPT_LANGUAGE)?).filter(|(_, weight)| *weight > 0.0).collect();
            tags.sort_by(|a, b| b.1.total_cmp(&a.1));
            tags.iter().find_map(|(tag, _)| catalog.nearest(tag))
        };
        Locale::new(
            catalog,
            requested.or_else(|| catalog.nearest(&self.cookies().get(LANG)?)).or_else(accepted),
        )
    }
}

impl<S: Sync> FromRequestParts<S> for Locale {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Visit::of(&parts.extensions).map(Visit::locale)
    }
}

impl fmt::Debug for Locale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Locale({})", self.language)
    }
}
