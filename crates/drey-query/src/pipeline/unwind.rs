use serde_json::Value;

use super::{check_options, output_name, required};
use crate::error::{Error, Result, Within};
use crate::json::{Json, Kind};
use crate::path::Path;
use crate::raw_document::RawDocument;
use crate::update::slot;
use crate::value::{expect_flag, expect_str};

/// The `$unwind` stage.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unwind {
    /// The path of the array, which must lead through objects only.
    pub path: Path,
    /// Whether rows without elements are kept, from `preserveNullAndEmptyArrays`.
    pub keeps_empty: bool,
    /// The field that receives each element's index, from `includeArrayIndex`.
    pub position_field: Option<String>,
}

impl Unwind {
    pub(super) fn parse(spec: &Value) -> Result<Self> {
        let path = |spec| match expect_str(spec)?.strip_prefix('$') {
            Some(path) => Path::parse(path),
            None => Err(Error::query("the path must start with `$`")),
        };
        let Value::Object(options) = spec else {
            return Ok(Self { path: path(spec)?, keeps_empty: false, position_field: None });
        };
        const KEEP: &str = "preserveNullAndEmptyArrays";
        const POSITION: &str = "includeArrayIndex";
        check_options(options, &["path", KEEP, POSITION])?;
        let position_field = options.get(POSITION).map(|name| expect_str(name).and_then(output_name));
        Ok(Self {
            path: path(required(options, "path")?).within("path")?,
            keeps_empty: options.get(KEEP).map_or(Ok(false), expect_flag).within(KEEP)?,
            position_field: position_field.transpose().within(POSITION)?,
        })
    }

    /// Returns the rows that `row` turns into. They are built one at a time, because each is as large as `row`.
    pub fn rows(&self, row: RawDocument) -> impl Iterator<Item = Result<RawDocument>> + Send + '_ {
        let root = row.json();
        let found = self.path.through_objects(root).ok().flatten();
        let array = found.filter(|json| json.kind() == Kind::Array);
        let array =
            array.map_or(0..0, |json| json.offset_in(root)..json.offset_in(root) + json.bytes().len());
        let alone = match found.map(|json| json.kind()) {
            Some(Kind::Array) if array.len() > "[]".len() => None,
            Some(Kind::Array) => self.keeps_empty.then(|| self.without_array(&row)),
            None | Some(Kind::Null) => self.keeps_empty.then(|| Ok(row.clone())),
            Some(_) => Some(Ok(row.clone())),
        };
        // The next element starts here, after a bracket or a comma.
        let mut next = array.start + 1;
        let spread = (0usize..).map_while(move |position| {
            let text = row.as_str().as_bytes();
            let element =
                Json::new(text.get(next..array.end.checked_sub(1)?).filter(|rest| !rest.is_empty())?).bytes();
            next += element.len() + 1;
            let spliced = [&text[..array.start], element, &text[array.end..]].concat();
            Some(RawDocument::from_stored_bytes(spliced).and_then(|row| self.numbered(row, position.into())))
        });
        alone.map(|row| self.numbered(row?, Value::Null)).into_iter().chain(spread)
    }

    fn without_array(&self, row: &RawDocument) -> Result<RawDocument> {
        let mut document = row.parse()?;
        slot::remove(document.fields_mut(), &self.path);
        Ok((&document).into())
    }

    fn numbered(&self, row: RawDocument, position: Value) -> Result<RawDocument> {
        let Some(name) = &self.position_field else { return Ok(row) };
        let mut document = row.parse()?;
        document.fields_mut().insert(name.clone(), position);
        Ok((&document).into())
    }
}
