//! The server's own metrics, and those of apps.

use drey::web::prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn an_apps_metrics_stand_beside_the_released_ones() {
    let orders = Family::<[(&str, &str); 1], Counter>::default();
    orders.get_or_create(&[("shop", "\"Ada\"\n")]).inc_by(3);
    let server = server().setup(move |app| {
        app.metric("orders_total", "Orders.", orders).metric("refunds", "Refunds", <Counter>::default());
    });
    let running = server.start(config("metrics = { enabled = true, public = true }")).await.unwrap();
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let fetch = |path| agent.get(format!("{}{path}", running.url())).call().unwrap();
    fetch("/items/1").body_mut().read_to_string().unwrap();
    let mut response = fetch("/metrics");
    assert_eq!(response.headers()["content-type"], "text/plain; version=0.0.4; charset=utf-8");
    let text = response.body_mut().read_to_string().unwrap();
    for line in [
        "# HELP orders_total Orders.",
        r#"orders_total{shop="\"Ada\"\n"} 3"#,
        "refunds_total 0",
        "# HELP http_requests_total Requests that were answered.",
        "# TYPE http_requests_total counter",
        r#"http_requests_total{method="GET",route="/items/{id}",status="200"} 1"#,
        "# TYPE http_request_duration_seconds histogram",
        r#"http_request_duration_seconds_count{method="GET",route="/items/{id}"} 1"#,
        "# TYPE http_open_connections gauge",
        "http_open_connections 1",
    ] {
        assert!(text.lines().any(|own| own == line), "{line} is not in {text}");
    }
    let bucket = r#"http_request_duration_seconds_bucket{method="GET",route="/items/{id}",le=""#;
    let bounds: Vec<_> =
        text.lines().filter_map(|line| line.strip_prefix(bucket)?.split('"').next()).collect();
    assert_eq!(bounds.join(" "), "0.001 0.005 0.01 0.025 0.05 0.1 0.25 0.5 1 2.5 5 10 +Inf");
    running.stop().await.unwrap();
}

#[tokio::test]
async fn a_name_that_would_break_a_scrape_keeps_the_server_from_starting() {
    let server = server().setup(|app| {
        for name in ["queue size", "", "9lives", "twice", "twice", "http_request_duration_seconds_sum"] {
            app.metric(name, "A gauge", <Gauge>::default());
        }
    });
    let faults = server.start(config("")).await.unwrap_err().to_string();
    assert_mentions(&faults, &["\"queue size\" cannot", "\"\" cannot", "\"9lives\" cannot"]);
    assert_mentions(&faults, &["named `twice`", "named `http_request_duration_seconds_sum`"]);
}
