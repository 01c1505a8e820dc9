use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value};

use super::{built_row, check_row_size, output_name, required};
use crate::budget::{self, value_bytes};
use crate::error::{Error, Result, Within, quoted};
use crate::expr::Expr;
use crate::json::Json;
use crate::key;
use crate::number::Number;
use crate::path::Path;
use crate::raw_document::RawDocument;
use crate::text::Collation;
use crate::value::expect_object;

/// The `$group` stage. Its rows are ordered by their `_id`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Group {
    /// The expression that rows are grouped by. A missing value counts as null.
    pub id: Expr,
    /// The other fields of the result.
    pub fields: Vec<Accumulator>,
}

/// One field of a [`Group`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Accumulator {
    /// The name of the result.
    pub name: String,
    /// How the values combine.
    pub operator: Accumulate,
    /// The expression that is evaluated for each row.
    pub input: Expr,
}

/// The operator of an [`Accumulator`], named as in MongoDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Accumulate {
    Sum,
    Avg,
    Min,
    Max,
    First,
    Last,
    Push,
    AddToSet,
}

/// The values that one group has accumulated so far.
#[derive(Debug)]
pub struct GroupState {
    /// Kept as text, because its tree can be ten times as large.
    id: String,
    accumulators: Vec<AccumulatorState>,
    /// The length of the values as text, which is what the size limit of a row applies to.
    bytes: usize,
    memory: usize,
}

#[derive(Debug)]
enum AccumulatorState {
    Numbers(Total),
    One(Option<Value>),
    Extreme(Option<(Vec<u8>, Value)>),
    List(Vec<Value>),
    Set(BTreeMap<Vec<u8>, Value>),
}

/// Integers are added exactly. Floats use compensated summation (Neumaier's method).
#[derive(Debug, Default)]
struct Total {
    count: u64,
    ints: i128,
    floats: Option<f64>,
    compensation: f64,
}

impl Group {
    pub(super) fn parse(spec: &Value) -> Result<Self> {
        let entries = expect_object(spec)?;
        let id = Expr::parse(required(entries, "_id")?).within("_id")?;
        let fields = entries.iter().filter(|(name, _)| *name != "_id");
        let fields = fields.map(|(name, spec)| Accumulator::parse(name, spec).within(name));
        Ok(Self { id, fields: fields.collect::<Result<_>>()? })
    }

    /// Returns the `_id` of the group that `row` belongs to. Equal ids have equal [keys](key::of).
    pub fn id_of(&self, row: Json<'_>) -> Result<Value> {
        Ok(self.id.evaluate(row).within("_id")?.unwrap_or_default())
    }

    /// Appends the key of [`id_of`](Self::id_of).
    pub fn push_key(&self, out: &mut Vec<u8>, row: Json<'_>) -> Result<()> {
        match self.id.in_place(row) {
            Some(id) => key::push_json(out, id, Collation::Exact),
            None => key::push_value(out, &self.id_of(row)?, Collation::Exact),
        }
        Ok(())
    }

    /// Returns the top-level fields that the stage reads, or `None` if it reads whole rows.
    pub fn inputs(&self) -> Option<Vec<Path>> {
        let paths = self.fields.iter().map(|field| &field.input).chain([&self.id]).flat_map(Expr::paths);
        Some(paths.map(|path| path.outermost()).collect::<Option<BTreeSet<_>>>()?.into_iter().collect())
    }

    /// Returns whether a group's memory grows with its number of rows.
    pub fn makes_lists(&self) -> bool {
        self.fields.iter().any(|field| matches!(field.operator, Accumulate::Push | Accumulate::AddToSet))
    }

    /// Returns the state of a group with no rows yet.
    pub fn start(&self, id: Value) -> GroupState {
        let accumulated = |field: &Accumulator| match field.operator {
            Accumulate::Sum | Accumulate::Avg => AccumulatorState::Numbers(Total::default()),
            Accumulate::Min | Accumulate::Max => AccumulatorState::Extreme(None),
            Accumulate::First | Accumulate::Last => AccumulatorState::One(None),
            Accumulate::Push => AccumulatorState::List(Vec::new()),
            Accumulate::AddToSet => AccumulatorState::Set(BTreeMap::new()),
        };
        GroupState {
            id: id.to_string(),
            accumulators: self.fields.iter().map(accumulated).collect(),
            bytes: 0,
            memory: 0,
        }
    }

    /// Adds a row to its group.
    pub fn add(&self, state: &mut GroupState, row: Json<'_>) -> Result<()> {
        for (field, accumulated) in self.fields.iter().zip(&mut state.accumulators) {
            budget::work(row.scan_cost())?;
            if let AccumulatorState::Numbers(total) = accumulated
                && let Some(value) = field.input.in_place(row)
            {
                total.add(value.as_number());
                continue;
            }
            let input = field.input.evaluate(row).within(&field.name)?;
            state.bytes += accumulated.add(field.operator, input, &mut state.memory);
            budget::hold(state.memory)?;
            check_row_size(state.bytes).within(&field.name)?;
        }
        Ok(())
    }

