//! Static files, downloads and single-page apps.

use std::io::Read;

use drey::web::axum::extract::RawQuery;
use drey::web::{Download, Folder};

use super::*;

#[tokio::test]
async fn a_hashed_url_is_kept_for_a_year_and_any_other_is_checked() {
    let style = "p { margin: 0 }\n".repeat(100);
    let content = style.clone();
    let server = Server::new().setup(|app| {
        app.static_file("css/grün 1.css", content);
    });
    let client = start(server, "[pages]\nstatic_url = '/assets/'").await;
    let url = client.site().static_url("css/grün 1.css").unwrap();
    let (path, _) = url.split_once("?v=").unwrap();
    assert_eq!(path, "/assets/css/gr%C3%BCn%201.css");
    let plain = client.get(&url).header("accept-encoding", "gzip;q=0, *").await.expect(200);
    assert_eq!((&*plain.text(), plain.header("content-type")), (&*style, "text/css; charset=utf-8"));
    assert_eq!(plain.header("cache-control"), "public, max-age=31536000, immutable");
    for other in [path.to_owned(), format!("{path}?v=old")] {
        assert_eq!(client.get(&other).await.expect(200).header("cache-control"), "no-cache");
    }
    let held = format!("\"other\", W/{}", plain.header("etag"));
    assert!(client.get(path).header("if-none-match", &held).await.expect(304).body.is_empty());

    let small = client
        .get(&url)
        .header("accept-encoding", "br, gzip")
        .header("if-none-match", &held)
        .await
        .expect(200);
    assert_eq!(small.header("content-encoding"), "gzip");
    assert_has(small.header("vary"), &["Accept-Encoding"]);
    let mut unpacked = String::new();
    flate2::read::GzDecoder::new(&*small.body).read_to_string(&mut unpacked).unwrap();
    assert!(unpacked == style && small.body.len() < 100);
}

#[tokio::test]
async fn a_folder_serves_ranges_of_its_own_files_and_nothing_else() {
    let (root, large) = (tempfile::tempdir().unwrap(), "0123456789".repeat(900_000));
    for (name, content) in [
        ("public/small.mp4", "0123456789"),
        ("public/large.mp4", &large),
        ("public/.env", ""),
        ("beside", ""),
    ] {
        write(root.path(), name, content);
    }
    let client =
        start(Server::new(), &format!("[pages]\nstatic_files = {:?}", root.path().join("public"))).await;
    assert!(client.get("/static/large.mp4").await.expect(200).body == large);
    for (path, length) in [("/static/small.mp4", 10), ("/static/large.mp4", large.len())] {
        let part = |range| client.get(path).header("range", range);
        let middle = part("bytes=2-4").await.expect(206);
        assert_eq!(
            (&*middle.text(), middle.header("content-range")),
            ("234", &*format!("bytes 2-4/{length}"))
        );
        assert_eq!(part("bytes=-2").await.expect(206).text(), "89");
        part("bytes=9000000-").await.expect(416);
        part("bytes=4-2").await.expect(200);
        part("bytes=2-4").header("if-range", "\"old\"").await.expect(200);
    }
    for path in [".env", "../beside", "%2e%2e%2fbeside", "", "gone.css"] {
        client.get(&format!("/static/{path}")).await.expect(404);
    }
}

