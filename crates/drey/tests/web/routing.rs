use drey::web::Subdomain;
use drey::web::axum::Router;
use drey::web::axum::extract::{Path, Request};
use drey::web::axum::http::StatusCode;
use drey::web::axum::middleware::{Next, from_fn};
use drey::web::axum::response::Redirect;
use drey::web::axum::routing::{any, get, post};

use super::*;

fn notes() -> Routes {
    let echo = get(async |Path(it): Path<String>| it);
    let notes =
        Routes::new().named("notes", "/", get(async || "all")).named("note", "/{id:int}", echo.clone());
    Routes::new().group("/notes", notes).named("code", "/c/{code:[a-z]{2}}", echo.clone()).named(
        "file",
        "/f/{*path}",
        echo,
    )
}

#[tokio::test]
async fn a_parameter_that_breaks_its_constraint_finds_no_route() {
    let client = client_with(notes(), "").await;
    for (path, status) in [
        ("/notes", 200),
        ("/notes/-7", 200),
        ("/notes/7a", 404),
        ("/c/de", 200),
        ("/c/deu", 404),
        ("/c/de%0A", 404),
    ] {
        client.get(path).await.expect(status);
    }
}

#[tokio::test]
async fn a_built_url_leads_back_to_its_values() {
    let client = client_with(notes(), "").await;
    let site = client.site();
    assert_eq!(
        site.url("note", json!({"id": 7, "q": "a&b", "tag": [1, 2], "no": null})).unwrap(),
        "/notes/7?q=a%26b&tag=1&tag=2"
    );
    assert_eq!(site.url("notes", ()).unwrap(), "/notes");
    let path = "a b/ü?#%.txt";
    assert_eq!(client.get(&site.url("file", json!({"path": path})).unwrap()).await.text(), path);
    for (name, values, cause) in [
        ("noet", json!({}), "did you mean `note`?"),
        ("note", json!({}), "needs the parameter `id`"),
        ("note", json!({"id": "x"}), "does not take"),
        ("file", json!({"path": "../admin"}), "does not take"),
    ] {
        assert_has(site.url(name, values).unwrap_err().cause(), &[cause]);
    }
}

#[tokio::test]
async fn a_group_keeps_its_layer_to_itself() {
    let closed = Routes::new()
        .route("/x", get(async || ""))
        .layer(from_fn(async |_: Request, _: Next| StatusCode::FORBIDDEN));
    let client = client_with(notes().group("/closed", closed), "").await;
    client.get("/closed/x").await.expect(403);
    client.get("/closed/y").await.expect(404);
    client.get("/notes").await.expect(200);
}

#[tokio::test]
async fn hosts_choose_routes() {
    let server = Server::new()
        .routes(
            Routes::new()
                .named("shop", "/", get(async |Subdomain(name): Subdomain| name))
                .host("*.example.com"),
        )
        .routes(Routes::new().route("/", get(async || "exact")).host("www.example.com"))
        .routes(Routes::new().route("/", get(async || "any")).route("/about", get(async || "about")));
    let client = TestClient::new(server).await.unwrap();
    for (host, path, text) in [
        ("Ada.Example.com:8080", "/", "ada"),
        ("www.example.com", "/", "exact"),
        ("example.com", "/", "any"),
        ("a.b.example.com", "/", "any"),
        ("ada.example.com", "/about", "about"),
    ] {
        assert_eq!(client.get(path).header("host", host).await.text(), text);
    }
    assert_eq!(client.site().url("shop", json!({"subdomain": "bo"})).unwrap(), "//bo.example.com/");
    client.site().url("shop", json!({"subdomain": "evil.test/"})).unwrap_err();
}

#[tokio::test]
async fn redirects_cookies_and_links_keep_the_sub_path() {
    let go = async |visit: Visit| visit.cookies().set("seen", "1").map(|()| Redirect::to("/notes"));
    let client = client_with(notes().route("/go", get(go)), "public_url = 'https://example.com/app/'").await;
    for path in ["/app/go", "/go"] {
        let answer = client.get(path).await.expect(303);
        assert_eq!(answer.header("location"), "/app/notes");
        assert_has(answer.header("set-cookie"), &["Path=/app", "Secure", "HttpOnly", "SameSite=Lax"]);
    }
    let site = client.site();
    assert_eq!(
        site.absolute(&site.url("note", json!({"id": 1})).unwrap()),
        "https://example.com/app/notes/1"
    );
}

/// The list is read from axum's `Debug` text, so this fails when that changes.
#[tokio::test]
async fn the_routes_of_a_plain_router_are_listed() {
    let inner = Router::new().route("/b/{id}", post(async || "").delete(async || ""));
    let router =
        Router::new().route("/a", get(async || "")).nest("/in", inner).route("/any", any(async || ""));
    let client = client_with(router.fallback(async || "own"), "").await;
    let own = client.site().routes().iter().filter(|route| route.app == "main");
    let listed: Vec<_> = own.map(|route| format!("{} {}", route.methods.join(","), route.path)).collect();
    assert_eq!(listed, ["GET /a", "DELETE,POST /in/b/{id}", " /any"]);
    assert_eq!(client.get("/else").await.text(), "own");
}
