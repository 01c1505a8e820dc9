//! A long scan on several threads. Each tests a chunk of the documents on its own connection, and the matches reach the
//! collector in the order in which one thread would have found them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use drey_query::Direction;
use drey_query::compiled::{Json, Path};
use parking_lot::Mutex;

use super::{Row, Tables};
use crate::Result;
use crate::engine::collector::{Collector, RequiredFields};
use crate::engine::{KeyRange, Query, StepLimit};

/// The number of documents in a chunk, which is about half a millisecond of work.
const CHUNK_DOCUMENTS: usize = 1024;
/// A step takes on no more work once it holds so many bytes of matches.
const HELD_BYTES: usize = 1024 * 1024;

/// A part of a collection.
#[derive(Clone)]
pub(super) enum Span {
    /// The rows after the first number, up to the second.
    Rows(Row, Row),
    Ids(KeyRange, Direction),
}

#[derive(Default)]
struct Chunk {
    /// What is still to be read.
    unread: Option<Span>,
    text: Vec<u8>,
    /// The ranges in `text` of the matches that are not merely counted.
    found: VecDeque<Range<usize>>,
    counted: u64,
}

pub(super) struct ParallelScan {
    /// The chunks, in the order of the scan. `rest` comes after them.
    chunks: VecDeque<Chunk>,
    rest: Option<Span>,
    /// How many row numbers make a chunk. Integer ids may leave wide gaps.
    width: Row,
}

/// What the threads of one step share.
struct Step<'a> {
    query: &'a Query,
    required_fields: RequiredFields<'a>,
    scan: Mutex<(&'a mut ParallelScan, usize)>,
    began: Instant,
    held: AtomicUsize,
    matches: AtomicU64,
    enough: u64,
}

impl ParallelScan {
    pub fn new(rest: Span) -> Self {
        Self { chunks: VecDeque::new(), rest: Some(rest), width: CHUNK_DOCUMENTS as Row }
    }

    /// Offers what has been found to the collector, or else reads on. Returns false at the end.
    pub fn advance<T: Tables>(
        &mut self,
        tables: &mut T,
        query: &Query,
        collector: &mut Collector,
    ) -> Result<bool> {
        while let Some(chunk) = self.chunks.front_mut() {
            collector.tally(std::mem::take(&mut chunk.counted));
            while let Some(place) = chunk.found.pop_front_if(|_| collector.accepts()) {
                collector.admit(&chunk.text[place])?;
            }
            if !collector.accepts() {
                return Ok(true);
            } else if chunk.unread.is_some() {
                chunk.text.clear();
                break;
            }
            self.chunks.pop_front();
        }
        if self.chunks.is_empty() && self.rest.is_none() {
            return Ok(false);
        }
        let held = self.chunks.iter().map(|chunk| chunk.text.len()).sum::<usize>().into();
        let required_fields = collector.required_fields(query);
        let enough = collector.matches_needed();
        let scan = Mutex::new((self, 0));
        let began = Instant::now();
        let step = Step { query, required_fields, scan, began, held, matches: 0.into(), enough };
        tables.on_several_threads(&|tables| step.work(tables))?;
        if began.elapsed() > StepLimit::TIME {
            collector.step_limit.read(usize::MAX / 2);
        }
        Ok(true)
    }

    fn next_span(&mut self, tables: &mut impl Tables, collection: &str) -> Result<Option<Span>> {
        Ok(match self.rest.take() {
            None => None,
            Some(Span::Rows(after, _)) => {
                let mut first = None;
                tables.scan_rows(collection, after, &mut |_, row, _| Ok(first.replace(row).is_some()))?;
                let last = first.map(|first| first.saturating_add(self.width));
                self.rest = last.map(|last| Span::Rows(last, Row::MAX));
                last.map(|last| Span::Rows(after, last))
            }
            Some(Span::Ids(mut ids, direction)) => {
                if let Some(id) = tables.nth_id(collection, &ids, direction, CHUNK_DOCUMENTS)? {
                    let mut rest = ids.clone();
                    rest.skip_to(&id, direction);
                    ids.skip_past(&id, direction.reversed());
                    self.rest = Some(Span::Ids(rest, direction));
                }
                Some(Span::Ids(ids, direction))
            }
        })
    }
}

