//! Turns candidates into the answer to a query: tests, sorts, skips and limits them.

use std::sync::Arc;

use drey_query::RawDocument;
use drey_query::budget;
use drey_query::compiled::{Json, Path};
use futures_util::{StreamExt, TryStreamExt};

use super::{Batches, KeyRange, Query, StepLimit};
use crate::Result;
use crate::base::sorter::{Sorted, Sorter};

/// In what order candidates arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// In the order of the answer.
    Sorted,
    /// Sorted by this many of the order's first fields.
    Partly(usize),
}

/// What a collector must be shown of a match.
#[derive(Clone, Copy)]
pub(crate) enum Need<'a> {
    Count,
    Fields(&'a [Path]),
    Whole,
}

pub(crate) struct Collector {
    query: Arc<Query>,
    arrival: Arrival,
    limits_ids: bool,
    after: Option<Vec<u8>>,
    skip: u64,
    wanted: u64,
    /// The candidates that share their sorted fields, and the key of those fields.
    open: Option<(Vec<u8>, Sorter)>,
    ready: Option<Sorted>,
    /// `None` when documents are only counted.
    answer: Option<Vec<RawDocument>>,
    pub count: u64,
    pub step_limit: StepLimit,
}

impl Collector {
    pub fn new(query: Arc<Query>, arrival: Arrival, counting: bool) -> Self {
        Self {
            arrival,
            limits_ids: query.ids != KeyRange::all(),
            after: query.order.as_ref().zip(query.after.as_ref()).map(|(order, parts)| order.join(parts)),
            skip: query.skip,
            wanted: query.limit.unwrap_or(u64::MAX),
            open: None,
            ready: None,
            answer: (!counting).then(Vec::new),
            count: 0,
            step_limit: StepLimit::IN_PLACE,
            query,
        }
    }

    /// Whether the answer is complete, whatever else arrives.
    pub fn is_full(&self) -> bool {
        self.wanted == 0
    }

    /// Whether another candidate may be offered in this step.
    #[inline]
    pub fn accepts(&self) -> bool {
        !self.is_full() && !self.step_limit.is_spent() && self.ready.is_none()
    }

