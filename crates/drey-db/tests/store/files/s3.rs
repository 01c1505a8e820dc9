use std::time::Duration;

use drey_db::files::NewFile;
use drey_db::{Db, ErrorKind, Options, Result, block_on};
use serde_json::json;

use super::content::streams_ranges_and_edits;
use super::moto::{Moto, SECRET};
use crate::support::refused;

async fn open(url: &str) -> Result<Db> {
    Db::open_with("memory:", Options::new().files(url)).await
}

#[test]
fn moto_takes_large_files_without_a_runtime() -> Result<()> {
    let moto = Moto::start();
    block_on(async { streams_ranges_and_edits(&open(&moto.url("files")).await?, 10_000_000).await })
}

#[tokio::test]
async fn moto_signs_urls_and_frees_content() -> Result<()> {
    let moto = Moto::start();
    let db = open(&moto.url("files")).await?;
    let file = db.files().put(NewFile::new("a").name("é \"1\".pdf"), "abc").await?;
    assert_eq!(db.files().location().await?, Some(format!("s3://files/app?endpoint={}", moto.endpoint)));

    let url = db.files().signed_url(&file, Duration::from_secs(60)).await?.unwrap();
    assert!(url.contains("X-Amz-Signature=") && url.contains("X-Amz-Expires=60"), "{url}");
    let mut response = Moto::client().get(&url).call().unwrap();
    assert_eq!(response.headers()["content-type"], "application/pdf");
    assert_eq!(
        response.headers()["content-disposition"],
        "attachment; filename*=UTF-8''%C3%A9%20%221%22%2Epdf"
    );
    assert_eq!(response.body_mut().read_to_string().unwrap(), "abc");
    refused(db.files().signed_url(&file, Duration::MAX).await, ErrorKind::TooLarge);

    db.collection("items").insert(json!({"_id": 1, "file": file})).await?;
    assert_eq!((db.files().sweep().await?, moto.contents()), (0, 1));
    db.collection("items").delete(1).await?;
    assert_eq!((db.files().sweep().await?, moto.contents()), (1, 0));

    let error = refused(open(&moto.url("missing")).await?.files().put("a", "").await, ErrorKind::Storage);
    assert!(error.to_string().contains("s3://missing") && !error.to_string().contains(SECRET), "{error}");
    Ok(())
}
