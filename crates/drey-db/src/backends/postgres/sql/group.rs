//! `$group` in the server, with the `$unwind` and `$match` stages before it.

use drey_query::compiled::{Accumulate, Group, Number, Stage, Unwind};
use drey_query::{Direction, RawDocument, budget, limits};
use serde_json::{Map, Value};

use super::select::Select;
use super::{Statement, path_names, through_objects};
use crate::backends::postgres::jsonb;
use crate::engine::Query;
use crate::{Error, ErrorKind, Result};

/// The driver receives a whole row before any of it can be counted, so the server sends an empty row in place of a
/// larger one. The limit is generous because the server's text is longer than Drey's.
const SENT_ROW_BYTES: usize = 4 * limits::DOCUMENT_BYTES;

/// Returns the statement, whose one column is a `text[]` for [`row`], and how many stages it covers.
pub(in super::super) fn statement<'s>(
    mut select: Select<'_>,
    query: &Query,
    stages: &'s [Stage],
) -> Option<(Statement, usize, &'s Group)> {
    if !select.rest.is_empty() || query.skip > 0 || query.limit.is_some() {
        return None;
    }
    // `position` is text that sorts as the rows arrive.
    let mut rows = format!("SELECT doc, encode(id, 'hex') AS position {}", select.all_matches());
    let in_id_order = query.id_order() == Some(Direction::Ascending);
    for (index, stage) in stages.iter().enumerate() {
        match stage {
            Stage::Unwind(unwind) => rows = unwound(&rows, unwind)?,
            Stage::Match(condition) => {
                rows =
                    format!("SELECT * FROM ({rows}) input WHERE {}", select.writer.attempt(condition, "doc")?)
            }
            Stage::Group(group) => {
                return Some((grouped(select, &rows, group, in_id_order)?, index + 1, group));
            }
            _ => break,
        }
    }
    None
}

fn unwound(rows: &str, unwind: &Unwind) -> Option<String> {
    if unwind.keeps_empty || unwind.position_field.is_some() {
        return None;
    }
    let value = through_objects("doc", unwind.path.segments());
    Some(format!(
        "SELECT jsonb_set(doc, {}, element) AS doc, position || lpad(to_hex(n), 8, '0') AS position
         FROM ({rows}) input, jsonb_array_elements(CASE WHEN jsonb_typeof({value}) = 'array' THEN {value}
             WHEN {value} <> 'null' THEN jsonb_build_array({value}) END) WITH ORDINALITY AS elements (element, n)",
        path_names(&unwind.path)
    ))
}

fn grouped(mut select: Select<'_>, rows: &str, group: &Group, in_id_order: bool) -> Option<Statement> {
    if group.fields.len() > 200 {
        return None;
    }
    let writer = &mut select.writer;
    let key = writer.names.qualified("key");
    let mut inputs =
        format!("coalesce({}, 'null') AS shared, position", writer.expression(&group.id, "doc")?);
    let mut outputs = "shared::text".to_owned();
    for (n, field) in group.fields.iter().enumerate() {
        inputs += &format!(", {} AS v{n}", writer.expression(&field.input, "doc")?);
        // The least or greatest text, where each begins with what it is ranked by, then a space.
        let pick = |extreme: &str, rank: &str, value: &str| {
            format!("{extreme}(({rank} || ' ' || {value}::text) COLLATE \"C\")")
        };
        let ranked =
            |extreme| pick(extreme, &format!("encode({key}(nullif(v{n}, 'null')), 'hex')"), &format!("v{n}"));
        let by_position = |extreme| pick(extreme, "position", &format!("coalesce(v{n}, 'null')"));
        let numbers = format!("CASE WHEN jsonb_typeof(v{n}) = 'number' THEN v{n}::numeric END");
        let output = match field.operator {
            Accumulate::Sum => format!("' ' || coalesce(sum({numbers}), 0)"),
            Accumulate::Avg => format!("count({numbers}) || ' ' || coalesce(sum({numbers}), 0)"),
            Accumulate::Min => ranked("min"),
            Accumulate::Max => ranked("max"),
            Accumulate::First if in_id_order => by_position("min"),
            Accumulate::Last if in_id_order => by_position("max"),
            Accumulate::Push if in_id_order => {
                format!(
                    "' ' || jsonb_agg(v{n} ORDER BY position COLLATE \"C\") FILTER (WHERE v{n} IS NOT NULL)::text"
                )
            }
            Accumulate::AddToSet => {
                format!("' ' || jsonb_agg(DISTINCT v{n}) FILTER (WHERE v{n} IS NOT NULL)::text")
            }
            _ => return None,
        };
        outputs += &format!(", ({output}) COLLATE \"C\"");
    }
    let mut statement = select.writer.statement;
    // The OFFSET has each input computed once, where the server would sort whole documents and look into them again.
    statement.sql = format!(
        "SELECT CASE WHEN pg_column_size(texts) <= {SENT_ROW_BYTES} THEN texts ELSE '{{}}' END FROM (
             SELECT ARRAY[{outputs}] AS texts, shared
             FROM (SELECT {inputs} FROM ({rows}) input OFFSET 0) evaluated GROUP BY shared
         ) grouped ORDER BY {key}(shared)"
    );
    Some(statement)
}

/// Turns the texts that the server returns for one group into its result row.
pub(in super::super) fn row(group: &Group, texts: &[Option<&str>]) -> Result<RawDocument> {
    let too_large =
        || Error::new(ErrorKind::TooLarge, format!("a result row may have {} bytes", limits::DOCUMENT_BYTES));
    if texts.is_empty() {
        return Err(too_large());
    }
    budget::as_one(budget::Purpose::Row, || {
        texts.iter().flatten().try_for_each(|text| budget::allocate_tree(text.as_bytes(), 1))
    })?;
    let parse = |text: &str| {
        let parsed = serde_json::from_str::<Value>(&jsonb::value_from_server(text));
        parsed.map_err(|_| Error::new(ErrorKind::Inapplicable, "the sum is out of range"))
    };
    let mut row =
        Map::from_iter([("_id".to_owned(), parse(texts.first().copied().flatten().unwrap_or("null"))?)]);
    for (field, text) in group.fields.iter().zip(texts.iter().skip(1)) {
        let lists = matches!(field.operator, Accumulate::Push | Accumulate::AddToSet);
        let (head, text) =
            text.and_then(|text| text.split_once(' ')).unwrap_or(("", if lists { "[]" } else { "null" }));
        let mut value = parse(text)?;
        match (field.operator, &mut value) {
            (Accumulate::Avg, sum) => {
                let average =
                    Number::of(sum).zip(head.parse::<f64>().ok()).map(|(sum, count)| sum.as_f64() / count);
                *sum = average.and_then(|average| Number::Float(average).to_value()).unwrap_or_default();
            }
            (Accumulate::AddToSet, Value::Array(values)) => {
                values.sort_by_cached_key(drey_query::compiled::key::of)
            }
            _ => {}
        }
        row.insert(field.name.clone(), value);
    }
    let text = Value::Object(row).to_string();
    if text.len() > limits::DOCUMENT_BYTES + 1024 {
        return Err(too_large());
    }
    Ok(RawDocument::from_stored(text))
}
