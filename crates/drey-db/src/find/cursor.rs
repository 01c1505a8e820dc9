//! A cursor is a checksum of its sort, the keys of the last document, and a checksum of both.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use drey_query::compiled::{Json, Order};
use drey_query::{Collation, Direction};

use crate::{Error, ErrorKind, Result};

fn fingerprint(order: &Order) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for field in &order.fields {
        hasher.update(field.path.to_string().as_bytes());
        hasher.update(&[0, u8::from(field.direction == Direction::Descending)]);
    }
    let collation = if order.fields.is_empty() { Collation::Exact } else { order.collation };
    hasher.update(&[collation as u8, u8::from(order.id == Direction::Descending)]);
    hasher.finalize()
}

/// Text for a URL that holds `purpose` and `body`, and shows any damage.
pub(super) fn seal(purpose: u32, body: &[u8]) -> String {
    let mut bytes = [&purpose.to_be_bytes(), body].concat();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(super) fn unseal(text: &str) -> Option<(u32, Vec<u8>)> {
    let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
    let (sealed, _) =
        bytes.split_last_chunk().filter(|(it, sum)| crc32fast::hash(it).to_be_bytes() == **sum)?;
    sealed.split_first_chunk().map(|(purpose, body)| (u32::from_be_bytes(*purpose), body.to_vec()))
}

fn damaged() -> Error {
    Error::new(ErrorKind::InvalidCursor, "the cursor is damaged; pass on the `next` of a page as it is")
}

fn body(cursor: &str, sort: u32) -> Result<Vec<u8>> {
    let (purpose, body) = unseal(cursor).ok_or_else(damaged)?;
    if purpose == sort {
        Ok(body)
    } else {
        Err(Error::new(ErrorKind::InvalidCursor, "the cursor belongs to another sort"))
    }
}

pub(super) fn write(order: &Order, last: Json<'_>) -> String {
    let mut bytes = Vec::new();
    for part in order.parts(last) {
        bytes.extend((part.len() as u32).to_be_bytes());
        bytes.extend(part);
    }
    seal(fingerprint(order), &bytes)
}

pub(super) fn read(cursor: &str, order: &Order) -> Result<Vec<Vec<u8>>> {
    let (bytes, mut parts) = (body(cursor, fingerprint(order))?, Vec::new());
    let mut rest = &bytes[..];
    while let Some((length, tail)) = rest.split_first_chunk() {
        let (part, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize).ok_or_else(damaged)?;
        parts.push(part.to_vec());
        rest = tail;
    }
    let whole = rest.is_empty() && parts.len() == order.fields.len() + 1 && !parts.iter().any(Vec::is_empty);
    whole.then_some(parts).ok_or_else(damaged)
}

/// The cursor of a search, whose hits come in `order` or else by rank.
pub(super) fn write_key(key: &[u8], order: Option<&Order>) -> String {
    seal(!order.map_or(0, fingerprint), key)
}

pub(super) fn read_key(cursor: &str, order: Option<&Order>) -> Result<Vec<u8>> {
    body(cursor, !order.map_or(0, fingerprint))
}
