//! Menus, which show each caller only the links that they may use.

use serde::Serialize;

use super::Rendering;
use crate::{Identity, Visit};

pub(super) const MAIN: &str = "main";

/// A link in a menu. Hiding it from a caller does not protect its route.
///
/// ```
/// use drey::web::MenuItem;
///
/// let item = MenuItem::new("nav-reports", "/reports").needs("reports.read").order(10);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct MenuItem {
    label: String,
    path: String,
    menu: String,
    icon: Option<String>,
    order: i32,
    audience: Audience,
    /// Whether the label may be the id of a message.
    is_translated: bool,
}

#[derive(Clone, Debug)]
enum Audience {
    All,
    SignedIn,
    SignedOut,
    WithRight(String),
}

impl MenuItem {
    /// Creates a link. `label` is the id of a message, or else the text itself. `path` starts from the site's root, or
    /// is a full URL.
    pub fn new(label: &str, path: &str) -> Self {
        let label = label.to_owned();
        let path = path.to_owned();
        let menu = MAIN.to_owned();
        Self { label, path, menu, icon: None, order: 0, audience: Audience::All, is_translated: true }
    }

    /// Puts the link into a menu other than `main`. Drey's layouts also show `account` and `footer`.
    pub fn menu(self, menu: &str) -> Self {
        Self { menu: menu.to_owned(), ..self }
    }

    /// Shows the static file `icons/NAME.svg` before the label.
    pub fn icon(self, name: &str) -> Self {
        Self { icon: Some(name.to_owned()), ..self }
    }

    /// Sets the link's position. Lower numbers come first, the default is 0, and ties keep the order in which they were
    /// added.
    pub fn order(self, order: i32) -> Self {
        Self { order, ..self }
    }

    /// Shows the link only to callers who [have this right](Identity::may).
    pub fn needs(self, right: &str) -> Self {
        Self { audience: Audience::WithRight(right.to_owned()), ..self }
    }

    /// Shows the link only to callers with an identity.
    pub fn signed_in(self) -> Self {
        Self { audience: Audience::SignedIn, ..self }
    }

    /// Shows the link only to callers without an identity.
    pub fn signed_out(self) -> Self {
        Self { audience: Audience::SignedOut, ..self }
    }

    fn is_for(&self, identity: Option<&Identity>) -> bool {
        match &self.audience {
            Audience::All => true,
            Audience::SignedIn => identity.is_some(),
            Audience::SignedOut => identity.is_none(),
            Audience::WithRight(right) => identity.is_some_and(|identity| identity.may(right)),
        }
    }

    /// Whether `path` is the item's page or one under it. The root matches only itself.
    fn covers(&self, path: &str) -> bool {
        let own = self.path.trim_end_matches('/');
        let rest = path.trim_end_matches('/').strip_prefix(own);
        rest.is_some_and(|rest| rest.is_empty() || (rest.starts_with('/') && !own.is_empty()))
    }
}

impl Visit {
    /// Adds a link to a menu of this request's page. Its label is shown as it is, so it may be a user's text.
    pub fn navigation(&self, item: MenuItem) {
        self.0.pages.navigation.lock().push(MenuItem { is_translated: false, ..item });
    }
}

#[derive(Serialize)]
pub(super) struct Entry {
    label: String,
    url: String,
    icon: Option<String>,
    active: bool,
}

pub(super) fn entries(rendering: &Rendering, menu: &str) -> Vec<Entry> {
    let own = rendering.visit().map(|visit| visit.0.pages.navigation.lock().clone()).unwrap_or_default();
    let all = rendering.site().0.pages.given.navigation.iter().chain(&own);
    let locale = rendering.locale();
    let mut items: Vec<_> =
        all.filter(|item| item.menu == menu && item.is_for(rendering.identity())).collect();
    items.sort_by_key(|item| item.order);
    let here = rendering.visit().map(|visit| visit.uri().path());
    let active = items
        .iter()
        .filter(|item| here.is_some_and(|here| item.covers(here)))
        .max_by_key(|item| item.path.len());
    let entry = |item: &&MenuItem| Entry {
        label: if item.is_translated && locale.has(&item.label) {
            locale.text(&item.label, ())
        } else {
            item.label.clone()
        },
        url: rendering.link(&item.path),
        icon: item.icon.clone(),
        active: active.is_some_and(|active| active.path == item.path),
    };
    items.iter().map(entry).collect()
}
