//! Renders a template, for a request or without one.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::io;
use std::sync::Arc;

use drey_db::metering::{self, Reservation};
use minijinja::value::{Object, Serde};
use minijinja::{Error, ErrorKind, State, Value};
use serde_json::json;

use super::resources::PageResources;
use super::{Locale, Page};
use crate::settings::suggestion;
use crate::{Identity, Problem, Result, Site, Visit};

/// The key under which functions find the `Rendering`. It has a space, so no template can refer to it.
const RENDERING_KEY: &str = "drey rendering";
/// Layouts depend on these names, so a page's own values may not shadow them.
const RESERVED: [&str; 11] = [
    "flashes",
    "icon",
    "identity",
    "locale",
    "navigation",
    "nonce",
    "request",
    "site",
    "static",
    "t",
    "under_base",
];

/// The context in which a template is rendered, as a [template function](crate::Setup::template_function) sees it.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Rendering;
/// use drey::web::minijinja;
///
/// /// `{{ caller_name() }}` in a template.
/// fn caller_name(state: &minijinja::State) -> Result<String, minijinja::Error> {
///     let rendering = Rendering::of(state)?;
///     Ok(rendering.identity().map_or("guest", |caller| &caller.name).to_owned())
/// }
///
/// fn setup(app: &mut Setup) {
///     app.template_function("caller_name", caller_name);
/// }
/// ```
pub struct Rendering {
    site: Site,
    locale: Locale,
    visit: Option<Visit>,
    identity: Option<Identity>,
    values: BTreeMap<String, Value>,
    pub(super) resources: Arc<PageResources>,
}

pub(super) enum Extent<'a> {
    Whole,
    Block(&'a str),
    /// The block `content`, or the whole of a template that has none.
    Content,
}

impl Rendering {
    /// Returns the rendering in which a template function was called.
    pub fn of(state: &State) -> Result<Arc<Self>, Error> {
        let found = state.lookup(RENDERING_KEY).and_then(|value| value.downcast_object());
        found.ok_or_else(|| Error::new(ErrorKind::InvalidOperation, "Drey is not rendering this template"))
    }

    /// Returns the site that renders the template.
    pub fn site(&self) -> &Site {
        &self.site
    }

    /// Returns the locale in which the template is rendered.
    pub fn locale(&self) -> &Locale {
        &self.locale
    }

    /// Returns the request, or `None` outside a request, as for a mail.
    pub fn visit(&self) -> Option<&Visit> {
        self.visit.as_ref()
    }

    /// Returns the caller's identity, if there is one.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    /// Returns a link to a path under the public URL. Outside a request the link is absolute.
    pub(super) fn link(&self, path: &str) -> String {
        if self.visit.is_none() && path.starts_with('/') && !path.starts_with("//") {
            self.site.absolute(path)
        } else {
            self.site.0.urls.under_base(path).into_owned()
        }
    }

    fn run(self, name: &str, extent: Extent) -> Result<String> {
        let resources = self.resources.clone();
        let visit = self.visit.clone();
        if !resources.faults.is_empty() {
            return Err(Problem::internal(resources.faults.join("\n")));
        }
        if let Some(taken) = RESERVED.iter().find(|reserved| self.values.contains_key(**reserved)) {
            return Err(Problem::internal(format!(
                "`{taken}` is built in; give the value for {name} another name"
            )));
        }
        let template = resources.templates.get_template(name).map_err(|_| {
            let known = resources.templates.templates().map(|(name, _)| name);
            Problem::internal(format!("there is no template `{name}`{}", suggestion(name, known)))
        })?;
        let context = Value::from_object(self);
        let block = match extent {
            Extent::Whole => None,
            Extent::Block(block) => Some(block),
            Extent::Content => Some("content"),
        };
        // For a block, the whole template is run first, to set up the layouts, imports and variables that the block
        // uses.
        let flashes = visit.as_ref().filter(|_| block.is_some());
        let had_shown = flashes.is_some_and(|visit| visit.swap_flashes_shown(false));
        let mut output = MeteredOutput::default();
        let mut whole = template.render_captured_to(context, &mut output).map_err(to_problem)?;
        let Some(block) = block else { return output.into_text() };
        let whole_shows = flashes.is_some_and(|visit| visit.swap_flashes_shown(had_shown));
        match whole.with_state_mut(|state| state.render_block(block)) {
            Err(error) if error.kind() == ErrorKind::UnknownBlock && matches!(extent, Extent::Content) => {
                flashes.map(|visit| visit.swap_flashes_shown(had_shown || whole_shows));
                output.into_text()
            }
            rendered => rendered.map_err(to_problem),
        }
    }
}

