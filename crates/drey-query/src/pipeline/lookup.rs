use serde_json::{Map, Value};

use super::{built_row, check_options, check_row_size, required};
use crate::budget::{self, Purpose};
use crate::error::{Result, Within};
use crate::filter::{Condition, Operand, OperandSet, Test};
use crate::json::{Json, Kind};
use crate::path::Path;
use crate::raw_document::RawDocument;
use crate::text::Collation;
use crate::value::{expect_object, expect_str};

/// The `$lookup` stage.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Lookup {
    /// The collection to search.
    pub from: String,
    /// The path in each row, from `localField`.
    pub local: Path,
    /// The path in the other collection, from `foreignField`.
    pub foreign: Path,
    /// The path that receives the matches, from `as`.
    pub into: Path,
}

impl Lookup {
    pub(super) fn parse(spec: &Value) -> Result<Self> {
        let options = expect_object(spec)?;
        check_options(options, &["from", "localField", "foreignField", "as"])?;
        let text = |name| expect_str(required(options, name)?).within(name);
        let path = |name| Path::parse(text(name)?).within(name);
        Ok(Self {
            from: text("from")?.to_owned(),
            local: path("localField")?,
            foreign: path("foreignField")?,
            into: path("as")?,
        })
    }

    /// Returns the condition for the foreign documents that belong to at least one of `rows`.
    pub fn condition<'a>(&self, rows: impl IntoIterator<Item = Json<'a>>) -> Result<Condition> {
        budget::as_one(Purpose::Query, || self.condition_for(rows))
    }

    fn condition_for<'a>(&self, rows: impl IntoIterator<Item = Json<'a>>) -> Result<Condition> {
        let mut values = Vec::new();
        for row in rows {
            let before = values.len();
            let mut outcome = Ok(());
            let mut add = |json: Json<'_>| {
                budget::allocate(Operand::BYTES)?;
                json.try_to_value().map(|value| values.push(value))
            };
            self.local.any(row, &mut |found| {
                outcome = match found {
                    Some(array) if array.kind() == Kind::Array => array.elements().try_for_each(&mut add),
                    other => other.into_iter().try_for_each(&mut add),
                };
                outcome.is_err()
            });
            outcome?;
            // As in MongoDB, a row without a value is joined with the documents that have none.
            if values.len() == before {
                values.push(Value::Null);
            }
        }
        let operands = values.into_iter().map(|value| Operand::new(value, Collation::Exact)).collect();
        Ok(Condition::Field(self.foreign.clone(), Test::In(OperandSet::new(operands))))
    }

    /// Returns `row` with its foreign documents added.
    pub fn attach<'a>(
        &self,
        row: &RawDocument,
        foreign: impl IntoIterator<Item = &'a RawDocument>,
    ) -> Result<RawDocument> {
        budget::as_one(Purpose::Row, || self.joined(row, foreign))
    }

    fn joined<'a>(
        &self,
        row: &RawDocument,
        foreign: impl IntoIterator<Item = &'a RawDocument>,
    ) -> Result<RawDocument> {
        let mut size = row.as_str().len();
        let mut documents = Vec::new();
        for document in foreign {
            size += document.as_str().len();
            check_row_size(size).within(&self.into)?;
            documents.push(document.decode::<Value>()?);
        }
        let mut joined = Value::from(row.parse()?);
        let mut target = &mut joined;
        for segment in self.into.segments() {
            if !target.is_object() {
                *target = Map::new().into();
            }
            target = &mut target[segment.name()];
        }
        *target = documents.into();
        built_row(joined.to_string().into_bytes())
    }
}
