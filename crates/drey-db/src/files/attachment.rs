use std::marker::PhantomData;

use serde_json::{Value, json};

use super::Attachment;
use crate::Result;
use crate::model::support::{self, Describing};
use crate::model::{Describe, Path};

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// This is not a ULID, because ULIDs from the same millisecond are consecutive, so one id would reveal the next.
pub(super) fn random_id() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
    Ok(hex(&bytes))
}

pub(super) fn is_id(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// The paths inside an [`Attachment`] of the model `M`.
///
/// ```
/// use drey::files::Attachment;
/// use drey::prelude::*;
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     cover: Attachment,
/// }
///
/// let cover = Book::fields().cover();
/// let large_pictures = cover.media_type().starts_with("image/") & cover.size().gt(1_000_000);
/// ```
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
