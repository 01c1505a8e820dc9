//! The admin site at `/admin`.

mod action;
mod adjust;
mod changes;
mod context;
mod edit;
mod files;
mod gate;
mod history;
mod list;
mod manage;
mod values;

use std::collections::BTreeMap;

use axum::routing::get;
use drey_web::{App, BodyLimit, MenuItem, Routes, Setup, folder};
use serde::{Deserialize, Serialize};

pub use action::{Action, Selection};
pub use adjust::{AdminSetup, ModelAdmin};
pub use gate::{AdminOnly, Staff};

/// The admin site. It needs the accounts app, and its settings are in `[admin]`.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Auth::new()).app(Admin::new())).await?;
/// // A visitor is sent to the sign-in page.
/// client.get("/admin/data/books").as_browser().await.expect(303);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use]
pub struct Admin;

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    /// The roles, other than admin, that may use the admin.
    staff: Vec<String>,
    collections: BTreeMap<String, ModelAdmin>,
}

impl Admin {
    /// Creates the admin app.
    pub fn new() -> Self {
        Self
    }
}

impl App for Admin {
    fn name(&self) -> &'static str {
        "admin"
    }

    fn needs(&self) -> &[&'static str] {
        &["auth"]
    }

    fn setup(&self, app: &mut Setup) {
        crate::access::Registry::of(app);
        let settings: Settings = app.settings("admin");
        app.templates(folder!("src/ui/admin/templates").under("admin"))
            .translation_files(folder!("src/ui/admin/locales"))
            .static_files(folder!("src/ui/admin/static"));
        for name in ["collections", "import", "console", "rules", "users", "jobs", "audit", "backup"] {
            let item = MenuItem::new(&format!("admin-nav-{name}"), &format!("/admin/manage/{name}"));
            app.navigation(item.menu("admin-manage").icon(&format!("admin/{name}")).needs("admin"));
        }
        app.navigation(MenuItem::new("admin-title", "/admin").menu("account").order(-1).needs("admin"));
        adjust::Adjustments::of(app);
        app.provide(settings);
        mount(app, documents());
        manage::setup(app);
    }
}

fn documents() -> Routes {
    let one = "/data/{collection}/doc/{id}";
    Routes::new()
        .route("/data/{collection}/new", get(edit::blank).post(edit::create))
        .named("admin.edit", one, get(edit::show).post(edit::update))
        .layer(BodyLimit::new(edit::MAX_FORM_BYTES))
        .named("admin.list", "/data/{collection}", get(list::documents).post(list::bulk::on_documents))
        .route("/data/{collection}/trash", get(list::trash).post(list::bulk::on_trash))
        .route("/data/{collection}/options", get(list::options))
        .route(&format!("{one}/history"), get(history::show))
        .route(&format!("{one}/restore"), get(history::ask).post(history::restore))
        .route(&format!("{one}/files/{{file}}"), get(files::send))
}

/// Serves `routes` under `/admin` to staff, and adds the data that `admin/layout.html` needs to their pages.
fn mount(app: &mut Setup, routes: Routes) {
    app.routes(Routes::new().group("/admin", routes.layer(axum::middleware::from_fn(gate::guard))));
}
