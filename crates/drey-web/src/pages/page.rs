use std::collections::BTreeMap;

use axum::Extension;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use minijinja::Value;
use minijinja::value::{Serde, serializing_for_value};
use serde::{Serialize, Serializer};

/// HTML that a template shows without escaping, at any depth in a value. In JSON it is a string.
///
/// It cannot be deserialised, so nothing that a client sends becomes one.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Markup;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let server = Server::new().setup(|app| {
///     app.template("note.html", "{{ trusted }} {{ typed }}");
/// });
/// let client = TestClient::new(server).await?;
/// let page = Page::new("note.html").with("trusted", Markup("<hr>".into())).with("typed", "<hr>");
/// assert_eq!(client.site().render(&page, &client.site().locale("en"))?, "<hr> &lt;hr&gt;");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Markup(pub String);

impl Markup {
    /// Escapes `text` for use between tags or in a quoted attribute.
    pub fn escape(text: &str) -> Self {
        let mut markup = String::with_capacity(text.len());
        for letter in text.chars() {
            match letter {
                '&' => markup.push_str("&amp;"),
                '<' => markup.push_str("&lt;"),
                '>' => markup.push_str("&gt;"),
                '"' => markup.push_str("&quot;"),
                '\'' => markup.push_str("&#39;"),
                _ => markup.push(letter),
            }
        }
        Self(markup)
    }
}

impl From<Markup> for Value {
    fn from(markup: Markup) -> Self {
        Self::from_safe_string(markup.0)
    }
}

impl Serialize for Markup {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // minijinja passes its own values by a handle that no data can imitate.
        if serializing_for_value() {
            Value::from(self.clone()).serialize(serializer)
        } else {
            serializer.serialize_str(&self.0)
        }
    }
}

/// A template and its values, which is rendered once the handler has returned it.
///
/// ```
/// use drey::web::Page;
///
/// async fn list() -> Page {
///     Page::new("notes/list.html").with("notes", ["milk", "eggs"]).fragment("rows")
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Page {
    pub(super) template: String,
    pub(super) values: BTreeMap<String, Value>,
    pub(super) fragment: Option<String>,
    status: StatusCode,
}

impl Page {
    /// Creates a page from the template with this name.
    pub fn new(template: &str) -> Self {
        Self {
            template: template.to_owned(),
            values: BTreeMap::new(),
            fragment: None,
            status: StatusCode::OK,
        }
    }

    /// Passes a value to the template under `name`.
    pub fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.values.insert(name.to_owned(), Value::from(Serde(value)));
        self
    }

    /// Sets the status of the response, which is 200 by default.
    pub fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Sets the block that is rendered for htmx, instead of `content`.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::axum::routing::get;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// const LIST: &str = "<h1>Notes</h1>{% block rows %}<p>Milk</p>{% endblock %}";
    ///
    /// let server = Server::new().setup(|app| {
    ///     app.template("list.html", LIST);
    ///     app.routes(Routes::new().route("/", get(async || Page::new("list.html").fragment("rows"))));
    /// });
    /// let client = TestClient::new(server).await?;
    /// assert_eq!(client.get("/").header("hx-request", "true").await.text(), "<p>Milk</p>");
    /// # Ok(()) }
    /// ```
    pub fn fragment(self, block: &str) -> Self {
        Self { fragment: Some(block.to_owned()), ..self }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        (self.status, Extension(self)).into_response()
    }
}
