//! Responses that a browser saves.

use std::io;
use std::path::Path;

use axum::body::{Body, Bytes};
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::AsyncReadExt;

use super::assets;
use crate::{Problem, Result};

const IN_PARAMETER: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
/// File systems allow 255 bytes, and browsers may append to a name.
const MAX_NAME_BYTES: usize = 200;
const CHUNK: u64 = 64 << 10;

/// A file for the browser to save. Its name may be any text from a user, and its extension determines the media type.
///
/// ```
/// use drey::web::Download;
///
/// async fn export() -> Download {
///     Download::new("Übersicht.csv", "title,pages\n")
/// }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Download {
    name: String,
    body: Body,
    length: Option<u64>,
}

impl Download {
    /// Creates a download from text, bytes or a stream.
    pub fn new(name: &str, body: impl Into<Body>) -> Self {
        Self { name: safe_name(name), body: body.into(), length: None }
    }

    /// Streams the file at `path`, which must not come from a client. If there is none, that is a 404.
    pub async fn file(name: &str, path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let missing = || Problem::not_found("there is no such file");
        let file = tokio::fs::File::open(path).await.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => missing(),
            _ => Problem::internal(format!("cannot read {}: {error}", path.display())),
        })?;
        let length =
            Some(file.metadata().await?).filter(|metadata| metadata.is_file()).ok_or_else(missing)?.len();
        Ok(Self { length: Some(length), ..Self::new(name, streamed(file, length)) })
    }
}

/// Returns a body that streams the next `length` bytes of `file`.
pub(super) fn streamed(file: tokio::fs::File, length: u64) -> Body {
    Body::from_stream(futures_util::stream::try_unfold((file, length), async |(mut file, left)| {
        let mut chunk = vec![0; left.min(CHUNK) as usize];
        let read = file.read_exact(&mut chunk).await? as u64;
        io::Result::Ok((read > 0).then(|| (Bytes::from(chunk), (file, left - read))))
    }))
}

/// Replaces the characters that are special to a file system, or that reverse the text to disguise its extension.
fn safe_name(name: &str) -> String {
    let is_unsafe = |letter: char| {
        letter.is_control()
            || r#"/\:*?"<>|"#.contains(letter)
            || matches!(letter, '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let name = name.replace(is_unsafe, "_");
    let name = name.trim_matches(['.', ' ']);
    let extension =
        name.rfind('.').map(|dot| &name[dot..]).filter(|extension| extension.len() <= 16).unwrap_or_default();
    let stem = &name[..name.len() - extension.len()];
    let stem = &stem[..stem.floor_char_boundary(MAX_NAME_BYTES - extension.len())];
    format!("{}{extension}", if stem.is_empty() { "download" } else { stem })
}

impl IntoResponse for Download {
    fn into_response(self) -> Response {
        // RFC 6266: old clients read the first name, and all others the second.
        let plain = self.name.replace(|letter: char| !letter.is_ascii() || letter == '%', "_");
        let mut disposition = format!("attachment; filename=\"{plain}\"");
        if plain != self.name {
            disposition += &format!("; filename*=UTF-8''{}", utf8_percent_encode(&self.name, IN_PARAMETER));
        }
        let mut response = ([(header::CONTENT_DISPOSITION, disposition)], self.body).into_response();
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, assets::media_type(&self.name));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.extend(self.length.map(|length| (header::CONTENT_LENGTH, length.into())));
        response
    }
}
