use serde::{Deserialize, Serialize};

/// A stored file, as a document holds it. Whoever has the value can attach the file, so show it only to those
/// who may read the content.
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
    /// 32 random hexadecimal digits, which tell this file from any other, even one with the same content.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Where the file is listed, such as `covers/dune.png`. Several files can have one path.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The name to show, and to save a download as.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The media type, such as `image/png`.
    pub fn media_type(&self) -> &str {
        &self.media_type
    }

    /// The length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The SHA-256 of the content, in lower-case hexadecimal.
    pub fn sha256(&self) -> &str {
        &self.sha256
    }
}
