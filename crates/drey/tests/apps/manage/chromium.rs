use drey::apps::auth::{Accounts, NewUser};
use drey::apps::mail::Outbox;
use drey::web::Config;

use super::*;
use crate::browser::Browser;

const MARKUP: &str = "<u id=x>\"'</textarea><img src=x>";

#[tokio::test(flavor = "multi_thread")]
async fn every_page_is_accessible_and_shows_markup_as_text() {
    let config = Config::from_toml(SETTINGS).set("db", "memory:").set("listen", "127.0.0.1:0");
    let server = bundled(server(), &Outbox::default()).start(config).await.unwrap();
    let (site, db, browser) = (server.site(), server.site().db(), Browser::start());
    let mut new = NewUser::new("ada@example.com");
    (new.name, new.roles, new.password) = (MARKUP.into(), vec!["admin".into()], Some(PASSWORD.into()));
    let accounts = Accounts::of(site).unwrap();
    let ada = accounts.create(new).await.unwrap();
    accounts.create_key(&ada.id, MARKUP, &["notes:read".into()], None).await.unwrap();
    let queue = Queue::of(site).unwrap();
    let job = queue.enqueue(db, Doomed(MARKUP.into())).await.unwrap();
    queue.run_due(site).await.unwrap();
    db.collection("notes").insert(json!({MARKUP: MARKUP})).await.unwrap();
    db.collection("notes").create_index(drey::Index::new("<u id=x>").named("odd")).await.unwrap();

    let open = |path: &str| browser.open(&format!("{}/admin{path}", server.url()));
    let review = |name: &str, has_markup: bool| {
        browser.review(&format!("manage-{name}"));
        assert_eq!(browser.evaluate("document.querySelectorAll('u, img[src=x]').length"), 0, "{name}");
        let text = browser.text("main");
        assert!(text.contains("<u id=x>") == has_markup && !text.contains("manage-"), "{name}: {text}");
    };
    open("");
    browser.type_into("[name=email]", "ada@example.com");
    browser.type_into("[name=password]", &format!("{PASSWORD}\n"));
    browser.element(".chart");
    for (name, path, has_markup) in [
        ("collections", "/manage/collections", false),
        ("collection", "/manage/collections/notes", true),
        ("drop", "/manage/collections/notes/drop", false),
        ("drop-index", &format!("/manage/collections/notes/drop-index?index={}", encoded(MARKUP)), true),
        ("console", "/manage/console?collection=notes&action=run", true),
        (
            "plan",
            &format!(
                "/manage/console?collection=notes&action=explain&query={}",
                encoded(json!({"a": MARKUP}))
            ),
            true,
        ),
        ("rules", "/manage/rules", false),
        ("users", "/manage/users", true),
        ("new-user", "/manage/users/new", false),
        ("user", &format!("/manage/users/{}", ada.id), true),
        ("jobs", "/manage/jobs", true),
        ("job", &format!("/manage/jobs/{job}"), true),
        ("audit", "/manage/audit", true),
        ("backup", "/manage/backup", false),
        ("overview", "", false),
        ("import", "/manage/import", false),
    ] {
        open(path);
        review(name, has_markup);
    }
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("<u id=x>.csv");
    std::fs::write(&file, "title,<u id=x>,day\nEmma,<img src=x>,01/02/2026\nDune,2,03/04/2026\n").unwrap();
    browser.type_into("#file", file.to_str().unwrap());
    browser.click("button[value=preview]");
    browser.element("button[value=import]");
    review("preview", true);
    open("?lang=de");
    assert_has(&browser.text("main"), &["Anfragen der letzten Stunde"]);
    assert_eq!(browser.errors(), Vec::<String>::new());
}
