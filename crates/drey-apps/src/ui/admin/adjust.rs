//! How an app customises the admin.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::routing::MethodRouter;
use drey_db::Model;
use drey_web::{MenuItem, Routes, Setup, Site};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::Action;
use crate::access::{Registry, describes};

/// How the admin shows one collection. Fields are named by their dotted paths, and each method adds to earlier calls.
///
/// ```
/// use drey::prelude::*;
///
/// fn setup(app: &mut Setup) {
///     let articles = ModelAdmin::new()
///         .columns(["title", "views", "published"])
///         .filters(["published"])
///         .sort("-views")
///         .read_only(["views"]);
///     app.collection_admin("articles", articles);
/// }
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[must_use]
pub struct ModelAdmin {
    pub(super) columns: Vec<String>,
    pub(super) filters: Vec<String>,
    pub(super) read_only: Vec<String>,
    pub(super) multiline: Vec<String>,
    pub(super) title: Option<String>,
    pub(super) sort: Option<String>,
    #[serde(skip)]
    pub(super) actions: Vec<Action>,
}

macro_rules! field_lists {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, fields: impl IntoIterator<Item = impl ToString>) -> Self {
            self.$name.extend(fields.into_iter().map(|field| field.to_string()));
            self
        }
    )*};
}

impl ModelAdmin {
    /// Returns the default configuration.
    pub fn new() -> Self {
        Self::default()
    }

    field_lists! {
        /// Adds columns that the list shows by default.
        columns;
        /// Adds fields that get their own filter above the list.
        filters;
        /// Adds fields that the admin shows but does not change. To restrict the API too, give them a `write` rule.
        read_only;
        /// Adds text fields that are edited in a multi-line box.
        multiline;
    }

    /// Sets the field that names a document in headings and links.
    pub fn title(self, field: impl ToString) -> Self {
        Self { title: Some(field.to_string()), ..self }
    }

    /// Sets the list's default order, such as `section,-price`. On a large collection it needs an index.
    pub fn sort(self, order: &str) -> Self {
        Self { sort: Some(order.to_owned()), ..self }
    }

    /// Adds a bulk action for the selected documents.
    pub fn action(mut self, action: Action) -> Self {
        self.actions.push(action);
        self
    }

    fn fields(&self) -> impl Iterator<Item = &str> {
        let sorted =
            self.sort.iter().flat_map(|sort| sort.split(',')).map(|key| key.trim().trim_start_matches('-'));
        let lists = [&self.columns, &self.filters, &self.read_only, &self.multiline];
        lists.into_iter().flatten().chain(&self.title).map(String::as_str).chain(sorted)
    }

    /// Overrides these options with those of `other`. Read-only fields, multi-line fields and actions are combined.
    pub(super) fn merge(mut self, other: Self) -> Self {
        let either =
            |current: Vec<String>, given: Vec<String>| if given.is_empty() { current } else { given };
        self.read_only.extend(other.read_only);
        self.multiline.extend(other.multiline);
        self.actions.extend(other.actions);
        Self {
            columns: either(self.columns, other.columns),
            filters: either(self.filters, other.filters),
            title: other.title.or(self.title),
            sort: other.sort.or(self.sort),
            ..self
        }
    }
}

/// The `ModelAdmin` of each collection, from all apps. Those may be set up before the admin is.
#[derive(Default)]
pub(super) struct Adjustments(RwLock<BTreeMap<String, ModelAdmin>>);

impl Adjustments {
    pub fn of(app: &mut Setup) -> Arc<Self> {
        app.service().unwrap_or_else(|| {
            let new = Arc::<Self>::default();
            app.provide_shared(new.clone());
            new
        })
    }

    pub fn get(&self, collection: &str) -> ModelAdmin {
        self.0.read().get(collection).cloned().unwrap_or_default()
    }
}

/// Adds methods to [`Setup`] with which an app extends the admin. They have no effect without [`Admin`](super::Admin).
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Article {
///     title: String,
/// }
///
/// fn setup(app: &mut Setup) {
///     app.model::<Article>().admin::<Article>();
///     app.admin_page("Report", "/report", get(async || Page::new("report.html")));
/// }
/// ```
pub trait AdminSetup: sealed::Sealed {
    /// Shows a [registered](Setup::model) model, whichever database it is in.
    fn admin<M: Model>(&mut self) -> &mut Self;

    /// Like [`admin`](Self::admin), with adjustments. Start-up fails if they name a field that the model does not have.
    fn admin_with<M: Model>(&mut self, adjusted: ModelAdmin) -> &mut Self;

    /// Adjusts a collection that has no model.
    fn collection_admin(&mut self, name: &str, adjusted: ModelAdmin) -> &mut Self;

    /// Serves a page to staff at `path` under `/admin`, with an entry in the sidebar. `label` is text or the id of
    /// a message, and the template extends `admin/layout.html`.
    fn admin_page(&mut self, label: &str, path: &str, handlers: MethodRouter<Site>) -> &mut Self;

    /// Serves routes to staff under `/admin`, without an entry in the sidebar.
    fn admin_routes(&mut self, routes: impl Into<Routes>) -> &mut Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for drey_web::Setup {}
}

impl AdminSetup for Setup {
    fn admin<M: Model>(&mut self) -> &mut Self {
        self.admin_with::<M>(ModelAdmin::new())
    }

    fn admin_with<M: Model>(&mut self, adjusted: ModelAdmin) -> &mut Self {
        // A schema that cannot be built is reported when the model is registered.
        if let Ok(schema) = M::schema() {
            for field in adjusted.fields().filter(|path| !path.starts_with('_') && !describes(&schema, path))
            {
                self.fault(format!(
                    "the admin of `{}` names `{field}`, which is not a field of it",
                    M::COLLECTION
                ));
            }
        }
        Registry::of(self).place(M::COLLECTION, Site::db_of::<M>);
        self.collection_admin(M::COLLECTION, adjusted)
    }

    fn collection_admin(&mut self, name: &str, adjusted: ModelAdmin) -> &mut Self {
        let all = Adjustments::of(self);
        let merged = all.get(name).merge(adjusted);
        for (at, action) in merged.actions.iter().enumerate() {
            if merged.actions[..at].iter().any(|earlier| earlier.label == action.label) {
                self.fault(format!("the admin of `{name}` has two actions named `{}`", action.label));
            }
        }
        all.0.write().insert(name.to_owned(), merged);
        self
    }

    fn admin_page(&mut self, label: &str, path: &str, handlers: MethodRouter<Site>) -> &mut Self {
        self.navigation(MenuItem::new(label, &format!("/admin{path}")).menu("admin"))
            .admin_routes(Routes::new().route(path, handlers))
    }

    fn admin_routes(&mut self, routes: impl Into<Routes>) -> &mut Self {
        super::mount(self, routes.into());
        self
    }
}
