//! Files and images through HTTP.

use std::io::{Cursor, Write};
use std::time::Duration;

use drey::apps::mail::Outbox;
use drey::apps::uploads::{Images, signed_url};
use drey::prelude::*;
use drey::web::Config;
use drey::web::testing::TestResponse;
use futures_util::StreamExt;
use futures_util::future::join_all;
use image::{ImageFormat, Rgb, RgbImage};
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_every_engine!(a_file_is_under_the_rules_of_its_document, a_refused_upload_leaves_nothing);

const POSTS: &str = r#"
    [collections.posts]
    read = "owner"
    create = "user"
    update = "owner"
    delete = "owner"
    hidden = ["proof"]
    schema.properties = {title = {type = "string"}, parent = {link = "posts", on_delete = "cascade"}}
    [uploads.fields.posts]
    cover = {accept = ["image/*"], max_size = "100kB", public = true}
    papers = {many = true}
    proof = {}
"#;

/// Red on the left, and blue on the right.
fn picture(format: ImageFormat) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    RgbImage::from_fn(120, 60, |x, _| Rgb(if x < 60 { [255, 0, 0] } else { [0, 0, 255] }))
        .write_to(&mut bytes, format)
        .unwrap();
    bytes.into_inner()
}

async fn upload(caller: &Caller, line: &str, doc: Value, files: &[(&str, &str, &[u8])]) -> TestResponse {
    let request = caller.send(line, Value::Null).field("doc", &doc.to_string());
    files
        .iter()
        .fold(request, |request, (field, name, content)| request.file(field, name, "image/png", *content))
        .await
}

async fn with_post(settings: &str, files: &[(&str, &str, &[u8])]) -> (World, Caller) {
    let world = World::new(&format!("{settings}\n{POSTS}")).await;
    let ada = world.user("ada", &[]).await;
    upload(&ada, "POST /api/_files/posts", json!({"_id": 1}), files).await.expect(201);
    (world, ada)
}

/// Waits until the store holds so many files.
async fn settles_at(db: &Db, files: usize) {
    let wait = async {
        while db.files().list("").count().await != files {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), wait).await.expect("the files settle");
    db.files().sweep().await.unwrap();
}

