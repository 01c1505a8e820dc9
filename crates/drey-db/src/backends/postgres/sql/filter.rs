//! Translates conditions and expressions into SQL with exactly the evaluator's meaning. No condition is ever NULL.
//! `None` means that the evaluator must do it, as for a closure, a collation, arithmetic or a huge pattern.

use drey_query::Collation;
use drey_query::compiled::{
    Comparison, Condition, Expr, Function, Kind, Operand, Path, Segment, Test, Types,
};
use tokio_postgres::types::Type;

use super::{
    Jsonb, Names, Statement, joined, jsonb, literal, path_arguments, path_names, regex, through_objects,
};

/// This is well below the protocol's limit, which leaves room for the conditions on indexes.
const MAX_PARAMETERS: usize = 2000;
const MAX_NESTING: usize = 30;

pub(in super::super) struct SqlWriter<'a> {
    pub names: &'a Names,
    pub statement: Statement,
    depth: usize,
}

pub(super) fn operator(comparison: Comparison) -> &'static str {
    match comparison {
        Comparison::Eq => "=",
        Comparison::Gt => ">",
        Comparison::Gte => ">=",
        Comparison::Lt => "<",
        Comparison::Lte => "<=",
    }
}

fn type_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Null => "null",
        Kind::Number => "number",
        Kind::String => "string",
        Kind::Object => "object",
        Kind::Array => "array",
        Kind::Bool => "boolean",
    }
}

/// Applies `test` to a value of the type `kind`. It is not even evaluated for any other type.
fn when(kind: Kind, value: &str, test: &str) -> String {
    format!("CASE WHEN jsonb_typeof({value}) = '{}' THEN {test} ELSE false END", type_name(kind))
}

