//! Loads the templates, static files and translations from the apps' folders.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::tz::TimeZone;
use minijinja::Environment;

use super::assets::Assets;
use super::catalog::Catalog;
use super::folder::File;
use super::{Contributions, Folder, Settings};

pub(super) struct PageResources {
    pub templates: Environment<'static>,
    pub assets: Assets,
    pub single_page_apps: Vec<Assets>,
    pub catalog: Arc<Catalog>,
    /// Errors in the files. They keep the server from starting, and after a reload they are shown on pages.
    pub faults: Vec<String>,
    pub fingerprint: u64,
}

impl PageResources {
    pub fn load(given: &Contributions, settings: &Settings, zone: &TimeZone, is_development: bool) -> Self {
        // The fingerprint is taken before the files are read, so that a change in between triggers a reload.
        let fingerprint = if is_development { given.fingerprint() } else { 0 };
        let mut faults = Vec::new();
        let mut files = |folders: &[Folder]| -> Vec<File> {
            let all = folders.iter().flat_map(|folder| folder.files(is_development, &mut faults));
            all.filter(|file| !file.is_junk()).collect()
        };
        let sources = files(&given.templates);
        let messages = files(&given.translations);
        let assets = Assets::new(files(&given.static_files));
        let single_page_apps: Vec<_> = given.single_page_apps.chunks(1).map(files).map(Assets::new).collect();
        for (app, folder) in single_page_apps.iter().zip(&given.single_page_apps) {
            if app.get("index.html").is_none() {
                faults.push(format!("a single-page app needs an index.html, and {folder} has none"));
            }
        }
        let mut templates = given.environment.clone();
        // Otherwise errors would carry the templates' values into the log.
        templates.set_debug(is_development);
        templates.set_fuel(Some(settings.template_steps));
        let latest: BTreeMap<_, _> = sources.iter().map(|file| (&file.name, file)).collect();
        for file in latest.into_values() {
            let added = file.text().and_then(|source| {
                templates.add_template_owned(file.name.clone(), source).map_err(|error| {
                    let cause = error.detail().map_or_else(|| error.kind().to_string(), str::to_owned);
                    format!("the template {}, line {}: {cause}", file.label, error.line().unwrap_or(1))
                })
            });
            faults.extend(added.err());
        }
        let catalog = Arc::new(Catalog::new(&messages, settings, zone.clone(), &mut faults));
        Self { templates, assets, single_page_apps, catalog, faults, fingerprint }
    }
}
