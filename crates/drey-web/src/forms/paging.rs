//! Numbered pages.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use drey_db::model::Query;
use drey_db::{Doc, Model};
use serde::Serialize;
use serde_json::json;

use super::render::escaped;
use crate::{Markup, Problem, Result, Visit};

const DEFAULT_SIZE: u64 = 20;
const MAX_SIZE: u64 = 100;
const MAX_PAGE: u64 = 1_000_000;

/// Extracts `?page=2&size=50`. Pages count from 1; the size is 20 by default, and at most 100.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::Json;
/// use drey::web::axum::extract::State;
/// use drey::web::axum::routing::get;
/// use drey::web::forms::Paging;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn list(State(db): State<Db>, paging: Paging) -> drey::web::Result<Json<Vec<Document>>> {
///     Ok(Json(db.collection("books").all().sort("_id").skip(paging.skip()).limit(paging.size()).all().await?))
/// }
///
/// let server = Server::new().routes(Routes::new().route("/books", get(list)));
/// let client = TestClient::new(server).await?;
/// client.site().db().collection("books").insert_many((1..=5).map(|id| json!({"_id": id}))).await?;
/// assert_eq!(client.get("/books?page=2&size=2").await.json()[0]["_id"], 3);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Paging {
    visit: Visit,
    page: u64,
    size: Option<u64>,
}

/// One page of documents, for a template or as JSON.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::extract::State;
/// use drey::web::forms::Paging;
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Article {
///     title: String,
/// }
///
/// async fn list(State(db): State<Db>, paging: Paging) -> drey::web::Result<Page> {
///     let articles = paging.of(db.query::<Article>()).await?;
///     // The template loops over `articles.items`, and shows `articles.pager.html`.
///     Ok(Page::new("articles.html").with("articles", articles))
/// }
/// ```
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Listing<M> {
    /// The documents on this page.
    pub items: Vec<Doc<M>>,
    /// The position of this page, and the links to the others.
    pub pager: Pager,
}

/// The position of a page in a list, with links that keep the request's other parameters.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::forms::Paging;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn position(paging: Paging) -> String {
///     let pager = paging.pager(45);
///     format!("Page {} of {}", pager.page, pager.pages)
/// }
///
/// let server = Server::new().routes(Routes::new().route("/", get(position)));
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.get("/?page=2").await.text(), "Page 2 of 3");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Pager {
    /// The number of this page.
    pub page: u64,
    /// The number of pages. An empty list has one.
    pub pages: u64,
    /// The number of items on all pages.
    pub total: u64,
    /// The URL of the previous page.
    pub previous: Option<String>,
    /// The URL of the next page.
    pub next: Option<String>,
    /// The links as HTML, if the client asks for HTML.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub html: Option<Markup>,
}

impl<S: Sync> FromRequestParts<S> for Paging {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let visit = Visit::of(&parts.extensions)?.clone();
        let number = |name: &str, max: u64| {
            let given = parameters(&visit).filter(|(key, value)| key == name && !value.is_empty()).last();
            let rejection = || Problem::bad_request(format!("`{name}` takes a whole number from 1 to {max}"));
            given
                .map(|(_, text)| {
                    text.parse().ok().filter(|number| (1..=max).contains(number)).ok_or_else(rejection)
                })
                .transpose()
        };
        Ok(Self { page: number("page", MAX_PAGE)?.unwrap_or(1), size: number("size", MAX_SIZE)?, visit })
    }
}

fn parameters(visit: &Visit) -> form_urlencoded::Parse<'_> {
    form_urlencoded::parse(visit.uri().query().unwrap_or_default().as_bytes())
}

impl Paging {
    /// Sets the page size to use if the client does not send one.
    pub fn or_size(self, size: u64) -> Self {
        Self { size: self.size.or(Some(size.max(1))), ..self }
    }

    /// Returns the number of items on a page.
    pub fn size(&self) -> u64 {
        self.size.unwrap_or(DEFAULT_SIZE)
    }

    /// Returns the number of items before this page.
    pub fn skip(&self) -> u64 {
        (self.page - 1).saturating_mul(self.size())
    }

    /// Reads this page of a query. A page past the end is empty.
    pub async fn of<M: Model>(&self, query: Query<M>) -> Result<Listing<M>> {
        let page = query.skip(self.skip()).page_with_total(self.size()).await?;
        Ok(Listing { items: page.items, pager: self.pager(page.total) })
    }

    /// Returns the links for a list of `total` items that you read yourself.
    pub fn pager(&self, total: u64) -> Pager {
        let page = self.page;
        let pages = total.div_ceil(self.size()).max(1);
        let previous = (page > 1).then(|| self.url((page - 1).min(pages)));
        let next = (page < pages).then(|| self.url(page + 1));
        let html = self.visit.wants_html().then(|| {
            Markup(if pages > 1 || page > 1 { self.links(pages, &previous, &next) } else { String::new() })
        });
        Pager { page, pages, total, previous, next, html }
    }

    fn url(&self, page: u64) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .extend_pairs(parameters(&self.visit).filter(|(key, _)| key != "page"))
            .append_pair("page", &page.to_string());
        // A path that starts with two slashes would name another host.
        format!(
            "{}/{}?{}",
            self.visit.site().base_path(),
            self.visit.uri().path().trim_start_matches(['/', '\\']),
            query.finish()
        )
    }

    fn links(&self, pages: u64, previous: &Option<String>, next: &Option<String>) -> String {
        let text = |id: &str| escaped(&self.visit.locale().text(id, json!({})));
        let link = |url: &String, label: &str| {
            format!(
                "<li class=\"page-item\"><a class=\"page-link\" href=\"{}\">{label}</a></li>",
                escaped(url)
            )
        };
        let mut numbers: Vec<_> =
            (self.page.saturating_sub(2).max(1)..=(self.page + 2).min(pages)).chain([1, pages]).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let mut items = String::from_iter(previous.iter().map(|url| link(url, &text("paging-previous"))));
        for (before, number) in [0].iter().chain(&numbers).zip(&numbers) {
            if number - before > 1 {
                items += "<li class=\"page-item disabled\"><span class=\"page-link\">…</span></li>";
            }
            items += &if *number == self.page {
                format!(
                    "<li class=\"page-item active\" aria-current=\"page\"><span class=\"page-link\">{number}</span></li>"
                )
            } else {
                link(&self.url(*number), &number.to_string())
            };
        }
        items.extend(next.iter().map(|url| link(url, &text("paging-next"))));
        format!("<nav aria-label=\"{}\"><ul class=\"pagination\">{items}</ul></nav>", text("paging-pages"))
    }
}
