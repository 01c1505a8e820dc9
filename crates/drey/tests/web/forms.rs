use drey::web::Result;
use drey::web::axum::Json;
use drey::web::axum::extract::{Path, State};
use drey::web::axum::routing::{get, post};
use drey::web::forms::{Form, Paging, Upload};
use drey::web::testing::{TestRequest, TestResponse};
use serde_json::Value;

use super::*;

#[derive(Model, Serialize, Deserialize)]
#[drey(soft_delete)]
struct Shelf {
    _id: i64,
}

#[derive(Embed, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Binding {
    HardCover,
    Paper,
}

#[derive(Embed, Serialize, Deserialize)]
struct Printing {
    year: u16,
    #[drey(hidden)]
    cost: Option<u32>,
}

#[derive(Model, Serialize, Deserialize)]
#[drey(hooks, unique(pages, price))]
struct Book {
    /// As on the cover.
    #[drey(unique, min_length = 2)]
    title: String,
    #[drey(min = 1, label = "Length")]
    pages: u32,
    price: Option<f64>,
    in_print: bool,
    binding: Option<Binding>,
    tags: Vec<String>,
    printings: Vec<Printing>,
    shelf: Option<Link<Shelf>>,
    due: Option<jiff::Timestamp>,
    #[drey(html)]
    blurb: Option<String>,
    #[drey(hidden)]
    #[serde(default, alias = "star")]
    starred: bool,
}

impl Hooks for Book {
    fn validate(&self, violations: &mut Vec<Violation>) {
        violations.extend((self.pages == 13).then(|| Violation::new("pages", "is unlucky")));
    }
}

#[derive(Embed, Deserialize)]
struct Profile {
    #[drey(widget = "password")]
    password: String,
    #[drey(max_size = "1kB", accept = "image/*")]
    photo: Upload,
    #[drey(accept = "text/plain")]
    notes: Vec<Upload>,
    scan: Option<Upload>,
}

async fn create(State(db): State<Db>, form: Form<Book>) -> Result<Json<Doc<Book>>> {
    let mut form = form.on(Page::new("form.html"));
    let book = form.valid().await?;
    form.check(db.insert(book).await).map(Json)
}

async fn edit(State(db): State<Db>, visit: Visit) -> Result<Page> {
    Ok(Page::new("form.html").with("form", Form::of(&visit, &*db.query::<Book>().one().await?)?))
}

async fn save(State(db): State<Db>, form: Form<Book>) -> Result<Json<Doc<Book>>> {
    let mut book = db.query::<Book>().one().await?;
    let mut form = form.editing(&book)?;
    *book = form.valid().await?;
    form.check(db.save(&mut book).await).map(|()| Json(book))
}

async fn upload(State(db): State<Db>, form: Form<Profile>) -> Result<Json<Value>> {
    let Profile { password, photo, notes, scan } = form.on(Page::new("form.html")).valid().await?;
    let stored = db.files().read(&photo.store(&db).await?).await?.bytes().await?;
    Ok(Json(json!([
        password,
        photo.name(),
        photo.media_type(),
        stored,
        notes.len(),
        scan.is_some(),
        photo.path()
    ])))
}

async fn client() -> TestClient {
    let bind = async |mut form: Form<Book>| form.valid().await.map(Json);
    let narrowed = async |form: Form<Book>| {
        form.set("title", "Set").choices("pages", [(10, "ten")]).valid().await.map(Json)
    };
    let list = async |State(db): State<Db>, paging: Paging, Path(size)| {
        paging.or_size(size).of(db.query::<Shelf>()).await
    };
    let routes = Routes::new()
        .route("/bind", get(bind).post(bind))
        .route("/narrowed", post(narrowed))
        .route("/books", post(create))
        .route("/book", get(edit).post(save))
        .route("/profile", post(upload))
        .route("/shelves/{size}", get(async move |db, paging, size| list(db, paging, size).await.map(Json)));
    let server = Server::new().setup(|app| {
        app.model::<Shelf>()
            .model::<Book>()
            .routes(routes)
            .template("form.html", "{{ form.enctype }} {{ form.html }}");
    });
    let client = TestClient::new(server).await.unwrap();
    client.site().db().insert_many((1..=45).map(|_id| Shelf { _id })).await.unwrap();
    client
}

