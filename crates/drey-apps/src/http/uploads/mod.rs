//! Uploads and downloads over HTTP, under the access rules of the documents that hold the files.

mod images;
mod receive;
mod routes;
mod send;

use std::collections::BTreeMap;

use axum::routing::{get, patch, post};
use drey_web::settings::{Size, Span};
use drey_web::{App, BodyLimit, Routes, Setup};
pub use images::Images;
#[cfg(feature = "admin")]
pub(crate) use receive::receive_up_to;
pub use receive::{Accepted, Received, receive};
pub use send::{send, signed_url};
use serde::{Deserialize, Serialize};

/// The uploads app, which serves `/api/_files` and also installs the data API. Its settings are in `[uploads]`.
///
/// ```
/// use drey::apps::uploads::{Accepted, Uploads};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let uploads = Uploads::new().field("books", "notes", Accepted::default());
/// let server = Server::new().app(uploads).setup(|app| {
///     app.collection_api("books", Rules::public());
/// });
/// let client = TestClient::new(server).await?;
/// let upload = client.post("/api/_files/books").field("doc", r#"{"_id": "emma"}"#);
/// upload.file("notes", "notes.txt", "text/plain", "Very funny.").await.expect(201);
/// assert_eq!(client.get("/api/_files/books/emma/notes").await.text(), "Very funny.");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Uploads(Fields);

/// For each collection, the fields that accept files.
type Fields = BTreeMap<String, BTreeMap<String, Accepted>>;

#[derive(Serialize, Deserialize)]
struct Settings {
    body: Size,
    link_lifetime: Span,
    decodes: usize,
    most_pixels: u64,
    image_cache: Size,
    fields: Fields,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            body: Size(100_000_000),
            link_lifetime: Span::seconds(3600),
            decodes: 2,
            most_pixels: 50_000_000,
            image_cache: Size(64 << 20),
            fields: Fields::new(),
        }
    }
}

/// Returns the fields of a collection that accept files.
#[cfg(feature = "admin")]
pub(crate) fn fields_of(site: &drey_web::Site, collection: &str) -> BTreeMap<String, Accepted> {
    site.service::<Settings>()
        .ok()
        .and_then(|settings| settings.fields.get(collection).cloned())
        .unwrap_or_default()
}

impl Uploads {
    /// Creates the app. No field accepts files until the settings or [`field`](Self::field) allow it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets a top-level field of a collection accept files. The settings can override this.
    pub fn field(mut self, collection: &str, field: impl ToString, accepted: Accepted) -> Self {
        self.0.entry(collection.to_owned()).or_default().insert(field.to_string(), accepted);
        self
    }
}

impl App for Uploads {
    fn name(&self) -> &'static str {
        "uploads"
    }

    fn setup(&self, app: &mut Setup) {
        crate::http::api::install(app);
        let mut settings: Settings = app.settings("uploads");
        for (collection, fields) in &self.0 {
            let given = settings.fields.entry(collection.clone()).or_default();
            *given = fields.clone().into_iter().chain(std::mem::take(given)).collect();
        }
        for (collection, fields) in &settings.fields {
            for (name, _) in fields.iter().filter(|(name, _)| {
                name.starts_with(['_', '$']) || name.contains('.') || *name == routes::DOCUMENT
            }) {
                app.fault(format!("`uploads.fields.{collection}`: `{name}` cannot take files; name a top-level field of your own"));
            }
            for (name, _) in fields.iter().filter(|(_, accepted)| accepted.max_size > settings.body) {
                app.fault(format!("`uploads.fields.{collection}.{name}`: `max_size` is more than `uploads.body`, which is {}", settings.body));
            }
        }
        if !(1..=256).contains(&settings.decodes) {
            app.fault("`uploads.decodes` must be from 1 to 256");
        }
        let writes = Routes::new()
            .route("/api/_files/{collection}", post(routes::create))
            .route("/api/_files/{collection}/{id}", patch(routes::attach));
        app.routes(
            writes
                .layer(BodyLimit::new(settings.body.0))
                .route("/api/_files/{collection}/{id}/{field}", get(routes::download).post(routes::sign))
                .named("uploads.signed", "/api/_file/{token}", get(send::by_token)),
        );
        app.provide(Images::new(&settings)).provide(settings);
    }
}
