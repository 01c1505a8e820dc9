mod keys;

use std::collections::BTreeMap;
use std::sync::Arc;

use drey_query::compiled::{Path, TextFields};
use drey_query::{Direction, Sort};
pub(crate) use keys::*;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, ErrorKind, Result};

const ALL_PATHS: &str = "$**";
const MAX_NAME_BYTES: usize = 1024;

/// The definition of an index. An index changes how fast a query runs, but never its result.
///
/// ```
/// use drey::Index;
///
/// assert_eq!(Index::new("author,-year").unique().name(), "author_1_year_-1");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    name: String,
    /// Each path, prefixed with `-` if it is descending.
    fields: Vec<String>,
    #[serde(default)]
    unique: bool,
    #[serde(default)]
    sparse: bool,
    #[serde(default)]
    nulls_distinct: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    text: Option<Text>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Text {
    language: String,
    /// The weights other than 1.
    weights: BTreeMap<String, u32>,
}

impl Index {
    /// Creates an index on one or more paths. An array is indexed by each of its elements.
    pub fn new(fields: impl Into<Sort>) -> Self {
        let mut names = Vec::new();
        let mut spelled = Vec::new();
        for (path, direction) in fields.into().fields() {
            let descending = direction == Direction::Descending;
            let plain = if path.starts_with(['-', '+']) { "+" } else { "" };
            names.push(format!("{path}_{}", if descending { -1 } else { 1 }));
            spelled.push(format!("{}{path}", if descending { "-" } else { plain }));
        }
        Self {
            name: names.join("_"),
            fields: spelled,
            unique: false,
            sparse: false,
            nulls_distinct: false,
            text: None,
        }
    }

    /// Creates an index that serves equality with a string, a number or a boolean at any path. It is written `$**`.
    pub fn all_paths() -> Self {
        Self::new(ALL_PATHS)
    }

    /// Creates an index for [searching](crate::Find::search) the strings at or under these paths, in English. `$**`
    /// stands for all fields. A collection has at most one, which is named `text` by default.
    ///
    /// ```
    /// # use drey::Index;
    /// let index = Index::text("title,body").weight("title", 5).language("german");
    /// ```
    pub fn text(fields: impl Into<Sort>) -> Self {
        let ascending = fields.into().fields().fold(Sort::new(), |sort, (path, _)| sort.asc(path));
        let mut index = Self::new(ascending).named("text");
        index.text_mut();
        index
    }

    fn text_mut(&mut self) -> &mut Text {
        self.text.get_or_insert_with(|| Text { language: "english".to_owned(), weights: BTreeMap::new() })
    }

    /// Makes a match in this field of a text index count `weight` times, up to 1,000.
    pub fn weight(mut self, path: &str, weight: u32) -> Self {
        self.text_mut().weights.insert(path.to_owned(), weight);
        self.text_mut().weights.retain(|_, weight| *weight != 1);
        self
    }

    /// Sets the language whose word endings a text index ignores: its English name, its two-letter code, or `none`.
    pub fn language(mut self, language: &str) -> Self {
        self.text_mut().language = language.to_lowercase();
        self
    }

    /// Refuses a second document with the same key. A missing field counts as null.
    pub fn unique(mut self) -> Self {
        self.unique = true;
        self
    }

    /// Leaves out the documents that have none of the fields.
    pub fn sparse(mut self) -> Self {
        self.sparse = true;
        self
    }

    /// In a unique index, lets any number of documents share a key with a null or missing part.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let books = Db::open("memory:").await?.collection("books");
    /// books.create_index(Index::new("isbn").unique().nulls_distinct()).await?;
    ///
    /// // Without `nulls_distinct`, the second book that lacks an ISBN would be a duplicate.
    /// books.insert_many([json!({"title": "Emma"}), json!({"title": "Persuasion"})]).await?;
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn nulls_distinct(mut self) -> Self {
        self.nulls_distinct = true;
        self
    }

