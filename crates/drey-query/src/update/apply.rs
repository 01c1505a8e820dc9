use std::collections::{BTreeSet, HashSet};

use serde_json::{Map, Value};

use super::DocumentChange;
use super::slot::{self, Removals};
use crate::budget::{self, Purpose};
use crate::document::Document;
use crate::error::{Error, Result, Within};
use crate::filter::{Comparison, Condition, Test};
use crate::json::{Json, Kind};
use crate::number::Number;
use crate::path::{Path, Segment};
use crate::places::TimeFields;
use crate::sort::Direction;
use crate::text::Collation;
use crate::value::{self, SYSTEM_FIELDS};
use crate::{key, limits, time};

/// A compiled [`Update`](crate::Update).
#[derive(Clone, Debug)]
pub struct CompiledUpdate {
    pub(super) document_change: Option<DocumentChange>,
    pub(super) steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub(super) struct Step {
    pub path: Path,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub(super) enum Action {
    Set(Value),
    SetOnInsert(Value),
    Unset,
    Inc(Number),
    Mul(Number),
    Min(Value),
    Max(Value),
    Rename(Path),
    Push(Push),
    AddToSet(Vec<Value>),
    PopFirst,
    PopLast,
    Pull(Condition),
    PullAll(Vec<Value>),
}

pub(super) type ElementOrder = Vec<(Path, Direction)>;

#[derive(Clone, Debug, Default)]
pub(super) struct Push {
    pub values: Vec<Value>,
    pub position: Option<i64>,
    pub sort: Option<ElementOrder>,
    pub slice: Option<i64>,
}

type Fields = Map<String, Value>;

impl CompiledUpdate {
    /// Returns the changed document. Its `_id` and system fields stay the same.
    pub fn apply(&self, document: Document) -> Result<Document> {
        self.run(document, false)
    }

    /// Returns the document that an upsert inserts: the equalities of `filter`, changed by this update.
    pub fn upserted(&self, filter: &Condition) -> Result<Document> {
        let mut seed = Fields::new();
        let mut padding = 0;
        let mut seeded = BTreeSet::new();
        for condition in filter.conjuncts() {
            let (path, operand) = match condition {
                Condition::Field(path, Test::Compare(Comparison::Eq, operand)) => (path, operand),
                Condition::Field(path, Test::In(set)) if set.operands().len() == 1 => {
                    (path, &set.operands()[0])
                }
                _ => continue,
            };
            if SYSTEM_FIELDS.iter().any(|name| path.is(name)) {
                continue;
            }
            let repeated =
                slot::existing(&mut seed, path).is_some_and(|earlier| value::equal(earlier, operand.value()));
            if !repeated && overlaps_any(&seeded, path.segments()) {
                let error = Error::query("an upsert cannot tell which of two values to insert");
                return Err(error.within(path).of("filter"));
            }
            seeded.insert(path.segments());
            *slot::create(&mut seed, path, &mut padding).within(path)? = operand.value().clone();
        }
        self.run(seed.into(), true)
    }

    /// Makes the operators that compare values treat `times` as instants.
    pub fn compare_times(&mut self, times: &TimeFields) -> Result<()> {
        for Step { path, action } in &mut self.steps {
            let times = times.below(path);
            match action {
                Action::Min(value) | Action::Max(value) => times.normalize(value),
                Action::AddToSet(values) | Action::PullAll(values) | Action::Push(Push { values, .. }) => {
                    values.iter_mut().try_for_each(|value| times.normalize(value))
                }
                Action::Pull(condition) => times.inside(&["itself", "wrapped"]).in_condition(condition),
                _ => Ok(()),
            }
            .within(&*path)?;
        }
        Ok(())
    }

    /// Returns whether the update contains a Rust closure.
    pub fn has_closure(&self) -> bool {
        matches!(self.document_change, Some(DocumentChange::Custom(_)))
    }

    fn run(&self, mut document: Document, inserting: bool) -> Result<Document> {
        let id = document.fields().get("_id").cloned();
        let system_values = SYSTEM_FIELDS.map(|name| document.fields().get(name).cloned());
        match &self.document_change {
            Some(DocumentChange::Merge(Value::Object(patch))) => merge(document.fields_mut(), patch),
            Some(DocumentChange::Replace(Value::Object(fields))) => {
                let id = id.iter().map(|id| ("_id".to_owned(), id.clone()));
                *document.fields_mut() = id.chain(fields.clone()).collect();
            }
            Some(DocumentChange::Custom(change)) => change(&mut document),
            _ => {}
        }
        let fields = document.fields_mut();
        let mut padding = limits::ARRAY_PADDING;
        let mut removals = Removals::default();
        for step in &self.steps {
            step.apply(fields, inserting, &mut padding, &mut removals).within(&step.path)?;
        }
        removals.finish(fields);
        if let Some(id) = id {
            match fields.get_mut("_id") {
                Some(now) if value::equal(now, &id) => *now = id,
                _ => return Err(Error::inapplicable("the id of a document cannot change").within("_id")),
            }
        }
        for (name, before) in SYSTEM_FIELDS.into_iter().zip(system_values) {
            // A replacement is often a document that was read earlier, so its system fields are ignored.
            let replacing = matches!(self.document_change, Some(DocumentChange::Replace(_)));
            if fields.shift_remove(name) != before && !replacing {
                return Err(
                    Error::inapplicable("this field is kept by the store and cannot be set").within(name)
                );
            }
            fields.extend(before.map(|value| (name.to_owned(), value)));
        }
        Ok(document)
    }
}

/// Returns whether `path` is one of `paths`, is inside one, or contains one.
fn overlaps_any<'a>(paths: &BTreeSet<&'a [Segment]>, path: &'a [Segment]) -> bool {
    (1..path.len()).any(|length| paths.contains(&path[..length]))
        || paths.range::<&[Segment], _>(path..).next().is_some_and(|next| next.starts_with(path))
}

fn merge(fields: &mut Fields, patch: &Fields) {
    // Remove in one pass, because each separate removal would shift all the fields after it.
    if patch.values().any(Value::is_null) {
        fields.retain(|name, _| !patch.get(name).is_some_and(Value::is_null));
    }
    for (name, change) in patch {
        match change {
            Value::Null => {}
            Value::Object(patch) if !matches!(time::tagged_time(patch), Some(Ok(_))) => {
                let target = fields.entry(name).or_insert(Value::Null);
                let mut inner = if let Value::Object(inner) = target.take() { inner } else { Fields::new() };
                merge(&mut inner, patch);
                *target = inner.into();
            }
            other => drop(fields.insert(name.clone(), other.clone())),
        }
    }
}

fn type_error(needed: &str, found: &Value) -> Error {
    Error::inapplicable(format!("the update needs {needed}, but the field holds {}", Kind::of(found)))
}

impl Step {
    pub(super) fn paths(&self) -> impl Iterator<Item = &Path> {
        let destination = if let Action::Rename(to) = &self.action { Some(to) } else { None };
        [&self.path].into_iter().chain(destination)
    }

