use serde_json::{Map, Value};

use crate::budget::{self, Purpose};
use crate::error::{Error, Result, Within, quoted};
use crate::filter::Comparison;
use crate::json::{Json, Kind};
use crate::number::Number;
use crate::path::{Path, Segment};
use crate::text::Collation;
use crate::{key, pipeline, time, value};

/// An expression of `$expr`, `$group` or `$project`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Expr {
    /// A constant.
    Literal(Value),
    /// `"$path"`. The empty path is `"$$ROOT"`.
    Field(Path),
    /// An object of expressions. A field whose value is missing is omitted.
    Object(Vec<(String, Expr)>),
    /// An array of expressions. A missing value becomes null.
    Array(Vec<Expr>),
    /// An operator and its arguments.
    Call(Function, Vec<Expr>),
}

/// An operator of an [`Expr`], named as in MongoDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Function {
    Compare(Comparison),
    NotEqual,
    And,
    Or,
    Not,
    Add,
    Subtract,
    Multiply,
    Divide,
    Cond,
    IfNull,
    Size,
    Concat,
}

impl Function {
    /// Returns the function with this name, and its minimum and maximum number of arguments.
    fn named(name: &str) -> Option<(Self, usize, usize)> {
        Some(match name {
            "$ne" => (Self::NotEqual, 2, 2),
            "$and" => (Self::And, 0, usize::MAX),
            "$or" => (Self::Or, 0, usize::MAX),
            "$not" => (Self::Not, 1, 1),
            "$add" => (Self::Add, 1, usize::MAX),
            "$subtract" => (Self::Subtract, 2, 2),
            "$multiply" => (Self::Multiply, 1, usize::MAX),
            "$divide" => (Self::Divide, 2, 2),
            "$cond" => (Self::Cond, 3, 3),
            "$ifNull" => (Self::IfNull, 2, usize::MAX),
            "$size" => (Self::Size, 1, 1),
            "$concat" => (Self::Concat, 1, usize::MAX),
            other => (Self::Compare(Comparison::named(other)?), 2, 2),
        })
    }
}

impl Expr {
    pub(crate) fn parse(spec: &Value) -> Result<Self> {
        budget::allocate(size_of::<Self>())?;
        match spec {
            Value::String(text) if text == "$$ROOT" => Ok(Self::Field(Path::default())),
            Value::String(text) if text.starts_with("$$") => {
                Err(Error::query(format!("unknown variable {}", quoted(text))))
            }
            Value::String(text) if text.starts_with('$') => Path::parse(&text[1..]).map(Self::Field),
            Value::Array(elements) => Self::parse_each(elements).map(Self::Array),
            Value::Object(fields) if time::tagged_time(fields).is_none() => Self::parse_object(fields),
            constant => value::literal(constant).map(Self::Literal),
        }
    }

    fn parse_each(specs: &[Value]) -> Result<Vec<Self>> {
        specs.iter().enumerate().map(|(position, spec)| Self::parse(spec).within(position)).collect()
    }

    fn parse_object(fields: &Map<String, Value>) -> Result<Self> {
        let Some((name, arguments)) = fields.iter().find(|(name, _)| name.starts_with('$')) else {
            let parse = |(name, spec): (&String, &Value)| {
                value::literal(&name.as_str().into())?;
                Ok((name.clone(), Self::parse(spec).within(name)?))
            };
            return fields.iter().map(parse).collect::<Result<_>>().map(Self::Object);
        };
        if fields.len() > 1 {
            return Err(Error::query(format!("{} must be alone in its object", quoted(name))));
        }
        if name == "$literal" {
            return value::literal(arguments).map(Self::Literal).within(name);
        }
        let (function, min, max) = Function::named(name)
            .ok_or_else(|| Error::query(format!("unknown operator {}", quoted(name))))?;
        let arguments = match arguments {
            Value::Array(list) => Self::parse_each(list),
            Value::Object(named) if function == Function::Cond && named.len() == 3 => ["if", "then", "else"]
                .into_iter()
                .map(|part| match named.get(part) {
                    Some(spec) => Self::parse(spec).within(part),
                    None => Err(Error::query(format!("`{part}` is missing"))),
                })
                .collect(),
            single => Self::parse(single).map(|argument| vec![argument]),
        }
        .within(name)?;
        if !(min..=max).contains(&arguments.len()) {
            let bound = if min == max { "" } else { "at least " };
            let found = arguments.len();
            return Err(Error::query(format!("expected {bound}{min} arguments, found {found}")).within(name));
        }
        Ok(Self::Call(function, arguments))
    }

