//! Runs a query in steps of bounded work.

use std::collections::VecDeque;
use std::sync::Arc;

use drey_query::Direction;
use drey_query::compiled::key;

use super::parallel_scan::{ParallelScan, Span};
use super::plan::{self, AccessPath};
use super::source::Entries;
use super::{Entry, Row, Tables};
use crate::base::sorter::{Sorted, Sorter};
use crate::engine::collector::{Collector, InputOrder, RequiredFields};
use crate::engine::{KeyRange, Query, StepLimit};
use crate::{Explanation, Result};

/// An index count that runs in place stops here, and is repeated on the pool.
const COUNTED_IN_PLACE: u64 = 2000;

pub(super) struct QueryRun {
    query: Arc<Query>,
    source: Source,
    pub collector: Collector,
    steps: usize,
}

enum Source {
    /// Scans the collection in row order, which is fastest, starting after this row.
    Rows(Row),
    /// Scans the collection by id.
    Ids(VecDeque<KeyRange>, Direction),
    /// Continues one of those two scans on several threads.
    Parallel(ParallelScan),
    /// Reads the documents in the order of one index. The flag says whether they are all matches.
    Index(Entries, VecDeque<Entry>, bool),
    /// Collects index entries to sort them by id, which brings those of one document together.
    Gathering(Vec<Entries>, Sorter),
    /// Reads those sorted entries. It remembers the last key, to skip duplicates.
    Gathered(Sorted, Vec<u8>),
    /// Counts entries that are all known to be matches.
    Proved(AccessPath),
    Ended,
}

fn input_order(plan: &[AccessPath], query: &Query) -> InputOrder {
    match plan {
        [AccessPath { walk: Some(walk), .. }] => walk.input_order,
        _ if query.order.is_none() || query.id_order().is_some() => InputOrder::Sorted,
        _ => InputOrder::Partly(0),
    }
}

fn planned(tables: &mut impl Tables, query: &Query) -> Result<Vec<AccessPath>> {
    match tables.layout(&query.collection)? {
        Some(layout) => plan::choose(tables, &layout, query),
        None => Ok(Vec::new()),
    }
}

pub(super) fn explain(tables: &mut impl Tables, query: &Query) -> Result<Explanation> {
    let plan = planned(tables, query)?;
    let used = plan.iter().filter(|access| !access.is_scan());
    let names = used.map(|access| access.index.clone().unwrap_or_else(|| "_id".to_owned()));
    Ok(Explanation::new(names, input_order(&plan, query) != InputOrder::Sorted))
}

impl QueryRun {
    pub fn start(tables: &mut impl Tables, query: Query, counting: bool) -> Result<Self> {
        let mut plan = planned(tables, &query)?;
        let input_order = input_order(&plan, &query);
        let source = match &plan[..] {
            [] => Source::Ended,
            [only] if counting && only.exact && query.after.is_none() => Source::Proved(plan.remove(0)),
            [only]
                if only.index.is_none() && query.id_order().is_none() && only.ranges == [KeyRange::all()] =>
            {
                Source::Rows(Row::MIN)
            }
            [only] if only.index.is_none() => {
                Source::Ids(plan.remove(0).ranges.into(), query.id_order().unwrap_or(Direction::Ascending))
            }
            [only] if only.walk.is_some() || (only.distinct && query.id_order().is_none()) => {
                let exact = only.exact;
                Source::Index(Entries::new(plan.remove(0), &query), VecDeque::new(), exact)
            }
            _ => {
                let entries = plan.into_iter().map(|access| Entries::new(access, &query));
                Source::Gathering(entries.collect(), Sorter::new(query.sort_memory, None))
            }
        };
        let query = Arc::new(query);
        Ok(Self { collector: Collector::new(query.clone(), input_order, counting), query, source, steps: 0 })
    }

    /// Does some work, little the first time, and returns whether the run is complete.
    pub fn step(&mut self, tables: &mut impl Tables) -> Result<bool> {
        self.collector.step_limit = if self.steps == 0 { StepLimit::IN_PLACE } else { StepLimit::ON_POOL };
        self.steps += 1;
        if self.steps > 1 {
            drey_query::budget::check()?;
        }
        if self.steps == 2 {
            self.parallelize(tables)?;
        }
        loop {
            if self.collector.is_full() {
                return Ok(true);
            } else if matches!(self.source, Source::Ended) {
                return self.collector.finish();
            } else if !self.collector.flush()? || self.collector.step_limit.is_spent() {
                return Ok(false);
            } else if self.collector.accepts() {
                let source = std::mem::replace(&mut self.source, Source::Ended);
                self.source = self.advance(source, tables)?;
            }
        }
    }