    fn apply<'a>(
        &'a self,
        fields: &mut Fields,
        inserting: bool,
        padding: &mut usize,
        removals: &mut Removals<'a>,
    ) -> Result<()> {
        let path = &self.path;
        let replacement = match (&self.action, slot::existing(fields, path)) {
            (Action::Set(value), _) => Some(value.clone()),
            (Action::SetOnInsert(value), _) => inserting.then(|| value.clone()),
            (Action::Unset, _) => removals.take(fields, path).and(None),
            (Action::Rename(to), _) => return rename(fields, path, to, padding, removals),
            (Action::Inc(by), current) => Some(arithmetic(current, *by, i128::checked_add, |a, b| a + b)?),
            (Action::Mul(by), current) => Some(arithmetic(current, *by, i128::checked_mul, |a, b| a * b)?),
            (Action::Min(bound), now) => {
                now.is_none_or(|current| key::of(bound) < key::of(current)).then(|| bound.clone())
            }
            (Action::Max(bound), now) => {
                now.is_none_or(|current| key::of(bound) > key::of(current)).then(|| bound.clone())
            }
            (action, Some(Value::Array(elements))) => {
                action.edit_array(elements);
                None
            }
            (_, Some(other)) => return Err(type_error("an array", other)),
            (action @ (Action::Push(_) | Action::AddToSet(_)), None) => {
                let mut elements = Vec::new();
                action.edit_array(&mut elements);
                Some(elements.into())
            }
            (_, None) => None,
        };
        if let Some(value) = replacement {
            *slot::create(fields, path, padding)? = value;
        }
        Ok(())
    }
}

