//! Streams a multipart form into the file store.

use std::time::Duration;

use axum::extract::Request;
use axum::http::StatusCode;
use drey_db::Db;
use drey_db::files::{Attachment, NewFile};
use drey_web::forms::{Multipart, Part, media_type_of};
use drey_web::settings::Size;
use drey_web::{Problem, Result};
use serde::{Deserialize, Serialize};

const MAX_PARTS: usize = 100;
const MAX_TEXT_BYTES: usize = drey_db::limits::DOCUMENT_BYTES;
const SAMPLE_BYTES: usize = 8192;
/// A file that is not attached to a document within this time is deleted, even after a crash.
const ATTACH_WITHIN: Duration = Duration::from_hours(24);

/// The files that a field accepts. The default is a single file of any type, up to 10 MB.
///
/// ```
/// use drey::apps::uploads::{Accepted, Uploads};
/// use drey::prelude::*;
///
/// let photos = Accepted::default().accept("image/*").max_size(2_000_000).many();
/// let server = Server::new().app(Uploads::new().field("albums", "photos", photos));
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[must_use]
pub struct Accepted {
    pub(super) max_size: Size,
    accept: Vec<String>,
    pub(super) many: bool,
    pub(super) public: bool,
}

impl Default for Accepted {
    fn default() -> Self {
        Self { max_size: Size(10_000_000), accept: Vec::new(), many: false, public: false }
    }
}

impl Accepted {
    /// Sets the maximum size of each file, in bytes.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: Size(bytes), ..self }
    }

    /// Allows a media type, such as `application/pdf` or `image/*`. A file's type is detected from its content.
    pub fn accept(mut self, media_type: &str) -> Self {
        self.accept.push(media_type.to_owned());
        self
    }

    /// Makes the field a list, to which uploads are added.
    pub fn many(self) -> Self {
        Self { many: true, ..self }
    }

    /// Lets anyone download, whatever the rules of the document say.
    pub fn public(self) -> Self {
        Self { public: true, ..self }
    }

    fn check_type(&self, name: &str, media_type: &str) -> Result<()> {
        let fits = |kind: &String| {
            kind.strip_suffix('*').map_or(kind == media_type, |start| media_type.starts_with(start))
        };
        if self.accept.is_empty() || self.accept.iter().any(fits) {
            return Ok(());
        }
        Err(Problem::invalid([(
            name,
            &*format!("must be {}, and its content is {media_type}", self.accept.join(" or ")),
        )]))
    }
}

/// A multipart form whose files have been stored. When it is dropped, files that no document refers to are deleted.
///
/// ```
/// use drey::apps::uploads::Accepted;
/// use drey::apps::uploads::receive;
/// use drey::prelude::*;
/// use drey::web::axum::extract::Request;
/// use drey::web::axum::extract::State;
///
/// async fn set_avatar(State(db): State<Db>, user: Identity, request: Request) -> drey::web::Result<()> {
///     let image = Accepted::default().accept("image/*");
///     let received = receive(&db, request, |name| (name == "avatar").then(|| image.clone())).await?;
///     for (_name, file) in &received.files {
///         db.collection("avatars").put(&user.id, json!({"image": file})).await?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Received {
    /// The name and text of each part that is not a file.
    pub texts: Vec<(String, String)>,
    /// Each file, with the name of its part.
    pub files: Vec<(String, Attachment)>,
    _cleanup: CleanupGuard,
}

/// For forms that validate each file against its field only after the whole form has arrived.
#[cfg(feature = "admin")]
impl Accepted {
    /// Reads the limits from the `max_size` and `accept` attributes in a field's schema.
    pub(crate) fn from_schema(schema: &serde_json::Value) -> Self {
        let kinds = schema["x-accept"].as_str().into_iter().flat_map(|list| list.split(',')).map(str::trim);
        let accepted = kinds.fold(Self::default(), Self::accept);
        let max_size = schema["x-max_size"].as_str().and_then(|size| size.parse().ok());
        Self { max_size: max_size.unwrap_or(accepted.max_size), ..accepted }
    }

    pub(crate) fn is_many(&self) -> bool {
        self.many
    }

    /// Returns the media types in the format of HTML's `accept` attribute.
    pub(crate) fn accept_attribute(&self) -> String {
        self.accept.join(", ")
    }

    pub(crate) fn violation(&self, file: &Attachment) -> Option<drey_db::Violation> {
        let broken = |rule, limit| Some(drey_db::Violation::new("", rule).breaking(rule, limit));
        if file.size() > self.max_size.0 {
            return broken("file-size", self.max_size.to_string());
        }
        self.check_type("", file.media_type())
            .err()
            .and_then(|_| broken("file-type", self.accept_attribute()))
    }
}

