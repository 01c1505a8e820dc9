//! The stores that keep the content of files.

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
pub(super) const IN_DATABASE: &str = "db:";

/// The number of bytes that are read or written at once.
pub(super) const BLOCK_BYTES: usize = 8 * chunks::CHUNK_BYTES;

/// A backend that stores objects by key. Register one with [`Files::register`](super::Files::register).
///
/// A key consists of ASCII letters, digits and `/`. Each object is written once, and is not read until it is finished,
/// so a store needs neither locks nor atomic writes.
///
/// This store wraps another, and refuses new files.
///
/// ```
/// use drey::files::{Sink, Store};
/// use drey::{Error, ErrorKind};
///
/// struct ReadOnly<S>(S);
///
/// #[drey::async_trait]
/// impl<S: Store> Store for ReadOnly<S> {
///     fn location(&self) -> String {
///         self.0.location()
///     }
///
///     async fn create(&self, _key: &str) -> drey::Result<Box<dyn Sink>> {
///         Err(Error::new(ErrorKind::ReadOnly, "the archive is closed"))
///     }
///
///     async fn read(&self, key: &str, range: std::ops::Range<u64>) -> drey::Result<Vec<u8>> {
///         self.0.read(key, range).await
///     }
///
///     async fn remove(&self, key: &str) -> drey::Result<()> {
///         self.0.remove(key).await
///     }
///
///     async fn list(&self, folder: &str) -> drey::Result<Vec<String>> {
///         self.0.list(folder).await
///     }
/// }
/// ```
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Returns a URL that identifies this store. It is recorded and shown, so it must not contain a secret.
    fn location(&self) -> String;

    /// Starts writing an object, which may stay empty.
    async fn create(&self, key: &str) -> Result<Box<dyn Sink>>;

    /// Reads part of an object: at least one byte, and at most a few MiB.
    async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>>;

    /// Removes an object, whether or not it is finished. A missing object is not an error.
    async fn remove(&self, key: &str) -> Result<()>;

    /// Returns each `NAME` for which `FOLDER/NAME` is a finished object.
    async fn list(&self, folder: &str) -> Result<Vec<String>>;

    /// Returns a temporary URL from which anyone can download the object as `file`, if the store supports that.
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
///
/// This sink wraps another, and logs the size of each object.
///
/// ```
/// use drey::files::Sink;
///
/// struct Measured {
///     inner: Box<dyn Sink>,
///     bytes: usize,
/// }
///
/// #[drey::async_trait]
/// impl Sink for Measured {
///     async fn write(&mut self, bytes: Vec<u8>) -> drey::Result<()> {
///         self.bytes += bytes.len();
///         self.inner.write(bytes).await
///     }
///
///     async fn finish(self: Box<Self>) -> drey::Result<()> {
///         println!("storing {} bytes", self.bytes);
///         self.inner.finish().await
///     }
/// }
/// ```
#[async_trait]
pub trait Sink: Send + 'static {
    /// Appends the next bytes.
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()>;

    /// Finishes the object. Once this returns, the object must survive a power failure.
    async fn finish(self: Box<Self>) -> Result<()>;
}

/// Returns the URL's scheme in lower case. A single letter is a Windows drive, not a scheme.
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
