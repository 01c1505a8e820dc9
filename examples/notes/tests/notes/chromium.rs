//! A user's way through the application, in a real browser.

use drey::apps::auth::Accounts;
use drey::prelude::*;
use drey::web::Running;
use serde_json::Value;

use crate::browser::Browser;
use crate::{PASSWORD, settings};

const TITLE: &str = "<img src=x onerror=window.ran=1> & \"tea\"";
const FILE: &str = "<img src=x onerror=window.ran=1>.txt";
const CARDS: &str = "document.querySelectorAll('.card').length";

async fn registered(browser: &Browser) -> Running {
    let running = notes::server().start(settings().set("db", "memory:").set("listen", "127.0.0.1:0")).await;
    let running = running.unwrap();
    browser.open(running.url());
    browser.click(".auth-links a[href*=register]");
    browser.element("[name=name]");
    browser.type_into("[name=email]", "ada@example.com");
    browser.type_into("[name=password]", &format!("{PASSWORD}\n"));
    browser.element("#notes");
    running
}

#[track_caller]
fn review(browser: &Browser, name: &str) {
    browser.review(name);
    assert_eq!(browser.evaluate("window.ran || document.querySelector('img[src=x]')"), Value::Null, "{name}");
}

#[tokio::test(flavor = "multi_thread")]
async fn notes_are_written_found_and_kept_up_to_date() {
    let (browser, folder) = (Browser::start(), tempfile::tempdir().unwrap());
    let running = registered(&browser).await;
    let (url, notes) = (running.url(), running.site().db().collection("notes"));
    review(&browser, "notes-empty");

    std::fs::write(folder.path().join(FILE), "two spoons").unwrap();
    browser.click("a[href='/notes/new']");
    browser.type_into("[name=title]", TITLE);
    browser.type_into("[name=text]", "<script>window.ran = 1</script>\nA second line");
    browser.type_into("[name=files]", folder.path().join(FILE).to_str().unwrap());
    browser.evaluate("document.querySelector('[name=remind_at]').value = '2999-01-02T03:04'");
    review(&browser, "notes-new");
    browser.click("#note .btn-primary");
    assert_eq!(browser.text(".alert-success"), "The note is saved.");
    let shown = "[...document.querySelectorAll('.card a')].map(link => link.textContent)";
    assert_eq!(browser.evaluate(shown), json!([TITLE, FILE]));

    // Another writer's changes appear without a new page, and another user's notes do not.
    browser.evaluate("window.isTheSamePage = true");
    let accounts = Accounts::of(running.site()).unwrap();
    let ada = accounts.find("ada@example.com").await.unwrap().unwrap().id;
    for (id, owner, title) in [("b", "bob", "Roses for Bob"), ("g", &*ada, "Garden"), ("t", &*ada, "Taxes")] {
        let text =
            if id == "g" { "Plant the roses before the frost. ".repeat(12) } else { "Soon".to_owned() };
        notes.insert(json!({"_id": id, "owner": owner, "title": title, "text": text})).await.unwrap();
    }
    browser.wait_until(&format!("{CARDS} == 3"));
    review(&browser, "notes-list");
    browser.type_into("[name=q]", "rose");
    browser.wait_until(&format!("{CARDS} == 1 && location.search == '?q=rose'"));
    notes.update("t", json!({"$set": {"text": "Are roses deductible?"}})).await.unwrap();
    browser.wait_until(&format!("{CARDS} == 2"));
    notes.delete("g").await.unwrap();
    browser.wait_until(&format!("{CARDS} == 1 && window.isTheSamePage"));

    browser.open(url);
    browser.click("a[lang=de]");
    browser.wait_until("document.querySelector('h1').textContent == 'Meine Notizen'");
    let first = browser.evaluate("[...document.querySelectorAll('.card h2 a')].at(-1).href");
    browser.open(first.as_str().unwrap());
    assert_eq!(browser.text("#files a"), FILE);
    browser.click("#delete summary");
    review(&browser, "notes-edit");
    browser.click("#files a");
    browser.wait_until("document.body.textContent == 'two spoons'");
    browser.open(&format!("{url}/auth/account?lang=en"));
    review(&browser, "notes-account");

    accounts.set_roles(&ada, &["admin".to_owned()]).await.unwrap();
    browser.open(&format!("{url}/admin/data/notes"));
    assert!(browser.text("table").contains(TITLE));
    review(&browser, "notes-admin");
    let id = first.as_str().unwrap().rsplit('/').next().unwrap();
    browser.open(&format!("{url}/admin/data/notes/doc/{id}"));
    assert_eq!(browser.text(".file a"), FILE);
    review(&browser, "notes-admin-edit");
    assert_eq!(browser.errors(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_forms_work_without_javascript() {
    let browser = Browser::start();
    browser.devtools("Emulation.setScriptExecutionDisabled", json!({"value": true}));
    let _running = registered(&browser).await;
    assert_eq!(browser.evaluate("typeof htmx"), "undefined");
    for title in ["Milk", "Eggs"] {
        browser.click("a[href='/notes/new']");
        browser.type_into("[name=title]", &format!("{title}\n"));
        assert_eq!(browser.text(".card h2"), title);
    }
    browser.type_into("[name=q]", "milk\n");
    browser.wait_until(&format!("location.search == '?q=milk' && {CARDS} == 1"));
    browser.click(".card h2 a");
    browser.click("#delete summary");
    browser.click("#delete button");
    assert_eq!(browser.text(".alert-success"), "The note is deleted.");
    assert_eq!((browser.evaluate(CARDS), browser.text(".card h2")), (json!(1), "Eggs".to_owned()));
}
