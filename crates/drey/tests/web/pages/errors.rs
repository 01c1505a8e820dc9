use super::*;

fn failing() -> Server {
    let slow_down = async || ([("retry-after", "7")], Problem::new(429.try_into().unwrap(), "<slow> down"));
    let routes = Routes::new()
        .route("/busy", get(slow_down))
        .route("/invalid", get(async || Problem::invalid([("title", "is <required>")])))
        .route("/broken", get(async || Problem::internal("the password is hunter2")));
    Server::new().routes(routes)
}

#[tokio::test]
async fn the_client_gets_what_it_asks_for() {
    let client = start(failing(), "").await;
    for (accept, is_html) in [
        ("text/html,application/xhtml+xml,*/*;q=0.8", true),
        ("application/json;q=0.5, text/html", true),
        ("*/*", false),
        ("application/json, text/html", false),
        ("text/html;q=0.1, application/problem+json", false),
        ("text/html;q=0", false),
    ] {
        let answer = client.get("/busy").header("accept", accept).await.expect(429);
        let media_type = if is_html { "text/html; charset=utf-8" } else { "application/problem+json" };
        assert_eq!(
            (answer.header("content-type"), answer.header("retry-after")),
            (media_type, "7"),
            "{accept}"
        );
        assert_eq!(answer.header("content-length"), answer.body.len().to_string());
        assert!(answer.header("vary").split(", ").any(|name| name == "Accept"));
    }
}

#[tokio::test]
async fn error_pages_are_translated_and_keep_causes_to_themselves() {
    let client = start(failing(), "").await;
    assert_has(
        &client.get("/busy").as_browser().await.text(),
        &["<h1>Too many requests", "&lt;slow&gt; down"],
    );
    assert_has(
        &client.get("/invalid").as_browser().await.expect(422).text(),
        &["title", "is &lt;required&gt;"],
    );
    let broken = client.get("/broken").as_browser().await.expect(500).text();
    assert!(broken.contains("Something went wrong") && !broken.contains("hunter2"), "{broken}");
    let fragment = client.get("/gone?lang=de").header("hx-request", "true").await.expect(404).text();
    assert!(fragment.contains("Seite nicht gefunden") && !fragment.contains("<html"), "{fragment}");
}

#[tokio::test]
async fn a_page_per_status_can_be_replaced_and_a_broken_one_still_answers() {
    let server = failing().setup(|app| {
        app.template("errors/404.html", "lost").template("errors/4xx.html", "{{ problem.status }}");
        app.template("errors/500.html", "{{ no_such_function() }}");
    });
    let client = start(server, "").await;
    assert_eq!(client.get("/gone").as_browser().await.expect(404).text(), "lost");
    assert_eq!(client.post("/busy").as_browser().await.expect(405).text(), "405");
    let plain = client.get("/broken").as_browser().await.expect(500).text();
    assert!(plain.contains("<h1>Something went wrong") && !plain.contains("no_such"), "{plain}");
}
