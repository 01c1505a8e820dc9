use serde_json::{Map, Value};

use super::condition::{Condition, Test, Types};
use super::operand::{Comparison, Operand, OperandSet};
use super::pattern::Pattern;
use crate::error::{Error, Result, Within, quoted};
use crate::expr::Expr;
use crate::json::Kind;
use crate::path::Path;
use crate::text::Collation;
use crate::value::{self, expect_array, expect_object, expect_str};
use crate::{budget, limits, time};

/// Turns JSON filters into conditions, and checks the limits across all of them.
#[derive(Default)]
pub(crate) struct Parser {
    pub(super) collation: Collation,
    conditions: usize,
    regexes: usize,
}

const LOGICAL: [&str; 5] = ["$and", "$or", "$nor", "$expr", "$comment"];

/// Returns the object if `spec` consists of operators, and is not a value.
fn operators_in(spec: &Value) -> Option<&Map<String, Value>> {
    let object = spec.as_object()?;
    (object.keys().any(|name| name.starts_with('$')) && time::tagged_time(object).is_none()).then_some(object)
}

fn unknown_operator(name: &str) -> Error {
    Error::query(format!("unknown operator {}", quoted(name)))
}

impl Parser {
    pub(crate) fn filter(&mut self, spec: &Value) -> Result<Condition> {
        let mut conditions = Vec::new();
        for (name, entry) in expect_object(spec)? {
            if name.starts_with('$') && !LOGICAL.contains(&name.as_str()) {
                return Err(unknown_operator(name));
            }
            conditions.push(self.entry(name, entry).within(name)?);
        }
        Ok(Condition::all(conditions))
    }

    /// Builds a condition from [`field`](super::field). A `$` has no special meaning in its path or its lists.
    pub(super) fn field_condition(
        &mut self,
        path: &str,
        operator: &str,
        operand: &Value,
    ) -> Result<Condition> {
        self.count_condition()?;
        value::check_nesting(operand, 0)?;
        let path = Path::parse(path)?;
        let field = |test| Condition::Field(path.clone(), test);
        let members = || -> Result<Vec<Operand>> {
            let members = expect_array(operand)?.iter().enumerate();
            members.map(|(position, member)| self.operand(&path, member).within(position)).collect()
        };
        match operator {
            "$in" => Ok(field(Test::In(OperandSet::new(members()?)))),
            "$nin" => Ok(field(Test::In(OperandSet::new(members()?))).negated()),
            "$all" => {
                let members = members()?;
                members.iter().try_for_each(|_| self.count_condition())?;
                Ok(each_of(
                    members.into_iter().map(|member| field(Test::Compare(Comparison::Eq, member))).collect(),
                ))
            }
            _ => self
                .operator(&path, operator, operand, &Map::new())?
                .ok_or_else(|| unknown_operator(operator)),
        }
    }

    fn entry(&mut self, name: &str, spec: &Value) -> Result<Condition> {
        self.count_condition()?;
        match name {
            "$and" => self.branches(spec).map(Condition::all),
            "$or" => self.branches(spec).map(Condition::any),
            "$nor" => Ok(Condition::any(self.branches(spec)?).negated()),
            "$comment" => Ok(Condition::all([])),
            "$expr" => match Expr::parse(spec)? {
                expr if expr.only_compares() => Ok(Condition::Expr(expr, self.collation)),
                _ => Err(Error::query(
                    "a filter's expression takes only fields, constants, comparisons, `$and`, `$or` and `$not`",
                )),
            },
            path => self.field(&Path::parse(path)?, spec),
        }
    }

    fn branches(&mut self, spec: &Value) -> Result<Vec<Condition>> {
        match expect_array(spec)? {
            [] => Err(Error::query("expected at least one filter")),
            branches => {
                branches.iter().enumerate().map(|(at, branch)| self.filter(branch).within(at)).collect()
            }
        }
    }

