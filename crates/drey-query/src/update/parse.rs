use serde_json::{Map, Value};

use super::apply::{Action, CompiledUpdate, ElementOrder, Push, Step};
use super::{DocumentChange, Update};
use crate::error::{Error, Result, Within, quoted};
use crate::filter::Parser;
use crate::path::{Path, Segment};
use crate::sort::{Direction, Sort};
use crate::value::{
    self, SYSTEM_FIELDS, expect_array, expect_integer, expect_number, expect_object, literal,
};
use crate::{limits, time};

pub(super) fn edit(update: &Update) -> Result<CompiledUpdate> {
    if let Some(error) = &update.invalid {
        return Err(error.clone());
    }
    if let Some(DocumentChange::Merge(spec) | DocumentChange::Replace(spec)) = &update.document_change {
        value::check_nesting(spec, 0)?;
        expect_object(spec)?;
        crate::budget::allocate_value(spec)?;
    }
    let mut steps = Vec::new();
    let mut filters = Parser::default();
    let mut operators = 0;
    for spec in &update.operators {
        for (operator, fields) in expect_object(spec)? {
            operators += 1;
            if !OPERATORS.contains(&operator.as_str()) {
                return Err(not_an_operator(operator));
            }
            for (path, operand) in expect_object(fields).within(operator)? {
                steps.push(step(operator, path, operand, &mut filters).within(path).within(operator)?);
            }
        }
    }
    if operators == 0 && update.document_change.is_none() {
        return Err(Error::query("expected at least one operator, such as `$set`"));
    }
    if steps.len() > limits::CONDITIONS {
        return Err(Error::too_large(format!("an update may name {} fields", limits::CONDITIONS)));
    }
    check_overlap(&steps)?;
    // Lower indexes go first. Otherwise they would find the nulls that a higher index has padded the array with.
    steps.sort_by_cached_key(|step| {
        step.path.segments().iter().filter_map(Segment::position).collect::<Vec<_>>()
    });
    Ok(CompiledUpdate { document_change: update.document_change.clone(), steps })
}

const OPERATORS: [&str; 13] = [
    "$set",
    "$setOnInsert",
    "$unset",
    "$inc",
    "$mul",
    "$min",
    "$max",
    "$rename",
    "$push",
    "$addToSet",
    "$pop",
    "$pull",
    "$pullAll",
];

fn not_an_operator(name: &str) -> Error {
    Error::query(if name.starts_with('$') {
        format!("unknown operator {}", quoted(name))
    } else {
        format!("expected an operator, found the field {}; to change it, put it in `$set`", quoted(name))
    })
}

fn target(text: &str) -> Result<Path> {
    let path = Path::parse(text)?;
    if path.segments().iter().any(|segment| segment.name() == "$" || segment.name().starts_with("$[")) {
        return Err(Error::query(
            "positional operators are not supported; give the position, or use a closure",
        ));
    }
    match path.segments().first().filter(|first| SYSTEM_FIELDS.contains(&first.name())) {
        Some(first) => {
            Err(Error::query(format!("`{}` is kept by the store and cannot be set", first.name())))
        }
        None => Ok(path),
    }
}

fn step(operator: &str, path: &str, operand: &Value, filters: &mut Parser) -> Result<Step> {
    value::check_nesting(operand, 0)?;
    let action = match operator {
        "$set" => Action::Set(stored(operand)?),
        "$setOnInsert" => Action::SetOnInsert(stored(operand)?),
        "$unset" => Action::Unset,
        "$inc" => Action::Inc(expect_number(operand)?),
        "$mul" => Action::Mul(expect_number(operand)?),
        "$min" => Action::Min(literal(operand)?),
        "$max" => Action::Max(literal(operand)?),
        "$rename" => Action::Rename(target(value::expect_str(operand)?)?),
        "$push" => Action::Push(push(operand)?),
        "$addToSet" => Action::AddToSet(match modifiers(operand) {
            Some(modifiers) if modifiers.len() > 1 => return Err(Error::query("expected `$each` alone")),
            _ => push(operand)?.values,
        }),
        "$pop" => match expect_integer(operand) {
            Ok(1) => Action::PopLast,
            Ok(-1) => Action::PopFirst,
            _ => return Err(Error::query("expected 1 for the last element or -1 for the first")),
        },
        "$pull" => Action::Pull(filters.pull_condition(operand)?),
        _ => Action::PullAll(expect_array(&literal(operand)?)?.to_vec()),
    };
    Ok(Step { path: target(path)?, action })
}

/// Normalizes a value that will be stored in a document, where any key is allowed.
fn stored(operand: &Value) -> Result<Value> {
    let mut value = operand.clone();
    value::normalize(&mut value, 0, value::BadDate::Keep)?;
    Ok(value)
}

fn modifiers(operand: &Value) -> Option<&Map<String, Value>> {
    let object = operand.as_object().filter(|object| time::tagged_time(object).is_none())?;
    object.keys().any(|name| name.starts_with('$')).then_some(object)
}

fn push(operand: &Value) -> Result<Push> {
    let mut push = Push::default();
    let Some(modifiers) = modifiers(operand) else {
        push.values.push(stored(operand)?);
        return Ok(push);
    };
    for (name, spec) in modifiers {
        match name.as_str() {
            "$each" => {
                push.values = expect_array(spec)
                    .and_then(|elements| elements.iter().map(stored).collect())
                    .within(name)?
            }
            "$position" => push.position = Some(expect_integer(spec).within(name)?),
            "$slice" => push.slice = Some(expect_integer(spec).within(name)?),
            "$sort" => push.sort = Some(element_order(spec).within(name)?),
            other => return Err(Error::query(format!("unknown modifier {}", quoted(other)))),
        }
    }
    if !modifiers.contains_key("$each") {
        return Err(Error::query("modifiers need `$each` beside them"));
    }
    Ok(push)
}

fn element_order(spec: &Value) -> Result<ElementOrder> {
    if spec.is_object() {
        let sort = Sort::from_json(spec)?;
        if sort.fields().count() > limits::SORT_FIELDS {
            return Err(Error::too_large(format!("a sort may have {} fields", limits::SORT_FIELDS)));
        }
        let fields = sort.fields().map(|(path, direction)| Ok((Path::parse(path)?, direction)));
        return fields.collect();
    }
    match expect_integer(spec) {
        Ok(1) => Ok(vec![(Path::default(), Direction::Ascending)]),
        Ok(-1) => Ok(vec![(Path::default(), Direction::Descending)]),
        _ => Err(Error::query("expected 1, -1 or an object of fields")),
    }
}

/// The result must not depend on the order of the operators, which JSON does not fix.
fn check_overlap(steps: &[Step]) -> Result<()> {
    let mut paths: Vec<&Path> = steps.iter().flat_map(Step::paths).collect();
    paths.sort();
    match paths.windows(2).find(|pair| pair[1].starts_with(pair[0])) {
        Some(pair) => Err(Error::query(format!(
            "the changes to {} and {} conflict",
            quoted(&pair[0].to_string()),
            quoted(&pair[1].to_string())
        ))),
        None => Ok(()),
    }
}
