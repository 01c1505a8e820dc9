//! Ranks the documents that contain the words of a search, best first.

use std::sync::Arc;

use drey_query::RawDocument;
use drey_query::compiled::TextSearch;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{BackendTransaction, Batches, Query, StepLimit};
use crate::Result;
use crate::base::document::id_of;
use crate::base::sorter::{Sorted, Sorter};

/// Documents with their [scores](TextSearch::score), highest first and then by id, some at a time.
pub(crate) type Ranked = BoxStream<'static, Result<Vec<(u32, RawDocument)>>>;

/// Returns a key that sorts hits by rank.
pub(crate) fn rank_key(score: u32, document: &RawDocument) -> Result<Vec<u8>> {
    Ok([&(!score).to_be_bytes()[..], &id_of(document)?.key()].concat())
}

/// Draws on the budget for splitting `document` into terms, which take several times its size.
pub(crate) fn reserve_for_analysis(document: &RawDocument) -> Result<()> {
    Ok(drey_query::budget::allocate(8 * document.as_str().len())?)
}

/// Puts scored documents in the order of their keys, in bounded memory.
pub(crate) struct Ranking(Sorter);

impl Ranking {
    pub fn new(query: &Query) -> Self {
        Self(Sorter::new(query.sort_memory, query.limit))
    }

    pub fn push(&mut self, key: Vec<u8>, score: u32, document: &RawDocument) -> Result<()> {
        self.0.push(key, &[document.as_str().as_bytes(), &score.to_be_bytes()].concat())
    }

    /// Scores a document without an index.
    pub fn offer(&mut self, search: &TextSearch, document: &RawDocument) -> Result<()> {
        reserve_for_analysis(document)?;
        let Some(score) = search.score(&search.fields().terms(document.json())) else { return Ok(()) };
        self.push(rank_key(score, document)?, score, document)
    }

    pub fn finish(self) -> Result<RankedHits> {
        self.0.finish().map(RankedHits)
    }
}

pub(crate) struct RankedHits(Sorted);

impl RankedHits {
    pub fn pop(&mut self) -> Result<Option<(u32, RawDocument)>> {
        let Some((_, mut bytes)) = self.0.pop()? else { return Ok(None) };
        let score = bytes.split_off(bytes.len() - size_of::<u32>());
        Ok(Some((
            u32::from_be_bytes(score.try_into().unwrap_or_default()),
            RawDocument::from_stored_bytes(bytes)?,
        )))
    }

    pub fn stream(mut self) -> Ranked {
        let batch = move || {
            let mut batch = Vec::new();
            let mut step_limit = StepLimit::IN_PLACE;
            while !step_limit.is_spent() {
                let Some(hit) = self.pop().transpose() else { break };
                batch.push(hit.inspect(|(_, document)| step_limit.emit(document.as_str().len())));
            }
            (!batch.is_empty()).then(|| batch.into_iter().collect())
        };
        stream::iter(std::iter::from_fn(batch)).boxed()
    }
}

/// Searches without an index, by analysing every document that meets the filter.
pub(crate) fn by_scan<T: BackendTransaction + ?Sized>(
    tx: Arc<T>,
    query: Query,
    search: Arc<TextSearch>,
) -> Ranked {
    let mut ranking = Ranking::new(&query);
    let mut batches: Batches = tx.find(Query { limit: None, ..query });
    let ranked = async move {
        while let Some(batch) = batches.try_next().await? {
            let search = search.clone();
            let offered = move || {
                batch.iter().try_for_each(|document| ranking.offer(&search, document)).map(|()| ranking)
            };
            ranking = crate::base::pool::unblock(offered).await?;
        }
        ranking.finish().map(RankedHits::stream)
    };
    stream::once(ranked).try_flatten().boxed()
}
