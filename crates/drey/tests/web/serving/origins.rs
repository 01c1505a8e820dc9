//! The origin check, CORS, security headers and proxies.

use drey::web::testing::TestClient;

use super::{assert_mentions, client, config, server};

#[tokio::test]
async fn only_the_site_itself_and_trusted_ones_may_send() {
    let client = client("[csrf]\ntrusted_origins = ['https://*.friend.test/']\nexempt = ['/items/1']").await;
    for (path, site, origin, status) in [
        ("/who", "", "", 200),
        ("/who", "same-origin", "null", 200),
        ("/who", "", "http://localhost", 200),
        ("/who", "", "http://localhost:81", 403),
        ("/who", "", "null", 403),
        ("/who", "same-site", "http://localhost", 403),
        ("/who", "cross-site", "https://a.friend.test", 200),
        ("/who", "cross-site", "https://afriend.test", 403),
        ("/items/1", "cross-site", "https://other.test", 200),
        ("/items/12", "cross-site", "https://other.test", 403),
    ] {
        let headers =
            [("sec-fetch-site", site), ("origin", origin)].into_iter().filter(|it| !it.1.is_empty());
        let answer =
            headers.fold(client.post(path), |request, (name, value)| request.header(name, value)).await;
        assert_eq!(answer.status, status, "{path} {site} {origin}");
    }
    client.get("/who").header("sec-fetch-site", "cross-site").await.expect(200);
}

#[tokio::test]
async fn cors_opens_to_the_scripts_of_named_origins_but_not_to_their_forms() {
    let (app, allowed) = ("https://app.test", "access-control-allow-origin");
    assert_eq!(client("").await.get("/who").header("origin", app).await.header(allowed), "");
    let open = client("cors.origins = ['https://app.test']").await;
    let preflight = open
        .request("OPTIONS", "/size")
        .header("origin", app)
        .header("access-control-request-method", "POST");
    let preflight = preflight.header("access-control-request-headers", "authorization").await.expect(204);
    assert_eq!(
        (preflight.header(allowed), preflight.header("access-control-allow-headers")),
        (app, "authorization")
    );
    let post = |origin| open.post("/who").header("origin", origin);
    let answer = post(app).header("authorization", "Bearer x").await.expect(200);
    assert_eq!(
        [allowed, "vary", "access-control-allow-credentials"].map(|it| answer.header(it)),
        [app, "origin", ""]
    );
    post(app).json(1).await.expect(200);
    post(app).form(&[("a", "b")]).await.expect(403);
    assert_eq!(post("https://other.test").json(1).await.expect(403).header(allowed), "");
}

#[tokio::test]
async fn an_origin_with_credentials_is_trusted_in_full() {
    let client = client("cors = { origins = ['https://app.test'], credentials = true }").await;
    let form = |origin| client.post("/who").header("origin", origin).form(&[("a", "b")]);
    let allowed = "access-control-allow-credentials";
    assert_eq!(form("https://app.test").await.expect(200).header(allowed), "true");
    assert_eq!(form("https://other.test").await.expect(403).header(allowed), "");
}

#[tokio::test]
async fn the_settings_add_replace_and_remove_headers() {
    let settings = "[security.headers]\npermissions-policy = 'camera=()'\nx-frame-options = 'DENY'\nreferrer-policy = ''";
    let answer = client(settings).await.get("/who").await;
    assert_eq!(
        ["permissions-policy", "x-frame-options", "referrer-policy"].map(|it| answer.header(it)),
        ["camera=()", "DENY", ""]
    );
}

#[tokio::test]
async fn an_app_opens_only_what_it_names() {
    let server = server().setup(|app| {
        app.csrf_exempt("/items").open_in_maintenance("/items").csp("img-src", &["https://cdn.test"]);
    });
    let client = TestClient::with_config(server, config("")).await.unwrap();
    let from_elsewhere = |path| client.post(path).header("origin", "https://other.test");
    from_elsewhere("/who").await.expect(403);
    let answer = from_elsewhere("/items/1").await.expect(200);
    assert_mentions(answer.header("content-security-policy"), &["img-src 'self' data: https://cdn.test"]);
    client.site().set_maintenance(Some("Back at noon")).await.unwrap();
    client.get("/who").await.expect(503);
    client.get("/items/1").await.expect(200);
}

#[tokio::test]
async fn the_policy_has_a_nonce_only_when_one_is_used() {
    let (client, policy) =
        (client("security.csp.font-src = ['https://cdn.test']").await, "content-security-policy");
    let plain = client.get("/missing").await;
    assert_mentions(plain.header(policy), &["default-src 'self'", "font-src 'self' https://cdn.test"]);
    assert!(!plain.header(policy).contains("nonce"));
    assert_eq!(
        ["x-content-type-options", "strict-transport-security"].map(|it| plain.header(it)),
        ["nosniff", ""]
    );
    let page = client.get("/nonce").await;
    assert_mentions(page.header(policy), &[&format!("script-src 'self' 'nonce-{}'", page.text())]);
    let own = client.get("/own").await;
    assert_eq!(own.header(policy), "sandbox");
    assert_ne!(own.text(), page.text());
}

#[tokio::test]
async fn behind_a_proxy_that_ends_tls_forms_pass_and_cookies_are_secure() {
    for settings in ["proxy.trusted = ['127.0.0.1']", "public_url = 'https://shop.test'"] {
        let client = client(settings).await;
        let post = |origin| {
            let request =
                client.post("/cookie").header("x-forwarded-host", "shop.test").header("origin", origin);
            request.header("x-forwarded-proto", "https").form(&[("a", "b")])
        };
        let answer = post("https://shop.test").await.expect(200);
        assert_mentions(answer.header("set-cookie"), &["Secure"]);
        assert_eq!(answer.header("strict-transport-security"), "max-age=31536000");
        post("http://shop.test").await.expect(403);
    }
}

#[tokio::test]
async fn forwarded_addresses_count_only_from_trusted_proxies() {
    let trusting = "proxy.trusted = ['10.0.0.0/8']";
    for (settings, peer, seen, keeps_id) in [
        ("", "127.0.0.1", "127.0.0.1 false localhost", false),
        (trusting, "192.0.2.9", "192.0.2.9 false localhost", false),
        (trusting, "::ffff:10.0.0.1", "192.0.2.2 false localhost", true),
        (&format!("{trusting}\nproxy.headers = 'forwarded'"), "10.0.0.1", "2001:db8::1 true a.test", true),
    ] {
        let request = client(settings).await.get("/who").from_address(peer).header("x-request-id", "given");
        let request =
            request.header("forwarded", r#"for="made up, for="[2001:db8::1]:1";proto=https;host=a.test"#);
        let answer = request.header("x-forwarded-for", "192.0.2.1, 192.0.2.2, 10.0.0.2").await;
        assert_eq!(answer.text(), format!("{seen} {peer}"));
        assert_eq!(answer.header("x-request-id") == "given", keeps_id);
    }
}
