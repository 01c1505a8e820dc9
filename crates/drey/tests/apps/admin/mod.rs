//! The admin's lists, forms and history.

mod chromium;
mod editing;
mod form;
mod lists;
mod staff;

use drey::apps::admin::{Action, Selection, Staff};
use drey::files::Attachment;
use drey::prelude::*;
use drey::web::axum::routing::get;
use serde_json::Value;

use crate::world::*;

const LIST: &str = "/admin/data/articles";
const FIRST: &str = "/admin/data/articles/doc/1";

#[derive(Model, Serialize, Deserialize)]
struct Author {
    name: String,
}

#[derive(Model, Serialize, Deserialize)]
#[drey(soft_delete, history)]
struct Article {
    #[drey(search, unique, min_length = 1)]
    title: String,
    /// Shown under the title.
    #[drey(search)]
    body: String,
    state: State,
    #[drey(min = 0)]
    price: f64,
    featured: bool,
    author: Option<Link<Author>>,
    published: Option<jiff::Timestamp>,
    #[serde(default)]
    views: u64,
    serial: Option<u64>,
    tags: Vec<String>,
    #[serde(default)]
    shown_in: Vec<State>,
    venue: Option<Venue>,
    #[serde(default)]
    sources: Vec<Source>,
    payment: Option<Payment>,
    #[drey(accept = "image/*")]
    cover: Option<Attachment>,
    #[serde(default)]
    papers: Vec<Attachment>,
    extra: Option<Value>,
    #[drey(hidden)]
    secret: Option<String>,
}

#[derive(Embed, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Draft,
    InReview,
    Live,
}

#[derive(Embed, Serialize, Deserialize)]
struct Venue {
    city: String,
    floor: Option<i32>,
}

#[derive(Embed, Serialize, Deserialize)]
struct Source {
    name: String,
    page: u32,
}

#[derive(Embed, Serialize, Deserialize)]
#[serde(tag = "by", rename_all = "snake_case")]
enum Payment {
    Cash,
    Transfer { account: String },
}

async fn announce(selected: Selection) -> drey::web::Result<()> {
    for article in &selected.documents {
        selected.collection.db().collection("outbox").insert(json!({"_id": article["_id"]})).await?;
    }
    Ok(())
}

fn server() -> Server {
    let report = async |staff: Staff| Page::new("report.html").with("reader", staff.actor());
    Server::new().app(Admin::new()).setup(move |app| {
        let articles = ModelAdmin::new()
            .read_only([Article::fields().views()])
            .multiline(["body"])
            .action(Action::patch("Publish", json!({"state": "live"})))
            .action(Action::new("Announce", announce).destructive().needs("admin"));
        app.model::<Author>().admin::<Author>().model::<Article>().admin_with::<Article>(articles);
        app.admin_page("Report", "/report", get(report)).template(
            "report.html",
            "{% extends 'admin/layout.html' %}{% block content %}<h1>For {{ reader }}</h1>{% endblock %}",
        );
    })
}

fn article(id: u64, title: &str, more: Value) -> Value {
    let mut article = json!({"_id": id, "title": title, "body": "", "state": "draft", "price": 10, "featured": false, "tags": []});
    article.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    article
}

async fn fill(db: &Db) {
    let authors =
        [json!({"_id": 7, "name": "Mary Shelley"}), json!({"_id": "hm", "name": "Herman Melville"})];
    db.collection("authors").insert_many(authors).await.unwrap();
    let first = json!({
        "body": "A captain hunts a whale.\nThe whale wins.",
        "author": "hm",
        "published": "2026-01-02T03:04:00.123456Z",
        "tags": ["sea", "classic"],
        "venue": {"city": "Nantucket"},
        "sources": [{"name": "Log", "page": 3, "note": "unknown"}, {"name": "Letters", "page": 12}],
        "secret": "s3cret",
    });
    let articles = [
        article(1, "Moby-Dick", first),
        article(2, "Frankenstein", json!({"author": 7, "price": 25.5, "state": "live", "featured": true})),
        article(3, "The Last Man", json!({"author": 7, "price": 4, "published": "2026-01-03T00:00:00Z"})),
    ];
    db.collection("articles").insert_many(articles).await.unwrap();
}

async fn stage(url: &str, settings: &str) -> (World, Caller) {
    let world = World::with(url, server(), settings).await;
    fill(world.db()).await;
    let admin = world.user("ada", &["admin"]).await;
    (world, admin)
}

async fn stored(db: &Db, id: i64) -> Value {
    db.collection("articles").get(id).await.unwrap().map(Value::from).unwrap_or_default()
}

fn png() -> Vec<u8> {
    let mut bytes = std::io::Cursor::new(Vec::new());
    let picture = image::RgbImage::from_fn(300, 200, |x, y| image::Rgb([(x / 2) as u8, y as u8, 160]));
    picture.write_to(&mut bytes, image::ImageFormat::Png).unwrap();
    bytes.into_inner()
}

#[test]
fn both_languages_have_the_same_messages() {
    let ids =
        |text: &'static str| Vec::from_iter(text.lines().filter_map(|line| Some(line.split_once(" =")?.0)));
    assert_eq!(
        ids(include_str!("../../../../drey-apps/src/ui/admin/locales/en.ftl")),
        ids(include_str!("../../../../drey-apps/src/ui/admin/locales/de.ftl"))
    );
}

#[tokio::test]
async fn an_adjustment_that_names_no_field_stops_the_start() {
    let adjusted = ModelAdmin::new().columns(["titel", "venue.city", "extra.any"]).sort("-venue.town");
    let server = Server::new()
        .setup(|app| _ = app.model::<Author>().model::<Article>().admin_with::<Article>(adjusted));
    let faults = drey::web::testing::TestClient::new(server).await.err().unwrap().to_string();
    assert_has(&faults, &["`titel`", "`venue.town`"]);
    assert!(!faults.contains("venue.city") && !faults.contains("extra"), "{faults}");
}

#[tokio::test]
async fn a_model_in_another_database_is_listed_and_edited() {
    let server = Server::new()
        .app(Admin::new())
        .setup(|app| _ = app.database("other", "memory:").model_in::<Author>("other").admin::<Author>());
    let world = World::with("memory:", server, "").await;
    let admin = world.root();
    let page = form::open(&admin, "/admin/data/authors/new").await;
    assert_has(&page.html, &["href=\"/admin/data/authors\" aria-current"]);
    page.set("f.name", "Ann").press("save").await.expect(303);
    assert_eq!(world.client.site().db_of::<Author>().query::<Author>().one().await.unwrap().name, "Ann");
    assert_eq!(form::open(&admin, "/admin/data/authors").await.titles(), ["Ann"]);
}
