//! File names for ids and collections. Two names never differ only by case or Unicode normalization.
//!
//! Letters, digits and `-_.@+` stand for themselves, and other bytes are written `%XX`. A name with capitals
//! gets `~` and a hexadecimal mask of where they are, except a ULID, whose usual case is upper. A long name is
//! cut, and ends in `~~` and a digest.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use drey_query::Id;
use percent_encoding::percent_decode_str;

use crate::base::names::digest;

pub(super) const INTERNAL_FOLDER: &str = ".drey";
/// The file in that folder that states the format.
pub(super) const FORMAT: &str = "format";
pub(super) const EXTENSION: &str = ".json";
const MAX_NAME_BYTES: usize = 230;
const TRUNCATED: &str = "~~";

fn is_device(text: &str) -> bool {
    let stem = text.split('.').next().unwrap_or_default().to_ascii_lowercase();
    matches!(
        stem.as_bytes(),
        b"con" | b"prn" | b"aux" | b"nul" | [b'c', b'o', b'm', b'0'..=b'9'] | [b'l', b'p', b't', b'0'..=b'9']
    )
}

pub(super) fn encode(text: &str) -> String {
    let mut name = String::new();
    for (position, byte) in text.bytes().enumerate() {
        let hides = position == 0 && (byte == b'.' || is_device(text));
        if (byte.is_ascii_alphanumeric() || b"-_.@+".contains(&byte)) && !hides {
            name.push(byte.into());
        } else {
            let _ = write!(name, "%{byte:02X}");
        }
    }
    let is_ulid = text.starts_with(['0', '1']) && ulid::Ulid::from_string(text).is_ok();
    let is_unusual = if is_ulid { u8::is_ascii_lowercase } else { u8::is_ascii_uppercase };
    let digit =
        |four: &[u8]| four.iter().rev().fold(0, |digit, byte| digit * 2 + u32::from(is_unusual(byte)));
    let mask: String =
        text.as_bytes().chunks(4).filter_map(|four| char::from_digit(digit(four), 16)).collect();
    if text.is_empty() || mask.bytes().any(|digit| digit != b'0') {
        name.extend(["~", mask.trim_end_matches('0')]);
    }
    if name.len() > MAX_NAME_BYTES {
        format!("{}{TRUNCATED}{:032x}", &name[..100], digest(text.as_bytes()))
    } else {
        name
    }
}

/// Decodes a name, unless it was truncated. The name need not be the one that `encode` would return.
pub(super) fn decode(name: &str) -> Option<String> {
    let spelled = name.split('~').next().filter(|_| !name.contains(TRUNCATED))?;
    percent_decode_str(spelled).decode_utf8().ok().map(Into::into)
}

/// Returns the name without its extension, if this is a document's file and not an editor's leftover.
pub(super) fn stem(file_name: &str) -> Option<&str> {
    file_name.strip_suffix(EXTENSION).filter(|_| !file_name.starts_with('.'))
}

pub(super) fn file_name(id: &Id) -> String {
    encode(&id.to_string()) + EXTENSION
}

/// Drey's own collections are kept out of the way.
pub(super) fn documents_folder(collection: &str) -> PathBuf {
    Path::new(if collection.starts_with('_') { INTERNAL_FOLDER } else { "" }).join(encode(collection))
}

pub(super) fn document_file(collection: &str, id: &Id) -> PathBuf {
    documents_folder(collection).join(file_name(id))
}

pub(super) fn definitions_folder() -> PathBuf {
    Path::new(INTERNAL_FOLDER).join("collections")
}

pub(super) fn definition_file(collection: &str) -> PathBuf {
    definitions_folder().join(encode(collection) + EXTENSION)
}
