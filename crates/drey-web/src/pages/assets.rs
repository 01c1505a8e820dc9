//! Serves static files. Only listed files can be reached, so a request's path is never used on the disk.

use std::collections::HashMap;
use std::io::{self, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use aws_lc_rs::digest;
use axum::body::{Body, Bytes};
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use flate2::Compression;
use flate2::write::GzEncoder;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::AsyncSeekExt;

use super::download::streamed;
use super::folder::{Content, File};
use super::negotiation::weighted;
use super::single_page;
use crate::settings::suggestion;
use crate::{Problem, Result, Routes, Setup, Site, Visit};

pub(super) const HTML: &str = "text/html; charset=utf-8";
pub(super) const BYTES: &str = "application/octet-stream";
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
/// A larger file is streamed from the disk instead of being cached in memory.
const MAX_CACHED_BYTES: u64 = 8 << 20;

pub(super) struct Assets(HashMap<String, Arc<Asset>>);

/// A static file, which is read and compressed on first use.
pub(super) struct Asset {
    file: File,
    read: OnceLock<Snapshot>,
    gzip: tokio::sync::OnceCell<Bytes>,
}

#[derive(Clone)]
struct Snapshot {
    content: Content,
    length: u64,
    hash: String,
}

pub(super) fn add_route(setup: &mut Setup, prefix: &str) {
    let is_plain = prefix.starts_with('/')
        && !prefix.contains("//")
        && utf8_percent_encode(prefix, IN_PATH).eq([prefix]);
    if !is_plain {
        setup.fault("`pages.static_url` must be a path such as /static");
        return;
    }
    let serve = async |visit: Visit, name: Result<Path<String>, PathRejection>| {
        let Path(name) = name?;
        match (visit.resources().assets.get(&name), visit.site().0.pages.given.root_app) {
            (Some(asset), _) => asset.respond(&visit).await,
            // Some bundlers call their own folder `static`.
            (None, Some(app)) => single_page::serve(&visit, app, 0).await,
            (None, None) => Err(Problem::no_route(visit.uri())),
        }
    };
    setup.routes(Routes::new().route(&format!("{prefix}/{{*path}}"), get(serve)));
}

pub(super) fn media_type(name: &str) -> HeaderValue {
    match mime_guess::from_path(name).first_raw().unwrap_or(BYTES) {
        text if text.starts_with("text/") => {
            HeaderValue::try_from(format!("{text}; charset=utf-8")).unwrap_or(HeaderValue::from_static(text))
        }
        other => HeaderValue::from_static(other),
    }
}

impl Assets {
    pub fn new(files: Vec<File>) -> Self {
        let asset = |file| Arc::new(Asset { file, read: OnceLock::new(), gzip: Default::default() });
        Self(files.into_iter().map(|file| (file.name.clone(), asset(file))).collect())
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Asset>> {
        self.0.get(name)
    }

    fn named(&self, name: &str) -> Result<&Arc<Asset>> {
        self.get(name.trim_start_matches('/')).ok_or_else(|| {
            let known = self.0.keys().map(String::as_str);
            Problem::internal(format!("there is no static file `{name}`{}", suggestion(name, known)))
        })
    }

    pub fn url(&self, site: &Site, name: &str) -> Result<String> {
        let asset = self.named(name)?;
        let prefix = &site.0.pages.settings.static_url;
        let name = utf8_percent_encode(&asset.file.name, IN_PATH);
        Ok(format!("{}{prefix}/{name}?v={}", site.base_path(), asset.snapshot()?.hash))
    }

    pub fn text(&self, name: &str) -> Result<String> {
        let bytes = self.named(name)?.snapshot()?.content.read()?;
        String::from_utf8(bytes.into()).map_err(|_| Problem::internal(format!("{name} is not UTF-8")))
    }
}

impl Site {
    /// Returns the URL path of a static file. It includes a hash of the content, so browsers can cache it for a year.
    pub fn static_url(&self, name: &str) -> Result<String> {
        self.0.pages.resources().assets.url(self, name)
    }
}

impl Snapshot {
    fn of(content: &Content) -> io::Result<Self> {
        let hash = |bytes: &[u8]| {
            digest::digest(&digest::SHA256, bytes).as_ref()[..8]
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect()
        };
        if let Content::Disk(path) = content
            && let metadata = path.metadata()?
            && metadata.len() > MAX_CACHED_BYTES
        {
            let hash = hash(format!("{} {:?}", metadata.len(), metadata.modified()?).as_bytes());
            return Ok(Self { content: content.clone(), length: metadata.len(), hash });
        }
        let bytes = content.read()?;
        Ok(Self { length: bytes.len() as u64, hash: hash(&bytes), content: Content::Memory(bytes) })
    }

    async fn body(&self, range: Range<u64>) -> io::Result<Body> {
        match &self.content {
            Content::Memory(bytes) => Ok(bytes.slice(range.start as usize..range.end as usize).into()),
            Content::Disk(path) => {
                let mut file = tokio::fs::File::open(path).await?;
                file.seek(SeekFrom::Start(range.start)).await?;
                Ok(streamed(file, range.end - range.start))
            }
        }
    }
}

impl Asset {
    fn snapshot(&self) -> Result<Snapshot> {
        if let Some(kept) = self.read.get() {
            return Ok(kept.clone());
        }
        let read = Snapshot::of(&self.file.content).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Problem::not_found(format!("the file `{}` is gone", self.file.name)),
            _ => Problem::internal(format!("cannot read {}: {error}", self.file.label)),
        })?;
        // A file that is streamed from the disk may change there, so its snapshot is not cached.
        Ok(if matches!(read.content, Content::Memory(_)) {
            self.read.get_or_init(|| read).clone()
        } else {
            read
        })
    }

    pub async fn respond(self: &Arc<Self>, visit: &Visit) -> Result<Response> {
        let own = self.clone();
        let snapshot = match self.read.get() {
            Some(kept) => kept.clone(),
            None => {
                tokio::task::spawn_blocking(move || own.snapshot()).await.map_err(Problem::internal)??
            }
        };
        let Snapshot { length, hash, content } = &snapshot;
        let media_type = media_type(&self.file.name);
        let plain_tag = format!("\"{hash}\"");
        let range = visit.requested_range(&plain_tag, *length);
        let to_compress = match content {
            Content::Memory(bytes)
                if matches!(range, Ok(None))
                    && is_compressible(&media_type, *length)
                    && accepts_gzip(visit) =>
            {
                Some(bytes)
            }
            _ => None,
        };
        let tag = if to_compress.is_some() { format!("\"{hash}-gzip\"") } else { plain_tag };
        let is_hashed = visit.uri().query().is_some_and(|query| query.strip_prefix("v=") == Some(hash));
        let caching = if is_hashed { "public, max-age=31536000, immutable" } else { "no-cache" };
        let mut headers = HeaderMap::from_iter([
            (header::CACHE_CONTROL, HeaderValue::from_static(caching)),
            (header::VARY, HeaderValue::from_static("Accept-Encoding")),
            (header::ETAG, tag.parse().map_err(Problem::internal)?),
        ]);
        let mut held = visit.header(header::IF_NONE_MATCH).unwrap_or_default().split(',').map(str::trim);
        if held.any(|held| held == "*" || held.trim_start_matches("W/") == tag) {
            return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
        }
        headers.insert(header::CONTENT_TYPE, media_type);
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        if let Some(bytes) = to_compress {
            let compressed = self.gzip.get_or_try_init(|| gzip(bytes.clone())).await?;
            return Ok((headers, [(header::CONTENT_ENCODING, "gzip")], Body::from(compressed.clone()))
                .into_response());
        }
        let Some(range) = range? else {
            headers.insert(header::CONTENT_LENGTH, (*length).into());
            return Ok((headers, snapshot.body(0..*length).await?).into_response());
        };
        headers.insert(header::CONTENT_LENGTH, (range.end - range.start).into());
        let place = [(header::CONTENT_RANGE, format!("bytes {}-{}/{length}", range.start, range.end - 1))];
        Ok((StatusCode::PARTIAL_CONTENT, headers, place, snapshot.body(range).await?).into_response())
    }
}

fn is_compressible(media_type: &HeaderValue, length: u64) -> bool {
    let name = media_type.to_str().unwrap_or_default();
    length >= 256
        && ["text/", "javascript", "json", "+xml", "/xml", "wasm", "ttf"]
            .iter()
            .any(|part| name.contains(part))
}

fn accepts_gzip(visit: &Visit) -> bool {
    let weight = |wanted: &str| {
        weighted(visit.header(header::ACCEPT_ENCODING)?).find(|(name, _)| name.eq_ignore_ascii_case(wanted))
    };
    weight("gzip").or_else(|| weight("*")).is_some_and(|(_, weight)| weight > 0.0)
}

async fn gzip(bytes: Bytes) -> io::Result<Bytes> {
    let compress = move || {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
        encoder.write_all(&bytes)?;
        encoder.finish().map(Bytes::from)
    };
    tokio::task::spawn_blocking(compress).await?
}