/// Translates the commonest tests into a jsonpath filter, which looks a field up once, and needs no subquery that would
/// keep a scan on one core. The filter opens one level of arrays, as it should; its comparison would open a second.
fn scalar_comparison(test: &Test) -> Option<String> {
    let Test::Compare(comparison, operand) = test else { return None };
    let is_suited = matches!(operand.kind(), Kind::Number | Kind::String | Kind::Bool)
        && operand.collation() == Collation::Exact;
    let sign = if *comparison == Comparison::Eq { "==" } else { operator(*comparison) };
    is_suited.then(|| {
        format!(r#"@ {sign} {} && @.type() != "array""#, jsonb::to_server(&operand.value().to_string()))
    })
}

/// A placeholder for the value under test, in SQL that is used for several values.
const VALUE: &str = "\0";

impl<'a> SqlWriter<'a> {
    pub fn new(names: &'a Names) -> Self {
        Self { names, statement: Statement::default(), depth: 0 }
    }

    pub fn has_room(&self) -> bool {
        self.statement.parameters.len() < 4 * MAX_PARAMETERS
    }

    /// Like `condition`, but a failure leaves no parameter behind.
    pub fn attempt(&mut self, condition: &Condition, root: &str) -> Option<String> {
        let parameters = self.statement.parameters.len();
        self.depth = 0;
        let sql = self.condition(condition, root);
        self.statement.parameters.truncate(if sql.is_some() { usize::MAX } else { parameters });
        sql
    }

    fn condition(&mut self, condition: &Condition, root: &str) -> Option<String> {
        if self.statement.parameters.len() > MAX_PARAMETERS || self.depth > MAX_NESTING {
            return None;
        }
        self.depth += 1;
        let mut each = |parts: &[Condition]| {
            parts.iter().map(|part| self.condition(part, root)).collect::<Option<Vec<_>>>()
        };
        let sql = match condition {
            Condition::All(parts) => joined(each(parts)?, "AND"),
            Condition::Any(parts) => joined(each(parts)?, "OR"),
            Condition::Not(inner) => format!("(NOT {})", self.condition(inner, root)?),
            Condition::Field(path, test) => self.field(path, test, root)?,
            Condition::Expr(expr, Collation::Exact) => self.truth(expr, root)?,
            _ => return None,
        };
        self.depth -= 1;
        Some(sql)
    }

    fn field(&mut self, path: &Path, test: &Test, root: &str) -> Option<String> {
        let Some((_, parents)) = path.segments().split_last() else {
            return Some(self.test(test)?.replace(VALUE, root));
        };
        let at = match scalar_comparison(test) {
            Some(filter) if parents.is_empty() => return Some(self.passes(root, path.segments(), &filter)),
            Some(filter) => self.passes(VALUE, &[], &filter),
            None => self.itself_or_element(test)?,
        };
        let direct = at.replace(VALUE, &through_objects(root, path.segments()));
        if parents.is_empty() {
            return Some(direct);
        }
        let place = format!("p{}", self.depth);
        let places = format!("{}({root}, {})", self.names.qualified("places"), path_arguments(path));
        let general = format!("EXISTS (SELECT FROM {places} {place} WHERE {})", at.replace(VALUE, &place));
        // Writing nested conditions twice at each level would grow without bound.
        if matches!(test, Test::Element(_) | Test::ElementFields(_)) {
            return Some(general);
        }
        let arrays = (1..=parents.len())
            .map(|end| format!("jsonb_typeof{} = 'array'", through_objects(root, &parents[..end])));
        Some(format!("CASE WHEN {} THEN {general} ELSE {direct} END", joined(arrays, "OR")))
    }

    /// Returns the condition that the value at `steps`, or an element of it, passes a jsonpath filter.
    fn passes(&mut self, root: &str, steps: &[Segment], filter: &str) -> String {
        format!("coalesce({root} @? {}, false)", self.statement.jsonpath(steps, filter))
    }

    /// Returns the test on `VALUE`, which may be missing or an array.
    fn itself_or_element(&mut self, test: &Test) -> Option<String> {
        let element = format!("e{}", self.depth);
        let mut at = self.test(test)?;
        if let Test::Compare(Comparison::Eq, operand) = test
            && operand.kind() == Kind::Null
        {
            at = format!("({at} OR coalesce({VALUE} @> '[null]', false))");
        } else if test.looks_at_elements() {
            let inside = format!(
                "EXISTS (SELECT FROM jsonb_array_elements({VALUE}) {element} WHERE {})",
                at.replace(VALUE, &element)
            );
            at = format!("({at} OR {})", when(Kind::Array, VALUE, &inside));
        }
        Some(if test.passes_missing() { format!("({VALUE} IS NULL OR {at})") } else { at })
    }

    /// Returns the test on `VALUE` itself, which fails where that is missing.
    fn test(&mut self, test: &Test) -> Option<String> {
        let element = format!("e{}", self.depth);
        let some_element = |condition: String| {
            when(
                Kind::Array,
                VALUE,
                &format!("EXISTS (SELECT FROM jsonb_array_elements({VALUE}) {element} WHERE {condition})"),
            )
        };
        Some(match test {
            Test::Compare(comparison, operand) => self.compare(*comparison, operand)?,
            Test::In(set) if set.collation() == Collation::Exact => {
                let values: Vec<_> =
                    set.operands().iter().map(|operand| Jsonb::of(&operand.value().to_string())).collect();
                format!("coalesce({VALUE} = ANY({}), false)", self.statement.add(values, Type::JSONB_ARRAY))
            }
            Test::Exists => format!("({VALUE} IS NOT NULL)"),
            Test::Type(types) => has_type(types),
            Test::Regex(pattern) => {
                let pattern = self.statement.text(regex::translate(pattern.as_str())?);
                when(Kind::String, VALUE, &format!("({VALUE} #>> '{{}}') COLLATE \"C\" ~ {pattern}"))
            }
            Test::Mod(divisor, remainder) => {
                let whole = format!("trunc({VALUE}::numeric)");
                let fits = format!("{whole} BETWEEN {} AND {}", i64::MIN, u64::MAX);
                when(Kind::Number, VALUE, &format!("{fits} AND mod({whole}, {divisor}) = {remainder}"))
            }
            Test::Size(size) => when(Kind::Array, VALUE, &format!("jsonb_array_length({VALUE}) = {size}")),
            Test::Element(condition) => some_element(self.condition(condition, &element)?),
            Test::ElementFields(condition) => {
                some_element(when(Kind::Object, &element, &self.condition(condition, &element)?))
            }
            _ => return None,
        })
    }

    fn compare(&mut self, comparison: Comparison, operand: &Operand) -> Option<String> {
        if operand.collation() != Collation::Exact {
            return None;
        } else if comparison == Comparison::Eq {
            return Some(format!("coalesce({VALUE} = {}, false)", self.statement.json(operand.value())));
        }
        let (left, right) = match (operand.kind(), operand.value().as_str()) {
            (_, Some(text)) => (format!("({VALUE} #>> '{{}}') COLLATE \"C\""), self.statement.text(text)),
            (Kind::Object | Kind::Array, _) => {
                (format!("{}({VALUE})", self.names.qualified("key")), self.statement.bytes(operand.key()))
            }
            _ => (VALUE.to_owned(), self.statement.json(operand.value())),
        };
        Some(when(operand.kind(), VALUE, &format!("{left} {} {right}", operator(comparison))))
    }

    fn truth(&mut self, expr: &Expr, root: &str) -> Option<String> {
        let Expr::Call(function, arguments) = expr else {
            return Some(is_true(&self.expression(expr, root)?));
        };
        let mut key = |expr| {
            Some(format!("coalesce({}({}), '')", self.names.qualified("key"), self.expression(expr, root)?))
        };
        Some(match (function, &arguments[..]) {
            (Function::Compare(comparison), [a, b]) => {
                format!("({} {} {})", key(a)?, operator(*comparison), key(b)?)
            }
            (Function::NotEqual, [a, b]) => format!("({} <> {})", key(a)?, key(b)?),
            (Function::Not, [a]) => format!("(NOT {})", self.truth(a, root)?),
            (Function::And | Function::Or, _) => {
                let parts = arguments
                    .iter()
                    .map(|argument| self.truth(argument, root))
                    .collect::<Option<Vec<_>>>()?;
                joined(parts, if *function == Function::And { "AND" } else { "OR" })
            }
            _ => is_true(&self.expression(expr, root)?),
        })
    }

    /// Returns a `jsonb` value, which is NULL where it is missing.
    pub fn expression(&mut self, expr: &Expr, root: &str) -> Option<String> {
        use Function::{And, Compare, Cond, IfNull, Not, NotEqual, Or};
        if self.statement.parameters.len() > MAX_PARAMETERS {
            return None;
        }
        Some(match expr {
            Expr::Literal(value) => self.statement.json(value),
            Expr::Field(path) if path.segments().len() < 2 => through_objects(root, path.segments()),
            Expr::Field(path) => format!("{}({root}, {})", self.names.qualified("field"), path_names(path)),
            Expr::Array(elements) => {
                let elements = elements
                    .iter()
                    .map(|element| self.expression(element, root))
                    .collect::<Option<Vec<_>>>()?;
                format!("to_jsonb(ARRAY[{}]::jsonb[])", elements.join(", "))
            }
            // `jsonb_set` returns NULL for a NULL value, which leaves that field out.
            Expr::Object(fields) if fields.len() <= 64 => {
                fields.iter().try_fold("'{}'::jsonb".to_owned(), |sql, (name, field)| {
                    let value = self.expression(field, root)?;
                    Some(format!(
                        "({sql} || coalesce(jsonb_set('{{}}', ARRAY[{}], {value}), '{{}}'))",
                        literal(name)
                    ))
                })?
            }
            Expr::Call(Compare(_) | NotEqual | And | Or | Not, _) => {
                format!("to_jsonb({})", self.truth(expr, root)?)
            }
            Expr::Call(Cond, arguments) => {
                let [test, then, otherwise] = &arguments[..] else { return None };
                let test = self.truth(test, root)?;
                format!(
                    "(CASE WHEN {test} THEN {} ELSE {} END)",
                    self.expression(then, root)?,
                    self.expression(otherwise, root)?
                )
            }
            Expr::Call(IfNull, arguments) => {
                let (fallback, candidates) = arguments.split_last()?;
                let candidates = candidates.iter().map(|candidate| {
                    Some(format!("nullif({}, 'null'), ", self.expression(candidate, root)?))
                });
                format!(
                    "coalesce({}{})",
                    candidates.collect::<Option<String>>()?,
                    self.expression(fallback, root)?
                )
            }
            _ => return None,
        })
    }
}

fn is_true(value: &str) -> String {
    format!("coalesce({value} <> ALL(ARRAY['null', 'false', '0']::jsonb[]), false)")
}

fn has_type(types: &Types) -> String {
    // A float is always stored with a point.
    let number = format!("{VALUE}::numeric");
    let small = format!("BETWEEN {} AND {}", i32::MIN, i32::MAX);
    let numbers = [
        (types.int, format!("scale({number}) = 0 AND {number} {small}")),
        (types.long, format!("scale({number}) = 0 AND {number} NOT {small}")),
        (types.double, format!("scale({number}) > 0")),
    ];
    let numbers =
        numbers.iter().filter(|(wanted, _)| *wanted).map(|(_, test)| when(Kind::Number, VALUE, test));
    joined(types.kinds.iter().map(|kind| when(*kind, VALUE, "true")).chain(numbers), "OR")
}
