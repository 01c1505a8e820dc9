use std::marker::PhantomData;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Result;
use crate::model::support::{self, Describing};
use crate::model::{Describe, Path};

/// A stored file, as a document holds it. Whoever has the value can attach the file, so show it only to those
/// who may read the content.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Attachment {
    #[serde(rename = "_file")]
    pub(super) id: String,
    pub(super) path: String,
    pub(super) name: String,
    #[serde(rename = "type")]
    pub(super) media_type: String,
    pub(super) size: u64,
    pub(super) sha256: String,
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

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Not a ULID: those of one millisecond count up, so one would give the next away.
pub(super) fn random_id() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
    Ok(hex(&bytes))
}

pub(super) fn is_id(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// The paths inside an [`Attachment`] of the model `M`.
pub struct AttachmentFields<M>(String, PhantomData<fn(M)>);

macro_rules! paths {
    ($($method:ident: $kind:ty = $name:literal;)*) => {
        impl<M> AttachmentFields<M> {$(
            #[doc = concat!("See [`Attachment::", stringify!($method), "`].")]
            pub fn $method(&self) -> Path<M, $kind> {
                support::path(&self.0, $name)
            }
        )*}
    };
}

paths! {
    id: String = "_file";
    path: String = "path";
    name: String = "name";
    media_type: String = "type";
    size: u64 = "size";
    sha256: String = "sha256";
}

impl Describe for Attachment {
    type Plain = Self;
    type Fields<M> = AttachmentFields<M>;

    fn describe(describing: &mut Describing) -> Value {
        let mut object = support::object();
        for name in ["_file", "path", "name", "type", "sha256"] {
            support::add_field(&mut object, name, json!({"type": "string"}), true);
        }
        support::add_field(&mut object, "size", u64::describe(describing), true);
        object
    }

    fn fields_at<M>(path: &str) -> AttachmentFields<M> {
        AttachmentFields(path.to_owned(), PhantomData)
    }
}