    /// Makes a scan parallel if it has outlasted its first step, unless it only copies documents.
    fn parallelize(&mut self, tables: &mut impl Tables) -> Result<()> {
        let rest = match &self.source {
            Source::Rows(after) => Span::Rows(*after, Row::MAX),
            Source::Ids(ranges, direction) if ranges.len() == 1 => Span::Ids(ranges[0].clone(), *direction),
            _ => return Ok(()),
        };
        let condition = &self.query.condition;
        let only_copies = condition.conjuncts().is_empty()
            && matches!(self.collector.required_fields(&self.query), RequiredFields::Whole);
        // A closure must run on the thread that knows its transaction.
        if !only_copies && !condition.has_closure() && tables.can_scan_in_parallel(&self.query.collection)? {
            self.source = Source::Parallel(ParallelScan::new(rest));
        }
        Ok(())
    }

    fn advance(&mut self, source: Source, tables: &mut impl Tables) -> Result<Source> {
        let query = &*self.query;
        let collector = &mut self.collector;
        let collection = &*query.collection;
        let descending = query.id_order() == Some(Direction::Descending);
        Ok(match source {
            Source::Rows(after) => {
                let mut paused = None;
                let supported = tables.scan_rows(collection, after, &mut |_, row, text| {
                    collector.offer(text)?;
                    paused = (!collector.accepts()).then_some(row);
                    Ok(paused.is_none())
                })?;
                match paused {
                    _ if !supported => Source::Ids([KeyRange::all()].into(), Direction::Ascending),
                    Some(row) => Source::Rows(row),
                    None => Source::Ended,
                }
            }
            Source::Ids(mut ranges, direction) => {
                let next = if descending { ranges.pop_back() } else { ranges.pop_front() };
                let Some(mut range) = next else { return Ok(Source::Ended) };
                let mut paused = None;
                collector.step_limit.read(0);
                tables.scan(collection, &range, direction, &mut |id, _, text| {
                    collector.offer(text)?;
                    paused = (!collector.accepts()).then(|| id.to_vec());
                    Ok(paused.is_none())
                })?;
                if let Some(id) = paused {
                    range.skip_past(&id, direction);
                    if descending { ranges.push_back(range) } else { ranges.push_front(range) }
                }
                Source::Ids(ranges, direction)
            }
            Source::Parallel(mut scan) => {
                if scan.advance(tables, query, collector)? {
                    Source::Parallel(scan)
                } else {
                    Source::Ended
                }
            }
            Source::Index(mut entries, mut waiting, exact) => {
                if waiting.is_empty() {
                    let Some(next) = entries.next(tables, collection)? else { return Ok(Source::Ended) };
                    collector.step_limit.read(0);
                    waiting = next.into();
                }
                let offer = if exact { Collector::admit } else { Collector::offer };
                if collector.accepts() {
                    tables.fetch_each(collection, &mut waiting, &mut |text| {
                        offer(collector, text).map(|()| collector.accepts())
                    })?;
                }
                Source::Index(entries, waiting, exact)
            }
            Source::Gathering(mut sources, mut sorter) => {
                let Some(entries) = sources.last_mut() else {
                    return Ok(Source::Gathered(sorter.finish()?, Vec::new()));
                };
                let chunk = entries.next(tables, collection)?;
                let ids = query.remaining_ids();
                sources.pop_if(|_| chunk.is_none());
                collector.step_limit.read(0);
                for entry in chunk.iter().flatten() {
                    collector.step_limit.read(0);
                    if ids.contains(entry.id()) {
                        sorter.push(
                            invert_if_descending(entry.id().to_vec(), descending),
                            &entry.row.to_le_bytes(),
                        )?;
                    }
                }
                Source::Gathering(sources, sorter)
            }
            Source::Gathered(mut sorted, mut last) => {
                while collector.accepts() {
                    let Some((id, row)) = sorted.pop()? else { return Ok(Source::Ended) };
                    if id != last {
                        last.clone_from(&id);
                        let row = Row::from_le_bytes(row.try_into().unwrap_or_default());
                        let entry = Entry { bytes: invert_if_descending(id, descending), split: 0, row };
                        tables.fetch(collection, &entry, &mut |text| collector.offer(text))?;
                    }
                }
                Source::Gathered(sorted, last)
            }
            Source::Proved(mut access) => {
                let Some(range) = access.ranges.last() else { return Ok(Source::Ended) };
                let wanted = query.limit.unwrap_or(u64::MAX);
                let found = if self.steps == 1 && wanted > COUNTED_IN_PLACE {
                    tables.count_if_few(collection, access.index.as_deref(), range, COUNTED_IN_PLACE)?
                } else {
                    Some(tables.count(collection, access.index.as_deref(), range, wanted)?)
                };
                if let Some(found) = found {
                    collector.step_limit.read(found.min(COUNTED_IN_PLACE) as usize * 100);
                    collector.tally(found);
                    access.ranges.pop();
                } else {
                    collector.step_limit.read(usize::MAX / 2);
                }
                Source::Proved(access)
            }
            Source::Ended => Source::Ended,
        })
    }
}

fn invert_if_descending(mut id: Vec<u8>, descending: bool) -> Vec<u8> {
    if descending {
        key::invert(&mut id);
    }
    id
}
