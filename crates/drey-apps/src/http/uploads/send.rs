//! Answers with a stored file.

use std::time::Duration;

use axum::body::Body;
use axum::extract::Path;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use drey_db::Db;
use drey_db::files::Attachment;
use drey_web::{Download, Problem, Result, Site, Visit};
use futures_util::stream;
use serde_json::json;

use super::images::{Images, Variant};
use crate::http::api::Parameters;

const PURPOSE: &str = "uploads";
/// Should a browser show a file all the same, it has no origin and runs no script.
const POLICY: &str =
    "sandbox; default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'";

/// A path at which anyone can download a file of the main database, for so long.
pub fn signed_url(site: &Site, file: &Attachment, lifetime: Duration) -> Result<String> {
    site.url("uploads.signed", json!({"token": site.keys().sign(PURPOSE, &file.id(), Some(lifetime))?}))
}

pub(super) async fn by_token(visit: Visit, Path(token): Path<String>) -> Result<Response> {
    let (db, dead) = (visit.site().db(), || Problem::not_found("this link has expired, or its file is gone"));
    let id: String = visit.site().keys().verify(PURPOSE, &token).ok_or_else(dead)?;
    send(&visit, db, &db.files().get(&id).await?.ok_or_else(dead)?.attachment).await
}

/// Types that cannot hold a script.
fn is_harmless(media_type: &str) -> bool {
    let is_played = (media_type.starts_with("audio/") || media_type.starts_with("video/"))
        && !media_type.contains(['+', ',', ';']);
    is_played
        || ["image/png", "image/jpeg", "image/gif", "image/webp", "image/avif", "text/plain"]
            .contains(&media_type)
}

/// Answers with `file`, whose caller you have checked: with ranges, conditional requests, `?download=true`, and the
/// parameters that change an image. What could run in a browser is sent to be saved.
pub async fn send(visit: &Visit, db: &Db, file: &Attachment) -> Result<Response> {
    let parameters = Parameters::parse(visit.uri(), &["width", "height", "crop", "grey", "download", "v"])?;
    let variant = Variant::asked(&parameters)?;
    let tag = format!("\"{}{}\"", file.sha256(), variant.map(|it| it.to_string()).unwrap_or_default());
    // An expired file stays in its document, and an import can bring an attachment that is not the stored one.
    if db.files().get(file.id()).await?.is_none_or(|stored| stored.attachment.sha256() != file.sha256()) {
        return Err(Problem::not_found("the file is gone"));
    }
    let is_known =
        |tags: &str| tags.split(',').any(|it| [&*tag, "*"].contains(&it.trim().trim_start_matches("W/")));
    let common = [
        (header::ETAG, &*tag),
        (header::CACHE_CONTROL, "private, no-cache"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ];
    if visit.header(header::IF_NONE_MATCH).is_some_and(is_known) {
        return Ok((StatusCode::NOT_MODIFIED, common).into_response());
    }
    let (media_type, body, part) = match variant {
        Some(variant) => {
            let (media_type, bytes) = visit.site().service::<Images>()?.made(db, file, variant).await?;
            (media_type, Body::from(bytes), None)
        }
        None => {
            let part = visit.requested_range(&tag, file.size())?;
            let reader = match part.clone() {
                Some(part) => db.files().read_range(file, part).await?,
                None => db.files().read(file).await?,
            };
            let chunks = stream::unfold(reader, async |mut reader| Some((reader.next().await?, reader)));
            (file.media_type(), Body::from_stream(chunks), part)
        }
    };
    let mut response = (common, Download::new(file.name(), body)).into_response();
    let (headers, is_harmless) = (response.headers_mut(), is_harmless(media_type));
    let shown =
        if is_harmless || media_type == "application/pdf" { media_type } else { "application/octet-stream" };
    let shown = if shown == "text/plain" { "text/plain; charset=utf-8" } else { shown };
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_str(shown).map_err(Problem::internal)?);
    if is_harmless && !parameters.flag("download")? {
        let named =
            headers.get(header::CONTENT_DISPOSITION).and_then(|it| it.to_str().ok()).unwrap_or("inline");
        headers.insert(
            header::CONTENT_DISPOSITION,
            named.replacen("attachment", "inline", 1).parse().map_err(Problem::internal)?,
        );
    }
    if variant.is_none() {
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        headers
            .insert(header::CONTENT_LENGTH, part.as_ref().map_or(file.size(), |it| it.end - it.start).into());
    }
    let Some(part) = part else { return Ok(response) };
    let place = [(header::CONTENT_RANGE, format!("bytes {}-{}/{}", part.start, part.end - 1, file.size()))];
    Ok((StatusCode::PARTIAL_CONTENT, place, response).into_response())
}
