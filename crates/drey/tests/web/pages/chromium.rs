//! The layouts in a real browser, with htmx and Bootstrap from their packages.

use drey::web::axum::response::Redirect;
use drey::web::axum::routing::post;
use drey::web::{Flash, Folder, MenuItem, Running};

use super::*;
use crate::browser::{Browser, npm};

const NOTES: &str = r##"{% extends "layout.html" %}
{% block head %}<script src="{{ static('htmx/htmx.min.js') }}"></script>{% endblock %}
{% block content %}<h1>Notes</h1>
<form>
  <div class="mb-3"><label class="form-label" for="title">Title</label>
    <input id="title" name="title" class="form-control is-invalid"><div class="invalid-feedback">Fill this in.</div></div>
  <div class="mb-3"><select class="form-select" aria-label="Kind"><option>Errand</select></div>
  <div class="form-check mb-3"><input id="done" type="checkbox" class="form-check-input"><label for="done">Done</label></div>
  <button id="preview" class="btn btn-secondary" hx-post="{{ url('preview') }}" hx-target="#rows">Preview</button>
  <button id="save" class="btn btn-primary" hx-post="{{ url('save') }}">Save</button>
</form>
<ul id="rows">{% block rows %}<li>{{ sent or "Nothing yet" }}</li>{% endblock %}</ul>
<ul class="pagination"><li class="page-item active"><a class="page-link" href="?page=1">1</a>
  <li class="page-item"><a class="page-link" href="?page=2">2</a></ul>
{% endblock %}"##;
const BACKGROUND: &str = "getComputedStyle(document.body).backgroundColor";

async fn serve(layout: &'static str) -> Running {
    let preview = async |sent: String| {
        Page::new("page.html").with("sent", sent).fragment("rows").status(422.try_into().unwrap())
    };
    let save = async |visit: Visit| {
        visit.flash(Flash::Success, "Saved <b>");
        Redirect::to("/?saved")
    };
    let routes = Routes::new().named("preview", "/preview", post(preview)).named("save", "/save", post(save));
    let server = server(NOTES, json!({})).routes(routes).setup(move |app| {
        app.template("layout.html", &format!("{{% extends '{layout}' %}}"));
        app.static_files(Folder::on_disk(npm("htmx.org/dist")).under("htmx"));
        app.static_files(Folder::on_disk(npm("bootstrap/dist")).under("bootstrap"));
        app.navigation(MenuItem::new("Notes", "/"))
            .navigation(MenuItem::new("Archive", "/archive").icon("contrast"));
        app.navigation(MenuItem::new("Sign in", "/in").menu("account").signed_out());
    });
    server.start(Config::from_toml("db = 'memory:'\nlisten = '127.0.0.1:0'")).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn htmx_swaps_and_redirects_and_bootstrap_turns_dark() {
    let (server, browser) = (serve("drey/bootstrap.html").await, Browser::start());
    browser.prefer("light");
    browser.open(server.url());
    assert_eq!(browser.evaluate("typeof bootstrap.Modal"), "function");
    assert_eq!(browser.errors(), [""; 0]);
    browser.type_into("#title", "milk");
    browser.click("#preview");
    browser.wait_until("document.querySelector('#rows').innerHTML == '<li>title=milk</li>'");

    browser.click("#save");
    browser.wait_until("location.search == '?saved' && document.readyState == 'complete'");
    assert_eq!(browser.text(".alert-success"), "Saved <b>");
    browser.screenshot("bootstrap-light");

    assert_eq!(browser.evaluate(BACKGROUND), "rgb(255, 255, 255)");
    browser.click("[data-theme-switch]");
    assert_eq!(browser.evaluate(BACKGROUND), "rgb(33, 37, 41)");
    browser.open(&format!("{}/gone", server.url()));
    assert_eq!(browser.evaluate(BACKGROUND), "rgb(33, 37, 41)");
    assert_eq!(browser.evaluate("document.querySelectorAll('.alert').length"), 0);
    browser.screenshot("bootstrap-dark-404");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_default_layout_follows_the_system_and_fits_a_phone() {
    let (server, browser) = (serve("drey/plain.html").await, Browser::start());
    browser.prefer("light");
    browser.open(server.url());
    assert_eq!(browser.errors(), [""; 0]);
    browser.click("#save");
    browser.wait_until("location.search == '?saved' && document.readyState == 'complete'");
    assert_eq!(browser.evaluate(BACKGROUND), "rgb(255, 255, 255)");
    browser.screenshot("plain-light");
    browser.prefer("dark");
    assert_eq!(browser.evaluate(BACKGROUND), "rgb(27, 25, 23)");
    browser.screenshot("plain-dark");

    let phone = json!({"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": true});
    browser.devtools("Emulation.setDeviceMetricsOverride", phone);
    browser.open(&format!("{}/{}?lang=de", server.url(), "long".repeat(30)));
    assert_eq!(browser.text("h1"), "Seite nicht gefunden");
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 360);
    browser.screenshot("plain-phone-404");
}
