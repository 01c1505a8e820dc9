//! Chooses how a query finds its candidates.

use std::cmp::Reverse;

use drey_query::compiled::{Condition, Order, key};
use drey_query::{Collation, Direction};

use super::{ARRAY_MARKER, Tables, UNLISTED_MARKER};
use crate::Result;
use crate::catalog::Layout;
use crate::catalog::index::{CompiledIndex, all_paths_prefix};
use crate::engine::bounds::{Bound, bounds_of, covers_every_match, ranges_of_ids};
use crate::engine::collector::InputOrder;
use crate::engine::{Hint, KeyRange, Query};

/// Candidate indexes are compared by counting their entries, up to this many.
const MAX_COUNTED_ENTRIES: u64 = 500;
/// Lists of points in later fields multiply the ranges; past this many, those fields are left to the filter.
const MAX_RANGES: usize = 4096;

/// Ranges of one index, or of the ids, that hold every match.
#[derive(Clone, Debug)]
pub(super) struct AccessPath {
    pub index: Option<String>,
    /// Disjoint, and in order.
    pub ranges: Vec<KeyRange>,
    /// No document is in the ranges twice.
    pub distinct: bool,
    /// Every entry in the ranges is a match.
    pub exact: bool,
    pub walk: Option<OrderedScan>,
    /// How many fields the ranges narrow.
    narrowed: usize,
    /// The ranges hold so few documents that no other plan needs to be considered.
    certain: bool,
}

/// How to read an [`AccessPath`] so that it yields the query's order, or the start of it.
#[derive(Clone, Debug)]
pub(super) struct OrderedScan {
    pub direction: Direction,
    pub input_order: InputOrder,
    /// Entries with equal keys must be read against the direction, to have their ids in order.
    pub reverses_ties: bool,
    /// The index key at which a cursor resumes.
    pub resume: Option<Vec<u8>>,
}

impl OrderedScan {
    fn plain(direction: Direction) -> Self {
        Self { direction, input_order: InputOrder::Sorted, reverses_ties: false, resume: None }
    }
}

/// Chooses the access paths, whose union holds every match.
pub(super) fn choose(tables: &mut impl Tables, layout: &Layout, query: &Query) -> Result<Vec<AccessPath>> {
    let mut planner = Planner { tables, layout, query };
    let mut candidates = match &query.hint {
        Hint::Scan => Vec::new(),
        _ => planner.candidates(&query.condition, true)?,
    };
    if let Hint::Index(name) = &query.hint {
        candidates.retain(|candidate| candidate[0].index.as_deref().unwrap_or("_id") == name);
    }
    let scan = || vec![on_ids(query, &[])];
    Ok(planner.best(candidates, true)?.unwrap_or_else(scan))
}

fn on_ids(query: &Query, bounds: &[Bound]) -> AccessPath {
    let on_id: Vec<_> = bounds.iter().filter(|bound| bound.path.is("_id")).collect();
    AccessPath {
        index: None,
        ranges: ranges_of_ids(bounds, &query.remaining_ids()),
        distinct: true,
        exact: on_id.iter().filter(|bound| bound.exact).count() == query.condition.conjuncts().len(),
        walk: query.id_order().map(OrderedScan::plain),
        narrowed: on_id.len().min(1),
        certain: on_id.iter().any(|bound| bound.is_points()),
    }
}

impl AccessPath {
    /// Returns whether this is no more than a scan of the collection.
    pub fn is_scan(&self) -> bool {
        self.index.is_none() && self.narrowed == 0
    }
}

struct Planner<'a, T> {
    tables: &'a mut T,
    layout: &'a Layout,
    query: &'a Query,
}

