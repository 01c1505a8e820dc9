//! Renders the page or problem that a handler returned into the response's body.

use axum::body::Body;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::negotiation::vary;
use super::render::Extent;
use super::{Markup, Page, assets};
use crate::{Problem, ProblemFormat, Result, Visit};

const HTMX: [&str; 3] = ["HX-Request", "HX-Boosted", "HX-History-Restore-Request"];

/// Renders a [`Page`], or a [`Problem`] for a client that asks for HTML. Both are passed in the response's extensions.
pub(crate) async fn finish(visit: &Visit, mut response: Response) -> Response {
    let extensions = response.extensions();
    if extensions.get::<Page>().is_some() || extensions.get::<Problem>().is_some() {
        // Boxed, so that the future of every other request stays small.
        response = Box::pin(render(visit, response)).await;
    } else if response.status().is_redirection() {
        redirect_htmx(visit, &mut response);
    }
    if visit.0.pages.locale.get().is_some() {
        vary(response.headers_mut(), &["Accept-Language", "Cookie"]);
    }
    visit.save_flashes(response.headers_mut());
    response
}

async fn render(visit: &Visit, mut response: Response) -> Response {
    if let Some(page) = response.extensions_mut().remove::<Page>() {
        let media_type = match assets::media_type(&page.template) {
            known if known != assets::BYTES => known,
            _ => HeaderValue::from_static(assets::HTML),
        };
        match visit.identity().await.and_then(|identity| render_page(visit, identity, page)) {
            Ok(text) => {
                response.headers_mut().entry(header::CONTENT_TYPE).or_insert(media_type);
                return with_body(visit, response, text);
            }
            Err(problem) if visit.site().is_development() => {
                tracing::error!("{}", problem.cause());
                response = problem.revealed().into_response();
            }
            Err(problem) => response = problem.into_response(),
        }
    }
    vary(response.headers_mut(), &["Accept", HTMX[0]]);
    if let Some(problem) = response.extensions().get::<Problem>()
        && let Ok(format) = visit.site().service::<ProblemFormat>()
        && let Some((media_type, text)) = format.0(visit, problem)
    {
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        return with_body(visit, response, text);
    }
    let Some(problem) = response.extensions().get::<Problem>().filter(|_| visit.wants_html()) else {
        return response;
    };
    let text = error_page(visit, response.status(), problem).await;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(assets::HTML));
    with_body(visit, response, text)
}

fn render_page(visit: &Visit, identity: Option<&crate::Identity>, mut page: Page) -> Result<String> {
    let block = page.fragment.take();
    let extent = match &block {
        _ if !visit.wants_fragment() => Extent::Whole,
        Some(block) => Extent::Block(block),
        None => Extent::Content,
    };
    visit.render_as(identity, page, extent).inspect_err(|_| {
        visit.swap_flashes_shown(false);
    })
}

async fn error_page(visit: &Visit, status: StatusCode, problem: &Problem) -> String {
    // While the server is shedding load, it does not look up the caller.
    let is_shedding = matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE);
    let identity = if is_shedding { None } else { visit.identity().await.ok().flatten() };
    let code = status.as_u16();
    let locale = visit.locale();
    let names = [code.to_string(), format!("{}xx", code / 100)];
    let message = names.iter().map(|name| format!("drey-error-{name}")).find(|id| locale.has(id));
    let message = message.unwrap_or_else(|| "drey-error-5xx".to_owned());
    let title = locale.text(&message, ());
    let hint = format!("{message}.hint");
    let described = json!({
        "status": code,
        "title": title,
        "hint": locale.has(&hint).then(|| locale.text(&hint, ())),
        "detail": problem.detail(),
        "errors": problem.member("errors"),
    });
    let mut own = names.iter().map(|name| format!("errors/{name}.html"));
    let template = own.find(|name| visit.resources().templates.get_template(name).is_ok());
    let page = Page::new(template.as_deref().unwrap_or("error.html")).with("problem", described);
    // This uses a new budget, because the request's own may be what failed.
    visit.new_meter().enter(|| render_page(visit, identity, page)).unwrap_or_else(|failure| {
        tracing::error!("the error page fails: {}", failure.cause());
        let shows_cause = visit.site().is_development() && failure.cause() != problem.detail();
        let [title, detail, cause] =
            [&*title, problem.detail(), if shows_cause { failure.cause() } else { "" }]
                .map(|text| Markup::escape(text).0);
        format!("<!doctype html><title>{title}</title><h1>{title}</h1><pre>{detail}</pre><pre>{cause}</pre>")
    })
}

fn with_body(visit: &Visit, mut response: Response, text: String) -> Response {
    let headers = response.headers_mut();
    // A layer may have compressed the body that this one replaces.
    headers.remove(header::CONTENT_ENCODING);
    headers.insert(header::CONTENT_LENGTH, text.len().into());
    if let Ok(language) = visit.locale().language().parse() {
        headers.entry(header::CONTENT_LANGUAGE).or_insert(language);
    }
    vary(headers, &HTMX);
    response.map(|_| {
        if visit.method() == Method::HEAD {
            Body::empty()
        } else {
            crate::guard::counted_body(visit, text.into())
        }
    })
}

/// Converts a redirect for htmx. The browser would follow it silently, and htmx would put the next page into a part of
/// this one.
fn redirect_htmx(visit: &Visit, response: &mut Response) {
    let leads_to_get = matches!(response.status().as_u16(), 301..=303) || visit.method() == Method::GET;
    let target = response
        .headers()
        .get(header::LOCATION)
        .filter(|target| leads_to_get && is_web_address(target.as_bytes()));
    let Some(target) = target.cloned() else { return };
    vary(response.headers_mut(), &HTMX);
    if visit.wants_fragment() {
        *response.status_mut() = StatusCode::OK;
        response.headers_mut().remove(header::LOCATION);
        response.headers_mut().insert("hx-redirect", target);
    }
}

/// A browser refuses a redirect to `javascript:`, but htmx would run it.
fn is_web_address(target: &[u8]) -> bool {
    match target.iter().position(|byte| b":/?#".contains(byte)) {
        Some(end) if target[end] == b':' => {
            matches!(&*target[..end].to_ascii_lowercase(), b"http" | b"https")
        }
        _ => true,
    }
}