    /// Replaces the name that was made from the fields.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Returns the index's name, which hints and `explain` use.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the paths and their directions.
    pub fn fields(&self) -> Sort {
        self.fields.iter().fold(Sort::new(), |sort, field| match field.strip_prefix('-') {
            Some(path) => sort.desc(path),
            None => sort.asc(field.strip_prefix('+').unwrap_or(field)),
        })
    }

    /// Returns whether the index is [unique](Self::unique).
    pub fn is_unique(&self) -> bool {
        self.unique
    }

    /// Returns whether the index is [sparse](Self::sparse).
    pub fn is_sparse(&self) -> bool {
        self.sparse
    }

    /// Returns whether [`nulls_distinct`](Self::nulls_distinct) is set.
    pub fn has_distinct_nulls(&self) -> bool {
        self.nulls_distinct
    }

    /// Returns whether this is the index on [all paths](Self::all_paths).
    pub fn covers_all_paths(&self) -> bool {
        self.fields == [ALL_PATHS] && self.text.is_none()
    }

    /// Returns the language, if this is a [text](Self::text) index.
    pub fn text_language(&self) -> Option<&str> {
        self.text.as_ref().map(|text| &*text.language)
    }

    /// Returns the [weight](Self::weight) of a field in a text index.
    pub fn weight_of(&self, path: &str) -> u32 {
        self.text.as_ref().and_then(|text| text.weights.get(path).copied()).unwrap_or(1)
    }

    /// Returns whether `test` accepts the path of any field.
    pub(crate) fn has_field(&self, test: impl Fn(&str) -> bool) -> bool {
        self.fields.iter().any(|field| test(field.strip_prefix(['-', '+']).unwrap_or(field)))
    }

    pub(crate) fn is_text(&self) -> bool {
        self.text.is_some()
    }

    /// Returns the searched fields, if this is a text index.
    pub(crate) fn text_fields(&self) -> Result<Option<Arc<TextFields>>> {
        let (Some(text), sort) = (&self.text, self.fields()) else { return Ok(None) };
        let invalid = |message: String| Err(Error::new(ErrorKind::InvalidQuery, message));
        if self.unique || self.sparse {
            return invalid("a text index cannot be unique or sparse".to_owned());
        } else if let Some(stray) =
            text.weights.keys().find(|weighted| sort.fields().all(|(path, _)| path != *weighted))
        {
            return invalid(format!("`{stray}` has a weight, but is not a field of the index"));
        }
        let fields = sort.fields().map(|(path, _)| (path, self.weight_of(path)));
        Ok(Some(TextFields::new(fields, &text.language)?.into()))
    }

    /// Checks the definition and prepares it for use.
    pub(crate) fn compile(&self) -> Result<CompiledIndex> {
        let invalid = |message: &str| Err(Error::new(ErrorKind::InvalidQuery, message));
        let sort = self.fields();
        sort.compile().map_err(|error| Error::from(error).context("invalid index"))?;
        if self.fields.is_empty() {
            return invalid("an index needs at least one field");
        }
        if sort.fields().any(|(path, _)| path.contains(ALL_PATHS)) && self.fields != [ALL_PATHS] {
            return invalid("`$**` must be the only field of its index");
        }
        if self.covers_all_paths() && self.unique {
            return invalid("an index on all paths cannot be unique");
        }
        if self.name.is_empty()
            || self.name == "_id"
            || self.name.len() > MAX_NAME_BYTES
            || self.name.contains('\0')
        {
            let message = format!("the name of an index has 1 to {MAX_NAME_BYTES} bytes, and is not `_id`");
            return Err(Error::new(ErrorKind::InvalidName, message));
        }
        self.text_fields()?;
        let paths = sort.fields().filter(|_| !self.covers_all_paths() && !self.is_text());
        let fields =
            paths.map(|(path, direction)| Ok((Path::parse(path)?, direction))).collect::<Result<_>>()?;
        Ok(CompiledIndex { index: self.clone(), fields })
    }
}

impl From<&str> for Index {
    fn from(fields: &str) -> Self {
        Self::new(fields)
    }
}

impl From<Sort> for Index {
    fn from(fields: Sort) -> Self {
        Self::new(fields)
    }
}
