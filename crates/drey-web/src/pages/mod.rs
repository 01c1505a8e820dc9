//! Templates, static files and translations.

mod assets;
mod builtins;
mod catalog;
mod contributions;
mod download;
mod flash;
mod folder;
mod formats;
mod locale;
mod navigation;
pub(crate) mod negotiation;
mod page;
mod render;
mod resources;
mod respond;
mod single_page;

use std::sync::{Arc, OnceLock};

pub(crate) use contributions::Contributions;
pub use download::Download;
#[doc(hidden)]
pub use drey_macros::embed_folder as __embed_folder;
pub use flash::Flash;
pub use folder::Folder;
use jiff::tz::TimeZone;
pub use locale::Locale;
pub use navigation::MenuItem;
pub use page::{Markup, Page};
use parking_lot::Mutex;
pub use render::Rendering;
use resources::PageResources;
pub(crate) use respond::finish;
use serde::{Deserialize, Serialize};

use crate::{Setup, Visit};

/// The table `[pages]`.
#[derive(Serialize, Deserialize)]
struct Settings {
    site_name: String,
    templates: Option<String>,
    static_files: Option<String>,
    static_url: String,
    single_page_app: Option<String>,
    translations: Option<String>,
    language: String,
    languages: Vec<String>,
    time_zone: String,
    template_steps: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            site_name: "Drey".to_owned(),
            templates: None,
            static_files: None,
            static_url: "/static".to_owned(),
            single_page_app: None,
            translations: None,
            language: "en".to_owned(),
            languages: Vec::new(),
            time_zone: "UTC".to_owned(),
            template_steps: 20_000_000,
        }
    }
}

#[derive(Default)]
pub(crate) struct PerRequest {
    resources: OnceLock<Arc<PageResources>>,
    locale: OnceLock<Locale>,
    flashes: Mutex<flash::Pending>,
    navigation: Mutex<Vec<MenuItem>>,
}

pub(crate) struct Pages {
    settings: Settings,
    given: Contributions,
    zone: TimeZone,
    reloads: bool,
    resources: Mutex<Arc<PageResources>>,
}

impl Pages {
    /// Runs after the apps are set up. It may still read settings, report faults and add routes.
    pub fn new(setup: &mut Setup) -> Self {
        let mut settings: Settings = setup.settings("pages");
        let folders =
            [&settings.templates, &settings.static_files, &settings.translations, &settings.single_page_app];
        let [templates, files, translations, single_page] =
            folders.map(|given| Some(Folder::on_disk(setup.path(given.as_ref()?))));
        setup.pages.templates.extend(templates);
        setup.pages.static_files.extend(files);
        setup.pages.translations.extend(translations);
        if let Some(folder) = single_page {
            setup.single_page_app("/", folder);
        }
        settings.static_url.truncate(settings.static_url.trim_end_matches('/').len());
        assets::add_route(setup, &settings.static_url);
        // The maintenance page needs its stylesheet.
        if settings.static_url.starts_with('/') {
            setup.open_in_maintenance(&settings.static_url);
        }
        let zone = formats::time_zone(&settings.time_zone).unwrap_or_else(|cause| {
            setup.fault(format!("`pages.time_zone`: {cause}"));
            TimeZone::UTC
        });
        let given = std::mem::take(&mut setup.pages);
        let reloads = setup.is_development();
        let resources = PageResources::load(&given, &settings, &zone, reloads);
        setup.config.faults.extend(resources.faults.iter().cloned());
        Self { settings, given, zone, reloads, resources: Mutex::new(Arc::new(resources)) }
    }

    /// Returns the templates, files and translations. In development they are reloaded when a file has changed.
    fn resources(&self) -> Arc<PageResources> {
        let mut resources = self.resources.lock();
        if self.reloads && resources.fingerprint != self.given.fingerprint() {
            *resources = Arc::new(PageResources::load(&self.given, &self.settings, &self.zone, true));
        }
        resources.clone()
    }
}

impl Visit {
    fn resources(&self) -> &Arc<PageResources> {
        self.0.pages.resources.get_or_init(|| self.site().0.pages.resources())
    }
}
