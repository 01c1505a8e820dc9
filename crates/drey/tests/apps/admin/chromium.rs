use drey::apps::auth::{Accounts, NewUser};
use drey::apps::mail::Outbox;
use drey::web::{Config, Running};

use super::*;
use crate::browser::Browser;

const TITLES: &str = "[...document.querySelectorAll('.documents tbody th')].map(it => it.innerText)";

/// A browser in which an admin is signed in.
struct Desk {
    server: Running,
    browser: Browser,
}

impl Desk {
    async fn new() -> Self {
        let config = Config::default().set("db", "memory:").set("listen", "127.0.0.1:0");
        let server = bundled(server(), &Outbox::default()).start(config).await.unwrap();
        fill(server.site().db()).await;
        let mut ada = NewUser::new("ada@example.com");
        ada.roles = vec!["admin".to_owned()];
        Accounts::of(server.site()).unwrap().create(ada).await.unwrap();
        let desk = Self { server, browser: Browser::start() };
        desk.open("/auth/login");
        desk.browser.evaluate(
            "fetch('/test/sign-in', {method: 'POST', body: 'ada@example.com'}).then(it => it.text())",
        );
        desk
    }

    fn db(&self) -> &Db {
        self.server.site().db()
    }

    fn open(&self, path: &str) {
        self.browser.open(&format!("{}{path}", self.server.url()));
    }

    /// Clicks, and waits for the next page, or for the form to be replaced.
    #[track_caller]
    fn press(&self, selector: &str) {
        self.browser.evaluate(
            "void (document.querySelector('#editor') ?? document.body).setAttribute('data-old', '')",
        );
        // The driver does not know of the bar at the bottom.
        self.browser.element(selector);
        self.browser
            .evaluate(&format!("document.querySelector({selector:?}).scrollIntoView({{block: 'center'}})"));
        self.browser.click(selector);
        self.browser.wait_until("!document.querySelector('[data-old]') && document.readyState == 'complete'");
    }

    #[track_caller]
    fn fill(&self, name: &str, text: &str) {
        let selector = format!("[name='{name}']");
        self.browser.command("POST", &format!("{}/clear", self.browser.element(&selector)), json!({}));
        self.browser.type_into(&selector, text);
    }

    fn value(&self, name: &str) -> Value {
        self.browser.evaluate(&format!("document.getElementsByName({name:?})[0].value"))
    }