impl<T: Tables> Planner<'_, T> {
    /// Returns every way to find the matches of `condition`, which is the query's or, unless `whole`, a branch of it.
    fn candidates(&mut self, condition: &Condition, whole: bool) -> Result<Vec<Vec<AccessPath>>> {
        let bounds = bounds_of(condition.conjuncts());
        let hint = &self.query.hint;
        let hinted =
            |compiled: &CompiledIndex| matches!(hint, Hint::Index(name) if name == compiled.index.name());
        let free = self.query.hint == Hint::None;
        let mut candidates = Vec::new();
        let by_id = on_ids(self.query, &bounds);
        if by_id.certain && free {
            return Ok(vec![vec![by_id]]);
        } else if by_id.narrowed > 0 {
            candidates.push(vec![by_id]);
        }
        let first_sorted = self.query.order.as_ref().and_then(|order| order.fields.first()).filter(|_| whole);
        for compiled in &self.layout.indexes {
            let Some((leading, _)) = compiled.fields.first() else {
                let suited = bounds.iter().filter(|bound| bound.suits_all_paths());
                candidates.extend(suited.take(8).map(|bound| vec![self.on_all_paths(compiled, bound)]));
                continue;
            };
            let narrows = bounds.iter().any(|bound| bound.path == *leading) || compiled.index.is_sparse();
            let may_sort = first_sorted.is_some_and(|field| field.path == *leading);
            if (narrows || may_sort || hinted(compiled)) && covers_every_match(compiled, condition) {
                let access = self.on_index(compiled, &bounds, condition.conjuncts().len())?;
                if narrows || access.walk.is_some() || hinted(compiled) {
                    candidates.push(vec![access]);
                }
            }
        }
        for conjunct in condition.conjuncts().iter().filter(|_| free) {
            if let Condition::Any(branches) = conjunct {
                candidates.extend(self.union(branches)?);
            }
        }
        Ok(candidates)
    }

    fn union(&mut self, branches: &[Condition]) -> Result<Option<Vec<AccessPath>>> {
        let mut accesses = Vec::new();
        for branch in branches {
            let candidates = self.candidates(branch, false)?;
            let Some(best) = self.best(candidates, false)? else { return Ok(None) };
            accesses.extend(best.into_iter().map(|access| AccessPath { exact: false, walk: None, ..access }));
        }
        Ok(Some(accesses).filter(|accesses| !accesses.is_empty()))
    }

    fn best(&mut self, mut candidates: Vec<Vec<AccessPath>>, whole: bool) -> Result<Option<Vec<AccessPath>>> {
        if let Some(certain) =
            candidates.iter().position(|candidate| candidate.iter().all(|access| access.certain))
        {
            return Ok(Some(candidates.swap_remove(certain)));
        } else if candidates.len() < 2 {
            return Ok(candidates.pop());
        }
        let stops_early = whole && self.query.limit.is_some();
        let mut scored = Vec::new();
        for candidate in candidates {
            let mut entries = 0;
            for access in &candidate {
                for range in access.ranges.iter().take(MAX_COUNTED_ENTRIES as usize) {
                    let index = access.index.as_deref();
                    entries += self.tables.count(
                        &self.query.collection,
                        index,
                        range,
                        MAX_COUNTED_ENTRIES - entries,
                    )?;
                }
            }
            let sorts = candidate[0].walk.is_some();
            let narrowed = candidate.iter().map(|access| access.narrowed).min();
            scored.push(((entries, Reverse((sorts && stops_early, narrowed, sorts))), candidate));
        }
        Ok(scored.into_iter().min_by_key(|(score, _)| *score).map(|(_, candidate)| candidate))
    }

    fn on_all_paths(&self, compiled: &CompiledIndex, bound: &Bound) -> AccessPath {
        let prefix = all_paths_prefix(&bound.path);
        let single = bound.intervals.len() == 1;
        AccessPath {
            index: Some(compiled.index.name().to_owned()),
            ranges: bound
                .intervals
                .iter()
                .map(|interval| interval.range(&prefix, Direction::Ascending))
                .collect(),
            distinct: single,
            exact: false,
            walk: self.query.id_order().filter(|_| single).map(OrderedScan::plain),
            narrowed: 1,
            certain: false,
        }
    }

    /// Returns the fields at which some document has an array, and whether some document is unlisted.
    fn markers(&mut self, index: &str) -> Result<(Vec<usize>, bool)> {
        let mut range = KeyRange::new(vec![ARRAY_MARKER], vec![UNLISTED_MARKER + 1]);
        let mut arrays = Vec::new();
        loop {
            let first =
                self.tables.entries(&self.query.collection, Some(index), &range, Direction::Ascending, 1)?;
            match first.first().map(|entry| entry.key()) {
                Some(marker @ [ARRAY_MARKER, field]) => {
                    arrays.push(usize::from(*field));
                    range.skip_past(marker, Direction::Ascending);
                }
                other => return Ok((arrays, other.is_some())),
            }
        }
    }

    fn on_index(
        &mut self,
        compiled: &CompiledIndex,
        bounds: &[Bound],
        conjuncts: usize,
    ) -> Result<AccessPath> {
        let (arrays, unlisted) = self.markers(compiled.index.name())?;
        // These are the keys of the leading fields that must equal given values, and those values while each field has
        // one.
        let mut heads = vec![Vec::new()];
        let mut pinned = Vec::new();
        let mut ranges = None;
        let mut narrowed = 0;
        let mut proved = 0;
        for (position, (path, direction)) in compiled.fields.iter().enumerate() {
            let mut on_field = bounds.iter().filter(|bound| bound.path == *path).cloned();
            // In an array, each bound may be met by another element.
            let bound = if arrays.contains(&position) {
                on_field.min_by_key(|bound| (!bound.is_points(), bound.intervals.len()))
            } else {
                on_field.by_ref().reduce(|a, b| a.intersect(&b))
            };
            let Some(bound) = bound else { break };
            if heads.len() > 1 && heads.len() * bound.intervals.len() > MAX_RANGES {
                break;
            }
            narrowed += 1;
            if !arrays.contains(&position) {
                proved += bounds.iter().filter(|bound| bound.path == *path && bound.exact).count();
            }
            let each = heads
                .iter()
                .flat_map(|head| bound.intervals.iter().map(|interval| interval.range(head, *direction)));
            let each: Vec<_> = each.collect();
            if !bound.is_points() {
                ranges = Some(each);
                break;
            }
            if let ([only], true) = (&bound.intervals[..], each.len() == 1) {
                pinned.extend(only.key().map(<[u8]>::to_vec));
            }
            heads = each.into_iter().map(|range| range.start).collect();
        }
        let entries = KeyRange::new(vec![key::EMPTY_ARRAY], KeyRange::all().end);
        let mut ranges = ranges.unwrap_or_else(|| {
            heads.iter().map(|head| KeyRange::prefixed(head).intersect(&entries)).collect()
        });
        ranges.extend(unlisted.then(|| KeyRange::prefixed(&[UNLISTED_MARKER])));
        ranges.retain(|range| !range.is_empty());
        ranges.sort();
        let distinct = !unlisted && arrays.iter().all(|position| *position < pinned.len());
        let order = self.query.order.as_ref().filter(|_| distinct);
        let has_null = pinned.iter().any(|point| *point == [key::NULL]);
        Ok(AccessPath {
            index: Some(compiled.index.name().to_owned()),
            ranges,
            distinct,
            exact: distinct && proved == conjuncts && self.query.ids == KeyRange::all(),
            walk: order
                .and_then(|order| walk(compiled, &pinned, &arrays, order, self.query.after.as_deref())),
            narrowed,
            certain: compiled.index.is_unique() && pinned.len() == compiled.fields.len() && !has_null,
        })
    }
}

