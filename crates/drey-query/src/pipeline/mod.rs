mod group;
mod lookup;
mod unwind;

use std::str::FromStr;
use std::sync::Arc;

use serde_json::{Map, Value, json};

pub use group::{Accumulate, Accumulator, Group, GroupState};
pub use lookup::Lookup;
pub use unwind::Unwind;

use crate::budget::{self, Purpose};
use crate::error::{Error, Result, Within, quoted};
use crate::filter::{Condition, Filter, Parser};
use crate::projection::{CompiledProjection, Projection};
use crate::raw_document::RawDocument;
use crate::sort::{Order, Sort};
use crate::value::{self, expect_array, expect_count, expect_object, expect_str};
use crate::{json, limits, query_text};

/// An aggregation: a JSON array of stages, or the same built step by step.
///
/// ```
/// use drey::prelude::*;
///
/// let best_sellers = Pipeline::new()
///     .filter(field("status").eq("paid"))
///     .unwind("items")
///     .group(json!({"_id": "$items.sku", "sold": {"$sum": "$items.qty"}}))
///     .sort("-sold")
///     .limit(3);
///
/// # drey::block_on(async {
/// let orders = Db::open("memory:").await?.collection("orders");
/// orders.insert(json!({"status": "paid", "items": [{"sku": "tea", "qty": 2}]})).await?;
/// assert_eq!(orders.aggregate(best_sellers).all().await?[0]["sold"], 2);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, Default)]
pub struct Pipeline(Vec<Source>);

#[derive(Clone, Debug)]
enum Source {
    /// An array of stages.
    Json(Arc<Value>),
    Match(Filter),
    Sort(Sort),
    Project(Projection),
}

/// A compiled stage of a [`Pipeline`].
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Stage {
    Match(Condition),
    Unwind(Unwind),
    Group(Group),
    Sort(Order),
    Skip(u64),
    Limit(u64),
    Project(CompiledProjection),
    /// The name of the field that holds the count.
    Count(String),
    Lookup(Lookup),
}

impl Pipeline {
    /// Creates a pipeline with no stages.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `$match`.
    pub fn filter(self, filter: impl Into<Filter>) -> Self {
        self.with(Source::Match(filter.into()))
    }

    /// Adds `$unwind`: one row for each element of the array at `path`.
    pub fn unwind(self, path: &str) -> Self {
        self.stage(json!({"$unwind": format!("${path}")}))
    }

    /// Adds `$group`.
    pub fn group(self, spec: Value) -> Self {
        self.stage(json!({"$group": spec}))
    }

    /// Adds `$sort`.
    pub fn sort(self, sort: impl Into<Sort>) -> Self {
        self.with(Source::Sort(sort.into()))
    }

    /// Adds `$skip`.
    pub fn skip(self, rows: u64) -> Self {
        self.stage(json!({"$skip": rows}))
    }

    /// Adds `$limit`.
    pub fn limit(self, rows: u64) -> Self {
        self.stage(json!({"$limit": rows}))
    }

    /// Adds `$project`.
    pub fn project(self, projection: impl Into<Projection>) -> Self {
        self.with(Source::Project(projection.into()))
    }

    /// Adds `$count`, which produces one row with the count in the field `name`.
    pub fn count(self, name: &str) -> Self {
        self.stage(json!({"$count": name}))
    }

    /// Adds `$lookup`: puts in `into` the documents of `from` whose `foreign` equals this row's `local`.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let db = Db::open("memory:").await?;
    /// db.collection("authors").insert(json!({"_id": "austen", "name": "Jane Austen"})).await?;
    /// db.collection("books").insert(json!({"title": "Emma", "author": "austen"})).await?;
    ///
    /// let with_authors = Pipeline::new().lookup("authors", "author", "_id", "written_by");
    /// let rows = db.collection("books").aggregate(with_authors).all().await?;
    /// assert_eq!(rows[0]["written_by.0.name"], "Jane Austen");
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn lookup(self, from: &str, local: &str, foreign: &str, into: &str) -> Self {
        self.stage(
            json!({"$lookup": {"from": from, "localField": local, "foreignField": foreign, "as": into}}),
        )
    }

    /// Adds any stage, in JSON.
    pub fn stage(self, stage: Value) -> Self {
        self.with(Source::Json(Arc::new(Value::Array(vec![stage]))))
    }

    /// Adds the stages of `next`.
    pub fn then(mut self, next: impl Into<Pipeline>) -> Self {
        self.0.extend(next.into().0);
        self
    }

