//! Sends a stored file as a response.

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
/// If a browser displays a file anyway, this policy gives it no origin and lets it run no script.
const POLICY: &str =
    "sandbox; default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'";

/// Returns a URL path at which anyone can download a file of the main database, until `lifetime` has passed.
pub fn signed_url(site: &Site, file: &Attachment, lifetime: Duration) -> Result<String> {
    site.url("uploads.signed", json!({"token": site.keys().sign(PURPOSE, &file.id(), Some(lifetime))?}))
}

pub(super) async fn by_token(visit: Visit, Path(token): Path<String>) -> Result<Response> {
    let db = visit.site().db();
    let expired = || Problem::not_found("this link has expired, or its file is gone");
    let id: String = visit.site().keys().verify(PURPOSE, &token).ok_or_else(expired)?;
    send(&visit, db, &db.files().get(&id).await?.ok_or_else(expired)?.attachment).await
}

/// Whether this media type cannot contain a script.
fn is_harmless(media_type: &str) -> bool {
    let is_played = (media_type.starts_with("audio/") || media_type.starts_with("video/"))
        && !media_type.contains(['+', ',', ';']);
    is_played
        || ["image/png", "image/jpeg", "image/gif", "image/webp", "image/avif", "text/plain"]
            .contains(&media_type)
}

/// Returns a response with `file`. Check the caller's rights first. It supports ranges, conditional requests,
/// `?download=true`, and the parameters that transform an image. A file that could run in a browser is sent as an
/// attachment.
pub async fn send(visit: &Visit, db: &Db, file: &Attachment) -> Result<Response> {
    let parameters = Parameters::parse(visit.uri(), &["width", "height", "crop", "grey", "download", "v"])?;
    let variant = Variant::asked(&parameters)?;
    let tag =
        format!("\"{}{}\"", file.sha256(), variant.map(|variant| variant.to_string()).unwrap_or_default());
    // An expired file stays in its document, and an import can bring an attachment that is not the stored one.
    if db.files().get(file.id()).await?.is_none_or(|stored| stored.attachment.sha256() != file.sha256()) {
        return Err(Problem::not_found("the file is gone"));
    }
    let matches_tag = |tags: &str| {
        tags.split(',').any(|given| [&*tag, "*"].contains(&given.trim().trim_start_matches("W/")))
    };
    let common = [
        (header::ETAG, &*tag),
        (header::CACHE_CONTROL, "private, no-cache"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ];
    if visit.header(header::IF_NONE_MATCH).is_some_and(matches_tag) {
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
    let headers = response.headers_mut();
    let is_harmless = is_harmless(media_type);
    let content_type =
        if is_harmless || media_type == "application/pdf" { media_type } else { "application/octet-stream" };
    let content_type = if content_type == "text/plain" { "text/plain; charset=utf-8" } else { content_type };
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_str(content_type).map_err(Problem::internal)?);
    if is_harmless && !parameters.flag("download")? {
        let named = headers
            .get(header::CONTENT_DISPOSITION)
            .and_then(|value| value.to_str().ok())
            .unwrap_or("inline");
        headers.insert(
            header::CONTENT_DISPOSITION,
            named.replacen("attachment", "inline", 1).parse().map_err(Problem::internal)?,
        );
    }
    if variant.is_none() {
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        headers.insert(
            header::CONTENT_LENGTH,
            part.as_ref().map_or(file.size(), |part| part.end - part.start).into(),
        );
    }
    let Some(part) = part else { return Ok(response) };
    let content_range =
        [(header::CONTENT_RANGE, format!("bytes {}-{}/{}", part.start, part.end - 1, file.size()))];
    Ok((StatusCode::PARTIAL_CONTENT, content_range, response).into_response())
}