    fn field(&mut self, path: &Path, spec: &Value) -> Result<Condition> {
        match operators_in(spec) {
            Some(operators) => self.operators(path, operators),
            None => self.compare(path, Comparison::Eq, spec),
        }
    }

    fn operators(&mut self, path: &Path, operators: &Map<String, Value>) -> Result<Condition> {
        let mut conditions = Vec::new();
        for (name, operand) in operators {
            if !name.starts_with('$') {
                return Err(Error::query(format!(
                    "the field {} appears among operators; to match such an object, put it in `$eq`",
                    quoted(name)
                )));
            }
            match self.operator(path, name, operand, operators).within(name)? {
                Some(condition) => conditions.push(condition),
                None => return Err(unknown_operator(name)),
            }
        }
        Ok(Condition::all(conditions))
    }

    fn operator(
        &mut self,
        path: &Path,
        name: &str,
        operand: &Value,
        siblings: &Map<String, Value>,
    ) -> Result<Option<Condition>> {
        let field = |test| Condition::Field(path.clone(), test);
        if siblings.len() > 1 {
            self.count_condition()?;
        }
        Ok(Some(match name {
            "$ne" => self.compare(path, Comparison::Eq, operand)?.negated(),
            "$in" => field(Test::In(self.set(path, operand)?)),
            "$nin" => field(Test::In(self.set(path, operand)?)).negated(),
            "$exists" if value::expect_flag(operand)? => field(Test::Exists),
            "$exists" => field(Test::Exists).negated(),
            "$type" => field(Test::Type(types(operand)?)),
            "$regex" => field(Test::Regex(self.pattern(operand, siblings.get("$options"))?)),
            "$options" if siblings.contains_key("$regex") => Condition::all([]),
            "$options" => return Err(Error::query("`$options` needs a `$regex` beside it")),
            "$mod" => field(modulo(operand)?),
            "$size" => field(Test::Size(value::expect_count(operand)?)),
            "$all" => self.all(path, operand)?,
            "$elemMatch" => field(self.element(operand)?),
            "$not" => match operators_in(operand) {
                Some(operators) => self.operators(path, operators)?.negated(),
                None => return Err(Error::query("expected operators, such as {\"$gt\": 1}")),
            },
            other => match Comparison::named(other) {
                Some(comparison) => self.compare(path, comparison, operand)?,
                None => return Ok(None),
            },
        }))
    }

    fn compare(&self, path: &Path, comparison: Comparison, operand: &Value) -> Result<Condition> {
        // `$all` copies its path for each member.
        budget::allocate(
            path.segments().iter().map(|segment| size_of_val(segment) + segment.name().len()).sum(),
        )?;
        Ok(Condition::Field(path.clone(), Test::Compare(comparison, self.operand(path, operand)?)))
    }

    fn operand(&self, path: &Path, spec: &Value) -> Result<Operand> {
        let value = match spec {
            Value::String(text) if path.is("_created_at") || path.is("_updated_at") => {
                time::normalize_time(text).map_err(Error::in_query)?.into()
            }
            other => value::literal(other)?,
        };
        budget::allocate(Operand::BYTES)?;
        Ok(Operand::new(value, self.collation))
    }

    fn set(&self, path: &Path, spec: &Value) -> Result<OperandSet> {
        let member = |(position, member)| match operators_in(member) {
            Some(_) => Err(Error::query("expected a value, found operators")).within(position),
            None => self.operand(path, member).within(position),
        };
        expect_array(spec)?.iter().enumerate().map(member).collect::<Result<_>>().map(OperandSet::new)
    }

    fn all(&mut self, path: &Path, spec: &Value) -> Result<Condition> {
        let mut conditions = Vec::new();
        for (position, member) in expect_array(spec)?.iter().enumerate() {
            self.count_condition()?;
            if operators_in(member)
                .is_some_and(|operators| operators.len() > 1 || !operators.contains_key("$elemMatch"))
            {
                return Err(Error::query("expected a value or `$elemMatch`").within(position));
            }
            conditions.push(self.field(path, member).within(position)?);
        }
        Ok(each_of(conditions))
    }

