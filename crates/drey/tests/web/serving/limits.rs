//! Limits of size, time and rate.

use super::{assert_mentions, client};

#[tokio::test]
async fn with_a_limit_of_10_mb_4_pass_and_11_are_refused() {
    let client = client("limits.body = '10MB'").await;
    let post = |path, bytes| client.post(path).body("text/plain", vec![b' '; bytes]);
    for (path, bytes) in [("/size", 4_000_000), ("/size", 10_000_000), ("/large", 11_000_000)] {
        assert_eq!(post(path, bytes).await.expect(200).text(), bytes.to_string());
    }
    for (path, bytes, limit) in [("/size", 11_000_000, "10MB"), ("/large", 12_000_001, "12MB")] {
        assert_mentions(post(path, bytes).await.expect(413).json()["detail"].as_str().unwrap(), &[limit]);
    }
}

#[tokio::test]
async fn the_rejections_of_axums_extractors_are_problems() {
    let client = client("").await;
    for (media_type, body, status) in
        [("text/plain", "1", 415), ("application/json", "x", 400), ("application/json", "300", 422)]
    {
        assert_eq!(client.post("/json").body(media_type, body).await.expect(status).json()["status"], status);
    }
}

#[tokio::test]
async fn a_handler_has_its_time_unless_its_route_has_more() {
    let client = client("timeouts.handler = '100ms'").await;
    assert_mentions(&client.get("/never").await.expect(503).text(), &["100ms"]);
    client.get("/slow").await.expect(200);
}

#[tokio::test]
async fn a_path_is_limited_for_each_address_and_each_network_of_ipv6() {
    let client = client("rate_limits.'/items/a' = { requests = 2, per = '1h' }").await;
    let first = client.get("/items/a").from_address("2001:db8::1").await.expect(200);
    assert_eq!(first.header("ratelimit"), r#""/items/a";r=1;t=3600"#);
    assert_eq!(first.header("ratelimit-policy"), r#""/items/a";q=2;w=3600"#);
    client.get("/items/%61").from_address("2001:db8::2").await.expect(200);
    let refused = client.get("/items/a").from_address("2001:db8::3").await.expect(429);
    assert!(refused.header("retry-after").parse::<u32>().unwrap() > 3000);
    client.get("/items/a").from_address("2001:db8:0:1::1").await.expect(200);
    assert_eq!(client.get("/items/b").from_address("2001:db8::1").await.expect(200).header("ratelimit"), "");
}

#[tokio::test]
async fn a_layer_limits_by_user_and_a_handler_by_any_key() {
    let client = client("").await;
    for (name, address, status) in
        [("ann", "192.0.2.1", 200), ("bob", "192.0.2.1", 200), ("ann", "192.0.2.2", 429)]
    {
        client.get("/mine").header("x-user", name).from_address(address).await.expect(status);
        let answer =
            client.post("/sign-in").body("text/plain", name).from_address(address).await.expect(status);
        assert_eq!(answer.header("retry-after").is_empty(), status == 200);
    }
}
