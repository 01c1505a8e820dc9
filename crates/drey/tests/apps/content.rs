//! The app `Content`.

use drey::apps::auth::{Accounts, NewUser};
use drey::apps::content::Content;
use drey::prelude::*;
use drey::web::axum::routing::get;
use drey::web::testing::TestClient;
use drey::web::{Config, Folder};
use serde_json::Value;

use crate::browser::Browser;
use crate::sites::Site;
use crate::world::{PASSWORD, World};

const SETTINGS: &str = "auth.roles.editor = ['pages']\nadmin.staff = ['editor']\n";
const HOSTILE: &str = r#"<script>window.ran = 1</script><img src="data:," alt="" onerror="window.ran = 1">

[link](javascript:window.ran=1) <a href=" JaVaScRiPt:window.ran=1">other</a> <iframe src="/"></iframe>
<form action="/auth/logout"><button formaction="/x">Go</button></form><p style="position:fixed" id="content">"#;

on_engines!([sqlite, postgres]: a_draft_is_for_those_who_may_edit_it, menus_follow_the_pages);

fn server() -> Server {
    let routes = Routes::new().route("/shop/{item}", get(async || "an item"));
    Server::new().app(Admin::new()).app(Content::new()).routes(routes)
}

async fn add(db: &Db, slug: &str, mut page: Value) {
    let fields = page.as_object_mut().unwrap();
    for (name, value) in [("_id", json!(slug)), ("slug", json!(slug)), ("title", json!(slug))] {
        fields.entry(name).or_insert(value);
    }
    fields.entry("published").or_insert(true.into());
    db.collection("pages").insert(page).await.unwrap();
}

async fn signed_in(world: &World, email: &str, roles: &[&str]) -> TestClient {
    let mut user = NewUser::new(email);
    user.roles = roles.iter().map(ToString::to_string).collect();
    Accounts::of(world.client.site()).unwrap().create(user).await.unwrap();
    let client = world.client.another();
    client.post("/test/sign-in").as_browser().body("text/plain", email).await.expect(200);
    client
}

async fn html(client: &TestClient, path: &str, status: u16) -> String {
    client.get(path).as_browser().await.expect(status).text()
}

/// The labels of the links between two pieces of a page.
fn links<'a>(page: &'a str, from: &str, to: &str) -> Vec<&'a str> {
    let part = page.split_once(from).map_or("", |(_, rest)| rest.split_once(to).unwrap().0);
    part.split("</a></li>").filter_map(|it| Some(it.split_once("nav-link")?.1.split_once('>')?.1)).collect()
}

async fn a_draft_is_for_those_who_may_edit_it(place: &Site) -> drey::Result<()> {
    let world = World::with(&place.url, server(), SETTINGS).await;
    let editor = signed_in(&world, "ed@example.com", &["editor"]).await;
    let reader = signed_in(&world, "bob@example.com", &[]).await;
    let page = json!({"_id": "a b", "title": "Plans", "slug": "help/plans", "body": "**Soon**"});
    reader.post("/api/pages").json(&page).await.expect(403);
    editor.post("/api/pages").json(&page).await.expect(201);
    editor.post("/api/pages").json(json!({"title": "Twin", "slug": "help/plans"})).await.expect(409);

    let draft = editor.get("/help/plans").as_browser().await.expect(200);
    assert!(draft.header("cache-control").contains("private"));
    assert!(draft.text().contains("This is a draft") && draft.text().contains("/admin/data/pages/doc/a%20b"));
    for other in [&reader, &world.client] {
        assert!(!html(other, "/help/plans", 404).await.contains("Soon"));
        assert_eq!(other.get("/api/pages").await.expect(200).json()["items"], json!([]));
    }

    editor.request("PATCH", "/api/pages/a%20b").json(json!({"published": true})).await.expect(200);
    let shown = html(&world.client, "/help/plans", 200).await;
    assert!(shown.contains("<h1>Plans</h1>") && shown.contains("<strong>Soon</strong>"), "{shown}");
    assert!(!shown.contains("draft") && !shown.contains("/admin"));
    assert_eq!(world.client.get("/api/pages/a%20b").await.expect(200).json().get("_owner"), None);
    world.client.request("HEAD", "/help/plans").await.expect(200);
    world.client.post("/help/plans").await.expect(404);
    Ok(())
}

