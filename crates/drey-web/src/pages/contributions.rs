//! The templates, files and menus that apps add. In each list, a later entry overrides an earlier one.

use std::hash::{DefaultHasher, Hasher};

use axum::body::Bytes;
use minijinja::Environment;
use minijinja::functions::Function;
use minijinja::value::{FunctionArgs, FunctionResult};

use super::{Folder, MenuItem, builtins};
use crate::{Setup, folder};

pub(crate) struct Contributions {
    pub(super) templates: Vec<Folder>,
    pub(super) static_files: Vec<Folder>,
    pub(super) translations: Vec<Folder>,
    pub(super) single_page_apps: Vec<Folder>,
    /// The index of the single-page app that is served at `/`.
    pub(super) root_app: Option<usize>,
    pub(super) navigation: Vec<MenuItem>,
    /// The environment with the functions and filters, but no templates yet.
    pub(super) environment: Environment<'static>,
}

impl Default for Contributions {
    fn default() -> Self {
        Self {
            templates: vec![folder!("templates")],
            static_files: vec![folder!("static")],
            translations: vec![folder!("locales")],
            single_page_apps: Vec::new(),
            root_app: None,
            navigation: Vec::new(),
            environment: builtins::environment(),
        }
    }
}

impl Contributions {
    /// Returns a hash that changes when a file on the disk does.
    pub(super) fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        let folders = [&self.templates, &self.static_files, &self.translations, &self.single_page_apps];
        folders.into_iter().flatten().for_each(|folder| folder.fingerprint(&mut hasher));
        hasher.finish()
    }
}

impl Setup {
    /// Adds templates, named by their paths in the folder. Those of a later app override those of an earlier one.
    pub fn templates(&mut self, folder: Folder) -> &mut Self {
        self.pages.templates.push(folder);
        self
    }

    /// Adds one template.
    pub fn template(&mut self, name: &str, source: &str) -> &mut Self {
        self.templates(Folder::single(self.app, name, source.to_owned().into()))
    }

    /// Adds a function that templates can call. It finds the request with [`Rendering::of`](crate::Rendering::of).
    pub fn template_function<Output, Arguments>(
        &mut self,
        name: &str,
        function: impl Function<Output, Arguments>,
    ) -> &mut Self
    where
        Output: FunctionResult,
        Arguments: for<'a> FunctionArgs<'a>,
    {
        self.pages.environment.add_function(name.to_owned(), function);
        self
    }

    /// Adds a filter: a function that gets the value before the `|` as its first argument.
    pub fn template_filter<Output, Arguments>(
        &mut self,
        name: &str,
        filter: impl Function<Output, Arguments>,
    ) -> &mut Self
    where
        Output: FunctionResult,
        Arguments: for<'a> FunctionArgs<'a>,
    {
        self.pages.environment.add_filter(name.to_owned(), filter);
        self
    }

    /// Serves these files to anyone, under `/static`. Those of a later app override those of an earlier one.
    pub fn static_files(&mut self, folder: Folder) -> &mut Self {
        self.pages.static_files.push(folder);
        self
    }

    /// Adds one static file.
    pub fn static_file(&mut self, name: &str, content: impl Into<Bytes>) -> &mut Self {
        self.static_files(Folder::single(self.app, name, content.into()))
    }

    /// Adds the messages in each `LANGUAGE.ftl` and `LANGUAGE/*.ftl`. Those of a later app override those of an earlier
    /// one.
    pub fn translation_files(&mut self, folder: Folder) -> &mut Self {
        self.pages.translations.push(folder);
        self
    }

    /// Adds messages in Fluent's syntax. Those of a later app override those of an earlier one.
    pub fn translations(&mut self, language: &str, source: &str) -> &mut Self {
        self.translation_files(Folder::single(self.app, &format!("{language}.ftl"), source.to_owned().into()))
    }

    /// Adds a link to a menu.
    pub fn navigation(&mut self, item: MenuItem) -> &mut Self {
        self.pages.navigation.push(item);
        self
    }
}