    /// Returns the result row of a group.
    pub fn finish(&self, state: GroupState) -> Result<RawDocument> {
        let mut row = Map::from_iter([("_id".to_owned(), Json::new(state.id.as_bytes()).to_value())]);
        for (field, accumulated) in self.fields.iter().zip(state.accumulators) {
            row.insert(field.name.clone(), accumulated.finish(field.operator).within(&field.name)?);
        }
        built_row(Value::Object(row).to_string().into_bytes())
    }
}

impl GroupState {
    /// Estimates the memory of the values that the group holds.
    pub fn memory(&self) -> usize {
        self.memory
    }
}

impl Accumulator {
    fn parse(name: &str, spec: &Value) -> Result<Self> {
        let name = output_name(name)?;
        let mut entries = expect_object(spec)?.iter();
        let (Some((operator, input)), None) = (entries.next(), entries.next()) else {
            return Err(Error::query("expected exactly one accumulator, such as `$sum`"));
        };
        let parsed = match operator.as_str() {
            "$count" if input.as_object().is_some_and(Map::is_empty) => {
                return Ok(Self { name, operator: Accumulate::Sum, input: Expr::Literal(1.into()) });
            }
            "$count" => return Err(Error::query("expected {}").within(operator)),
            "$sum" => Accumulate::Sum,
            "$avg" => Accumulate::Avg,
            "$min" => Accumulate::Min,
            "$max" => Accumulate::Max,
            "$first" => Accumulate::First,
            "$last" => Accumulate::Last,
            "$push" => Accumulate::Push,
            "$addToSet" => Accumulate::AddToSet,
            other => return Err(Error::query(format!("unknown accumulator {}", quoted(other)))),
        };
        Ok(Self { name, operator: parsed, input: Expr::parse(input).within(operator)? })
    }
}

impl AccumulatorState {
    /// Adds a value and updates `memory`. Returns the number of bytes by which the result's text grew.
    fn add(&mut self, operator: Accumulate, input: Option<Value>, memory: &mut usize) -> usize {
        let size = |value: &Value| value.to_string().len() + 1;
        match (self, input) {
            (Self::Numbers(total), Some(value)) => total.add(Number::of(&value)),
            (Self::One(kept @ None), input) => {
                let value = kept.insert(input.unwrap_or_default());
                *memory += value_bytes(value);
                return size(value);
            }
            (Self::One(Some(kept)), input) if operator == Accumulate::Last => {
                *memory -= value_bytes(kept);
                *kept = input.unwrap_or_default();
                *memory += value_bytes(kept);
            }
            (Self::Extreme(kept), Some(value)) if !value.is_null() => {
                let key = key::of(&value);
                let beats =
                    |best: &Vec<u8>| if operator == Accumulate::Min { key < *best } else { key > *best };
                if kept.as_ref().is_none_or(|(best, _)| beats(best)) {
                    let grown = if kept.is_none() { size(&value) } else { 0 };
                    *memory += key.len() + value_bytes(&value);
                    *memory -=
                        kept.replace((key, value)).map_or(0, |(key, old)| key.len() + value_bytes(&old));
                    return grown;
                }
            }
            (Self::List(values), Some(value)) => {
                let grown = size(&value);
                *memory += value_bytes(&value);
                values.push(value);
                return grown;
            }
            (Self::Set(values), Some(value)) => {
                if let std::collections::btree_map::Entry::Vacant(entry) = values.entry(key::of(&value)) {
                    *memory += size_of::<Value>() + entry.key().len() + value_bytes(&value);
                    return size(entry.insert(value));
                }
            }
            _ => {}
        }
        0
    }

    fn finish(self, operator: Accumulate) -> Result<Value> {
        Ok(match self {
            Self::Numbers(total) if operator == Accumulate::Avg && total.count == 0 => Value::Null,
            Self::Numbers(total) => {
                let average = || Number::Float(total.sum().as_f64() / total.count as f64);
                let result = if operator == Accumulate::Avg { average() } else { total.sum() };
                result.to_value().ok_or_else(|| Error::inapplicable("the sum is out of range"))?
            }
            Self::One(value) => value.unwrap_or_default(),
            Self::Extreme(best) => best.map(|(_, value)| value).unwrap_or_default(),
            Self::List(values) => values.into(),
            Self::Set(values) => values.into_values().collect(),
        })
    }
}

impl Total {
    fn add(&mut self, number: Option<Number>) {
        match number {
            Some(Number::Int(int)) => self.ints += int,
            Some(Number::Float(float)) => {
                let before = self.floats.unwrap_or(0.0);
                let after = before + float;
                let (large, small) =
                    if before.abs() >= float.abs() { (before, float) } else { (float, before) };
                self.compensation += (large - after) + small;
                self.floats = Some(after);
            }
            None => return,
        }
        self.count += 1;
    }

    fn sum(&self) -> Number {
        self.floats.map_or(Number::widen(self.ints), |floats| {
            Number::Float(self.ints as f64 + floats + self.compensation)
        })
    }
}