    /// Builds the test for an array with an element that matches `spec`.
    fn element(&mut self, spec: &Value) -> Result<Test> {
        let is_operator = |name: &String| name.starts_with('$') && !LOGICAL.contains(&name.as_str());
        let object = expect_object(spec)?;
        Ok(if object.keys().any(is_operator) {
            Test::Element(Box::new(self.operators(&Path::default(), object)?))
        } else {
            Test::ElementFields(Box::new(self.filter(spec)?))
        })
    }

    /// Builds the condition of `$pull`, which is tested against `{"itself": ELEMENT, "wrapped": [ELEMENT]}`.
    pub(crate) fn pull_condition(&mut self, spec: &Value) -> Result<Condition> {
        let wrapper = Path::parse("wrapped")?;
        let Some(object) = spec.as_object().filter(|object| time::tagged_time(object).is_none()) else {
            let equal = self.compare(&Path::default(), Comparison::Eq, spec)?;
            return Ok(Condition::Field(wrapper, Test::Element(Box::new(equal))));
        };
        Ok(match self.element(spec)? {
            // Unlike `$elemMatch`, these operators look into an element that is an array.
            Test::Element(_) => self.operators(&Path::parse("itself")?, object)?,
            fields => Condition::Field(wrapper, fields),
        })
    }

    fn pattern(&mut self, source: &Value, options: Option<&Value>) -> Result<Pattern> {
        self.regexes += 1;
        if self.regexes > limits::REGEXES {
            return Err(Error::too_large(format!(
                "a filter may have {} regular expressions",
                limits::REGEXES
            )));
        }
        Pattern::for_query(expect_str(source)?, options.map_or(Ok(""), expect_str)?)
    }

    fn count_condition(&mut self) -> Result<()> {
        self.conditions += 1;
        if self.conditions > limits::CONDITIONS {
            return Err(Error::too_large(format!("a filter may have {} conditions", limits::CONDITIONS)));
        }
        budget::allocate(size_of::<Condition>())
    }
}

/// As in MongoDB, an empty `$all` matches nothing.
fn each_of(conditions: Vec<Condition>) -> Condition {
    if conditions.is_empty() { Condition::any([]) } else { Condition::all(conditions) }
}

fn modulo(spec: &Value) -> Result<Test> {
    let [divisor, remainder] = expect_array(spec)? else {
        return Err(Error::query("expected [divisor, remainder]"));
    };
    let integer = |number| {
        let int = value::expect_number(number)?.truncated().and_then(|int| i64::try_from(int).ok());
        int.ok_or_else(|| Error::query(format!("{number} does not fit 64 bits")))
    };
    match integer(divisor)? {
        0 => Err(Error::query("the divisor is zero")),
        divisor => Ok(Test::Mod(divisor, integer(remainder)?)),
    }
}

fn types(spec: &Value) -> Result<Types> {
    let mut types = Types::default();
    for name in spec.as_array().map_or(std::slice::from_ref(spec), Vec::as_slice) {
        // The numbers are BSON's codes for the same types.
        let name = name.as_str().map_or_else(|| name.to_string(), str::to_owned);
        match name.as_str() {
            "double" | "1" => types.double = true,
            "string" | "2" => types.kinds.push(Kind::String),
            "object" | "3" => types.kinds.push(Kind::Object),
            "array" | "4" => types.kinds.push(Kind::Array),
            "bool" | "8" => types.kinds.push(Kind::Bool),
            "null" | "10" => types.kinds.push(Kind::Null),
            "int" | "16" => types.int = true,
            "long" | "18" => types.long = true,
            "number" => types.kinds.push(Kind::Number),
            other => {
                return Err(Error::query(format!(
                    "unknown type {}; use null, number, int, long, double, string, object, array or bool",
                    quoted(other)
                )));
            }
        }
    }
    Ok(types)
}