#[tokio::test]
async fn ranges_follow_rfc_9110() {
    let server = Server::new().setup(|app| {
        app.static_file("digits.txt", "0123456789").static_file("empty.txt", "");
    });
    let client = start(server, "").await;
    for (range, status, content_range) in [
        ("Bytes=2-4", 206, "bytes 2-4/10"),
        ("bytes= 2-4,", 206, "bytes 2-4/10"),
        ("bytes=-99", 206, "bytes 0-9/10"),
        ("bytes=5-99999999999999999999999", 206, "bytes 5-9/10"),
        ("bytes=20-30, 1-1", 206, "bytes 1-1/10"),
        ("bytes=0-1,4-5", 200, ""),
        ("bytes=+2-4", 200, ""),
        ("bytes=-", 200, ""),
        ("lines=2-4", 200, ""),
        ("bytes=-0", 416, "bytes */10"),
        ("bytes=10-,20-", 416, "bytes */10"),
    ] {
        let response = client.get("/static/digits.txt").header("range", range).await;
        assert_eq!(
            (response.status.as_u16(), response.header("content-range")),
            (status, content_range),
            "{range}"
        );
    }
    let request = |method| client.request(method, "/static/digits.txt").header("range", "bytes=2-4");
    let tag = request("HEAD").await.expect(200).header("etag").to_owned();
    assert_eq!(request("GET").header("if-range", &tag).await.expect(206).text(), "234");
    for other in [&*format!("W/{tag}"), "Sat, 01 Jan 2000 00:00:00 GMT"] {
        request("GET").header("if-range", other).await.expect(200);
    }
    client.get("/static/empty.txt").header("range", "bytes=-1").await.expect(200);
    client.get("/static/empty.txt").header("range", "bytes=0-").await.expect(416);
}

#[tokio::test]
async fn a_download_has_a_safe_name() {
    let root = tempfile::tempdir().unwrap();
    write(root.path(), "report", "content");
    let folder = root.path().to_owned();
    let stored =
        async move |RawQuery(name): RawQuery| Download::file("a.pdf", folder.join(name.unwrap())).await;
    let routes = Routes::new()
        .route("/named", get(async |name: String| Download::new(&name, "a,b")))
        .route("/stored", get(stored));
    let client = start(Server::new().routes(routes), "").await;
    for (name, parameters) in [
        ("plain 1.csv", r#""plain 1.csv""#.to_owned()),
        ("Übung 5%.csv", r#""_bung 5_.csv"; filename*=UTF-8''%C3%9Cbung%205%25.csv"#.to_owned()),
        ("../a\"\r\nb: c\\\u{202e}.txt", r#""_a___b_ c__.txt""#.to_owned()),
        (" .. ", r#""download""#.to_owned()),
        (&("a".repeat(999) + ".csv"), format!("\"{}.csv\"", "a".repeat(196))),
    ] {
        let answer = client.get("/named").body("text/plain", name).await.expect(200);
        assert_eq!(answer.header("content-disposition"), format!("attachment; filename={parameters}"));
    }
    let file = client.get("/stored?report").await.expect(200);
    assert_eq!(
        [&*file.text(), file.header("content-type"), file.header("content-length")],
        ["content", "application/pdf", "7"]
    );
    client.get("/stored?gone").await.expect(404);
    client.get("/stored?.").await.expect(404);
}

#[tokio::test]
async fn a_single_page_app_answers_browsers_and_leaves_others_their_404() {
    let root = tempfile::tempdir().unwrap();
    write(root.path(), "index.html", "index");
    write(root.path(), "static/app.js", "script");
    let folder = Folder::on_disk(root.path());
    let nested = Server::new().setup(|app| {
        app.single_page_app("/my/ui", folder);
    });
    let nested = start(nested, "").await;
    nested.get("/elsewhere").as_browser().await.expect(404);
    let whole = start(Server::new(), &format!("[pages]\nsingle_page_app = {:?}", root.path())).await;
    assert_eq!(whole.get("/healthz").as_browser().await.json()["status"], "ok");
    whole.post("/users").as_browser().await.expect(404);
    for (client, prefix) in [(whole, ""), (nested, "/my/ui")] {
        let get = |path| client.get(&format!("{prefix}{path}"));
        for path in ["/", "/users/7", "/users/ada@example.com"] {
            let index = get(path).as_browser().await.expect(200);
            assert_eq!((&*index.text(), index.header("cache-control")), ("index", "no-cache"));
        }
        assert_eq!(get("/static/app.js").await.text(), "script");
        assert_eq!(
            get("/users/7").header("accept", "application/json").await.expect(404).json()["status"],
            404
        );
        get("/static/gone.js").as_browser().await.expect(404);
    }
}