    /// Checks the pipeline and prepares it for use.
    #[doc(hidden)]
    pub fn compile(&self) -> Result<Vec<Stage>> {
        budget::as_one(Purpose::Query, || self.stages()).map_err(|error| error.of("pipeline"))
    }

    fn with(mut self, source: Source) -> Self {
        self.0.push(source);
        self
    }

    fn stages(&self) -> Result<Vec<Stage>> {
        let mut stages = Vec::new();
        let mut filters = Parser::default();
        let mut add = |stage: Result<Stage>| {
            if stages.len() == limits::STAGES {
                return Err(Error::too_large(format!("a pipeline may have {} stages", limits::STAGES)));
            }
            stages.push(stage.within(stages.len())?);
            Ok(())
        };
        for source in &self.0 {
            match source {
                Source::Json(list) => {
                    value::check_nesting(list, 0)?;
                    expect_array(list)?.iter().try_for_each(|spec| add(parse_stage(spec, &mut filters)))?;
                }
                Source::Match(filter) => add(filter.compile().map(Stage::Match))?,
                Source::Sort(sort) => add(sort.compile_for_rows().map(Stage::Sort))?,
                Source::Project(projection) => add(projection.compile().map(Stage::Project))?,
            }
        }
        Ok(stages)
    }
}

fn parse_stage(spec: &Value, filters: &mut Parser) -> Result<Stage> {
    let mut entries = expect_object(spec)?.iter();
    let (Some((name, spec)), None) = (entries.next(), entries.next()) else {
        return Err(Error::query("a stage is an object with exactly one operator"));
    };
    let some_fields = || match expect_object(spec)?.len() {
        0 => Err(Error::query("expected at least one field")),
        _ => Ok(spec),
    };
    match name.as_str() {
        "$match" => filters.filter(spec).map(Stage::Match),
        "$unwind" => Unwind::parse(spec).map(Stage::Unwind),
        "$group" => Group::parse(spec).map(Stage::Group),
        "$sort" => {
            some_fields().and_then(Sort::from_json).and_then(|sort| sort.compile_for_rows()).map(Stage::Sort)
        }
        "$skip" => expect_count(spec).map(Stage::Skip),
        "$limit" => expect_count(spec).map(Stage::Limit),
        "$project" => some_fields().and_then(CompiledProjection::parse).map(Stage::Project),
        "$count" => expect_str(spec).and_then(output_name).map(Stage::Count),
        "$lookup" => Lookup::parse(spec).map(Stage::Lookup),
        other => return Err(Error::query(format!("unknown stage {}", quoted(other)))),
    }
    .within(name)
}

/// Validates the name of a top-level field that a stage creates.
fn output_name(name: &str) -> Result<String> {
    if name.is_empty() || name.starts_with('$') || name.contains(['.', '\0']) {
        return Err(Error::query(format!("{} cannot name a result: use a plain field name", quoted(name))));
    }
    Ok(name.to_owned())
}

fn check_options(options: &Map<String, Value>, known: &[&str]) -> Result<()> {
    match options.keys().find(|name| !known.contains(&name.as_str())) {
        Some(name) => Err(Error::query(format!("unknown option {}; use {}", quoted(name), known.join(", ")))),
        None => Ok(()),
    }
}

fn required<'a>(options: &'a Map<String, Value>, name: &str) -> Result<&'a Value> {
    options.get(name).ok_or_else(|| Error::query(format!("`{name}` is missing")))
}

/// Rows have the same size limit as documents, plus room for the system fields.
pub(crate) fn check_row_size(bytes: usize) -> Result<()> {
    if bytes > limits::DOCUMENT_BYTES + 1024 {
        return Err(Error::too_large(format!("a result row may have {} bytes", limits::DOCUMENT_BYTES)));
    }
    Ok(())
}

/// Checks a row that a stage has built. Its depth is limited, because the JSON parser must be able to read it back.
pub(crate) fn built_row(text: Vec<u8>) -> Result<RawDocument> {
    check_row_size(text.len())?;
    if json::depth(&text) > limits::ROW_DEPTH {
        return Err(Error::too_large(format!(
            "a result row may be nested {} levels deep",
            limits::ROW_DEPTH
        )));
    }
    RawDocument::from_stored_bytes(text)
}

/// Creates a pipeline from a JSON array of stages.
impl From<Value> for Pipeline {
    fn from(stages: Value) -> Self {
        Self(vec![Source::Json(Arc::new(stages))])
    }
}

impl From<&Value> for Pipeline {
    fn from(stages: &Value) -> Self {
        stages.clone().into()
    }
}

/// Parses a pipeline from the JSON text of an array of stages.
impl FromStr for Pipeline {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        query_text::parse(text, "pipeline").map(Self::from)
    }
}