async fn a_file_is_under_the_rules_of_its_document(place: &Site) -> drey::Result<()> {
    let world = World::on(place, POSTS).await;
    let (ada, bob, anyone, png) = (
        world.user("ada", &[]).await,
        world.user("bob", &[]).await,
        world.anonymous(),
        picture(ImageFormat::Png),
    );
    let files =
        [("cover", "../c.png", &png[..]), ("papers", "a.txt", b"first"), ("proof", "p.txt", b"hidden")];
    let post = upload(&ada, "POST /api/_files/posts", json!({"_id": 1, "title": "T"}), &files)
        .await
        .expect(201)
        .json();
    assert_eq!(
        [&post["cover"]["name"], &post["papers"][0]["type"], &post["title"]],
        ["c.png", "text/plain", "T"]
    );
    upload(&bob, "PATCH /api/_files/posts/1", json!({}), &files[1..2]).await.expect(404);
    for (header, status) in [("if-match", 412), ("idempotency-key", 400)] {
        ada.send("PATCH /api/_files/posts/1", Value::Null)
            .header(header, "\"9\"")
            .field("doc", "{}")
            .await
            .expect(status);
    }
    upload(&ada, "PATCH /api/_files/posts/1", json!({}), &[("papers", "b.txt", b"second")]).await.expect(200);
    for (caller, field, status) in [
        (&anyone, "cover", 200),
        (&anyone, "papers.0", 404),
        (&bob, "papers.0", 404),
        (&ada, "proof", 404),
        (&ada, "title", 404),
    ] {
        caller.get(&format!("/api/_files/posts/1/{field}")).await.expect(status);
    }
    assert_eq!(ada.get("/api/_files/posts/1/papers.1").await.text(), "second");

    let link = ada.send("POST /api/_files/posts/1/papers.0", Value::Null).await.expect(200).json()["url"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(anyone.get(&link).await.expect(200).text(), "first");
    let paper = serde_json::from_value(post["papers"][0].clone()).unwrap();
    anyone.get(&signed_url(world.client.site(), &paper, Duration::ZERO).unwrap()).await.expect(404);

    // The cascade takes the files of both posts, and the bytes that a third shares stay.
    upload(&ada, "POST /api/_files/posts", json!({"parent": 1}), &files[..1]).await.expect(201);
    upload(&bob, "POST /api/_files/posts", json!({"_id": 3}), &files[..1]).await.expect(201);
    ada.send("DELETE /api/posts/1", Value::Null).await.expect(204);
    anyone.get(&link).await.expect(404);
    settles_at(world.db(), 1).await;
    assert_eq!(anyone.get("/api/_files/posts/3/cover").await.body, png);
    Ok(())
}

async fn a_refused_upload_leaves_nothing(place: &Site) -> drey::Result<()> {
    let world = World::on(place, POSTS).await;
    let (ada, png) = (world.user("ada", &[]).await, picture(ImageFormat::Png));
    let large = [&png[..], &[0; 100_000]].concat();
    for (doc, last, status, cause) in [
        (json!({}), ("cover", "a.png", &b"<svg onload='x'/>"[..]), 422, "image/*"),
        (json!({}), ("cover", "a.png", &large[..]), 413, "100kB"),
        (json!({}), ("other", "a.png", &png[..]), 422, "does not take files"),
        (json!({}), ("proof", "a.png", &png[..]), 422, "takes one file"),
        (json!({"title": 7}), ("cover", "a.png", &png[..]), 422, "title"),
        (json!([]), ("cover", "a.png", &png[..]), 400, "an object"),
    ] {
        let answer = upload(&ada, "POST /api/_files/posts", doc, &[("proof", "p.txt", b"first"), last]).await;
        assert_has(&answer.expect(status).text(), &[cause]);
    }
    settles_at(world.db(), 0).await;
    assert!(!world.db().collection("posts").all().exists().await?);
    Ok(())
}

fn files_in(folder: &std::path::Path) -> usize {
    let count = |entry: std::fs::DirEntry| {
        if entry.path().is_dir() {
            files_in(&entry.path())
        } else {
            usize::from(entry.metadata().is_ok_and(|it| it.len() > 0))
        }
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(count).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abandoned_upload_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let config =
        Config::from_toml(POSTS).set("db", "memory:").set("listen", "127.0.0.1:0").set("admin_token", "root");
    let server = bundled(Server::new(), &Outbox::default())
        .start(config.set("files", folder.path().to_str()))
        .await
        .unwrap();
    let mut client = std::net::TcpStream::connect(server.address()).unwrap();
    let part = |fill: &str| {
        format!(
            "--x\r\nContent-Disposition: form-data; name=\"papers\"; filename=\"a\"\r\n\r\n{}\r\n",
            fill.repeat(3_000_000)
        )
    };
    let head = "POST /api/_files/posts HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer root\r\nContent-Length: 9000000\r\n\
                Content-Type: multipart/form-data; boundary=x\r\n\r\n";
    client.write_all(format!("{head}{}{}", part("a"), part("b")).as_bytes()).unwrap();
    let until = async |expected: usize| {
        while files_in(folder.path()) != expected {
            server.site().db().files().sweep().await.unwrap();
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), until(2)).await.expect("one file and a half are stored");
    drop(client);
    tokio::time::timeout(Duration::from_secs(120), until(0)).await.expect("both are removed");
}

async fn check_ranges(ada: &Caller) {
    let get = || ada.get("/api/_files/posts/1/papers.0");
    let tag = get().await.expect(200).header("etag").to_owned();
    for (range, status, text, place) in [
        ("bytes=2-4", 206, "234", "bytes 2-4/10"),
        ("bytes=8-", 206, "89", "bytes 8-9/10"),
        ("bytes=-3", 206, "789", "bytes 7-9/10"),
        ("bytes=5-18446744073709551615", 206, "56789", "bytes 5-9/10"),
        ("bytes=0-1,4-5", 200, "0123456789", ""),
    ] {
        let answer = get().header("range", range).header("if-range", &tag).await.expect(status);
        assert_eq!((&*answer.text(), answer.header("content-range")), (text, place));
    }
    assert_eq!(get().header("range", "bytes=10-").await.expect(416).header("content-range"), "bytes */10");
    get().header("range", "bytes=2-4").header("if-range", "\"old\"").await.expect(200);
    get().header("if-none-match", &tag).await.expect(304);
}

#[tokio::test]
async fn a_download_takes_ranges_and_conditions() {
    check_ranges(&with_post("", &[("papers", "a.txt", b"0123456789")]).await.1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn uploads_go_to_s3_in_moto() {
    let moto = crate::moto::Moto::start();
    let (_world, ada) =
        with_post(&format!("files = '{}'", moto.url("files")), &[("papers", "a.txt", b"0123456789")]).await;
    assert_eq!(moto.contents(), 1);
    check_ranges(&ada).await;
}

#[tokio::test]
async fn markup_never_runs_on_the_sites_origin() {
    let svg = b"<?xml version='1.0'?><svg xmlns='http://www.w3.org/2000/svg' onload='alert(1)'/>";
    let (world, ada) = with_post(
        "",
        &[("papers", "a\u{202e}.svg", svg), ("papers", "a.html", b"<html><script>alert(1)</script>")],
    )
    .await;
    let labelled = world.db().files().put("own.svg", svg).await.unwrap();
    world.db().collection("posts").update(1, Update::new().push("papers", labelled)).await.unwrap();
    for at in 0..3 {
        let answer = ada.get(&format!("/api/_files/posts/1/papers.{at}")).await.expect(200);
        assert_eq!(
            [answer.header("content-type"), answer.header("x-content-type-options")],
            ["application/octet-stream", "nosniff"]
        );
        assert!(
            answer.header("content-disposition").starts_with("attachment")
                && answer.header("content-security-policy").starts_with("sandbox;")
        );
    }
}

#[tokio::test]
async fn an_image_is_resized_cropped_and_made_grey() {
    let formats = [ImageFormat::Png, ImageFormat::Jpeg, ImageFormat::WebP, ImageFormat::Gif].map(picture);
    let (_world, ada) = with_post("", &formats.each_ref().map(|it| ("papers", "a", &it[..]))).await;
    for at in 0..formats.len() {
        for (query, size) in [
            ("width=60", (60, 30)),
            ("width=60&height=10", (20, 10)),
            ("width=500", (120, 60)),
            ("width=30&height=30&crop=true&grey=true", (30, 30)),
        ] {
            let answer = ada.get(&format!("/api/_files/posts/1/papers.{at}?{query}")).await.expect(200);
            assert!(
                answer.header("content-disposition").starts_with("inline")
                    && answer.header("content-type").starts_with("image/")
            );
            let image = image::load_from_memory(&answer.body).unwrap().to_rgb8();
            let Rgb([red, _, blue]) = *image.get_pixel(1, 1);
            assert_eq!(
                (image.dimensions(), red.abs_diff(blue) < 3),
                (size, query.contains("grey")),
                "{at} {query}"
            );
        }
    }
    for query in ["width=0", "width=5000", "crop=true&width=9", "size=1"] {
        ada.get(&format!("/api/_files/posts/1/papers.0?{query}")).await.expect(400);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn forty_thumbnails_at_once_stay_within_the_set_decodes() {
    let (world, ada) = with_post("uploads.decodes = 2", &[("cover", "a", &picture(ImageFormat::Png))]).await;
    let ask = |at: u32| {
        tokio::spawn(ada.get(&format!("/api/_files/posts/1/cover?width={}", 1 + at % 40)).into_future())
    };
    assert!(join_all((0..120).map(ask)).await.into_iter().all(|answer| answer.unwrap().status == 200));
    let images = world.client.site().service::<Images>().unwrap();
    assert!(images.decodes() == 40 && (1..=2).contains(&images.most_at_once()), "{images:?}");
}

#[tokio::test]
async fn a_small_file_that_declares_a_huge_image_is_refused_before_decoding() {
    let mut png = picture(ImageFormat::Png);
    png[16..24].copy_from_slice(&[50_000_u32.to_be_bytes(); 2].concat());
    let mut checksum = flate2::Crc::new();
    checksum.update(&png[12..29]);
    png[29..33].copy_from_slice(&checksum.sum().to_be_bytes());
    let (world, ada) = with_post("", &[("cover", "a", &png), ("papers", "a.png", b"no image")]).await;
    assert_has(&ada.get("/api/_files/posts/1/cover?width=10").await.expect(422).text(), &["50000 x 50000"]);
    ada.get("/api/_files/posts/1/papers.0?width=10").await.expect(422);
    assert_eq!(world.client.site().service::<Images>().unwrap().decodes(), 0);
}