async fn menus_follow_the_pages(place: &Site) -> drey::Result<()> {
    let world = World::with(&place.url, server(), SETTINGS).await;
    for (slug, page) in [
        ("zoo", json!({"menu": "main", "position": -1})),
        ("b", json!({"menu": "main", "title": "drey-home"})),
        ("c", json!({"menu": "main", "title": "A <b>"})),
        ("draft", json!({"menu": "main", "published": false})),
        ("unlisted", json!({})),
        ("legal", json!({"menu": "footer"})),
    ] {
        add(world.db(), slug, page).await;
    }
    for (path, status) in [("/zoo", 200), ("/auth/login", 200), ("/gone", 404)] {
        let page = html(&world.client, path, status).await;
        assert_eq!(links(&page, "<header", "\"account\""), ["zoo", "A &lt;b&gt;", "drey-home"], "{path}");
        assert_eq!(links(&page, "<footer", "</footer"), ["legal"]);
        assert_eq!(page.contains(r#"href="/zoo" aria-current="page""#), path == "/zoo");
    }
    world.db().collection("pages").delete("legal").await?;
    assert!(!html(&world.client, "/zoo", 200).await.contains("<footer"));
    Ok(())
}

#[tokio::test]
async fn the_settings_say_who_reads_and_who_edits() {
    let rules = "[collections.pages]\nread = 'user'\ncreate = 'user'\nupdate = 'owner'";
    let world = World::with("memory:", server(), rules).await;
    let ada = signed_in(&world, "ada@example.com", &[]).await;
    let bob = signed_in(&world, "bob@example.com", &[]).await;
    ada.post("/api/pages").json(json!({"title": "Mine", "slug": "mine"})).await.expect(201);
    add(world.db(), "members", json!({"menu": "main"})).await;
    html(&ada, "/mine", 200).await;
    html(&bob, "/mine", 404).await;
    html(&bob, "/members", 200).await;
    html(&world.client, "/members", 404).await;
    assert!(!html(&world.client, "/auth/login", 200).await.contains("members"));
}

#[tokio::test]
async fn a_slug_that_could_not_be_reached_is_refused() {
    let world = World::with("memory:", server(), SETTINGS).await;
    let editor = signed_in(&world, "ed@example.com", &["editor"]).await;
    for (slug, cause) in [
        ("healthz", "is taken by the route /healthz"),
        ("shop/hats", "is taken by the route /shop/{item}"),
        ("static/a/b", "is taken by the route /static/"),
        ("About Us", "must match"),
        ("/evil.example", "must match"),
        ("a/../b", "must match"),
    ] {
        let refusal =
            editor.post("/api/pages").json(json!({"title": "T", "slug": slug})).await.expect(422).json();
        assert_eq!(refusal["errors"][0]["field"], "slug");
        assert!(refusal["errors"][0]["detail"].as_str().unwrap().contains(cause), "{refusal}");
    }
    editor.post("/api/pages").json(json!({"_id": 1, "title": "T", "slug": "shop"})).await.expect(201);
    editor.request("PATCH", "/api/pages/1").json(json!({"slug": "auth/login"})).await.expect(422);
    html(&editor, "/shop", 200).await;
}

#[tokio::test]
async fn pages_come_after_routes_and_before_a_single_page_app() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("index.html"), "the app").unwrap();
    let files = Folder::on_disk(folder.path());
    let world = World::with("memory:", server().setup(|app| _ = app.single_page_app("/", files)), "").await;
    for slug in ["shop/hats", "about", "index"] {
        add(world.db(), slug, json!({})).await;
    }
    assert_eq!(html(&world.client, "/shop/hats", 200).await, "an item");
    assert_eq!(html(&world.client, "/other", 200).await, "the app");
    assert!(html(&world.client, "/about", 200).await.contains("<h1>about</h1>"));
    assert!(html(&world.client, "/", 200).await.contains("<h1>index</h1>"));
}

