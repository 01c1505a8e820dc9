//! The admin site at `/admin`.

mod action;
mod adjust;
mod gate;
mod manage;

use drey_web::{App, MenuItem, Routes, Setup, folder};
use serde::{Deserialize, Serialize};

pub use action::{Action, Selection};
pub use adjust::{AdminSetup, ModelAdmin};
pub use gate::{AdminOnly, Staff};

/// The admin site. It needs the accounts app, and its settings are in `[admin]`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use]
pub struct Admin;

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    /// The roles that get in beside admins.
    staff: Vec<String>,
}

impl Admin {
    /// The app.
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
        app.templates(folder!("src/admin/templates").under("admin"))
            .translation_files(folder!("src/admin/locales"))
            .static_files(folder!("src/admin/static"));
        for name in ["collections", "import", "console", "rules", "users", "jobs", "audit", "backup"] {
            let item = MenuItem::new(&format!("admin-nav-{name}"), &format!("/admin/manage/{name}"));
            app.navigation(item.menu("admin-manage").icon(&format!("admin/{name}")).needs("admin"));
        }
        app.provide(settings);
        manage::setup(app);
    }
}

/// Serves `routes` under `/admin` to staff, and gives their pages what `admin/layout.html` shows.
fn mount(app: &mut Setup, routes: Routes) {
    app.routes(Routes::new().group("/admin", routes.layer(axum::middleware::from_fn(gate::guard))));
}