    /// A page that is refused on purpose is logged too.
    #[track_caller]
    fn assert_no_errors(&self) {
        let mut errors = self.browser.errors();
        errors.retain(|it| {
            !["status of 400", "status of 409", "status of 422"].iter().any(|own| it.contains(own))
        });
        assert_eq!(errors, [""; 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_is_filtered_and_its_documents_go_to_the_trash_and_back() {
    let desk = Desk::new().await;
    let browser = &desk.browser;
    desk.open(LIST);
    browser.review("list");
    desk.press("[name='is.state'] [value=draft]");
    assert_eq!(browser.evaluate(TITLES), json!(["The Last Man", "Moby-Dick"]));
    browser.click("#filter summary");
    browser.click("[name=field] [value=price]");
    browser.click("[name=op] [value=gt]");
    desk.fill("value", "5");
    browser.click("[data-add-condition]");
    browser.click(".condition:last-child [value=tags]");
    browser.click(".condition:last-child [value=filled]");
    browser.review("list-filter");
    desk.press("#apply");
    assert_eq!(browser.evaluate(TITLES), json!(["Moby-Dick"]));
    browser.click("#columns summary");
    browser.click("[type=checkbox][value='venue.city']");
    browser.review("list-columns");
    desk.press("#columns .btn-primary");
    assert_has(&browser.text(".documents"), &["Nantucket"]);
    desk.press(".chip");
    desk.press(".chip");
    desk.press(".documents thead a");
    assert_eq!(browser.evaluate(TITLES), json!(["Moby-Dick", "The Last Man"]));

    browser.click("#pick-all");
    assert_eq!(browser.text("#picked"), "2");
    browser.click(".page-header summary");
    browser.review("list-selected");
    browser.click("h1");
    desk.press(".bulk [value=delete]");
    browser.review("confirm");
    desk.press(".btn-danger");
    browser.review("list-no-match");
    desk.press(".tabs a:last-child");
    browser.click("[name=id][value='1']");
    browser.review("trash");
    desk.press(".bulk [value=restore]");
    desk.open(LIST);
    assert_eq!(browser.evaluate(TITLES), json!(["Frankenstein", "Moby-Dick"]));
    desk.open(&format!("{LIST}?filter=%7Bprice"));
    browser.review("list-refused");
    desk.db().collection("empty").create().await.unwrap();
    desk.open("/admin/data/empty?lang=de");
    browser.review("list-empty");
    desk.assert_no_errors();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_document_is_edited_through_a_conflict_and_restored() {
    let desk = Desk::new().await;
    let (browser, articles, folder) =
        (&desk.browser, desk.db().collection("articles"), tempfile::tempdir().unwrap());
    let writers = (100..200).map(|n| json!({"_id": n, "name": format!("Writer {n}")}));
    desk.db().collection("authors").insert_many(writers).await.unwrap();
    let awkward =
        json!({"serial": u64::MAX, "body": "\nA captain\r\nhunts a whale. ", "unknown": [null], "views": 7});
    articles.update(1, json!({"$set": awkward})).await.unwrap();
    let original = stored(desk.db(), 1).await;
    desk.open(FIRST);
    desk.press("#save-stay");
    assert_eq!(stored(desk.db(), 1).await, original);

    desk.fill("f.title", "Mine");
    desk.press("[value='add:f.tags']");
    assert_eq!(browser.evaluate("document.activeElement.name"), "f.tags.2");
    desk.fill("f.tags.2", "whales");
    desk.press("[value='up:f.tags.2']");
    desk.press("[name='f.payment'] [value=transfer]");
    desk.fill("f.payment.account", "DE1");
    std::fs::write(folder.path().join("cover.png"), png()).unwrap();
    browser.type_into("[name='f.cover']", folder.path().join("cover.png").to_str().unwrap());
    browser.element(".chosen-image[src]");
    desk.fill("f.author:search", "shell\u{E015}");
    browser.wait_until("document.querySelector('.found').innerText == 'Mary Shelley'");
    browser.review("edit-search");
    desk.press(".found button");
    assert_eq!(browser.text(".linked a"), "Mary Shelley");
    desk.fill("f.price", "-1");
    desk.press("#save-stay");
    browser.review("edit-refused");
    assert_eq!(browser.evaluate("document.activeElement.name"), "f.price");

    desk.fill("f.price", "12");
    articles.update(1, json!({"$set": {"title": "Theirs", "venue.floor": 3}})).await.unwrap();
    desk.press("#save-stay");
    assert_has(&browser.text("#conflict"), &["Theirs", "yours differs"]);
    assert_eq!([desk.value("f.title"), desk.value("f.venue.floor")], ["Mine", "3"]);
    browser.review("edit-conflict");
    desk.press("#save-stay");
    browser.wait_until("document.querySelector('.file img').naturalWidth == 192");
    browser.review("edit");
    let now = stored(desk.db(), 1).await;
    assert_eq!(
        json!([
            now["title"],
            now["tags"],
            now["author"],
            now["cover"]["name"],
            now["payment"],
            now["venue"]["floor"]
        ]),
        json!(["Mine", ["sea", "whales", "classic"], 7, "cover.png", {"by": "transfer", "account": "DE1"}, 3])
    );
    for untouched in ["serial", "body", "published", "unknown", "sources"] {
        assert_eq!(now[untouched], original[untouched]);
    }

    desk.press(".tabs a:last-child");
    browser.review("history");
    assert_has(&browser.text(".differences"), &["Herman Melville", "Mary Shelley", "sea, whales, classic"]);
    desk.press("[data-version='2']");
    browser.review("restore");
    desk.press(".btn-primary");
    assert_eq!(browser.text("h1"), "Moby-Dick");
    assert_eq!(stored(desk.db(), 1).await["tags"], original["tags"]);

    desk.open(&format!("{LIST}/new?lang=de"));
    browser.review("new");
    desk.open(&format!("{LIST}/doc/2?view=json&lang=en"));
    desk.fill("json", "{\n  \"title\": \"é\",\n  price: 3\n}");
    desk.press("#save");
    browser.wait_until("document.querySelector('#caret').innerText == 'Line 3, column 3'");
    browser.review("json");
    desk.assert_no_errors();
}

#[tokio::test(flavor = "multi_thread")]
async fn markup_in_a_value_a_field_name_or_a_file_name_shows_as_text() {
    const MARKUP: &str = "\"'><u id=x>&amp;<img src=x>";
    let desk = Desk::new().await;
    let (browser, db) = (&desk.browser, desk.db());
    let marked = |what: &str| format!("{what}{MARKUP}");
    let file = db.files().put(drey::files::NewFile::new(marked("file")), "a").await.unwrap();
    let schema = json!({"soft_delete": true, "history": true, "properties": {
        "name": {"type": "string"},
        marked("key"): {"type": "array", "items": {"type": "string"}, "description": marked("help")},
        "kind": {"enum": [marked("choice")]},
        "other": {"link": "marked"},
        "paper": Article::schema().unwrap().json()["properties"]["cover"],
    }});
    let collection = db.collection("marked");
    collection.set_schema(&drey::Schema::new(schema).unwrap()).await.unwrap();
    let document = |id: &str, name: &str| json!({"_id": id, "name": marked(name), marked("key"): [marked("</textarea>")], "kind": marked("choice"), "paper": file, marked("unknown"): 1});
    let id = marked("id");
    collection.insert_many([document(&id, "old"), document("binned", "binned")]).await.unwrap();
    collection.replace(&id, document(&id, "value")).await.unwrap();
    collection.update(&id, json!({"$set": {"other": id}})).await.unwrap();
    collection.delete("binned").await.unwrap();
    let check = |page: &str, texts: &[&str]| {
        assert_eq!(browser.evaluate("document.querySelectorAll('u, img[src=x]').length"), 0, "{page}");
        let shown = "document.body.textContent + [...document.querySelectorAll('input')].map(it => it.value)";
        let shown = browser.evaluate(shown).as_str().unwrap().to_lowercase();
        texts.iter().for_each(|it| assert_has(&shown, &[&marked(it)]));
        browser.check_accessibility(page);
    };
    desk.open("/admin/data/marked/trash");
    check("trash", &["binned"]);
    let asked = encoded(marked("asked"));
    desk.open(&format!(
        "/admin/data/marked?q={asked}&column={asked}&is.{asked}={asked}&field={asked}&op=is&value={asked}"
    ));
    check("search", &["asked"]);
    desk.open("/admin/data/marked");
    check("list", &["value", "key", "choice", "file", "unknown"]);
    desk.press(".documents tbody th a");
    check("form", &["value", "key", "help", "choice", "file", "unknown", "id", "</textarea>"]);
    desk.fill("f.name", &marked("mine"));
    collection.update(&id, json!({"$set": {"name": marked("theirs")}})).await.unwrap();
    desk.press("#save-stay");
    check("conflict", &["mine", "theirs"]);
    desk.press("#save-stay");
    check("saved", &["saved “mine"]);
    desk.press(".tabs a:nth-child(2)");
    check("json", &["file"]);
    desk.press(".tabs a:last-child");
    check("history", &["old", "theirs"]);
    desk.press("[data-version='1']");
    check("restore", &["old", "mine"]);
    desk.press(".btn-primary");
    desk.press(".tabs a");
    desk.press("[value=delete]");
    check("question", &["old"]);
    desk.assert_no_errors();
    desk.open(&format!("/admin/data/marked/doc/{asked}"));
    check("missing", &["asked"]);
}
