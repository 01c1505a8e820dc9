//! The OpenAPI document, and the reference page.

use drey::prelude::*;
use serde_json::Value;

use crate::browser::Browser;
use crate::library::{self, output_of};
use crate::world::*;

fn names(object: &Value) -> Vec<&str> {
    object.as_object().unwrap().keys().map(String::as_str).collect()
}

#[tokio::test]
async fn each_caller_sees_what_they_may_use() {
    let world = World::with("memory:", crate::procedures::server(), library::RULES).await;
    library::fill(world.db()).await.unwrap();
    let ada = world.user("ada", &[]).await;
    let key = world.accounts().create_key(&ada.id, "k", &["tags:read".into()], None).await.unwrap();
    let described = async |caller: &Caller| caller.get("/openapi.json").await.expect(200).json();

    let public = described(&world.anonymous()).await;
    let page = world.anonymous().get("/api/_reference").await.expect(200).text();
    for word in ["cost", "print.run", "\"run\"", "letters", "/api/vault", "/api/_method/"] {
        assert!(!public.to_string().contains(word) && !page.contains(word), "{word}");
    }
    assert_has(&page, &["print.city", "&lt;cover&gt;", "links to authors"]);
    assert_eq!(names(&public["paths"]["/api/authors/{id}"]), ["get"]);
    let has_prize = |name: &str| public["components"]["schemas"][name]["properties"].get("prize").is_some();
    assert_eq!(["books", "books.new", "books.patch"].map(has_prize), [true, false, false]);

    let user = described(&ada).await;
    assert_eq!(names(&user["paths"]["/api/letters"]), ["post"]);
    assert!(
        user["paths"].get("/api/_method/add").is_some() && user["paths"].get("/api/_method/closed").is_none()
    );
    let has_code = |name: &str| user["components"]["schemas"][name].to_string().contains("\"code\"");
    assert_eq!(["letters", "letters.new"].map(has_code), [false, true]);

    let scoped = described(&world.bearing(key["key"].as_str().unwrap())).await;
    assert_eq!(names(&scoped["paths"]), ["/api/tags", "/api/tags/{id}", "/api/_aggregate/tags"]);
    assert_has(
        &described(&world.root()).await.to_string(),
        &["cost", "\"run\"", "/api/vault", "/api/_method/closed"],
    );
}

/// Filters, pipelines and links have more rules than a schema can state, so a 400 or a 422 to fitting data is no fault.
async fn fuzz(token: Option<&str>, only: &str, id: &str) {
    let checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,\
                  response_schema_conformance";
    let (server, folder) = (library::listening().await, tempfile::tempdir().unwrap());
    // Random ids and tags would reach no document.
    let settings = format!(
        "[[operations]]\ninclude-method = ['GET', 'PUT', 'PATCH']\nparameters = {{'path.id' = '{id}', 'header.If-Match' = '*'}}"
    );
    std::fs::write(folder.path().join("schemathesis.toml"), settings).unwrap();
    let mut run = library::python_tool("schemathesis");
    run.current_dir(&folder)
        .env("NO_PROXY", "127.0.0.1")
        .args(["run", &format!("{}/openapi.json", server.url())]);
    run.args([
        "--url",
        server.url(),
        "--checks",
        checks,
        "--include-path-regex",
        only,
        "--max-redirects",
        "0",
    ]);
    run.args(["--seed", "1", "--max-examples", "15", "--phases", "examples,coverage,fuzzing", "--no-color"]);
    run.args(["--generation-database", "none", "--suppress-health-check", "all"]);
    run.args(token.map(|token| format!("--header=Authorization: Bearer {token}")));
    let report = output_of(&mut run);
    println!("{report}");
    assert_has(&report, &["passed"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn schemathesis_finds_no_fault_as_a_visitor() {
    fuzz(None, "books|authors|_batch", "1").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn schemathesis_finds_no_fault_as_an_admin() {
    fuzz(Some("root"), "letters|vault|_method", "v").await;
}

mod chromium {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn the_reference_needs_no_network() {
        let (server, browser) = (library::listening().await, Browser::start());
        browser.devtools("Network.enable", json!({}));
        browser.devtools("Network.setExtraHTTPHeaders", json!({"headers": {"Authorization": "Bearer root"}}));
        browser.open(&format!("{}/api/_reference", server.url()));
        assert_has(&browser.text("#_of-books"), &["What is on the shelves.", "PATCH /api/books/{id}"]);
        let foreign =
            "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(origin)).length";
        assert_eq!((browser.evaluate(foreign), browser.errors()), (json!(0), Vec::new()));
        for anchor in ["content", "_of-books", "_methods"] {
            browser.evaluate(&format!("document.getElementById('{anchor}').scrollIntoView()"));
            browser.screenshot(&format!("reference{anchor}"));
        }
    }
}