    /// Returns whether the expression only compares and combines, so that no document can make it fail.
    pub(crate) fn only_compares(&self) -> bool {
        use Function::{And, Compare, Not, NotEqual, Or};
        match self {
            Self::Field(_) => true,
            Self::Call(Compare(_) | NotEqual | And | Or | Not, parts) => {
                parts.iter().all(Self::only_compares)
            }
            other => other.is_constant(),
        }
    }

    pub(crate) fn paths(&self) -> Vec<Path> {
        match self {
            Self::Literal(_) => Vec::new(),
            Self::Field(path) => vec![path.clone()],
            Self::Object(fields) => fields.iter().flat_map(|(_, expr)| expr.paths()).collect(),
            Self::Array(exprs) | Self::Call(_, exprs) => exprs.iter().flat_map(Self::paths).collect(),
        }
    }

    /// Returns the value without parsing it, if the expression is just a top-level field.
    pub(crate) fn in_place<'a>(&self, document: Json<'a>) -> Option<Json<'a>> {
        let Self::Field(path) = self else { return None };
        let [only] = path.segments() else { return None };
        document.field(only.quoted())
    }

    fn is_constant(&self) -> bool {
        match self {
            Self::Literal(_) => true,
            Self::Object(fields) => fields.iter().all(|(_, field)| field.is_constant()),
            Self::Array(elements) => elements.iter().all(Self::is_constant),
            Self::Field(_) | Self::Call(..) => false,
        }
    }

    /// Evaluates the expression for `document`. `None` means a missing value.
    pub fn evaluate(&self, document: Json<'_>) -> Result<Option<Value>> {
        budget::as_one(Purpose::Row, || self.evaluate_with(document, Collation::Exact))
    }

    /// Everything but false, zero, null and missing counts as true.
    pub(crate) fn is_true(&self, document: Json<'_>, collation: Collation) -> Result<bool> {
        Ok(match budget::as_one(Purpose::Row, || self.evaluate_with(document, collation))? {
            None | Some(Value::Null | Value::Bool(false)) => false,
            Some(other) => Number::of(&other) != Some(Number::Int(0)),
        })
    }

    /// Evaluates one part of a larger value, of which `bytes` have been built so far. A short expression can copy a
    /// field thousands of times, so the size limit is checked while the value grows.
    fn evaluate_part(
        &self,
        document: Json<'_>,
        collation: Collation,
        bytes: &mut usize,
    ) -> Result<Option<Value>> {
        let value = self.evaluate_with(document, collation)?;
        if !self.is_constant() {
            *bytes += value.as_ref().map_or(0, min_text_bytes);
            pipeline::check_row_size(*bytes)?;
        }
        Ok(value)
    }

    fn evaluate_with(&self, document: Json<'_>, collation: Collation) -> Result<Option<Value>> {
        Ok(match self {
            Self::Literal(constant) => budget::allocate_value(constant).map(|()| Some(constant.clone()))?,
            Self::Field(path) => {
                budget::work(document.scan_cost()).and_then(|()| read(path.segments(), document))?
            }
            Self::Object(fields) => {
                budget::allocate(fields.len() * 2 * size_of::<Value>())?;
                let mut object = Map::new();
                let mut bytes = 0;
                for (name, field) in fields {
                    let value = field.evaluate_part(document, collation, &mut bytes)?;
                    object.extend(value.map(|value| (name.clone(), value)));
                }
                Some(object.into())
            }
            Self::Array(elements) => Some(values(elements, document, collation)?.into()),
            Self::Call(function, arguments) => return call(*function, arguments, document, collation),
        })
    }
}

/// Reads a path. Unlike in a filter, an array along the path yields an array of values, and a number is not an index.
fn read(path: &[Segment], at: Json<'_>) -> Result<Option<Value>> {
    let Some((first, rest)) = path.split_first() else { return at.try_to_value().map(Some) };
    if at.kind() != Kind::Array {
        return at.field(first.quoted()).map_or(Ok(None), |inner| read(rest, inner));
    }
    let mut found = Vec::new();
    for object in at.elements().filter(|element| element.kind() == Kind::Object) {
        budget::allocate(size_of::<Value>())?;
        found.extend(read(path, object)?);
    }
    Ok(Some(found.into()))
}

