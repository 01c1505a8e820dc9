//! The fields that a schema declares, and queries on those that hold times.

use serde_json::Value;

use crate::error::{Error, Result, Within};
use crate::filter::{Condition, Operand, OperandSet, Test};
use crate::path::Path;
use crate::time::normalize_time;

/// The location of a declared field. An array along the path, or at its end, stands for its elements.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FieldLocation(Vec<Option<String>>);

impl FieldLocation {
    /// Returns the place of the field `name` inside this one. `None` means every value of a map.
    pub fn inner(&self, name: Option<&str>) -> Self {
        Self(self.0.iter().cloned().chain([name.map(str::to_owned)]).collect())
    }

    /// Returns the dotted path, unless the place is inside a map or has a name that a path cannot contain.
    pub fn path(&self) -> Option<String> {
        let names =
            self.0.iter().map(|name| name.as_deref().filter(|name| !name.is_empty() && !name.contains('.')));
        names.collect::<Option<Vec<_>>>().filter(|names| !names.is_empty()).map(|names| names.join("."))
    }

    /// Returns the place relative to `path`, if it is inside that path.
    fn below(&self, path: &Path) -> Option<Self> {
        let rest = path.segments().iter().try_fold(&self.0[..], |rest, segment| match rest {
            [name, rest @ ..] if name.as_ref().is_none_or(|name| name == segment.name()) => Some(rest),
            _ => segment.position().map(|_| rest),
        });
        rest.map(|rest| Self(rest.to_vec()))
    }

    /// Calls `visit` on each value at the place. An array there is passed as a whole.
    pub fn each(&self, root: &mut Value, visit: &mut dyn FnMut(&mut Value)) {
        fn descend(names: &[Option<String>], value: &mut Value, visit: &mut dyn FnMut(&mut Value)) {
            match (names, value) {
                ([], value) => visit(value),
                (_, Value::Array(elements)) => {
                    elements.iter_mut().for_each(|element| descend(names, element, visit))
                }
                ([Some(name), rest @ ..], value) => {
                    value.get_mut(name).into_iter().for_each(|child| descend(rest, child, visit))
                }
                ([None, rest @ ..], Value::Object(map)) => {
                    map.values_mut().for_each(|child| descend(rest, child, visit))
                }
                _ => {}
            }
        }
        descend(&self.0, root, visit);
    }
}

/// The places that hold times.
#[derive(Clone, Debug, Default)]
pub struct TimeFields(Vec<FieldLocation>);

impl FromIterator<FieldLocation> for TimeFields {
    fn from_iter<I: IntoIterator<Item = FieldLocation>>(places: I) -> Self {
        Self(places.into_iter().collect())
    }
}

impl TimeFields {
    /// Returns the places that hold times.
    pub fn places(&self) -> &[FieldLocation] {
        &self.0
    }

    pub(crate) fn below(&self, path: &Path) -> Self {
        self.0.iter().filter_map(|place| place.below(path)).collect()
    }

    /// Converts each time in `value` to its stored form. Invalid times stay unchanged, and the first is returned as the
    /// error.
    pub fn normalize(&self, value: &mut Value) -> Result<()> {
        fn convert(value: &mut Value, fault: &mut Option<Error>) {
            match value {
                Value::Array(elements) => elements.iter_mut().for_each(|element| convert(element, fault)),
                Value::String(text) => match normalize_time(text) {
                    Ok(time) => *text = time,
                    Err(error) => drop(fault.get_or_insert(error)),
                },
                _ => {}
            }
        }
        let mut fault = None;
        self.0.iter().for_each(|place| place.each(value, &mut |found| convert(found, &mut fault)));
        fault.map_or(Ok(()), Err)
    }

    /// Makes `condition` compare the times as instants.
    pub fn apply_to(&self, condition: &mut Condition) -> Result<()> {
        self.in_condition(condition).map_err(|error| error.in_query().of("filter"))
    }

    pub(crate) fn in_condition(&self, condition: &mut Condition) -> Result<()> {
        match condition {
            _ if self.0.is_empty() => Ok(()),
            Condition::All(parts) | Condition::Any(parts) => {
                parts.iter_mut().try_for_each(|part| self.in_condition(part))
            }
            Condition::Not(inner) => self.in_condition(inner),
            Condition::Field(path, test) => self.below(path).in_test(test).within(&*path),
            _ => Ok(()),
        }
    }

    fn in_test(&self, test: &mut Test) -> Result<()> {
        let converted = |operand: &Operand| {
            let mut value = operand.value().clone();
            self.normalize(&mut value).map(|()| Operand::new(value, operand.collation()))
        };
        match test {
            _ if self.0.is_empty() => {}
            Test::Compare(_, operand) => *operand = converted(operand)?,
            Test::In(set) => {
                *set = OperandSet::new(set.operands().iter().map(converted).collect::<Result<_>>()?)
            }
            Test::Element(inner) | Test::ElementFields(inner) => self.in_condition(inner)?,
            _ => {}
        }
        Ok(())
    }

    /// Returns the same places, nested inside each of the fields `names`.
    pub(crate) fn inside(&self, names: &[&str]) -> Self {
        let moved = |name: &&str, place: &FieldLocation| {
            FieldLocation([&[Some((*name).to_owned())], &place.0[..]].concat())
        };
        names.iter().flat_map(|name| self.0.iter().map(move |place| moved(name, place))).collect()
    }
}
