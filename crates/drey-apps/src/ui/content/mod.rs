//! Markdown pages with slugs, drafts and menus, which are edited in the admin.

mod markdown;
mod model;
mod serve;

use drey_web::{App, Setup, folder};
use model::ContentPage;
use serde::{Deserialize, Serialize};

use crate::http::api::ApiSetup;

/// Serves each document of the collection `pages` at its slug. Its settings are in `[content]`.
///
/// ```
/// use drey::apps::content::Content;
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Content::new())).await?;
/// let about = json!({"title": "About", "slug": "about", "body": "We make **tea**.", "published": true});
/// client.site().db().collection("pages").insert(about).await?;
/// assert!(client.get("/about").await.text().contains("<strong>tea</strong>"));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Content {
    is_on_by_default: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    enabled: Option<bool>,
}

impl Content {
    /// Creates the content app.
    pub fn new() -> Self {
        Self { is_on_by_default: true }
    }

    /// Creates the app so that it does nothing unless the setting `content.enabled` is on.
    pub fn when_enabled() -> Self {
        Self { is_on_by_default: false }
    }
}

impl Default for Content {
    fn default() -> Self {
        Self::new()
    }
}

impl App for Content {
    fn name(&self) -> &'static str {
        "content"
    }

    fn setup(&self, app: &mut Setup) {
        let Settings { enabled } = app.settings("content");
        if !enabled.unwrap_or(self.is_on_by_default) {
            return;
        }
        app.model::<ContentPage>().api::<ContentPage>(model::rules());
        #[cfg(feature = "admin")]
        show_in_the_admin(app);
        app.templates(folder!("src/ui/content/templates").under("content"))
            .static_files(folder!("src/ui/content/static").under("content"))
            .translation_files(folder!("src/ui/content/locales"))
            .layer(axum::middleware::from_fn(serve::middleware));
    }
}

#[cfg(feature = "admin")]
fn show_in_the_admin(app: &mut Setup) {
    use serde_json::json;

    use crate::ui::admin::{Action, AdminSetup, ModelAdmin};

    let list =
        ModelAdmin::new().title("title").columns(["title", "slug", "published", "menu", "_updated_at"]);
    app.admin_with::<ContentPage>(
        list.filters(["published", "menu"])
            .sort("slug")
            .action(Action::patch("content-publish", json!({"published": true})))
            .action(Action::patch("content-withdraw", json!({"published": false}))),
    );
}