fn errors(answer: TestResponse) -> Vec<String> {
    let problem = answer.expect(422).json();
    let line = |it: &Value| format!("{} {}", it["field"].as_str().unwrap(), it["detail"].as_str().unwrap());
    let mut lines: Vec<_> = problem["errors"].as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn json_forms_multipart_and_the_query_string_bind_alike() {
    let client = client().await;
    let fields = [
        ("title", " Émile\u{0} "),
        ("pages", "501"),
        ("price", ""),
        ("in_print", "false"),
        ("in_print", "on"),
        ("binding", "paper"),
        ("tags[]", "a"),
        ("tags[]", " "),
        ("tags[]", "b"),
        ("printings[10][year]", "1800"),
        ("printings.2.year", "1762"),
        ("printings.3.year", ""),
        ("shelf", "7"),
        ("due", "2026-01-02T03:04"),
        ("blurb", "<b onclick=x>A</b><script>x</script>"),
        ("starred", "true"),
    ];
    let sent = json!({
        "title": " Émile ", "pages": 501, "in_print": true, "binding": "paper", "tags": ["a", "b"], "shelf": 7, "star": true,
        "printings": [{"year": 1762, "cost": 1}, {"year": 1800}], "due": "2026-01-02T04:04:00+01:00", "blurb": "<b onclick=x>A</b>",
    });
    let expected = json!({
        "title": "Émile", "pages": 501, "price": null, "in_print": true, "binding": "paper", "tags": ["a", "b"], "shelf": 7,
        "printings": [{"year": 1762, "cost": null}, {"year": 1800, "cost": null}], "due": "2026-01-02T03:04:00Z",
        "blurb": "<b>A</b>", "starred": false,
    });
    let query = "title=%C3%89mile+&pages=501&in_print=1&binding=paper&tags=a&tags=b&printings.0.year=1762&printings.1.year=1800\
                 &shelf=7&due=2026-01-02T03:04:00&blurb=%3Cb%3EA%3C/b%3E";
    for request in [
        client.post("/bind").json(&sent),
        client.post("/bind").form(&fields),
        fields.iter().fold(client.post("/bind"), |request, (name, value)| request.field(name, value)),
        client.get(&format!("/bind?{query}")),
    ] {
        assert_eq!(request.await.expect(200).json(), expected);
    }
}

#[tokio::test]
async fn every_field_at_fault_is_named_in_the_clients_language() {
    let client = client().await;
    let fields = [
        ("title", "x"),
        ("price", "1,5"),
        ("binding", "wire"),
        ("printings.0.year", "70000"),
        ("shelf", "99"),
        ("due", "today"),
    ];
    assert_eq!(
        errors(client.post("/bind").form(&fields).await),
        [
            "binding is not one of the choices",
            "due must be a time, like 2026-01-02T03:04:05Z",
            "pages is required",
            "price must be a number, like 1.5",
            "printings.0.year must be at most 65,535",
            "shelf refers to something that does not exist",
            "title must have at least 2 characters",
        ]
    );
    let german =
        client.post("/bind").header("accept-language", "de").form(&[("title", "  "), ("pages", "0")]);
    assert_eq!(errors(german.await), ["pages muss mindestens 1 sein", "title ist erforderlich"]);
    assert_eq!(
        errors(client.post("/bind").form(&[("title", "Emma"), ("pages", "13")]).await),
        ["pages is unlucky"]
    );
}

#[tokio::test]
async fn a_browser_gets_the_form_again_with_what_it_typed() {
    let client = client().await;
    let fields = [
        ("title", "\"><script>"),
        ("pages", "many"),
        ("in_print", "true"),
        ("binding", "hard_cover"),
        ("tags.0", "sea"),
    ];
    let page = client.post("/books").as_browser().form(&fields).await.expect(422).text();
    assert_has(
        &page,
        &[
            r#"value="&quot;&gt;&lt;script&gt;""#,
            r#"value="many""#,
            "Length must be a whole number",
            r#"aria-invalid="true""#,
            r#"value="true" checked"#,
            r#"<option value="hard_cover" selected>Hard cover</option>"#,
            r#"name="tags.0" value="sea""#,
            r#"name="tags.1" value="""#,
            "As on the cover.",
            ">In print</label>",
        ],
    );
    assert!(!page.contains("<script>") && !page.contains("starred") && !page.contains("cost"));
}

#[tokio::test]
async fn a_taken_value_is_an_error_of_its_field() {
    let client = client().await;
    let book =
        |title, pages| client.post("/books").form(&[("title", title), ("pages", pages), ("price", "2")]);
    book("Emma", "5").await.expect(200);
    assert_eq!(errors(book("Emma ", "0").await), ["pages must be at least 1", "title is already taken"]);
    assert_eq!(errors(book("Dune", "5").await), ["pages is already taken"]);
}

#[tokio::test]
async fn saving_a_form_changes_no_untouched_field() {
    let client = client().await;
    let stored = json!({
        "title": " Emma", "pages": 5, "in_print": true, "tags": [], "starred": true, "due": "2026-01-02T03:04:00.123456Z",
        "printings": [{"year": 1815, "cost": 1}, {"year": 1816, "cost": 2}], "unknown": u64::MAX,
    });
    let books = client.site().db().collection("books");
    books.insert(&stored).await.unwrap();
    assert_has(
        &client.get("/book").as_browser().await.text(),
        &[r#"value="2026-01-02T03:04:00""#, r#"name="printings.1.$row" value="1""#],
    );
    let fields = [
        ("title", " Emma"),
        ("pages", "6"),
        ("in_print", "true"),
        ("due", "2026-01-02T03:04"),
        ("printings.0.$row", "0"),
        ("printings.0.year", ""),
        ("printings.1.$row", "1"),
        ("printings.1.year", "1816"),
    ];
    client.post("/book").form(&fields).await.expect(200);
    let after = books.all().first().await.unwrap().unwrap();
    for name in ["title", "in_print", "starred", "due", "unknown"] {
        assert_eq!(after[name], stored[name], "{name}");
    }
    assert_eq!((&after["pages"], &after["printings"]), (&json!(6), &json!([{"year": 1816, "cost": 2}])));
}

#[tokio::test]
async fn a_handler_can_fix_a_field_and_narrow_another() {
    let client = client().await;
    let send = |pages| client.post("/narrowed").form(&[("title", "Mine"), ("pages", pages)]);
    assert_eq!(send("10").await.expect(200).json()["title"], "Set");
    assert_eq!(errors(send("11").await), ["pages is not one of the choices"]);
}

const PNG: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";

#[tokio::test]
async fn a_file_is_judged_by_its_content_and_leaves_nothing_behind() {
    let client = client().await;
    let send = |content: &[u8]| -> TestRequest {
        let request = client.post("/profile").field("password", " pw ").file(
            "scan",
            "",
            "application/octet-stream",
            "",
        );
        request.file("photo", "../../.me.txt", "image/png", content).file(
            "notes",
            "a.txt",
            "text/plain",
            "BMW",
        )
    };
    let answer = send(PNG).await.expect(200).json();
    assert_eq!(json!(answer.as_array().unwrap()[..6]), json!([" pw ", "me.txt", "image/png", PNG, 1, false]));
    assert!(!std::path::Path::new(answer[6].as_str().unwrap()).exists());
    assert_eq!(errors(send(b"<html>").await), ["photo must be a file of the type image/*"]);
    assert_eq!(errors(send(&PNG.repeat(100)).await), ["photo must not be larger than 1kB"]);
    assert_eq!(
        errors(send(PNG).file("notes", "b.txt", "text/plain", PNG).await),
        ["notes.1 must be a file of the type text/plain"]
    );
    let forged = json!({"password": "x", "photo": {"$upload": 0}, "notes": []});
    assert_eq!(errors(client.post("/profile").json(forged).await), ["photo must be a file"]);
    let page = send(b"text").as_browser().await.expect(422).text();
    assert_has(&page, &["multipart", r#"type="password""#, r#"accept="image/*""#, " multiple"]);
    assert!(!page.contains(" pw "));
}

#[tokio::test]
async fn what_cannot_be_read_is_refused_with_its_cause() {
    let (client, form) = (client().await, "application/x-www-form-urlencoded");
    for (media_type, body, status, cause) in [
        ("application/json", "{\"a\":".to_owned(), 400, "line 1"),
        ("application/json", "[]".to_owned(), 400, "JSON object"),
        ("text/xml", "<a/>".to_owned(), 415, "text/xml"),
        (form, "title=%C9mile".to_owned(), 400, "\"title\" is not UTF-8"),
        (form, "a=1&a.b=2".to_owned(), 400, "both"),
        (form, "a=1&".repeat(10_001), 413, "10000 fields"),
        (form, "a.".repeat(100_000), 413, "16 levels"),
        ("multipart/form-data; boundary=x", "y".repeat(100_000), 400, "no part begins"),
        ("multipart/form-data; boundary=x", "--x\r\nno end".to_owned(), 400, "malformed"),
    ] {
        assert_has(
            client.post("/bind").body(media_type, body).await.expect(status).json()["detail"]
                .as_str()
                .unwrap(),
            &[cause],
        );
    }
}

#[tokio::test]
async fn pages_link_to_each_other_and_keep_the_query() {
    let client = client().await;
    let second = client.get("/shelves/20?q=a%26b&page=2").await.expect(200).json();
    assert_eq!((second["items"].as_array().unwrap().len(), &second["items"][0]["_id"]), (20, &json!(21)));
    let (previous, next) = ("/shelves/20?q=a%26b&page=1", "/shelves/20?q=a%26b&page=3");
    assert_eq!(
        second["pager"],
        json!({"page": 2, "pages": 3, "total": 45, "previous": previous, "next": next})
    );
    assert_eq!(client.get(next).await.json()["pager"]["next"], Value::Null);
    assert_eq!(client.get("/shelves/20?page=9").await.json()["items"], json!([]));
    let html =
        client.get("/shelves/20?size=2&page=10").as_browser().await.json()["pager"]["html"].to_string();
    assert_has(&html, &["size=2&amp;page=23", "…", "aria-current", "Previous"]);
    for query in ["page=0", "page=x", "size=101"] {
        client.get(&format!("/shelves/20?{query}")).await.expect(400);
    }
}

#[tokio::test]
async fn editing_keeps_a_password_and_what_a_layout_leaves_out() {
    #[derive(Embed, Serialize, Deserialize)]
    struct Relay {
        #[drey(widget = "password")]
        password: Option<String>,
        on: bool,
        days: Vec<bool>,
        printings: Vec<Printing>,
    }
    let held =
        || json!({"password": "old", "on": true, "days": [true], "printings": [{"year": 1, "cost": 5}]});
    let save = post(async move |form: Form<Relay>| form.over(held()).valid().await.map(Json));
    let client = client_with(Routes::new().route("/", save), "").await;
    let saved = client
        .post("/")
        .form(&[("password", ""), ("days.0", "true"), ("days.1", "false"), ("days.2", "")])
        .await
        .json();
    assert_eq!(
        saved,
        json!({"password": "old", "on": true, "days": [true, false], "printings": held()["printings"]})
    );
    let saved = client.post("/").json(json!({"printings": [{"year": 2}]})).await.json();
    assert_eq!(saved["printings"], json!([{"year": 2, "cost": 5}]));
}

#[tokio::test]
async fn only_the_edited_link_may_lead_to_the_trash() {
    let client = client().await;
    let book = |title: &str, shelf: i64| json!({"title": title, "pages": 1, "in_print": true, "tags": [], "printings": [], "shelf": shelf});
    client.post("/books").json(book("Emma", 1)).await.expect(200);
    client.site().db().collection_of::<Shelf>().all().limit(2).delete().await.unwrap();
    client.post("/book").json(book("Dune", 1)).await.expect(200);
    for (path, shelf) in [("/book", 2), ("/bind", 1)] {
        let errors = errors(client.post(path).json(book("Kim", shelf)).await);
        assert!(errors.iter().any(|error| error.starts_with("shelf ")), "{errors:?}");
    }
}