/// Works out how an index whose first fields equal `pinned` yields `order`.
fn walk(
    compiled: &CompiledIndex,
    pinned: &[Vec<u8>],
    arrays: &[usize],
    order: &Order,
    cursor: Option<&[Vec<u8>]>,
) -> Option<OrderedScan> {
    if order.collation != Collation::Exact && !order.fields.is_empty() {
        return None;
    }
    // The key of each index field that the order has reached, as the cursor has it.
    let mut parts = pinned.to_vec();
    let mut cursor = cursor;
    let mut direction = None;
    let mut sorted = 0;
    for field in &order.fields {
        let Some(position) = compiled.fields.iter().position(|(path, _)| *path == field.path) else { break };
        let part = cursor.and_then(|parts| parts.get(sorted));
        if position < pinned.len() && !arrays.contains(&position) {
            cursor = cursor.filter(|_| part == Some(&pinned[position]));
        } else {
            let same = compiled.fields[position].1 == field.direction;
            let needed = if same { Direction::Ascending } else { Direction::Descending };
            if position != parts.len() || *direction.get_or_insert(needed) != needed {
                break;
            }
            parts.push(part.cloned().unwrap_or_default());
        }
        sorted += 1;
    }
    let complete = sorted == order.fields.len() && parts.len() == compiled.fields.len();
    if !complete && parts.len() == pinned.len() {
        return None;
    }
    let direction = direction.unwrap_or(order.id);
    let resume = cursor.map(|_| {
        for (part, (_, direction)) in parts.iter_mut().zip(&compiled.fields) {
            if *direction == Direction::Descending {
                key::invert(part);
            }
        }
        parts.concat()
    });
    let input_order = if complete { InputOrder::Sorted } else { InputOrder::Partly(sorted) };
    Some(OrderedScan { direction, input_order, reverses_ties: complete && direction != order.id, resume })
}