fn arithmetic(
    current: Option<&mut Value>,
    operand: Number,
    ints: fn(i128, i128) -> Option<i128>,
    floats: fn(f64, f64) -> f64,
) -> Result<Value> {
    let current = current
        .map_or(Ok(Number::Int(0)), |value| Number::of(value).ok_or_else(|| type_error("a number", value)))?;
    current.combine(operand, ints, floats).ok_or_else(|| Error::inapplicable("the result is out of range"))
}

fn rename<'a>(
    fields: &mut Fields,
    from: &'a Path,
    to: &Path,
    padding: &mut usize,
    removals: &mut Removals<'a>,
) -> Result<()> {
    let in_array = || Error::inapplicable("`$rename` does not reach into arrays");
    if slot::obstacle(fields, from) == Some(Kind::Array) {
        return Err(in_array());
    }
    let Some(value) = removals.take(fields, from) else { return Ok(()) };
    if slot::obstacle(fields, to) == Some(Kind::Array) {
        return Err(in_array());
    }
    *slot::create(fields, to, padding)? = value;
    Ok(())
}

impl Action {
    fn edit_array(&self, elements: &mut Vec<Value>) {
        match self {
            Self::Push(push) => push.apply(elements),
            Self::AddToSet(values) => {
                let mut present: HashSet<_> = elements.iter().map(key::of).collect();
                elements.extend(values.iter().filter(|value| present.insert(key::of(value))).cloned());
            }
            Self::PopFirst => drop(elements.drain(..elements.len().min(1))),
            Self::PopLast => drop(elements.pop()),
            Self::Pull(condition) => elements.retain(|element| {
                let wrapper = format!(r#"{{"itself":{element},"wrapped":[{element}]}}"#);
                // An exhausted budget fails the write before it is committed.
                condition.matches(Json::new(wrapper.as_bytes())).is_ok_and(|matches| !matches)
            }),
            Self::PullAll(values) => {
                let keys: HashSet<_> = values.iter().map(key::of).collect();
                elements.retain(|element| !keys.contains(&key::of(element)));
            }
            _ => {}
        }
    }
}

impl Push {
    fn apply(&self, elements: &mut Vec<Value>) {
        // A negative number counts from the end.
        let offset = |number: i64, length: usize| {
            let distance = usize::try_from(number.unsigned_abs()).unwrap_or(usize::MAX).min(length);
            if number < 0 { length - distance } else { distance }
        };
        let at = self.position.map_or(elements.len(), |position| offset(position, elements.len()));
        elements.splice(at..at, self.values.iter().cloned());
        if let Some(order) = &self.sort {
            budget::as_one(Purpose::Row, || {
                elements.sort_by_cached_key(|element| element_key(element, order))
            });
        }
        match self.slice {
            Some(slice) if slice < 0 => drop(elements.drain(..offset(slice, elements.len()))),
            Some(slice) => elements.truncate(offset(slice, elements.len())),
            None => {}
        }
    }
}

fn element_key(element: &Value, order: &ElementOrder) -> Vec<u8> {
    let mut out = Vec::new();
    for (path, direction) in order {
        let value = path.segments().iter().try_fold(element, |value, segment| value.get(segment.name()));
        let start = out.len();
        key::push_value(&mut out, value.unwrap_or(&Value::Null), Collation::Exact);
        // An exhausted budget fails the write before it is committed.
        if budget::allocate(out.len() - start).is_err() {
            return Vec::new();
        }
        if *direction == Direction::Descending {
            key::invert(&mut out[start..]);
        }
    }
    out
}
