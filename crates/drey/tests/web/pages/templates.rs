use drey::web::minijinja::{Error, State};
use drey::web::{Markup, Rendering};

use super::*;

#[tokio::test]
async fn what_users_type_stays_text() {
    let source = r#"{{ x }} {{ [x]|join }} {{ t("hi", name=x) }} {% set y %}{{ x }}{% endset %}{{ y }}"#;
    let server = server(source, json!({"x": "<a href='/'>&\""})).setup(|app| {
        app.translations("en", "hi = { $name }");
    });
    let page = start(server, "").await.get("/").await.expect(200);
    assert_eq!(
        page.text().replace("&#x2f;", "/").replace("&#x27;", "&#39;"),
        ["&lt;a href=&#39;/&#39;&gt;&amp;&quot;"; 4].join(" ")
    );
    assert_eq!(page.header("content-type"), "text/html; charset=utf-8");
}

#[tokio::test]
async fn markup_stays_markup_at_any_depth_and_data_cannot_imitate_it() {
    #[derive(Serialize)]
    struct Field {
        widgets: Vec<Option<Markup>>,
    }
    #[derive(Serialize)]
    struct Form {
        #[serde(flatten)]
        field: Field,
        sent: serde_json::Value,
    }
    let form = Form {
        field: Field { widgets: vec![Some(Markup("<input>".into())), None] },
        sent: json!([Markup("<b>".into()), {"\u{1}__minijinja_ValueHandle": "<i>"}]),
    };
    let page = Page::new("form.html").with("form", form);
    let server = Server::new().setup(|app| {
        app.template("form.html", "{% for it in form.widgets + form.sent %}{{ it }}|{% endfor %}");
        app.routes(Routes::new().route("/", get(async || page)));
    });
    let text = start(server, "").await.get("/").await.expect(200).text();
    assert!(text.starts_with("<input>||&lt;b&gt;|") && text.matches('<').count() == 1, "{text}");
}

#[tokio::test]
async fn apps_add_functions_and_filters_that_see_the_request() {
    let source =
        r#"{% from "macros.html" import where %}{{ where() }} {{ "<hi>"|shout }} {{ true }} [{{ none }}]"#;
    let server = server(source, json!({})).setup(|app| {
        app.template("macros.html", "{% macro where() %}{{ host() }}{% endmacro %}");
        app.template_filter("shout", |text: &str| text.to_uppercase());
        app.template_function("host", |state: &State| -> Result<_, Error> {
            Ok(Rendering::of(state)?.visit().map(|visit| visit.host().to_owned()))
        });
    });
    assert_eq!(start(server, "").await.get("/").await.text(), "localhost &lt;HI&gt; true []");
}

#[tokio::test]
async fn an_icon_is_inline() {
    let server =
        server(r#"{{ icon("dot") }}{{ icon("dot", label='"A"', class="big") }}"#, json!({})).setup(|app| {
            app.static_file("icons/dot.svg", "<?xml version=\"1.0\"?>\n<svg/>\n");
        });
    assert_eq!(
        start(server, "").await.get("/").await.text(),
        r#"<span class="icon" aria-hidden="true"><svg/></span><span class="icon big" role="img" aria-label="&quot;A&quot;"><svg/></span>"#
    );
}

#[tokio::test]
async fn a_page_keeps_its_status_and_head_has_its_length() {
    let page = Page::new("page.html").status(202.try_into().unwrap());
    let routes = Routes::new().route("/own", get(async || ([("x-own", "1")], page)));
    let client = start(server("four", json!({})).routes(routes), "").await;
    let head = client.request("HEAD", "/own").await.expect(202);
    assert_eq!((head.header("content-length"), head.header("x-own"), &*head.text()), ("4", "1", ""));
}

#[tokio::test]
async fn a_mail_is_rendered_without_a_request_and_has_whole_links() {
    let server = Server::new().setup(|app| {
        let body = r#"{% block subject %}{{ t("drey-home") }}{% endblock %}: {{ x }} {{ url("note", {"id": 7}, q="a b") }}"#;
        app.template("mail.txt", body).template("mail.html", body);
        app.routes(Routes::new().named("note", "/notes/{id}", get(async || "")));
    });
    let client = start(server, "public_url = 'https://example.com/app'").await;
    let (site, page) = (client.site(), |name| Page::new(name).with("x", "<"));
    let link = "https://example.com/app/notes/7?q=a%20b";
    let german = site.locale("de-AT");
    assert_eq!(site.render(&page("mail.txt"), &german).unwrap(), format!("Zur Startseite: < {link}"));
    assert_eq!(
        site.render(&page("mail.html"), &site.locale("?")).unwrap(),
        format!("Go to the home page: &lt; {link}")
    );
    assert_eq!(site.render_block(&page("mail.txt"), "subject", &german).unwrap(), "Zur Startseite");
    assert!(site.has_template("mail.txt") && !site.has_template("mail.md"));
}

#[tokio::test]
async fn mistakes_in_a_template_name_their_cause() {
    for (source, values, cause) in [
        ("\n{{ url('nowhere') }}", json!({}), "there is no route named `nowhere` (in page.html:2)"),
        ("{{ static('favicon.sv') }}", json!({}), "favicon.svg"),
        ("{{ 'soon'|date }}", json!({}), "\"soon\" is no time"),
        ("{{ 'many'|number }}", json!({}), "\"many\" is not a number"),
        ("{{ 1|number(70000) }}", json!({}), "at most 100 digits"),
        ("{% include 'gone.html' %}", json!({}), "gone.html"),
        ("", json!({"site": 1}), "`site` is built in"),
    ] {
        let client = start(server(source, values), "env = 'development'").await;
        assert_has(client.get("/").await.expect(500).json()["detail"].as_str().unwrap(), &[cause]);
    }
    let client = start(server("{{ url('nowhere') }}", json!({})), "").await;
    assert!(!client.get("/").as_browser().await.expect(500).text().contains("nowhere"));
}

#[tokio::test]
async fn a_template_sees_its_request() {
    let page = async |visit: Visit| Page::new("page.html").with("own", visit.nonce());
    let source =
        "{{ request.path }} {{ request.query }} {{ nonce == own }} {{ under_base('/x') }} {{ site.name }}";
    let server = || server(source, json!({})).routes(drey::web::axum::Router::new().fallback(page));
    let client = start(server(), "[pages]\nsite_name = 'Shop'").await;
    assert_eq!(client.get("//two/slashes?a=1").await.text(), "/two/slashes a=1 true /x Shop");
    let client = start(server(), "public_url = 'http://localhost/app'").await;
    assert_eq!(client.get("/app/a").await.text(), "/app/a  true /app/x Drey");
}

#[tokio::test]
async fn a_template_draws_on_the_budget_and_has_only_so_many_steps() {
    let endless = "{% for a in range(9999) %}{% for b in range(9999) %}{{ piece }}{% endfor %}{% endfor %}";
    let long = json!({"piece": "x".repeat(1000)});
    let client = start(server(endless, long), "limits.request_memory = '2MiB'").await;
    assert_has(&client.get("/").await.expect(400).text(), &["2097152 bytes of memory"]);

    let settings = "timeouts.handler = '200ms'\npages.template_steps = 1_000_000_000_000";
    let client = start(server(endless, json!({"piece": "x"})), settings).await;
    assert_has(&client.get("/").await.expect(503).text(), &["budget of 200ms"]);

    let settings = "env = 'development'\npages.template_steps = 100_000";
    let client = start(server(endless, json!({"piece": ""})), settings).await;
    assert_has(&client.get("/").await.expect(500).text(), &["pages.template_steps"]);
}
