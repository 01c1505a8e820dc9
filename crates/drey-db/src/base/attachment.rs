use serde::{Deserialize, Serialize};

/// A reference to a stored file, as it appears in a document. Anyone who has this value can attach the file, so show it
/// only to those who may read the content.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let notes = db.files().put("emma/notes.txt", "Very funny.").await?;
/// assert_eq!((notes.name(), notes.size()), ("notes.txt", 11));
/// db.collection("books").insert(json!({"title": "Emma", "notes": notes})).await?;
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Attachment {
    #[serde(rename = "_file")]
    pub(crate) id: String,
    pub(crate) path: String,
    pub(crate) name: String,
    #[serde(rename = "type")]
    pub(crate) media_type: String,
    pub(crate) size: u64,
    pub(crate) sha256: String,
}

impl Attachment {
    /// Returns the id: 32 random hexadecimal digits that identify this file, even among files with the same content.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Returns the path under which the file is listed, such as `covers/dune.png`. Several files can have the same
    /// path.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Returns the name to show, and to save a download as.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the media type, such as `image/png`.
    pub fn media_type(&self) -> &str {
        &self.media_type
    }

    /// Returns the length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Returns the SHA-256 of the content, in lower-case hexadecimal.
    pub fn sha256(&self) -> &str {
        &self.sha256
    }
}
