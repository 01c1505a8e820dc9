//! Flash messages, htmx, menus, and the sub-path.

use drey::web::axum::extract::Path as InPath;
use drey::web::axum::response::Redirect;
use drey::web::{Flash, MenuItem};

use super::*;

const NOTES: &str = r#"{% extends "layout.html" %}{% from "row.html" import row %}{% set n = 2 %}
{% block content %}<ul>{% block rows %}{{ row(n) }}{% endblock %}</ul>{% endblock %}"#;

fn notes() -> Server {
    let save = async |visit: Visit, InPath(text): InPath<String>| {
        visit.flash(Flash::Success, text);
        Redirect::to("/")
    };
    let at_once = async |visit: Visit| {
        visit.flash(Flash::Error, "Now");
        Page::new("page.html")
    };
    let routes = Routes::new()
        .route("/save/{text}", get(save))
        .route("/now", get(at_once))
        .route("/script", get(async || Redirect::to("javascript:void(0)")))
        .route("/rows", get(async || Page::new("page.html").fragment("rows")))
        .route("/bare", get(async || Page::new("bare.html")))
        .named("note", "/notes/{id}", get(async || Page::new("page.html")));
    server(NOTES, json!({})).routes(routes).setup(|app| {
        app.template("row.html", "{% macro row(id) %}<li>{{ url('note', id=id) }}{% endmacro %}");
        app.template("bare.html", "{{ flashes()|length }}");
        app.navigation(MenuItem::new("Notes", "/notes"))
            .navigation(MenuItem::new("drey-home", "/").order(-1));
        app.navigation(MenuItem::new("First", "/notes/1").needs("first"));
        app.navigation(MenuItem::new("In", "/in").menu("account").signed_out());
        app.navigation(MenuItem::new("Out", "/out").menu("account").signed_in());
    })
}

#[tokio::test]
async fn a_flash_waits_for_a_page_that_shows_it_and_is_shown_once() {
    let client = start(notes(), "").await;
    client.get("/save/%3Cone%3E").await.expect(303);
    client.get("/save/two").await.expect(303);
    client.get("/healthz").await.expect(200);
    client.get("/").header("hx-request", "true").await.expect(200);
    let page = client.get("/now").await;
    assert_has(
        &page.text(),
        &[r#"alert-success" role="status">&lt;one&gt;"#, ">two<", r#"role="alert">Now"#],
    );
    assert_eq!(page.header("cache-control"), "no-store");
    let next = client.get("/").await;
    assert!(!next.text().contains("alert") && next.header("set-cookie").is_empty());

    client.get("/save/three").await;
    assert_eq!(client.get("/bare").header("hx-request", "true").await.text(), "1");
    assert_eq!(client.cookie("flash"), None);
    client.set_cookie("flash", "made-up");
    assert_eq!(client.get("/bare").await.text(), "0");
}

#[tokio::test]
async fn the_newest_flashes_are_kept_when_they_outgrow_the_cookie() {
    let client = start(notes(), "").await;
    for n in 0..10 {
        client.get(&format!("/save/{n}{}", "%01".repeat(1000))).await.expect(303);
    }
    assert_has(&client.get("/").await.text(), &[&format!(">9{}…<", "\u{1}".repeat(399))]);
}

#[tokio::test]
async fn htmx_gets_a_block_unless_it_needs_the_page() {
    let client = start(notes(), "").await;
    let htmx = |path| client.get(path).header("hx-request", "true");
    assert_eq!(htmx("/").await.text(), "<ul><li>/notes/2</ul>");
    assert_eq!(htmx("/rows").await.text(), "<li>/notes/2");
    for whole in [
        client.get("/rows").await,
        htmx("/rows").header("hx-boosted", "true").await,
        htmx("/rows").header("hx-history-restore-request", "true").await,
    ] {
        assert!(whole.text().starts_with("<!doctype html>"));
        assert_has(whole.header("vary"), &["HX-Request", "HX-Boosted", "HX-History-Restore-Request"]);
    }
    let redirect = htmx("/save/x").await.expect(200);
    assert_eq!((redirect.header("hx-redirect"), redirect.header("location")), ("/", ""));
    assert_eq!(htmx("/save/x").header("hx-boosted", "true").await.expect(303).header("location"), "/");
    assert_eq!(htmx("/script").await.expect(303).header("hx-redirect"), "");
}

#[tokio::test]
async fn menus_follow_the_callers_rights_and_mark_the_nearest_entry() {
    let layout = "{% for it in navigation() + navigation('account') %}{{ it.label }}{{ '*' if it.active }},{% endfor %}\
        {{ identity.name }} {{ may('first') }}";
    let server = notes().setup(|app| {
        app.template("layout.html", layout);
    });
    let client = start(server, "").await;
    assert_eq!(client.get("/?lang=de").await.text(), "Zur Startseite*,Notes,In, false");
    for (path, rights, menu) in [
        ("/notes/1", "other", "Notes*,Out,&lt;Ada&gt; false"),
        ("/notes/1", "first", "Notes,First*,Out,&lt;Ada&gt; true"),
        ("/notes/10", "admin", "Notes*,First,Out,&lt;Ada&gt; true"),
    ] {
        let page = client.get(path).header("x-rights", rights).await;
        assert_eq!(page.text(), format!("Zur Startseite,{menu}"));
        assert_has(page.header("cache-control"), &["private"]);
    }
}

#[tokio::test]
async fn redirects_keep_the_sub_path_of_the_public_url() {
    let client = start(notes(), "public_url = 'https://example.com/app'").await;
    for (is_htmx, header) in [("false", "location"), ("true", "hx-redirect")] {
        let saved = client.get("/app/save/x").header("hx-request", is_htmx).await;
        assert_eq!(Vec::from_iter(saved.headers.get_all(header)), ["/app/"]);
    }
}

#[tokio::test]
async fn links_assets_and_cookies_keep_the_sub_path_of_the_public_url() {
    let client = start(notes(), "public_url = 'https://example.com/app'").await;
    let saved = client.get("/app/save/done").await.expect(303);
    assert_has(saved.header("set-cookie"), &["flash=", "Path=/app", "Secure"]);
    let page = client.get("/app/").await.text();
    assert_has(&page, &[">done<", "<li>/app/notes/2", r#"href="/app/notes""#]);
    let missing = client.get("/app/gone?lang=de").as_browser().await.expect(404);
    assert_has(missing.header("set-cookie"), &["lang=de", "Path=/app"]);
    let both = page + &missing.text();
    let links: Vec<_> = both.split("href=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(links.iter().all(|link| link.starts_with("/app/") || link.starts_with('#')), "{links:?}");
    let assets: Vec<_> = links.iter().filter(|link| link.starts_with("/app/static/")).collect();
    assert_eq!(assets.len(), 6);
    for asset in assets {
        client.get(asset).await.expect(200);
    }
}
