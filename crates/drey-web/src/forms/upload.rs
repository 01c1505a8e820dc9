use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

use drey_db::files::{Attachment, NewFile};
use drey_db::model::Describe;
use drey_db::model::support::Describing;
use drey_db::{Db, Violation};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::Part;
use super::errors::rule_violation;
use crate::settings::Size;
use crate::{Problem, Result};

/// The number of bytes at the start of a file from which its type is detected.
const SAMPLE_BYTES: usize = 8192;
const KEY: &str = "$upload";

/// A file that was uploaded with a form. It is kept in a temporary file, which is deleted with the last clone.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::extract::State;
/// use drey::web::axum::routing::post;
/// use drey::web::forms::{Form, Upload};
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// #[derive(Embed, Deserialize)]
/// struct Application {
///     #[drey(max_size = "2MB")]
///     letter: Upload,
/// }
///
/// async fn apply(State(db): State<Db>, mut form: Form<Application>) -> drey::web::Result<String> {
///     let letter = form.valid().await?.letter.store(&db).await?;
///     db.collection("applications").insert(json!({"letter": letter})).await?;
///     Ok(letter.name().to_owned())
/// }
///
/// let server = Server::new().routes(Routes::new().route("/apply", post(apply)));
/// let client = TestClient::new(server).await?;
/// let response = client.post("/apply").file("letter", "ada.txt", "text/plain", "Dear Sir").await;
/// assert_eq!(response.text(), "ada.txt");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Upload {
    name: String,
    media_type: &'static str,
    size: u64,
    file: Arc<tempfile::TempPath>,
}

thread_local! {
    /// serde gives a field no context, so the files wait here while their form is deserialized.
    static CURRENT_UPLOADS: RefCell<Vec<Upload>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn placeholder(position: usize) -> Value {
    json!({KEY: position})
}

fn find<'a>(uploads: &'a [Upload], placeholder: &Value) -> Option<&'a Upload> {
    uploads.get(usize::try_from(placeholder[KEY].as_u64()?).ok()?)
}

pub(super) fn with_uploads<T>(uploads: &[Upload], work: impl FnOnce() -> T) -> T {
    struct ClearOnDrop;
    impl Drop for ClearOnDrop {
        fn drop(&mut self) {
            CURRENT_UPLOADS.take();
        }
    }
    let _guard = ClearOnDrop;
    CURRENT_UPLOADS.set(uploads.to_vec());
    work()
}

/// Checks a file against the `max_size` and `accept` of its field.
pub(super) fn check(
    uploads: &[Upload],
    schema: &Value,
    path: &str,
    placeholder: &Value,
) -> Result<Option<Violation>> {
    let Some(upload) = find(uploads, placeholder) else {
        return Ok((schema["x-widget"] == "file").then(|| rule_violation(path, "file", "")));
    };
    let largest = schema["x-max_size"].as_str().map(str::parse::<Size>).transpose();
    let largest = largest.map_err(|cause| Problem::internal(format!("`max_size` of `{path}`: {cause}")))?;
    let fits = |kind: &str| {
        kind.strip_suffix('*')
            .map_or(kind == upload.media_type, |prefix| upload.media_type.starts_with(prefix))
    };
    Ok(match (largest, schema["x-accept"].as_str()) {
        (Some(largest), _) if upload.size > largest.0 => Some(rule_violation(path, "file-size", largest)),
        (_, Some(kinds)) if !kinds.split(',').map(str::trim).any(fits) => {
            Some(rule_violation(path, "file-type", kinds))
        }
        _ => None,
    })
}

/// Detects the media type from the first few kilobytes of a file. Text is `text/plain` unless it is HTML, XML or a
/// script.
pub fn media_type_of(sample: &[u8]) -> &'static str {
    let is_text = !sample.contains(&0) && !sample.iter().any(|byte| matches!(byte, 1..=8 | 14..=25));
    match infer::get(sample) {
        // Some signatures are only two letters, with which a text may begin too.
        Some(kind)
            if !is_text || kind.matcher_type() == infer::MatcherType::Text || kind.extension() == "pdf" =>
        {
            kind.mime_type()
        }
        _ if is_text || sample.starts_with(b"\xff\xfe") || sample.starts_with(b"\xfe\xff") => "text/plain",
        _ => "application/octet-stream",
    }
}

impl Upload {
    /// Saves a part to a temporary file. Returns `None` for the empty part that a browser sends if no file was chosen.
    pub(super) async fn receive(mut part: Part) -> Result<Option<Self>> {
        let given = part.file_name().unwrap_or_default();
        let (file, path) = tempfile::NamedTempFile::new()?.into_parts();
        let mut file = tokio::fs::File::from_std(file);
        let mut sample = Vec::new();
        let mut size = 0;
        while let Some(chunk) = part.chunk().await? {
            sample.extend(chunk.iter().take(SAMPLE_BYTES - sample.len()));
            size += chunk.len() as u64;
            file.write_all(&chunk).await?;
        }
        file.flush().await?;
        let name = if given.is_empty() { "file".to_owned() } else { given.clone() };
        Ok((size > 0 || !given.is_empty()).then(|| Self {
            name,
            media_type: media_type_of(&sample),
            size,
            file: Arc::new(path),
        }))
    }

    /// Returns the client's name for the file, without any folders or leading dots.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the media type, which is detected from the content. The type that the client states is ignored.
    pub fn media_type(&self) -> &str {
        self.media_type
    }

    /// Returns the size of the file in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Returns the path of the temporary file.
    pub fn path(&self) -> &Path {
        &self.file
    }

    /// Reads the whole file into memory.
    pub async fn bytes(&self) -> Result<Vec<u8>> {
        Ok(tokio::fs::read(self.path()).await?)
    }

    /// Copies the file into the file store. Call it in the transaction that attaches the file.
    pub async fn store(&self, db: &Db) -> Result<Attachment> {
        let mut writer = db.files().create(NewFile::new(&self.name).media_type(self.media_type)).await?;
        writer.write_from(std::fs::File::open(self.path())?).await?;
        Ok(writer.finish().await?)
    }
}

impl Describe for Upload {
    type Plain = Self;
    type Fields<M> = ();

    fn describe(_: &mut Describing) -> Value {
        json!({"x-widget": "file"})
    }

    fn fields_at<M>(_: &str) {}
}

impl<'de> Deserialize<'de> for Upload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let placeholder = Value::deserialize(deserializer)?;
        CURRENT_UPLOADS
            .with_borrow(|uploads| find(uploads, &placeholder).cloned())
            .ok_or_else(|| serde::de::Error::custom("expected a file"))
    }
}

/// An upload is serialized as `None`, since a form cannot show a file again.
impl Serialize for Upload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_none()
    }
}
