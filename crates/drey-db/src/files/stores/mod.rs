//! The places that keep content.

mod chunks;
mod folder;
#[cfg(feature = "s3")]
mod s3;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
pub(super) use chunks::Chunks;

use super::Attachment;
use crate::Result;
use crate::base::url::invalid;

/// The URL of the store inside the database.
pub(super) const INSIDE: &str = "db:";

/// How much is read or written at once.
pub(super) const BLOCK_BYTES: usize = 8 * chunks::CHUNK_BYTES;

/// A place that keeps objects by key. Give one to [`Files::register`](super::Files::register).
///
/// A key is made of ASCII letters, digits and `/`. It is written once, and not read before that is done, so a
/// store needs neither locks nor atomic writes.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// A URL that tells this store from others. It is recorded and shown, so it must hold no secret.
    fn location(&self) -> String;

    /// Starts an object, which may stay empty.
    async fn create(&self, key: &str) -> Result<Box<dyn Sink>>;

    /// Part of an object: at least one byte, and a few MiB at most.
    async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>>;

    /// Removes an object, finished or not. It is no error if there is none.
    async fn remove(&self, key: &str) -> Result<()>;

    /// Each `NAME` for which `FOLDER/NAME` is a finished object.
    async fn list(&self, folder: &str) -> Result<Vec<String>>;

    /// A URL from which anyone can download the object as `file` for a while, if the store has those.
    async fn signed_url(
        &self,
        _key: &str,
        _file: &Attachment,
        _valid_for: Duration,
    ) -> Result<Option<String>> {
        Ok(None)
    }
}

/// An object of a [`Store`] that is being written.
#[async_trait]
pub trait Sink: Send + 'static {
    /// Adds the next bytes.
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()>;

    /// Ends the object. It must survive a power cut once this returns.
    async fn finish(self: Box<Self>) -> Result<()>;
}

/// In lower case. One letter is a drive.
pub(super) fn scheme_of(url: &str) -> Option<String> {
    let (scheme, _) = url.split_once(':')?;
    let is_scheme = scheme.len() > 1 && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-".contains(c));
    is_scheme.then(|| scheme.to_ascii_lowercase())
}

pub(super) fn open(url: &str) -> Result<Arc<dyn Store>> {
    let Some(scheme) = scheme_of(url) else { return Ok(Arc::new(folder::Folder::open(url)?)) };
    let rest = &url[scheme.len() + 1..];
    let rest = rest.strip_prefix("//").unwrap_or(rest);
    match scheme.as_str() {
        "dir" | "file" => Ok(Arc::new(folder::Folder::open(rest)?)),
        #[cfg(feature = "s3")]
        "s3" => Ok(Arc::new(s3::Bucket::open(rest)?)),
        #[cfg(not(feature = "s3"))]
        "s3" => Err(invalid("this build has no S3 store; turn on the feature `s3`")),
        "db" => Err(invalid("the store `db:` takes no name and no parameters")),
        other => Err(invalid(format!("unknown store of files `{other}:`; use db:, dir:// or s3://"))),
    }
}
