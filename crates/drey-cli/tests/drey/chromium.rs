//! A new user's first minutes with `drey serve`, in a browser.

use serde_json::json;

use crate::browser::Browser;
use crate::server::Server;
use crate::workdir::{Workdir, assert_mentions};

#[test]
fn from_the_first_start_to_a_restored_document() {
    let dir = Workdir::new();
    dir.write("books.json", include_str!("../../../../examples/books.json"));
    let (server, browser) = (Server::start(&dir, "collections.books.history = true"), Browser::start());
    let press = |selector: &str| {
        browser.evaluate(
            "void (document.querySelector('#editor') ?? document.body).setAttribute('data-old', '')",
        );
        browser.click(selector);
        browser.wait_until("!document.querySelector('[data-old]') && document.readyState == 'complete'");
    };
    let moby = || dir.run(&["find", "books", r#"{"_id": 4}"#]).json();

    let line = server.wait_for("/auth/setup");
    browser.open(line.split_whitespace().find(|word| word.starts_with("http")).unwrap());
    browser.type_into("[name=email]", "ada@example.com");
    browser.type_into("[name=password]", "correct horse");
    press("section > form > button");
    assert_eq!(browser.text("h1"), "Overview");

    press("main a[href$='/import']");
    browser.type_into("#file", dir.path("books.json").to_str().unwrap());
    press("button[value=preview]");
    assert_mentions(&browser.text("main"), &["books.json holds", "Frankenstein"]);
    assert_eq!(dir.count("books", "{}"), 0);
    press("button[value=import]");
    assert_mentions(&browser.text("#flashes"), &[&format!("Imported: {} new", dir.count("books", "{}"))]);
    browser.command("POST", "/refresh", json!({}));
    browser.review("first-list");

    browser.click("#filter summary");
    browser.type_into("[name=filter]", r#"{"year": 1851}"#);
    press("#apply");
    assert_eq!(browser.evaluate("document.querySelectorAll('.documents tbody tr').length"), 1);
    press(".documents tbody th a");

    browser.evaluate("void (json.value = json.value.replace('635', '720'))");
    dir.run(&["update", "books", r#"{"_id": 4}"#, r#"{"$set": {"year": 1852}}"#]).succeeds();
    press("#save-stay");
    assert_mentions(&browser.text("#conflict"), &["1852"]);
    assert_eq!(moby()["pageCount"], 635);
    press("#save-stay");
    assert_eq!([&moby()["pageCount"], &moby()["year"]], [720, 1852]);

    press(".tabs a:last-child");
    press("[data-version='1']");
    press(".btn-primary");
    assert_eq!([&moby()["pageCount"], &moby()["year"]], [635, 1851]);
    assert!(browser.errors().iter().all(|error| error.contains("status of 409")));
}
