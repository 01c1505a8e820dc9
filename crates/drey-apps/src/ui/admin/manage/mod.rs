//! The overview, and the pages with which admins manage the server.

mod audit;
mod collections;
mod console;
mod downloads;
mod import;
mod import_form;
mod jobs;
mod outcome;
mod overview;
mod rules;
mod sizes;
mod staged;
mod traffic;
mod users;

use std::time::Duration;

use axum::middleware::from_extractor;
use axum::routing::{get, post};
use drey_web::{BodyLimit, Routes, Setup, TimeLimit, folder};

use super::AdminOnly;

const MAX_IMPORT_BYTES: u64 = 1 << 30;
/// The time limit of routes that read a whole file or collection.
const LONG_TIME_LIMIT: Duration = Duration::from_hours(1);

pub(super) fn setup(app: &mut Setup) {
    app.templates(folder!("src/ui/admin/manage/templates").under("admin/manage"))
        .translation_files(folder!("src/ui/admin/manage/locales"))
        .static_files(folder!("src/ui/admin/manage/static"))
        .provide(sizes::Sizes::default())
        .provide(staged::StagedFiles::default());
    traffic::TrafficHistory::setup(app);
    let managing = routes().layer(from_extractor::<AdminOnly>());
    super::mount(app, Routes::new().named("admin", "/", get(overview::show)).group("/manage", managing));
}

fn routes() -> Routes {
    Routes::new()
        .route("/import", get(import::show).post(import::submit))
        .layer(BodyLimit::new(MAX_IMPORT_BYTES))
        .route("/export/{name}", get(downloads::export))
        .route("/backup", get(downloads::show_backup).post(downloads::backup))
        .route("/check", post(downloads::check))
        .route("/collections/{name}/indexes", post(collections::add_index))
        .route("/collections/{name}/rename", post(collections::rename))
        .route("/collections/{name}/drop", get(collections::ask_to_drop).post(collections::remove))
        .layer(TimeLimit::new(LONG_TIME_LIMIT))
        .named("admin.collections", "/collections", get(collections::list).post(collections::create))
        .named("admin.collection", "/collections/{name}", get(collections::show))
        .named(
            "admin.index.drop",
            "/collections/{name}/drop-index",
            get(collections::ask_to_drop_index).post(collections::drop_index),
        )
        .route("/console", get(console::show))
        .route("/rules", get(rules::show))
        .named("admin.users", "/users", get(users::list))
        .route("/users/new", get(users::new).post(users::create))
        .named("admin.user", "/users/{id}", get(users::show).post(users::save))
        .route("/users/{id}/keys", post(users::create_key))
        .named("admin.user.end", "/users/{id}/end/{action}", get(users::ask_to_end).post(users::end))
        .named("admin.jobs", "/jobs", get(jobs::list))
        .named("admin.job", "/jobs/{id}", get(jobs::show))
        .route("/jobs/{id}/retry", post(jobs::retry))
        .route("/jobs/{id}/cancel", get(jobs::ask_to_cancel).post(jobs::cancel))
        .named("admin.audit", "/audit", get(audit::list))
}
