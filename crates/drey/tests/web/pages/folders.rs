use drey::web::{Folder, folder};

use super::*;

struct Shop;

impl App for Shop {
    fn name(&self) -> &'static str {
        "shop"
    }

    fn setup(&self, app: &mut Setup) {
        app.templates(folder!("tests/web/pages/shop/templates"))
            .static_files(folder!("tests/web/pages/shop/static"))
            .translation_files(folder!("tests/web/pages/shop/locales"))
            .routes(Routes::new().route("/", get(async || Page::new("shop/front.html"))));
    }
}

fn own_folders(root: &Path) -> String {
    let keys = ["templates", "static_files", "translations"];
    keys.iter().for_each(|key| std::fs::create_dir_all(root.join(key)).unwrap());
    keys.iter().fold("[pages]\n".to_owned(), |text, key| format!("{text}{key} = {:?}\n", root.join(key)))
}

#[tokio::test]
async fn later_apps_override_earlier_ones_and_the_settings_override_all() {
    let client = start(Server::new().app(Shop), "").await;
    assert_has(
        &client.get("/?lang=de").await.text(),
        &["<html lang=\"de\">", "Wir haben geöffnet /static/shop.css?v="],
    );

    let later = || {
        Server::new().app(Shop).setup(|app| {
            app.template("layout.html", "[{% block content %}{% endblock %}]");
            app.translations("en", "shop-open = Come in").static_file("shop.css", "later");
        })
    };
    let client = start(later(), "").await;
    assert!(client.get("/").await.text().starts_with("[Come in "));
    assert_eq!(client.get("/static/shop.css").await.text(), "later");

    let root = tempfile::tempdir().unwrap();
    write(root.path(), "templates/layout.html", "\u{feff}({% block content %}{% endblock %})\r\n");
    let wide: Vec<_> =
        "\u{feff}a = b\rshop-open = Mine\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    write(root.path(), "translations/en.ftl", wide);
    write(root.path(), "static_files/shop.css", "mine");
    let client = start(later(), &own_folders(root.path())).await;
    assert!(client.get("/").await.text().starts_with("(Mine "));
    assert_eq!(client.get("/static/shop.css").await.text(), "mine");
}

#[tokio::test]
async fn an_embedded_folder_works_where_its_source_is_gone() {
    let (_, files): (&str, &'static [_]) = drey::web::__embed_folder!("tests/web/pages/shop/templates");
    let server = server("{% include 'old/shop/front.html' %}", json!({})).setup(move |app| {
        app.templates(Folder::__embedded(("/no/such/folder", files)).under("old"))
            .static_file("shop.css", "");
    });
    assert_has(
        &start(server, "env = 'development'").await.get("/").await.expect(200).text(),
        &["shop-open /static/"],
    );
}

#[tokio::test]
async fn only_development_reloads() {
    let root = tempfile::tempdir().unwrap();
    let settings = own_folders(root.path());
    let production = start(Server::new().app(Shop), &settings).await;
    let development = start(Server::new().app(Shop), &format!("env = 'development'\n{settings}")).await;
    let before = production.get("/").await.text();
    write(root.path(), "templates/layout.html", "[{% block content %}{% endblock %}]");
    write(root.path(), "translations/en.ftl", "shop-open = New");
    write(root.path(), "static_files/shop.css", "new");
    assert_eq!(production.get("/").await.text(), before);
    let url = development.site().static_url("shop.css").unwrap();
    assert_eq!(development.get("/").await.text(), format!("[New {url}]"));
    assert!(!before.contains(&url));

    write(root.path(), "templates/layout.html", "\n{% if %}");
    assert_has(&development.get("/").as_browser().await.expect(500).text(), &["layout.html, line 2"]);
    write(root.path(), "templates/layout.html", "mended");
    assert_eq!(development.get("/").await.text(), "mended");
}

#[tokio::test]
async fn all_faults_are_reported_at_the_start() {
    let root = tempfile::tempdir().unwrap();
    write(root.path(), "templates/latin.html", b"a\nb\xe4r");
    write(root.path(), "templates/wide.html", b"a\0b\0");
    write(root.path(), "templates/.swap", b"\xff");
    write(root.path(), "translations/de.ftl", "a = b\nnot a message\n");
    write(root.path(), "translations/messages.ftl", "a = b");
    let settings = own_folders(root.path())
        + "single_page_app = 'no-such-folder'\ntime_zone = 'Mars/Base'\nlanguages = ['de', 'not one']\nstatic_url = 'x'";
    let faults = faults(server("\n\n{% endif %}", json!({})), &settings).await;
    assert_has(
        &faults,
        &[
            "`page.html` of the app `main`, line 3",
            "latin.html, line 2: this is not UTF-8",
            "wide.html, line 1: this is not UTF-8",
            "de.ftl, line 2",
            "messages.ftl must start with its language",
            "there is no folder no-such-folder",
            "\"Mars/Base\" is no time zone",
            "\"not one\" is no language",
            "`pages.languages` lacks en",
            "`pages.static_url` must be a path",
        ],
    );
    assert!(!faults.contains(".swap"), "{faults}");
}