impl Step<'_> {
    fn has_enough(&self) -> bool {
        self.held.load(Relaxed) >= HELD_BYTES || self.matches.load(Relaxed) >= self.enough
    }

    fn work(&self, tables: &mut impl Tables) -> Result<()> {
        while let Some((place, mut chunk)) = self.take(tables)? {
            let read = self.read(tables, &mut chunk)?;
            let (scan, _) = &mut *self.scan.lock();
            if chunk.unread.is_none() && read < CHUNK_DOCUMENTS / 4 {
                scan.width = scan.width.saturating_mul(2);
            }
            scan.chunks[place] = chunk;
        }
        Ok(())
    }

    /// Takes the next chunk to read. The first is always taken, because all others wait for it.
    fn take(&self, tables: &mut impl Tables) -> Result<Option<(usize, Chunk)>> {
        let (scan, next) = &mut *self.scan.lock();
        while *next == 0 || !(self.has_enough() || self.began.elapsed() > StepLimit::TIME) {
            if *next == scan.chunks.len() {
                let Some(span) = scan.next_span(tables, &self.query.collection)? else { break };
                scan.chunks.push_back(Chunk { unread: Some(span), ..Chunk::default() });
            }
            let place = std::mem::replace(next, *next + 1);
            if scan.chunks[place].unread.is_some() {
                return Ok(Some((place, std::mem::take(&mut scan.chunks[place]))));
            }
        }
        Ok(None)
    }

    /// Reads a chunk, and returns how many documents it read.
    fn read(&self, tables: &mut impl Tables, chunk: &mut Chunk) -> Result<usize> {
        let Some(span) = chunk.unread.take() else { return Ok(0) };
        let collection = &*self.query.collection;
        let mut read = 0usize;
        let start = chunk.text.len();
        let mut visit = |id: &[u8], row: Row, text: &[u8]| {
            if matches!(span, Span::Rows(_, last) if row > last) {
                return Ok(false);
            }
            read += 1;
            if self.query.condition.matches(Json::new(text))? {
                chunk.keep(text, self.required_fields);
            }
            let is_late = read.is_multiple_of(64) && self.began.elapsed() > StepLimit::TIME;
            if is_late || chunk.text.len() >= HELD_BYTES {
                chunk.unread = Some(span.after(id, row));
            }
            Ok(chunk.unread.is_none())
        };
        match &span {
            Span::Rows(after, _) => tables.scan_rows(collection, *after, &mut visit).map(drop)?,
            Span::Ids(ids, direction) => tables.scan(collection, ids, *direction, &mut visit)?,
        }
        self.held.fetch_add(chunk.text.len() - start, Relaxed);
        self.matches.fetch_add(chunk.counted + chunk.found.len() as u64, Relaxed);
        Ok(read)
    }
}

impl Span {
    fn after(&self, id: &[u8], row: Row) -> Self {
        let mut rest = self.clone();
        match &mut rest {
            Self::Rows(after, _) => *after = row,
            Self::Ids(ids, direction) => ids.skip_past(id, *direction),
        }
        rest
    }
}

impl Chunk {
    fn keep(&mut self, text: &[u8], required_fields: RequiredFields<'_>) {
        let start = self.text.len();
        match required_fields {
            RequiredFields::Count => return self.counted += 1,
            RequiredFields::Whole => self.text.extend_from_slice(text),
            RequiredFields::Fields(fields) => push_fields(&mut self.text, Json::new(text), fields),
        }
        self.found.push_back(start..self.text.len());
    }
}

fn push_fields(out: &mut Vec<u8>, document: Json<'_>, fields: &[Path]) {
    out.push(b'{');
    for path in fields {
        if let (Ok(Some(value)), [name]) = (path.through_objects(document), path.segments()) {
            for part in [name.quoted(), b":", value.bytes(), b","] {
                out.extend_from_slice(part);
            }
        }
    }
    out.pop_if(|last| *last == b',');
    out.push(b'}');
}