/// The text of a page, which draws on the budget as it grows.
#[derive(Default)]
struct MeteredOutput {
    text: Vec<u8>,
    memory: Reservation,
}

impl MeteredOutput {
    fn into_text(self) -> Result<String> {
        String::from_utf8(self.text).map_err(Problem::internal)
    }
}

impl io::Write for MeteredOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        /// The cost, in the budget's units, of the instructions that produce one piece of output.
        const PIECE_COST: usize = 200;
        let drawn = self.memory.grow(bytes.len()).and_then(|()| metering::work(PIECE_COST + bytes.len()));
        drawn.map_err(io::Error::other)?;
        self.text.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Converts a template error, with its causes. An error in an included template is the cause of the `include`'s error.
fn to_problem(error: Error) -> Problem {
    if let Err(refusal) = metering::failure() {
        return refusal.into();
    }
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    let text = causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"));
    let hint = if text.contains("out of fuel") { "; it may take `pages.template_steps` steps" } else { "" };
    Problem::internal(text + hint)
}

impl Object for Rendering {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let described = match key.as_str()? {
            RENDERING_KEY => return Some(Value::from_dyn_object(self.clone())),
            "nonce" => self.visit().map_or("", Visit::nonce).into(),
            "identity" => json!(self.identity),
            "locale" => json!({"language": self.locale.language(), "languages": self.locale.catalog.offered}),
            "site" => json!({"name": self.site.0.pages.settings.site_name, "url": self.link("/")}),
            "request" => json!(self.visit().map(|visit| {
                // As a link, a path that starts with two slashes would name another host.
                let path = format!("{}/{}", self.site.base_path(), visit.uri().path().trim_start_matches(['/', '\\']));
                json!({"path": path, "query": visit.uri().query(), "id": visit.id(), "fragment": visit.wants_fragment()})
            })),
            name => return self.values.get(name).cloned(),
        };
        Some(Serde(described).into())
    }
}

impl std::fmt::Debug for Rendering {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rendering").field("locale", &self.locale).finish_non_exhaustive()
    }
}

impl Visit {
    /// Renders a whole page now, as for an event in a stream.
    pub async fn render(&self, page: Page) -> Result<String> {
        self.render_as(self.identity().await?, page, Extent::Whole)
    }

    pub(super) fn render_as(
        &self,
        identity: Option<&Identity>,
        page: Page,
        extent: Extent,
    ) -> Result<String> {
        let rendering = Rendering {
            site: self.site().clone(),
            locale: self.locale(),
            visit: Some(self.clone()),
            identity: identity.cloned(),
            values: page.values,
            resources: self.resources().clone(),
        };
        rendering.run(&page.template, extent)
    }
}

impl Site {
    /// Renders a page outside a request, as for a mail. Its links are [absolute](Self::absolute).
    pub fn render(&self, page: &Page, locale: &Locale) -> Result<String> {
        self.rendering(page, locale).run(&page.template, Extent::Whole)
    }

    /// Renders one block of a page outside a request, like [`render`](Self::render).
    pub fn render_block(&self, page: &Page, block: &str, locale: &Locale) -> Result<String> {
        self.rendering(page, locale).run(&page.template, Extent::Block(block))
    }

    /// Returns whether there is a template with this name.
    pub fn has_template(&self, name: &str) -> bool {
        self.0.pages.resources().templates.get_template(name).is_ok()
    }

    fn rendering(&self, page: &Page, locale: &Locale) -> Rendering {
        let values = page.values.clone();
        let resources = self.0.pages.resources();
        Rendering {
            site: self.clone(),
            locale: locale.clone(),
            visit: None,
            identity: None,
            values,
            resources,
        }
    }
}
