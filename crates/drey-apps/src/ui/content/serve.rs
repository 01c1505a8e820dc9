//! Serves pages at the paths that no route matches, and adds them to the menus of every other page.

use axum::extract::{MatchedPath, Request};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use drey_db::{Filter, Id, Model, RawDocument, field};
use drey_web::{MenuItem, Page, Problem, Result, Visit};
use serde::Deserialize;
use serde_json::{Value, json};

use super::markdown;
use super::model::{ContentPage, HOME, Menu, path_of};
use crate::access::{Access, Guarded, Operation, Query};

/// The estimated memory for each byte of Markdown, which is parsed into events and then into an HTML tree.
const RENDERING_MEMORY_FACTOR: usize = 64;
const MAX_MENU_ENTRIES: u64 = 100;

#[derive(Deserialize)]
struct MenuEntry {
    title: String,
    slug: String,
    menu: Menu,
    position: Option<i32>,
}

pub(super) async fn middleware(visit: Visit, request: Request, next: Next) -> Response {
    let is_routed = request.extensions().get::<MatchedPath>().is_some();
    let page = match requested_slug(&visit).filter(|_| !is_routed) {
        Some(slug) => Box::pin(page(&visit, slug)).await.transpose(),
        None => None,
    };
    let response = match page {
        Some(page) => page.into_response(),
        None => next.run(request).await,
    };
    // If the menus fail, a page without them is better than an error.
    if shows_menus(&visit, &response)
        && let Err(problem) = Box::pin(fill_menus(&visit)).await
    {
        tracing::warn!(target: "drey_apps::content::serve", "cannot read the pages of the menus: {}", problem.cause());
    }
    response
}

fn requested_slug(visit: &Visit) -> Option<&str> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-/".contains(&byte);
    match visit.uri().path().strip_prefix('/')? {
        _ if ![Method::GET, Method::HEAD].contains(visit.method()) => None,
        "" => Some(HOME),
        slug => (slug != HOME && slug.bytes().all(is_plain)).then_some(slug),
    }
}

fn shows_menus(visit: &Visit, response: &Response) -> bool {
    let status = response.status();
    let extensions = response.extensions();
    let is_refusal = extensions.get::<Problem>().is_some() && visit.wants_html();
    // Do not give an overloaded or failing server more work.
    let is_in_trouble = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
    (extensions.get::<Page>().is_some() || is_refusal) && !is_in_trouble && !visit.wants_fragment()
}

async fn collection(visit: &Visit) -> Result<Guarded> {
    Access::as_caller(visit, visit.identity().await?.cloned())?.collection(ContentPage::COLLECTION).await
}

async fn readable(pages: &Guarded, filter: Filter, limit: u64) -> Result<Vec<RawDocument>> {
    if !pages.may(Operation::List) {
        return Ok(Vec::new());
    }
    Ok(pages.list(&Query { filter, limit, ..Query::default() }).await?.items)
}

async fn page(visit: &Visit, slug: &str) -> Result<Option<Page>> {
    let site = visit.site();
    let pages = collection(visit).await?;
    let Some(stored) = readable(&pages, field("slug").eq(slug), 1).await?.pop() else { return Ok(None) };
    let content: ContentPage = stored.decode()?;
    let mut fields = Value::from(stored.parse()?);
    let id = Id::from_value(&fields["_id"])?.to_string();
    let may_edit = pages.may_update(&id).await?;
    if !content.published && !may_edit {
        return Ok(None);
    }
    // Without the admin there is no such route.
    let edit_url = site.url("admin.edit", json!({"collection": ContentPage::COLLECTION, "id": id})).ok();
    let edit_url = edit_url.filter(|_| may_edit);
    fields["published"] = content.published.into();
    let base_path = site.base_path().to_owned();
    let mut memory = drey_db::metering::Reservation::default();
    memory.grow(content.body.len() * RENDERING_MEMORY_FACTOR)?;
    // The thread holds the reservation, because it keeps running if the client disconnects.
    let html = tokio::task::spawn_blocking(move || (markdown::to_html(&content.body, &base_path), memory).0);
    let html = html.await.map_err(Problem::internal)?;
    let special = Some(format!("content/pages/{slug}.html")).filter(|name| site.has_template(name));
    let page = Page::new(special.as_deref().unwrap_or("content/page.html"));
    Ok(Some(page.with("page", fields).with("html", html).with("edit_url", edit_url)))
}

async fn fill_menus(visit: &Visit) -> Result<()> {
    let listed = field("menu").is_in(Menu::ALL.map(Menu::name)) & field("published").eq(true);
    let stored = readable(&collection(visit).await?, listed, MAX_MENU_ENTRIES).await?;
    let mut entries = stored.iter().map(RawDocument::decode).collect::<Result<Vec<MenuEntry>, _>>()?;
    entries.sort_by_cached_key(|entry| entry.title.to_lowercase());
    for MenuEntry { title, slug, menu, position } in entries {
        visit.navigation(
            MenuItem::new(&title, &path_of(&slug)).menu(menu.name()).order(position.unwrap_or(0)),
        );
    }
    Ok(())
}
