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
use super::errors::broken;
use crate::settings::Size;
use crate::{Problem, Result};

/// How much of a file's start its type is judged by.
const SAMPLE_BYTES: usize = 8192;
const KEY: &str = "$upload";

/// A file that came with a form. It lies in a temporary file, which goes with the last clone of this.
#[derive(Clone, Debug)]
pub struct Upload {
    name: String,
    media_type: &'static str,
    size: u64,
    file: Arc<tempfile::TempPath>,
}

thread_local! {
    /// serde gives a field no context, so the files wait here while their form is deserialized.
    static LENT: RefCell<Vec<Upload>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn placeholder(position: usize) -> Value {
    json!({KEY: position})
}

fn find<'a>(uploads: &'a [Upload], placeholder: &Value) -> Option<&'a Upload> {
    uploads.get(usize::try_from(placeholder[KEY].as_u64()?).ok()?)
}

pub(super) fn lending<T>(uploads: &[Upload], work: impl FnOnce() -> T) -> T {
    struct Loan;
    impl Drop for Loan {
        fn drop(&mut self) {
            LENT.take();
        }
    }
    let _loan = Loan;
    LENT.set(uploads.to_vec());
    work()
}

/// Holds a file to the `max_size` and `accept` of its field.
pub(super) fn check(
    uploads: &[Upload],
    schema: &Value,
    path: &str,
    placeholder: &Value,
) -> Result<Option<Violation>> {
    let Some(upload) = find(uploads, placeholder) else {
        return Ok((schema["x-widget"] == "file").then(|| broken(path, "file", "")));
    };
    let largest = schema["x-max_size"].as_str().map(str::parse::<Size>).transpose();
    let largest = largest.map_err(|cause| Problem::internal(format!("`max_size` of `{path}`: {cause}")))?;
    let fits = |kind: &str| {
        kind.strip_suffix('*').map_or(kind == upload.media_type, |it| upload.media_type.starts_with(it))
    };
    Ok(match (largest, schema["x-accept"].as_str()) {
        (Some(largest), _) if upload.size > largest.0 => Some(broken(path, "file-size", largest)),
        (_, Some(kinds)) if !kinds.split(',').map(str::trim).any(fits) => {
            Some(broken(path, "file-type", kinds))
        }
        _ => None,
    })
}

/// The media type that the first few kilobytes of a file show. Text is `text/plain` unless it is HTML, XML or a script.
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
    /// `None` for the empty part that a browser sends where no file was chosen.
    pub(super) async fn receive(mut part: Part) -> Result<Option<Self>> {
        let given = part.file_name().unwrap_or_default();
        let (file, path) = tempfile::NamedTempFile::new()?.into_parts();
        let (mut file, mut sample, mut size) = (tokio::fs::File::from_std(file), Vec::new(), 0);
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

    /// The name that the client gave, without any folders or leading dots.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The type, judged by the content. What the client calls it does not count.
    pub fn media_type(&self) -> &str {
        self.media_type
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The temporary file.
    pub fn path(&self) -> &Path {
        &self.file
    }

    /// The content.
    pub async fn bytes(&self) -> Result<Vec<u8>> {
        Ok(tokio::fs::read(self.path()).await?)
    }

    /// Copies it into the store of files. Do that in the transaction that attaches it.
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
        LENT.with_borrow(|lent| find(lent, &placeholder).cloned())
            .ok_or_else(|| serde::de::Error::custom("expected a file"))
    }
}

/// As nothing, since a form cannot show a file again.
impl Serialize for Upload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_none()
    }
}