fn values(exprs: &[Expr], document: Json<'_>, collation: Collation) -> Result<Vec<Value>> {
    budget::allocate(exprs.len() * size_of::<Value>())?;
    let mut bytes = 0;
    exprs
        .iter()
        .map(|expr| Ok(expr.evaluate_part(document, collation, &mut bytes)?.unwrap_or_default()))
        .collect()
}

/// Returns a lower bound for the length of the JSON text of `value`.
fn min_text_bytes(value: &Value) -> usize {
    1 + match value {
        Value::String(text) => text.len(),
        Value::Array(elements) => elements.iter().map(|element| min_text_bytes(element) + 1).sum(),
        Value::Object(fields) => {
            fields.iter().map(|(name, field)| name.len() + min_text_bytes(field) + 4).sum()
        }
        _ => 0,
    }
}

fn call(
    function: Function,
    args: &[Expr],
    document: Json<'_>,
    collation: Collation,
) -> Result<Option<Value>> {
    let is_true = |expr: &Expr| expr.is_true(document, collation);
    // The key of a missing value is empty, which puts it before null.
    let key_of = |expr: &Expr| {
        let mut out = Vec::new();
        if let Some(value) = expr.evaluate_with(document, collation)? {
            key::push_value(&mut out, &value, collation);
        }
        Ok::<_, Error>(out)
    };
    Ok(Some(match (function, args) {
        (Function::Compare(comparison), [a, b]) => comparison.accepts(key_of(a)?.cmp(&key_of(b)?)).into(),
        (Function::NotEqual, [a, b]) => (key_of(a)? != key_of(b)?).into(),
        (Function::Not, [a]) => (!is_true(a)?).into(),
        (Function::And | Function::Or, _) => {
            let decisive = function == Function::Or;
            for argument in args {
                if is_true(argument)? == decisive {
                    return Ok(Some(decisive.into()));
                }
            }
            (!decisive).into()
        }
        (Function::Cond, [test, then, otherwise]) => {
            return if is_true(test)? { then } else { otherwise }.evaluate_with(document, collation);
        }
        (Function::IfNull, [candidates @ .., fallback]) => {
            for candidate in candidates {
                if let Some(value) =
                    candidate.evaluate_with(document, collation)?.filter(|value| !value.is_null())
                {
                    return Ok(Some(value));
                }
            }
            return fallback.evaluate_with(document, collation);
        }
        _ => compute(function, &values(args, document, collation)?)?,
    }))
}

fn compute(function: Function, arguments: &[Value]) -> Result<Value> {
    let type_error =
        |needs: &str, found: &Value| Error::inapplicable(format!("{needs}, found {}", Kind::of(found)));
    if let (Function::Size, [only]) = (function, arguments) {
        return only
            .as_array()
            .map(|elements| elements.len().into())
            .ok_or_else(|| type_error("`$size` needs an array", only));
    }
    if arguments.iter().any(Value::is_null) {
        return Ok(Value::Null);
    }
    if function == Function::Concat {
        let parts = arguments
            .iter()
            .map(|argument| argument.as_str().ok_or_else(|| type_error("`$concat` needs strings", argument)));
        let joined = parts.collect::<Result<String>>()?;
        return pipeline::check_row_size(joined.len()).map(|()| joined.into());
    }
    let number = |argument: &Value| {
        Number::of(argument).ok_or_else(|| type_error("arithmetic needs numbers", argument))
    };
    let Some((first, rest)) = arguments.split_first() else { return Ok(Value::Null) };
    number(first)?;
    rest.iter().try_fold(first.clone(), |left, right| {
        let (a, b) = (number(&left)?, number(right)?);
        match function {
            Function::Add => a.combine(b, i128::checked_add, |a, b| a + b),
            Function::Subtract => a.combine(b, i128::checked_sub, |a, b| a - b),
            Function::Multiply => a.combine(b, i128::checked_mul, |a, b| a * b),
            _ if b == Number::Int(0) => return Err(Error::inapplicable("`$divide` by zero")),
            _ => Number::Float(a.as_f64() / b.as_f64()).to_value(),
        }
        .ok_or_else(|| Error::inapplicable("the result of the arithmetic is out of range"))
    })
}
