//! A cursor is a checksum of its sort, the keys of the last document, and a checksum of both.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use drey_query::compiled::{Json, Order};
use drey_query::{Collation, Direction};

use crate::{Error, ErrorKind, Result};

fn fingerprint(order: &Order) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    for field in &order.fields {
        hasher.update(field.path.to_string().as_bytes());
        hasher.update(&[0, u8::from(field.direction == Direction::Descending)]);
    }
    let collation = if order.fields.is_empty() { Collation::Exact } else { order.collation };
    hasher.update(&[collation as u8, u8::from(order.id == Direction::Descending)]);
    hasher.finalize().to_be_bytes()
}

pub(super) fn write(order: &Order, last: Json<'_>) -> String {
    let mut bytes = fingerprint(order).to_vec();
    for part in order.parts(last) {
        bytes.extend((part.len() as u32).to_be_bytes());
        bytes.extend(part);
    }
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(super) fn read(cursor: &str, order: &Order) -> Result<Vec<Vec<u8>>> {
    let damaged = || {
        Error::new(ErrorKind::InvalidCursor, "the cursor is damaged; pass on the `next` of a page as it is")
    };
    let bytes = URL_SAFE_NO_PAD.decode(cursor).map_err(|_| damaged())?;
    let checked = bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_be_bytes() == **sum);
    let (sort, mut rest) = checked.and_then(|(body, _)| body.split_first_chunk()).ok_or_else(damaged)?;
    if *sort != fingerprint(order) {
        return Err(Error::new(ErrorKind::InvalidCursor, "the cursor belongs to another sort"));
    }
    let mut parts = Vec::new();
    while let Some((length, tail)) = rest.split_first_chunk() {
        let (part, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize).ok_or_else(damaged)?;
        parts.push(part.to_vec());
        rest = tail;
    }
    let whole = rest.is_empty() && parts.len() == order.fields.len() + 1 && !parts.iter().any(Vec::is_empty);
    whole.then_some(parts).ok_or_else(damaged)
}