#[tokio::test]
async fn markdown_is_sanitised_and_keeps_under_the_public_url() {
    let server = server().setup(|app| {
        app.template("content/page.html", "{{ html }}");
        app.template("content/pages/team/ada.html", "{{ page.title }}, {{ page.role }}");
    });
    let world = World::with("memory:", server, "public_url = 'https://example.com/app'").await;
    let clean = "## Hi\n\n[a](/b) [c](d) ~~e~~\n\n| f |\n| - |\n| <kbd>g</kbd> |\n\n3. h\n";
    add(world.db(), "clean", json!({"body": clean})).await;
    add(world.db(), "saved", json!({"body": format!("\u{feff}{}", clean.replace('\n', "\r\n"))})).await;
    add(world.db(), "hostile", json!({"body": HOSTILE})).await;
    add(world.db(), "deep", json!({"body": ">".repeat(199_000) + "bottom"})).await;
    add(world.db(), "team/ada", json!({"title": "<Ada>", "role": "chief"})).await;

    let page = html(&world.client, "/app/clean", 200).await;
    for part in ["<h2>Hi", "href=\"/app/b\"", "href=\"d\"", "<del>e", "<td><kbd>g", "<ol start=\"3\">"] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    assert_eq!(html(&world.client, "/app/saved", 200).await, page);
    let page = html(&world.client, "/app/hostile", 200).await;
    assert!(page.contains(">other</a>"), "{page}");
    for part in ["window.ran", "<iframe", "<form", "<button", "style=", "id="] {
        assert!(!page.contains(part), "{part} is in {page}");
    }
    let page = html(&world.client, "/app/deep", 200).await;
    assert_eq!((page.matches("<blockquote>").count(), page.contains("bottom")), (32, true));
    assert_eq!(html(&world.client, "/app/team/ada", 200).await, "&lt;Ada&gt;, chief");
}

#[tokio::test]
async fn the_app_can_wait_for_its_setting() {
    for (settings, status) in [("", 404), ("content.enabled = true", 200)] {
        let server = Server::new().app(Content::when_enabled());
        let client = TestClient::with_config(server, Config::from_toml(settings)).await.unwrap();
        assert_eq!(client.site().db().collections().await.unwrap().is_empty(), status == 404);
        add(client.site().db(), "about", json!({})).await;
        html(&client, "/about", status).await;
    }
}

mod chromium {
    use super::*;

    const TEXT: &str = "We make **tea**, and [write](/legal) about it.\n\n## Prices\n\n| Kind | Price |\n| - | - |\n\
        | Green | 4 |\n\n> A quote\n\n```\nlet pot = brew(leaves, water, Duration::from_secs(180))?;\n```\n\n";

    #[tokio::test(flavor = "multi_thread")]
    async fn an_editor_writes_a_page_in_the_admin() {
        let config = Config::from_toml(SETTINGS).set("db", "memory:").set("listen", "127.0.0.1:0");
        let running = server().app(Auth::new()).start(config).await.unwrap();
        let mut editor = NewUser::new("ed@example.com");
        (editor.password, editor.roles) = (Some(PASSWORD.to_owned()), vec!["editor".to_owned()]);
        Accounts::of(running.site()).unwrap().create(editor).await.unwrap();
        add(running.site().db(), "legal", json!({"title": "Legal", "menu": "footer"})).await;
        let body = format!("{TEXT}{HOSTILE}");
        add(running.site().db(), "about", json!({"title": "About <b>us", "menu": "main", "body": body}))
            .await;

        let (browser, url) = (Browser::start(), running.url());
        browser.open(&format!("{url}/about"));
        assert_eq!([browser.text("h1"), browser.text("header .active")], ["About <b>us"; 2]);
        assert_eq!((browser.evaluate("window.ran"), browser.errors()), (Value::Null, Vec::new()));
        browser.review("content-page");

        browser.open(&format!("{url}/auth/login?next=/about"));
        browser.type_into("[name=email]", "ed@example.com");
        browser.type_into("[name=password]", &format!("{PASSWORD}\n"));
        browser.click(".content-edit a");
        browser.type_into("input[type=checkbox][name$=published]", " ");
        browser.review("content-edit");
        let change_slug = |slug: &str| {
            browser.command("POST", &format!("{}/clear", browser.element("input[name$=slug]")), json!({}));
            browser.type_into("input[name$=slug]", &format!("{slug}\n"));
        };
        change_slug("healthz");
        assert!(browser.text(".invalid-feedback").contains("is taken by the route /healthz"));
        change_slug("about/us");
        browser.element(".alert-success");
        browser.open(&format!("{url}/admin/data/pages"));
        browser.review("content-list");
        browser.open(&format!("{url}/about/us"));
        assert!(browser.text(".alert-warning").starts_with("This is a draft"));
        browser.review("content-draft");
    }
}
