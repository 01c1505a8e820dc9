//! Templates, texts, and the two packages from npm.

use drey::prelude::*;
use drey::web::{Folder, folder};

/// The table `[notes]` of the settings.
#[derive(Default, Serialize, Deserialize)]
struct Settings {
    node_modules: Option<String>,
}

pub fn setup(app: &mut Setup) {
    app.templates(folder!("templates")).static_files(folder!("static"));
    app.translation_files(folder!("locales"));

    let settings: Settings = app.settings("notes");
    let packages = app.path(settings.node_modules.as_deref().unwrap_or("node_modules"));
    if !packages.is_dir() {
        app.fault(format!("{} is missing; run `npm install` beside package.json", packages.display()));
        return;
    }
    app.static_files(Folder::on_disk(packages.join("bootstrap/dist")).under("bootstrap"));
    app.static_files(Folder::on_disk(packages.join("htmx.org/dist")).under("htmx"));
}