    pub fn need<'a>(&self, query: &'a Query) -> Need<'a> {
        match &query.fields {
            _ if self.arrival != Arrival::Sorted || self.after.is_some() || self.limits_ids => Need::Whole,
            _ if self.answer.is_none() && self.skip == 0 => Need::Count,
            fields => fields.as_deref().map_or(Need::Whole, Need::Fields),
        }
    }

    /// How many more matches may complete the answer.
    pub fn enough(&self) -> u64 {
        if self.arrival == Arrival::Sorted { self.skip.saturating_add(self.wanted) } else { u64::MAX }
    }

    pub fn offer(&mut self, text: &[u8]) -> Result<()> {
        if self.query.condition.matches(Json::new(text))? {
            return self.admit(text);
        }
        self.step_limit.read(text.len());
        Ok(())
    }

    /// Offers a document that is known to meet the condition.
    pub fn admit(&mut self, text: &[u8]) -> Result<()> {
        self.step_limit.read(text.len());
        // The engine's copy of the document, and the one that is made here.
        budget::hold(2 * text.len())?;
        budget::work(text.len())?;
        let document = Json::new(text);
        if self.limits_ids && !self.id_in_range(document) {
            return Ok(());
        }
        let needs_key = self.arrival != Arrival::Sorted || self.after.is_some();
        let Some(order) = self.query.order.as_ref().filter(|_| needs_key) else { return self.give(text) };
        let parts = order.parts(document);
        let key = order.join(&parts);
        budget::work(key.len())?;
        if self.after.as_ref().is_some_and(|after| key <= *after) {
            return Ok(());
        }
        let Arrival::Partly(sorted) = self.arrival else { return self.give(text) };
        let shared = parts[..sorted].concat();
        if self.open.as_ref().is_some_and(|(open, _)| *open != shared) {
            self.close_group()?;
        }
        let keep = self.skip.checked_add(self.wanted);
        let (_, sorter) =
            self.open.get_or_insert_with(|| (shared, Sorter::new(self.query.sort_memory, keep)));
        sorter.push(key, text)
    }

    /// Counts matches that an index has proved.
    pub fn tally(&mut self, matches: u64) {
        let matches = matches.min(self.wanted);
        self.wanted -= matches;
        self.count += matches;
    }

    /// Gives out sorted documents that are waiting. Answers whether none are left.
    pub fn flush(&mut self) -> Result<bool> {
        while let Some(ready) = &mut self.ready {
            if self.step_limit.is_spent() {
                return Ok(false);
            }
            match ready.pop()?.filter(|_| self.wanted > 0) {
                Some((_, text)) => self.give(&text)?,
                None => self.ready = None,
            }
        }
        Ok(true)
    }

    /// To be called after the last candidate, until it answers true.
    pub fn finish(&mut self) -> Result<bool> {
        if !self.flush()? {
            return Ok(false);
        }
        self.close_group()?;
        self.flush()
    }

    pub fn take(&mut self) -> Vec<RawDocument> {
        self.answer.as_mut().map(std::mem::take).unwrap_or_default()
    }

    fn close_group(&mut self) -> Result<()> {
        self.ready = self.open.take().map(|(_, sorter)| sorter.finish()).transpose()?;
        Ok(())
    }

    fn id_in_range(&self, document: Json<'_>) -> bool {
        let parts = drey_query::compiled::Order::default().parts(document);
        parts.iter().all(|id| self.query.ids.contains(id))
    }

    fn give(&mut self, text: &[u8]) -> Result<()> {
        if self.skip > 0 {
            self.skip -= 1;
            return Ok(());
        }
        self.tally(1);
        if let Some(answer) = &mut self.answer {
            self.step_limit.give(text.len());
            answer.push(RawDocument::from_stored_bytes(text.to_vec())?);
        }
        Ok(())
    }
}

/// Answers `query` from a stream of candidates.
pub(crate) fn collect(query: Query, arrival: Arrival, mut candidates: Batches) -> Batches {
    Box::pin(async_stream::try_stream! {
        let mut collector = Collector::new(Arc::new(query), arrival, false);
        while !collector.is_full() {
            let Some(batch) = candidates.next().await.transpose()? else { break };
            for document in batch {
                while !collector.flush()? {
                    collector.step_limit = StepLimit::ON_POOL;
                    yield collector.take();
                }
                if !collector.is_full() {
                    collector.offer(document.as_str().as_bytes())?;
                }
            }
            collector.step_limit = StepLimit::ON_POOL;
            yield collector.take();
        }
        drop(candidates);
        while !collector.finish()? {
            collector.step_limit = StepLimit::ON_POOL;
            yield collector.take();
        }
        yield collector.take();
    })
}

/// The payloads of sorted records, as documents.
pub(crate) fn drain(mut sorted: Sorted) -> Batches {
    Box::pin(async_stream::try_stream! {
        let (mut batch, mut step_limit) = (Vec::new(), StepLimit::IN_PLACE);
        while let Some((_, text)) = sorted.pop()? {
            step_limit.give(text.len());
            batch.push(RawDocument::from_stored_bytes(text)?);
            if step_limit.is_spent() {
                step_limit = StepLimit::IN_PLACE;
                yield std::mem::take(&mut batch);
            }
        }
        yield batch;
    })
}

/// Reads `batches` to their end first, so that the writes that follow do not show in them.
pub(crate) async fn read_to_end(mut batches: Batches, memory: usize) -> Result<Batches> {
    let mut spool = Sorter::new(memory, None);
    while let Some(batch) = batches.try_next().await? {
        batch.iter().try_for_each(|document| spool.push_stable(Vec::new(), document.as_str().as_bytes()))?;
    }
    Ok(drain(spool.finish()?))
}
