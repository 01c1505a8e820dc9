//! A long scan on several threads. Each tests a share of the documents on its own connection, and the matches
//! reach the collector in the order that one thread would have found them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use drey_query::Direction;
use drey_query::compiled::{Json, Path};
use parking_lot::Mutex;

use super::{Row, Tables};
use crate::Result;
use crate::engine::collector::{Collector, Need};
use crate::engine::{KeyRange, Query, StepLimit};

/// About half a millisecond of work.
const SHARE: usize = 1024;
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
struct Share {
    /// What is still to be read.
    unread: Option<Span>,
    text: Vec<u8>,
    /// Places in `text`, for the matches that are not just counted.
    found: VecDeque<Range<usize>>,
    counted: u64,
}

pub(super) struct SharedScan {
    /// In the order of the scan. The rest comes after them.
    shares: VecDeque<Share>,
    rest: Option<Span>,
    /// How many row numbers make a share. Integer ids may leave wide gaps.
    width: Row,
}

/// What the threads of one step share.
struct Step<'a> {
    query: &'a Query,
    need: Need<'a>,
    scan: Mutex<(&'a mut SharedScan, usize)>,
    began: Instant,
    held: AtomicUsize,
    matches: AtomicU64,
    enough: u64,
}

impl SharedScan {
    pub fn new(rest: Span) -> Self {
        Self { shares: VecDeque::new(), rest: Some(rest), width: SHARE as Row }
    }

    /// Offers what has been found, or else reads on. Answers false at the end.
    pub fn advance<T: Tables>(
        &mut self,
        tables: &mut T,
        query: &Query,
        collector: &mut Collector,
    ) -> Result<bool> {
        while let Some(share) = self.shares.front_mut() {
            collector.tally(std::mem::take(&mut share.counted));
            while let Some(place) = share.found.pop_front_if(|_| collector.accepts()) {
                collector.admit(&share.text[place])?;
            }
            if !collector.accepts() {
                return Ok(true);
            } else if share.unread.is_some() {
                share.text.clear();
                break;
            }
            self.shares.pop_front();
        }
        if self.shares.is_empty() && self.rest.is_none() {
            return Ok(false);
        }
        let held = self.shares.iter().map(|share| share.text.len()).sum::<usize>().into();
        let (need, enough) = (collector.need(query), collector.enough());
        let (scan, began) = (Mutex::new((self, 0)), Instant::now());
        let step = Step { query, need, scan, began, held, matches: 0.into(), enough };
        tables.on_several_threads(&|tables| step.work(tables))?;
        if began.elapsed() > StepLimit::TIME {
            collector.step_limit.read(usize::MAX / 2);
        }
        Ok(true)
    }

    fn cut(&mut self, tables: &mut impl Tables, collection: &str) -> Result<Option<Span>> {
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
                if let Some(id) = tables.nth_id(collection, &ids, direction, SHARE)? {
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
    fn has_plenty(&self) -> bool {
        self.held.load(Relaxed) >= HELD_BYTES || self.matches.load(Relaxed) >= self.enough
    }

    fn work(&self, tables: &mut impl Tables) -> Result<()> {
        while let Some((place, mut share)) = self.take(tables)? {
            let read = self.read(tables, &mut share)?;
            let (scan, _) = &mut *self.scan.lock();
            if share.unread.is_none() && read < SHARE / 4 {
                scan.width = scan.width.saturating_mul(2);
            }
            scan.shares[place] = share;
        }
        Ok(())
    }

    /// The next share to read. The first is always taken, because all others wait for it.
    fn take(&self, tables: &mut impl Tables) -> Result<Option<(usize, Share)>> {
        let (scan, next) = &mut *self.scan.lock();
        while *next == 0 || !(self.has_plenty() || self.began.elapsed() > StepLimit::TIME) {
            if *next == scan.shares.len() {
                let Some(span) = scan.cut(tables, &self.query.collection)? else { break };
                scan.shares.push_back(Share { unread: Some(span), ..Share::default() });
            }
            let place = std::mem::replace(next, *next + 1);
            if scan.shares[place].unread.is_some() {
                return Ok(Some((place, std::mem::take(&mut scan.shares[place]))));
            }
        }
        Ok(None)
    }

    /// Answers how many documents it read.
    fn read(&self, tables: &mut impl Tables, share: &mut Share) -> Result<usize> {
        let Some(span) = share.unread.take() else { return Ok(0) };
        let (collection, mut read, start) = (&*self.query.collection, 0usize, share.text.len());
        let mut visit = |id: &[u8], row: Row, text: &[u8]| {
            if matches!(span, Span::Rows(_, last) if row > last) {
                return Ok(false);
            }
            read += 1;
            if self.query.condition.matches(Json::new(text))? {
                share.keep(text, self.need);
            }
            let is_late = read.is_multiple_of(64) && self.began.elapsed() > StepLimit::TIME;
            if is_late || share.text.len() >= HELD_BYTES {
                share.unread = Some(span.after(id, row));
            }
            Ok(share.unread.is_none())
        };
        match &span {
            Span::Rows(after, _) => tables.scan_rows(collection, *after, &mut visit).map(drop)?,
            Span::Ids(ids, direction) => tables.scan(collection, ids, *direction, &mut visit)?,
        }
        self.held.fetch_add(share.text.len() - start, Relaxed);
        self.matches.fetch_add(share.counted + share.found.len() as u64, Relaxed);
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

impl Share {
    fn keep(&mut self, text: &[u8], need: Need<'_>) {
        let start = self.text.len();
        match need {
            Need::Count => return self.counted += 1,
            Need::Whole => self.text.extend_from_slice(text),
            Need::Fields(fields) => push_fields(&mut self.text, Json::new(text), fields),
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
