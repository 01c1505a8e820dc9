//! A cursor is a checksum of its sort, the keys of the last document, and a checksum of both. Keys that are too
//! long for a URL give a [`ShortCursor`] instead.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use drey_query::compiled::{Json, Order};
use drey_query::{Collation, Direction};

use super::short_cursor::ShortCursor;
use crate::{Error, ErrorKind, Result};

/// Distinguishes the checksum of a short cursor from those of other cursors for the same sort.
const SHORT: u32 = 0x5348_5254;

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

/// Encodes `purpose` and `body` as URL-safe text with a checksum.
pub(crate) fn seal(purpose: u32, body: &[u8]) -> String {
    let mut bytes = [&purpose.to_be_bytes(), body].concat();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn unseal(text: &str) -> Option<(u32, Vec<u8>)> {
    let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
    let (sealed, _) =
        bytes.split_last_chunk().filter(|(content, sum)| crc32fast::hash(content).to_be_bytes() == **sum)?;
    sealed.split_first_chunk().map(|(purpose, body)| (u32::from_be_bytes(*purpose), body.to_vec()))
}

fn damaged() -> Error {
    Error::new(ErrorKind::InvalidCursor, "the cursor is damaged; pass the `next` of a page unchanged")
}

fn body(cursor: &str, sort: u32) -> Result<Vec<u8>> {
    let (purpose, body) = unseal(cursor).ok_or_else(damaged)?;
    if purpose == sort {
        Ok(body)
    } else {
        Err(Error::new(ErrorKind::InvalidCursor, "the cursor belongs to another sort"))
    }
}

fn join(parts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for part in parts.iter().map(AsRef::as_ref) {
        bytes.extend((part.len() as u32).to_be_bytes());
        bytes.extend(part);
    }
    bytes
}

fn split(mut rest: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut parts = Vec::new();
    while let Some((length, tail)) = rest.split_first_chunk() {
        let (part, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize).ok_or_else(damaged)?;
        parts.push(part.to_vec());
        rest = tail;
    }
    let whole = rest.is_empty() && !parts.iter().any(Vec::is_empty);
    whole.then_some(parts).ok_or_else(damaged)
}

/// Returns the cursor between `last`, which ends a page, and `next`, which follows it.
pub(crate) fn write(order: &Order, last: Json<'_>, next: Json<'_>) -> String {
    let parts = order.parts(last);
    write_short(order, &parts, next).unwrap_or_else(|| seal(fingerprint(order), &join(&parts)))
}

/// Returns the short cursor after the document with the keys `last`, if those are too long for an ordinary one.
pub(crate) fn write_short(order: &Order, last: &[Vec<u8>], next: Json<'_>) -> Option<String> {
    let short = ShortCursor::if_needed(order, last, next)?;
    Some(seal(fingerprint(order) ^ SHORT, &join(&short.parts())))
}

/// Returns the keys that the result starts after. For a short cursor it returns `None`, since finding them needs the
/// database.
pub(crate) fn read(cursor: &str, order: &Order) -> Result<Option<Vec<Vec<u8>>>> {
    if read_short(cursor, order)?.is_some() {
        return Ok(None);
    }
    let parts = split(&body(cursor, fingerprint(order))?)?;
    if parts.len() == order.fields.len() + 1 { Ok(Some(parts)) } else { Err(damaged()) }
}

/// Returns `None` for any other kind of cursor.
pub(crate) fn read_short(cursor: &str, order: &Order) -> Result<Option<ShortCursor>> {
    match unseal(cursor).ok_or_else(damaged)? {
        (purpose, body) if purpose == fingerprint(order) ^ SHORT => {
            ShortCursor::from_parts(split(&body)?).ok_or_else(damaged).map(Some)
        }
        _ => Ok(None),
    }
}

/// Returns the cursor of a search, whose hits come in `order` or else by rank.
pub(crate) fn write_key(key: &[u8], order: Option<&Order>) -> String {
    seal(!order.map_or(0, fingerprint), key)
}

pub(crate) fn read_key(cursor: &str, order: Option<&Order>) -> Result<Vec<u8>> {
    body(cursor, !order.map_or(0, fingerprint))
}
