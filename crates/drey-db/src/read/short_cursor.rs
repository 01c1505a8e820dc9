//! The cursor for sort keys that are too long for a URL. It names the documents on both sides of the page's end, and
//! the keys are read back from them.

use std::sync::Arc;

use drey_query::Id;
use drey_query::compiled::{Json, Order};
use futures_util::TryStreamExt;
use sha2::{Digest, Sha256};

use crate::engine::{BackendTransaction, KeyRange, Query};
use crate::{Error, ErrorKind, Result};

/// Keys up to this size go into the cursor whole. It then fits the 8 KiB that proxies commonly allow a URL.
const WHOLE_KEY_BYTES: usize = 4096;
const PREFIX_BYTES: usize = 1024;

/// The [`Order::parts`] of a document.
type Keys = Vec<Vec<u8>>;

pub(crate) struct ShortCursor {
    /// The start of the last document's joined keys.
    prefix: Vec<u8>,
    /// The last document of the page.
    last: Anchor,
    /// The first document after the page.
    next: Anchor,
}

/// The id of a document, and a digest of the sorted values that it had.
struct Anchor {
    id: Vec<u8>,
    digest: Vec<u8>,
}

/// Returns a digest of the keys without that of the id.
fn digest(keys: &[Vec<u8>]) -> Vec<u8> {
    let values = keys.split_last().map_or(&[][..], |(_, values)| values);
    values.iter().fold(Sha256::new(), Sha256::chain_update).finalize()[..16].to_vec()
}

impl Anchor {
    fn of(keys: &[Vec<u8>]) -> Self {
        Self { id: keys.last().cloned().unwrap_or_default(), digest: digest(keys) }
    }

    /// Returns the keys of this anchor, if a document with the keys `found` has the same sorted values.
    fn restored_from(&self, found: &[Vec<u8>]) -> Option<Keys> {
        let (_, values) = found.split_last().filter(|_| digest(found) == self.digest)?;
        Some(values.iter().chain([&self.id]).cloned().collect())
    }

    /// Returns the anchor's keys, if the document still matches and has the same sorted values.
    async fn look_up(
        &self,
        tx: &Arc<dyn BackendTransaction>,
        matches: &Query,
        order: &Order,
    ) -> Result<Option<Keys>> {
        let by_id = Query { ids: matches.ids.intersect(&KeyRange::prefixed(&self.id)), ..matches.clone() };
        let found = tx.clone().find(by_id).try_concat().await?;
        Ok(found.first().and_then(|document| self.restored_from(&order.parts(document.json()))))
    }
}

impl ShortCursor {
    pub fn if_needed(order: &Order, last: &[Vec<u8>], next: Json<'_>) -> Option<Self> {
        if last.iter().map(Vec::len).sum::<usize>() <= WHOLE_KEY_BYTES {
            return None;
        }
        let mut prefix = order.join(last);
        prefix.truncate(PREFIX_BYTES);
        Some(Self { prefix, last: Anchor::of(last), next: Anchor::of(&order.parts(next)) })
    }

    pub fn parts(&self) -> [&[u8]; 5] {
        [&self.prefix, &self.last.id, &self.last.digest, &self.next.id, &self.next.digest]
    }

    pub fn from_parts(parts: Vec<Vec<u8>>) -> Option<Self> {
        let [prefix, last_id, last_digest, next_id, next_digest] = parts.try_into().ok()?;
        let anchor = |id: Vec<u8>, digest| Id::from_key(&id).map(|_| Anchor { id, digest });
        Some(Self { prefix, last: anchor(last_id, last_digest)?, next: anchor(next_id, next_digest)? })
    }

    /// Returns the keys that the next page of `query` comes after, or `None` if no match is left before that page.
    ///
    /// It reads only matches of `query`, so a forged cursor reveals nothing about any other document.
    pub async fn position(
        &self,
        tx: &Arc<dyn BackendTransaction>,
        query: &Query,
        order: &Order,
    ) -> Result<Option<Keys>> {
        let matches = Query {
            ids: query.ids.clone(),
            order: None,
            ..Query::new(query.collection.clone(), query.condition.clone(), query.sort_memory)
        };
        if let Some(keys) = self.last.look_up(tx, &matches, order).await? {
            return Ok(Some(keys));
        }
        // The last document has changed or gone, so the nearest match before its position stands in for it.
        let next = self.next.look_up(tx, &matches, order).await?.map(|keys| order.join(&keys));
        let mut nearest = None::<(Vec<u8>, Keys)>;
        let mut is_in_doubt = false;
        let mut batches = tx.clone().find(matches);
        while let Some(batch) = batches.try_next().await? {
            for document in batch {
                let keys = order.parts(document.json());
                let joined = order.join(&keys);
                let is_before = if !joined.starts_with(&self.prefix) {
                    joined < self.prefix
                } else if let Some(keys) = self.last.restored_from(&keys) {
                    return Ok(Some(keys));
                } else {
                    is_in_doubt |= next.is_none();
                    next.as_ref().is_some_and(|next| joined < *next)
                };
                if is_before && nearest.as_ref().is_none_or(|(nearest, _)| joined > *nearest) {
                    nearest = Some((joined, keys));
                }
            }
        }
        if is_in_doubt {
            let message = "the cursor has lost its position: the sorted values are very long, and the documents \
                           on both sides of it have changed; start again from the first page";
            return Err(Error::new(ErrorKind::InvalidCursor, message));
        }
        Ok(nearest.map(|(_, keys)| keys))
    }
}
