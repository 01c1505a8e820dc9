use std::time::Duration;

use crate::base::error::abridged;
use crate::{Error, ErrorKind, Result};

const MAX_PATH_BYTES: usize = 1024;
const MAX_NAME_BYTES: usize = 255;

/// The metadata of a file that is about to be stored. A path converts to one.
///
/// ```
/// use drey::files::NewFile;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let file = NewFile::new("reports/42").name("Sales.csv").media_type("text/csv").max_size(1_000_000);
/// let report = db.files().put(file, "month,total\n").await?;
/// assert_eq!((report.name(), report.media_type()), ("Sales.csv", "text/csv"));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct NewFile {
    pub(super) path: String,
    pub(super) name: String,
    pub(super) media_type: Option<String>,
    pub(super) expires_in: Option<Duration>,
    pub(super) attach_within: Option<Duration>,
    pub(super) max_size: u64,
}

impl NewFile {
    /// Describes a file that is listed at `path`, which is names separated by `/`. The path is never used on a file
    /// system.
    pub fn new(path: impl Into<String>) -> Self {
        let path = path.into();
        let name = path.rsplit('/').next().unwrap_or_default().to_owned();
        Self { path, name, media_type: None, expires_in: None, attach_within: None, max_size: u64::MAX }
    }

    /// Sets the display name. The default is the last part of the path.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    /// Sets the media type. The default depends on the name's extension; the content is not inspected.
    pub fn media_type(self, media_type: impl Into<String>) -> Self {
        Self { media_type: Some(media_type.into()), ..self }
    }

    /// Removes the file after this time, even if documents refer to it.
    pub fn expires_in(self, time: Duration) -> Self {
        Self { expires_in: Some(time), ..self }
    }

    /// Removes the file after this time, unless a document refers to it by then.
    pub fn attach_within(self, time: Duration) -> Self {
        Self { attach_within: Some(time), ..self }
    }

    /// Limits the file's size. A write that exceeds it fails with `TooLarge`.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: bytes, ..self }
    }

    /// Fails with `InvalidName` if the path, the name or the type is invalid.
    pub fn validate(&self) -> Result<()> {
        let refuse = |text: &str, what: &str, rule: &str| {
            let message = format!("{:?} cannot be the {what} of a file: {rule}", abridged(text));
            Err(Error::new(ErrorKind::InvalidName, message))
        };
        if self.path.len() > MAX_PATH_BYTES || !self.path.split('/').all(is_name) {
            let rule = "use up to 1024 bytes of names with one `/` between them, and no `.`, `..`, `\\` or \
                        control character";
            return refuse(&self.path, "path", rule);
        } else if self.name.len() > MAX_NAME_BYTES || !is_name(&self.name) {
            return refuse(&self.name, "name", "use 1 to 255 bytes without `/`, `\\` or a control character");
        }
        match &self.media_type {
            Some(given) if !is_media_type(given) => refuse(given, "type", "write it like text/plain"),
            _ => Ok(()),
        }
    }

    pub(super) fn chosen_type(&self) -> String {
        let extension = self.name.rsplit_once('.').unwrap_or_default().1.to_ascii_lowercase();
        self.media_type.clone().unwrap_or_else(|| type_for(&extension).to_owned())
    }
}

impl<T: AsRef<str>> From<T> for NewFile {
    fn from(path: T) -> Self {
        Self::new(path.as_ref())
    }
}

fn is_name(text: &str) -> bool {
    !matches!(text, "" | "." | "..") && !text.contains(|c: char| c.is_control() || c == '/' || c == '\\')
}

fn is_media_type(text: &str) -> bool {
    let is_token = |part: &str| {
        !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "!#$&-^_.+".contains(c))
    };
    let essence = text.split(';').next().unwrap_or_default().trim_end();
    text.len() <= MAX_NAME_BYTES
        && text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        && essence.split_once('/').is_some_and(|(kind, subtype)| is_token(kind) && is_token(subtype))
}

fn type_for(extension: &str) -> &'static str {
    match extension {
        "avif" => "image/avif",
        "css" => "text/css",
        "csv" => "text/csv",
        "docx" => "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
        "gif" => "image/gif",
        "gz" => "application/gzip",
        "htm" | "html" => "text/html",
        "jpeg" | "jpg" => "image/jpeg",
        "js" => "text/javascript",
        "json" => "application/json",
        "log" | "txt" => "text/plain",
        "md" => "text/markdown",
        "mp3" => "audio/mpeg",
        "mp4" => "video/mp4",
        "pdf" => "application/pdf",
        "png" => "image/png",
        "svg" => "image/svg+xml",
        "webm" => "video/webm",
        "webp" => "image/webp",
        "xlsx" => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        "xml" => "application/xml",
        "zip" => "application/zip",
        _ => "application/octet-stream",
    }
}
