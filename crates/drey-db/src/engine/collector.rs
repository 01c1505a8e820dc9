//! Turns candidates into the result of a query: it filters, sorts, skips and limits them.

use std::sync::Arc;

use drey_query::RawDocument;
use drey_query::budget;
use drey_query::compiled::{Json, Path};
use futures_util::{StreamExt, TryStreamExt};

use super::{Batches, KeyRange, Query, StepLimit};
use crate::Result;
use crate::base::sorter::{Sorted, Sorter};

/// The order in which candidates arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InputOrder {
    /// They arrive in the order of the result.
    Sorted,
    /// They are sorted by this many of the order's first fields.
    Partly(usize),
}

/// Which parts of a matching document the collector needs.
#[derive(Clone, Copy)]
pub(crate) enum RequiredFields<'a> {
    Count,
    Fields(&'a [Path]),
    Whole,
}

pub(crate) struct Collector {
    query: Arc<Query>,
    input_order: InputOrder,
    limits_ids: bool,
    after: Option<Vec<u8>>,
    skip: u64,
    wanted: u64,
    /// The candidates that share their sorted fields, and the key of those fields.
    open: Option<(Vec<u8>, Sorter)>,
    ready: Option<Sorted>,
    /// `None` when documents are only counted.
    output: Option<Vec<RawDocument>>,
    pub count: u64,
    pub step_limit: StepLimit,
}

impl Collector {
    pub fn new(query: Arc<Query>, input_order: InputOrder, counting: bool) -> Self {
        Self {
            input_order,
            limits_ids: query.ids != KeyRange::all(),
            after: query.order.as_ref().zip(query.after.as_ref()).map(|(order, parts)| order.join(parts)),
            skip: query.skip,
            wanted: query.limit.unwrap_or(u64::MAX),
            open: None,
            ready: None,
            output: (!counting).then(Vec::new),
            count: 0,
            step_limit: StepLimit::IN_PLACE,
            query,
        }
    }

    /// Returns whether the result is complete, whatever else arrives.
    pub fn is_full(&self) -> bool {
        self.wanted == 0
    }

    /// Returns whether another candidate may be offered in this step.
    #[inline]
    pub fn accepts(&self) -> bool {
        !self.is_full() && !self.step_limit.is_spent() && self.ready.is_none()
    }

    pub fn required_fields<'a>(&self, query: &'a Query) -> RequiredFields<'a> {
        match &query.fields {
            _ if self.input_order != InputOrder::Sorted || self.after.is_some() || self.limits_ids => {
                RequiredFields::Whole
            }
            _ if self.output.is_none() && self.skip == 0 => RequiredFields::Count,
            fields => fields.as_deref().map_or(RequiredFields::Whole, RequiredFields::Fields),
        }
    }

    /// Returns how many more matches may complete the result.
    pub fn matches_needed(&self) -> u64 {
        if self.input_order == InputOrder::Sorted { self.skip.saturating_add(self.wanted) } else { u64::MAX }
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
        // This counts the engine's copy of the document, and the one that is made here.
        budget::hold(2 * text.len())?;
        budget::work(text.len())?;
        let document = Json::new(text);
        if self.limits_ids && !self.id_in_range(document) {
            return Ok(());
        }
        let needs_key = self.input_order != InputOrder::Sorted || self.after.is_some();
        let Some(order) = self.query.order.as_ref().filter(|_| needs_key) else { return self.emit(text) };
        let parts = order.parts(document);
        let key = order.join(&parts);
        budget::work(key.len())?;
        if self.after.as_ref().is_some_and(|after| key <= *after) {
            return Ok(());
        }
        let InputOrder::Partly(sorted) = self.input_order else { return self.emit(text) };
        let shared = parts[..sorted].concat();
        if self.open.as_ref().is_some_and(|(open, _)| *open != shared) {
            self.close_group()?;
        }
        let keep = self.skip.checked_add(self.wanted);
        let (_, sorter) =
            self.open.get_or_insert_with(|| (shared, Sorter::new(self.query.sort_memory, keep)));
        sorter.push(key, text)
    }

    /// Counts documents that are known to match from the index alone.
    pub fn tally(&mut self, matches: u64) {
        let matches = matches.min(self.wanted);
        self.wanted -= matches;
        self.count += matches;
    }

    /// Emits the sorted documents that are waiting. Returns whether none are left.
    pub fn flush(&mut self) -> Result<bool> {
        while let Some(ready) = &mut self.ready {
            if self.step_limit.is_spent() {
                return Ok(false);
            }
            match ready.pop()?.filter(|_| self.wanted > 0) {
                Some((_, text)) => self.emit(&text)?,
                None => self.ready = None,
            }
        }
        Ok(true)
    }

    /// Call this after the last candidate, until it returns true.
    pub fn finish(&mut self) -> Result<bool> {
        if !self.flush()? {
            return Ok(false);
        }
        self.close_group()?;
        self.flush()
    }

    pub fn take(&mut self) -> Vec<RawDocument> {
        self.output.as_mut().map(std::mem::take).unwrap_or_default()
    }

    fn close_group(&mut self) -> Result<()> {
        self.ready = self.open.take().map(|(_, sorter)| sorter.finish()).transpose()?;
        Ok(())
    }

    fn id_in_range(&self, document: Json<'_>) -> bool {
        let parts = drey_query::compiled::Order::default().parts(document);
        parts.iter().all(|id| self.query.ids.contains(id))
    }

    fn emit(&mut self, text: &[u8]) -> Result<()> {
        if self.skip > 0 {
            self.skip -= 1;
            return Ok(());
        }
        self.tally(1);
        if let Some(output) = &mut self.output {
            self.step_limit.emit(text.len());
            output.push(RawDocument::from_stored_bytes(text.to_vec())?);
        }
        Ok(())
    }
}

/// Computes the result of `query` from a stream of candidates.
pub(crate) fn collect(query: Query, input_order: InputOrder, mut candidates: Batches) -> Batches {
    Box::pin(async_stream::try_stream! {
        let mut collector = Collector::new(Arc::new(query), input_order, false);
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

/// Returns the payloads of sorted records, as documents.
pub(crate) fn drain(mut sorted: Sorted) -> Batches {
    Box::pin(async_stream::try_stream! {
        let mut batch = Vec::new();
        let mut step_limit = StepLimit::IN_PLACE;
        while let Some((_, text)) = sorted.pop()? {
            step_limit.emit(text.len());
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