#[cfg(feature = "admin")]
impl Received {
    /// Keeps these files for a later request to attach. They are deleted after a day if none does.
    pub(crate) fn keep(&mut self, files: &[Attachment]) {
        self._cleanup.1.retain(|file| !files.contains(file));
    }
}

#[derive(Debug)]
struct CleanupGuard(Db, Vec<Attachment>);

impl Drop for CleanupGuard {
    fn drop(&mut self) {
        let files = self.0.files();
        let stored = std::mem::take(&mut self.1);
        let clean = async move {
            for file in stored {
                // The store refuses to delete a file that is in use, and its sweep removes any file that this misses.
                drop(files.delete(&file).await);
            }
        };
        drop(tokio::runtime::Handle::try_current().map(|runtime| runtime.spawn(clean)));
    }
}

fn too_large(detail: String) -> Problem {
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
}

/// Reads a multipart form in bounded memory. `accepted` returns what each field accepts; a file for any other field
/// fails with 422. Pass the database and not a transaction, which would block other writers for as long as the upload
/// takes.
pub async fn receive(
    db: &Db,
    request: Request,
    accepted: impl Fn(&str) -> Option<Accepted>,
) -> Result<Received> {
    receive_up_to(db, request, MAX_PARTS, MAX_TEXT_BYTES, accepted).await
}

pub(crate) async fn receive_up_to(
    db: &Db,
    request: Request,
    max_parts: usize,
    text_bytes: usize,
    accepted: impl Fn(&str) -> Option<Accepted>,
) -> Result<Received> {
    let (head, body) = request.into_parts();
    let mut parts = Multipart::new(&head.headers, body)?;
    let mut received =
        Received { texts: Vec::new(), files: Vec::new(), _cleanup: CleanupGuard(db.clone(), Vec::new()) };
    let mut text_bytes_left = text_bytes;
    let mut count = 0;
    while let Some(mut part) = parts.next().await? {
        let name = part.name().to_owned();
        count += 1;
        if count > max_parts {
            return Err(too_large(format!("an upload may have {max_parts} parts")));
        }
        let wanted = if part.file_name().is_some() { SAMPLE_BYTES } else { text_bytes_left };
        let start = part.read_past(wanted).await?;
        match part.file_name().as_deref() {
            None => {
                text_bytes_left = text_bytes_left
                    .checked_sub(start.len())
                    .ok_or_else(|| too_large(format!("the text of an upload may have {text_bytes} bytes")))?;
                let text = String::from_utf8(start)
                    .map_err(|_| Problem::bad_request(format!("the part {name:?} is not UTF-8")))?;
                received.texts.push((name, text));
            }
            // A browser sends an empty part when no file was chosen.
            Some("") if start.is_empty() => {}
            Some(_) => {
                let accepted =
                    accepted(&name).ok_or_else(|| Problem::invalid([(&*name, "does not take files")]))?;
                if !accepted.many && received.files.iter().any(|(other, _)| *other == name) {
                    return Err(Problem::invalid([(&*name, "takes one file")]));
                }
                let file = store(db, part, start, &accepted).await?;
                received._cleanup.1.push(file.clone());
                received.files.push((name, file));
            }
        }
    }
    Ok(received)
}

async fn store(db: &Db, mut part: Part, start: Vec<u8>, accepted: &Accepted) -> Result<Attachment> {
    let field = part.name().to_owned();
    let media_type = media_type_of(&start[..start.len().min(SAMPLE_BYTES)]);
    accepted.check_type(&field, media_type)?;
    let name = part.file_name().filter(|name| !name.is_empty()).unwrap_or_else(|| "file".to_owned());
    let mut writer =
        db.files().create(NewFile::new(name).media_type(media_type).attach_within(ATTACH_WITHIN)).await?;
    let copy = async {
        let mut next = Some(start.into());
        let mut size = 0;
        while let Some(chunk) = next {
            let chunk: axum::body::Bytes = chunk;
            size += chunk.len() as u64;
            if size > accepted.max_size.0 {
                return Err(too_large(format!("a file for `{field}` may have {}", accepted.max_size)));
            }
            writer.write(chunk).await?;
            next = part.chunk().await?;
        }
        Ok(())
    };
    match copy.await {
        Ok(()) => Ok(writer.finish().await?),
        Err(problem) => {
            // If the abort fails, a sweep removes what is left.
            drop(writer.abort().await);
            Err(problem)
        }
    }
}
