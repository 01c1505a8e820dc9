//! Works out which ranges of keys a condition allows at a path.

use drey_query::compiled::{Comparison, Condition, Kind, Operand, Path, Test, key};
use drey_query::{Collation, Direction};

use super::KeyRange;
use super::range::after;
use crate::catalog::index::{CompiledIndex, all_paths_covers};

/// One end of an interval: just before, or just after, the keys that start with some bytes.
#[derive(Clone, Debug)]
struct Edge {
    prefix: Vec<u8>,
    past: bool,
}

impl Edge {
    fn before(prefix: &[u8]) -> Self {
        Self { prefix: prefix.to_vec(), past: false }
    }

    fn after(prefix: &[u8]) -> Self {
        Self { prefix: prefix.to_vec(), past: true }
    }

    /// Returns the edge as bytes, after `head`, which holds the keys of earlier fields.
    fn bytes(&self, head: &[u8], direction: Direction) -> Vec<u8> {
        let mut bytes = [head, &self.prefix].concat();
        let inverted = direction == Direction::Descending;
        if inverted {
            key::invert(&mut bytes[head.len()..]);
        }
        if self.past == inverted { bytes } else { after(&bytes) }
    }

    fn position(&self) -> Vec<u8> {
        self.bytes(&[], Direction::Ascending)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Interval {
    low: Edge,
    high: Edge,
    is_point: bool,
}

impl Interval {
    fn point(key: &[u8]) -> Self {
        Self { low: Edge::before(key), high: Edge::after(key), is_point: true }
    }

    /// Returns the one key in the interval, if it is a point.
    pub fn key(&self) -> Option<&[u8]> {
        self.is_point.then_some(&self.low.prefix)
    }

    pub fn range(&self, head: &[u8], direction: Direction) -> KeyRange {
        let (low, high) = (self.low.bytes(head, direction), self.high.bytes(head, direction));
        if direction == Direction::Ascending { KeyRange::new(low, high) } else { KeyRange::new(high, low) }
    }

    fn intersect(&self, other: &Self) -> Option<Self> {
        let low = std::cmp::max_by_key(&self.low, &other.low, |edge| edge.position());
        let high = std::cmp::min_by_key(&self.high, &other.high, |edge| edge.position());
        (low.position() < high.position()).then(|| match (self.is_point, other.is_point) {
            (true, _) => self.clone(),
            (_, true) => other.clone(),
            _ => Self { low: low.clone(), high: high.clone(), is_point: false },
        })
    }
}

/// A matching document has a key at `path` in one of `intervals`, which are disjoint and in order.
#[derive(Clone, Debug)]
pub(crate) struct Bound {
    pub path: Path,
    pub intervals: Vec<Interval>,
    /// For a document with no array at the path, the bound is equivalent to the whole conjunct.
    pub exact: bool,
}

impl Bound {
    pub fn is_points(&self) -> bool {
        self.intervals.iter().all(|interval| interval.is_point)
    }

    /// Returns whether the index on all paths lists every match.
    pub fn suits_all_paths(&self) -> bool {
        let scalar = |key: &[u8]| [Kind::Number, Kind::String, Kind::Bool].map(key::tag).contains(&key[0]);
        all_paths_covers(&self.path)
            && self.intervals.iter().all(|interval| interval.key().is_some_and(scalar))
    }

    pub fn intersect(&self, other: &Self) -> Self {
        let mut intervals = Vec::new();
        let mut left = &self.intervals[..];
        let mut right = &other.intervals[..];
        while let ([a, left_rest @ ..], [b, right_rest @ ..]) = (left, right) {
            intervals.extend(a.intersect(b));
            if a.high.position() < b.high.position() { left = left_rest } else { right = right_rest }
        }
        Self { path: self.path.clone(), intervals, exact: self.exact && other.exact }
    }
}

/// Returns the bounds that follow from conditions that must all hold.
pub(crate) fn bounds_of(conjuncts: &[Condition]) -> Vec<Bound> {
    let mut bounds = Vec::new();
    gather(conjuncts, &Path::default(), &mut bounds);
    bounds
}

fn gather(conjuncts: &[Condition], outer: &Path, bounds: &mut Vec<Bound>) {
    let nested = !outer.segments().is_empty();
    for condition in conjuncts {
        let Condition::Field(inner, test) = condition else { continue };
        // Joined to the path of its array, such a field would name a position.
        if nested && inner.segments().first().is_some_and(|first| first.position().is_some()) {
            continue;
        }
        let path = outer.join(inner);
        match test {
            // An array inside an array is indexed whole, so its elements have no keys.
            Test::Element(_) | Test::ElementFields(_) if inner.segments().is_empty() => {}
            Test::Element(element) | Test::ElementFields(element) => {
                gather(element.conjuncts(), &path, bounds)
            }
            _ => bounds.extend(intervals(test).map(|(intervals, exact)| Bound {
                path,
                intervals,
                exact: exact && !nested,
            })),
        }
    }
}

fn intervals(test: &Test) -> Option<(Vec<Interval>, bool)> {
    let (low, high) = match test {
        Test::Compare(Comparison::Eq, operand) => return points(std::slice::from_ref(operand)),
        Test::In(set) => return points(set.operands()),
        Test::Compare(_, operand)
            if operand.collation() != Collation::Exact || operand.kind() == Kind::Array =>
        {
            return None;
        }
        Test::Compare(comparison, operand) => {
            let (key, kind) = (operand.key(), [key::tag(operand.kind())]);
            match comparison {
                Comparison::Gt => (Edge::after(key), Edge::after(&kind)),
                Comparison::Gte => (Edge::before(key), Edge::after(&kind)),
                Comparison::Lt => (Edge::before(&kind), Edge::before(key)),
                _ => (Edge::before(&kind), Edge::after(key)),
            }
        }
        Test::Regex(pattern) => {
            let prefix = [&[key::tag(Kind::String)], pattern.prefix()?.as_bytes()].concat();
            (Edge::before(&prefix), Edge::after(&prefix))
        }
        _ => return None,
    };
    Some((vec![Interval { low, high, is_point: false }], matches!(test, Test::Compare(..))))
}

fn points(operands: &[Operand]) -> Option<(Vec<Interval>, bool)> {
    let mut keys = Vec::new();
    for operand in operands {
        if operand.collation() != Collation::Exact {
            return None;
        }
        keys.push(operand.key().to_vec());
        // A stored array that equals the operand is listed under its elements.
        if let Some(elements) = operand.value().as_array() {
            keys.push(elements.first().map_or(vec![key::EMPTY_ARRAY], key::of));
        }
    }
    let exact = keys.len() == operands.len();
    keys.sort();
    keys.dedup();
    Some((keys.iter().map(|key| Interval::point(key)).collect(), exact))
}

/// Returns the sorted ranges inside `within` that contain the ids of all matches.
pub(crate) fn id_ranges(condition: &Condition, within: &KeyRange) -> Vec<KeyRange> {
    ranges_of_ids(&bounds_of(condition.conjuncts()), within)
}

pub(crate) fn ranges_of_ids(bounds: &[Bound], within: &KeyRange) -> Vec<KeyRange> {
    let on_id = bounds.iter().filter(|bound| bound.path.is("_id")).cloned();
    let ranges = match on_id.reduce(|a, b| a.intersect(&b)) {
        Some(bound) => {
            bound.intervals.iter().map(|interval| interval.range(&[], Direction::Ascending)).collect()
        }
        None => vec![KeyRange::all()],
    };
    ranges.iter().map(|range| range.intersect(within)).filter(|range| !range.is_empty()).collect()
}

/// Returns whether an index that leaves documents out still lists all that meet `condition`.
pub(crate) fn covers_every_match(compiled: &CompiledIndex, condition: &Condition) -> bool {
    if compiled.index.covers_all_paths() {
        return bounds_of(condition.conjuncts()).iter().any(Bound::suits_all_paths);
    }
    let indexed = |path: &Path| compiled.fields.iter().any(|(field, _)| field == path);
    let null = Interval::point(&[key::NULL]);
    let needs_value =
        |bound: &Bound| bound.intervals.iter().all(|interval| interval.intersect(&null).is_none());
    !compiled.index.is_sparse()
        || bounds_of(condition.conjuncts()).iter().any(|bound| indexed(&bound.path) && needs_value(bound))
        || condition.conjuncts().iter().any(
            |conjunct| matches!(conjunct, Condition::Field(path, test) if indexed(path) && !test.passes_missing()),
        )
}
