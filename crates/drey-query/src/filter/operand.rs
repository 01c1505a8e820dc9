use std::cmp::Ordering;
use std::sync::Arc;

use serde_json::Value;

use crate::json::{Json, Kind};
use crate::key;
use crate::number::Number;
use crate::text::Collation;

/// `$eq`, `$gt`, `$gte`, `$lt` or `$lte`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Comparison {
    Eq,
    Gt,
    Gte,
    Lt,
    Lte,
}

impl Comparison {
    pub(crate) fn named(name: &str) -> Option<Self> {
        Some(match name {
            "$eq" => Self::Eq,
            "$gt" => Self::Gt,
            "$gte" => Self::Gte,
            "$lt" => Self::Lt,
            "$lte" => Self::Lte,
            _ => return None,
        })
    }

    /// Returns whether a value passes, given its `ordering` relative to the operand.
    pub fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Eq => ordering.is_eq(),
            Self::Gt => ordering.is_gt(),
            Self::Gte => ordering.is_ge(),
            Self::Lt => ordering.is_lt(),
            Self::Lte => ordering.is_le(),
        }
    }
}

/// A constant that stored values are compared with.
#[derive(Clone, Debug)]
pub struct Operand {
    value: Value,
    kind: Kind,
    number: Option<Number>,
    key: Vec<u8>,
    collation: Collation,
}

impl Operand {
    /// The memory of an operand, not counting its value.
    pub(crate) const BYTES: usize = size_of::<Self>();

    pub(crate) fn new(value: Value, collation: Collation) -> Self {
        let kind = Kind::of(&value);
        let holds_text = matches!(kind, Kind::String | Kind::Object | Kind::Array);
        let collation = if holds_text { collation } else { Collation::Exact };
        let mut key = Vec::new();
        key::push_value(&mut key, &value, collation);
        Self { number: Number::of(&value), value, kind, key, collation }
    }

    /// Returns the constant.
    pub fn value(&self) -> &Value {
        &self.value
    }

    /// Returns the type of the constant.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Returns the sort key of the constant under its collation.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Returns the collation by which strings are compared.
    pub fn collation(&self) -> Collation {
        self.collation
    }

    /// Compares `json` with the operand. Values of different types have no order here.
    #[inline]
    pub(crate) fn order_of(&self, json: Json<'_>) -> Option<Ordering> {
        if json.kind() != self.kind {
            return None;
        }
        match (&self.value, self.number) {
            (_, Some(number)) => Some(json.as_number()?.cmp(&number)),
            (Value::String(text), _) if self.collation == Collation::Exact => {
                Some(json.as_utf8()?.as_ref().cmp(text.as_bytes()))
            }
            _ => Some(key_of(json, self.collation).cmp(&self.key)),
        }
    }
}

fn key_of(json: Json<'_>, collation: Collation) -> Vec<u8> {
    let mut key = Vec::with_capacity(32);
    key::push_json(&mut key, json, collation);
    key
}

/// The distinct operands of `$in`, in the order of their keys.
#[derive(Clone, Debug)]
pub struct OperandSet {
    /// Shared, because a query is copied several times on its way to an engine.
    operands: Arc<[Operand]>,
    collation: Collation,
}

impl OperandSet {
    pub(crate) fn new(mut operands: Vec<Operand>) -> Self {
        operands.sort_by(|a, b| a.key.cmp(&b.key));
        operands.dedup_by(|a, b| a.key == b.key);
        let collation =
            operands.iter().map(Operand::collation).find(|collation| *collation != Collation::Exact);
        Self { operands: operands.into(), collation: collation.unwrap_or_default() }
    }

    /// Returns the operands.
    pub fn operands(&self) -> &[Operand] {
        &self.operands
    }

    /// Returns the collation by which strings are compared.
    pub fn collation(&self) -> Collation {
        self.collation
    }

    pub(crate) fn contains(&self, json: Json<'_>) -> bool {
        const MAX_LINEAR_SEARCH: usize = 4;
        if self.operands.len() <= MAX_LINEAR_SEARCH {
            return self.operands.iter().any(|operand| operand.order_of(json) == Some(Ordering::Equal));
        }
        let same_kind = &self.operands[self.operands.partition_point(|operand| operand.kind < json.kind())..];
        same_kind.first().is_some_and(|first| first.kind == json.kind()) && {
            let key = key_of(json, self.collation);
            same_kind.binary_search_by(|operand| operand.key.cmp(&key)).is_ok()
        }
    }
}
