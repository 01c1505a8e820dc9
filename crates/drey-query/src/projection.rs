use std::collections::HashMap;

use serde_json::{Map, Value};

use crate::budget::{self, Purpose};
use crate::error::{Error, Result, Within, quoted};
use crate::expr::Expr;
use crate::json::{Json, Kind};
use crate::path::{Path, Segment};
use crate::pipeline::{built_row, check_row_size};
use crate::raw_document::RawDocument;
use crate::{limits, value};

/// Selects the fields to return, by naming either those to keep or those to omit. `_id` is kept unless it is omitted.
///
/// It is written `title,author.name` or `-body`, or in JSON as for `$project`.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"_id": 1, "title": "Emma", "pages": 474})).await?;
///
/// let titles = books.all().fields(Projection::only(["title"])).all().await?;
/// assert_eq!(titles[0].to_string(), r#"{"_id":1,"title":"Emma"}"#);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Projection(Value);

impl Projection {
    /// Keeps only `paths`, and `_id`.
    pub fn only(paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let id = ("_id".to_owned(), true);
        Self([id].into_iter().chain(paths.into_iter().map(|path| (path.into(), true))).collect())
    }

    /// Keeps everything but `paths`.
    pub fn without(paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(paths.into_iter().map(|path| (path.into(), false)).collect())
    }

    /// Checks the projection and prepares it for use.
    #[doc(hidden)]
    pub fn compile(&self) -> Result<CompiledProjection> {
        let parse = |()| budget::as_one(Purpose::Query, || CompiledProjection::parse(&self.0));
        value::check_nesting(&self.0, 0).and_then(parse).map_err(|error| error.of("projection"))
    }
}

impl From<&str> for Projection {
    fn from(list: &str) -> Self {
        let parts = list.split(',').map(str::trim).filter(|_| !list.trim().is_empty());
        Self(parts.map(|part| part.strip_prefix('-').map_or((part, true), |path| (path, false))).collect())
    }
}

impl From<String> for Projection {
    fn from(list: String) -> Self {
        list.as_str().into()
    }
}

impl From<Value> for Projection {
    fn from(spec: Value) -> Self {
        Self(spec)
    }
}

/// A compiled [`Projection`].
#[derive(Clone, Debug)]
pub struct CompiledProjection {
    tree: Tree,
    /// Whether fields that the tree does not name are kept.
    keeps_others: bool,
}

#[derive(Clone, Debug, Default)]
struct Tree {
    rules: Vec<(Segment, Rule)>,
    /// The position in `rules` of each quoted name.
    positions: HashMap<Vec<u8>, usize>,
    /// Whether a rule here, or further inside, computes a field.
    computes: bool,
}

#[derive(Clone, Debug)]
enum Rule {
    Keep,
    Drop,
    Compute(Expr),
    Inside(Tree),
}

impl CompiledProjection {
    pub(crate) fn parse(spec: &Value) -> Result<Self> {
        let mut rules = Vec::new();
        collect_rules(value::expect_object(spec)?, &Path::default(), &mut rules)?;
        if rules.len() > limits::CONDITIONS {
            return Err(Error::too_large(format!("a projection may name {} fields", limits::CONDITIONS)));
        }
        let dropped = rules.iter().find(|(path, rule)| matches!(rule, Rule::Drop) && !path.is("_id"));
        let kept = rules.iter().find(|(path, rule)| match rule {
            Rule::Keep => !path.is("_id") || dropped.is_none(),
            other => !matches!(other, Rule::Drop),
        });
        if let (Some((kept, _)), Some((dropped, _))) = (kept, dropped) {
            return Err(Error::query(format!(
                "either keep fields or leave them out; this keeps {} and leaves out {}",
                quoted(&kept.to_string()),
                quoted(&dropped.to_string())
            )));
        }
        let mut shape = Self { tree: Tree::default(), keeps_others: kept.is_none() };
        for (path, rule) in rules {
            shape.tree.insert(path.segments(), rule).within(&path)?;
        }
        if shape.tree.rule(b"\"_id\"").is_none() {
            shape.tree.insert(&[Segment::new("_id")], Rule::Keep)?;
        }
        Ok(shape)
    }

    /// Returns the projected document.
    pub fn apply(&self, document: Json<'_>) -> Result<RawDocument> {
        budget::work(document.scan_cost())?;
        let mut out = Vec::new();
        self.write_object(&self.tree, document, document, &mut out)?;
        if self.tree.computes { built_row(out) } else { RawDocument::from_stored_bytes(out) }
    }

    fn write_object(&self, tree: &Tree, object: Json<'_>, root: Json<'_>, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        let begin_field = |out: &mut Vec<u8>, name: &[u8]| {
            out.push(if out.len() == start { b'{' } else { b',' });
            out.extend(name);
            out.push(b':');
        };
        for (name, value) in object.fields() {
            match tree.rule(name.quoted()) {
                Some(Rule::Inside(inner)) if self.enters(inner, value) => {
                    begin_field(out, name.quoted());
                    self.write_inside(inner, value, root, out)?;
                }
                Some(Rule::Drop | Rule::Compute(_)) => {}
                Some(Rule::Inside(_)) | None if !self.keeps_others => {}
                _ => {
                    begin_field(out, name.quoted());
                    out.extend(value.bytes());
                }
            }
        }
        for (name, rule) in if tree.computes { &tree.rules[..] } else { &[] } {
            budget::work(object.scan_cost())?;
            match rule {
                Rule::Compute(expr) => {
                    if let Some(value) = expr.evaluate(root).within(name.name())? {
                        begin_field(out, name.quoted());
                        out.extend(value.to_string().as_bytes());
                    }
                }
                Rule::Inside(inner) if inner.computes && object.field(name.quoted()).is_none() => {
                    begin_field(out, name.quoted());
                    self.write_object(inner, Json::new(b"{}"), root, out)?;
                }
                _ => {}
            }
            check_row_size(out.len())?;
        }
        out.extend(if out.len() == start { &b"{}"[..] } else { b"}" });
        Ok(())
    }

    fn enters(&self, tree: &Tree, value: Json<'_>) -> bool {
        matches!(value.kind(), Kind::Object | Kind::Array) || tree.computes
    }

    fn write_inside(&self, tree: &Tree, value: Json<'_>, root: Json<'_>, out: &mut Vec<u8>) -> Result<()> {
        if value.kind() != Kind::Array {
            return self.write_object(tree, value, root, out);
        }
        out.push(b'[');
        let wanted = value.elements().filter(|element| self.keeps_others || self.enters(tree, *element));
        for (index, element) in wanted.enumerate() {
            if index > 0 {
                out.push(b',');
            }
            if self.enters(tree, element) {
                self.write_inside(tree, element, root, out)?;
            } else {
                out.extend(element.bytes());
            }
        }
        out.push(b']');
        Ok(())
    }
}

fn collect_rules(spec: &Map<String, Value>, prefix: &Path, rules: &mut Vec<(Path, Rule)>) -> Result<()> {
    for (name, entry) in spec {
        if name.starts_with('$') {
            return Err(Error::query(format!("expected the name of a field, found {}", quoted(name))));
        }
        let path = prefix.join(&Path::parse(name)?);
        value::check_depth(path.segments().len() - 1)?;
        budget::allocate(
            path.segments().iter().map(|segment| 2 * size_of::<Rule>() + segment.name().len()).sum(),
        )?;
        match entry {
            Value::Bool(_) | Value::Number(_) => {
                rules.push((path, if value::expect_flag(entry)? { Rule::Keep } else { Rule::Drop }));
            }
            Value::Object(inner) if inner.is_empty() => {
                return Err(Error::query("an empty object selects nothing").within(name));
            }
            Value::Object(inner) if !inner.keys().any(|key| key.starts_with('$')) => {
                collect_rules(inner, &path, rules).within(name)?;
            }
            expression => rules.push((path, Rule::Compute(Expr::parse(expression).within(name)?))),
        }
    }
    Ok(())
}

impl Tree {
    fn rule(&self, quoted_name: &[u8]) -> Option<&Rule> {
        // Comparing a few names is quicker than hashing one.
        if self.rules.len() <= 16 {
            return self.rules.iter().find(|(name, _)| name.quoted() == quoted_name).map(|(_, rule)| rule);
        }
        self.positions.get(quoted_name).map(|position| &self.rules[*position].1)
    }

    fn insert(&mut self, path: &[Segment], rule: Rule) -> Result<()> {
        let Some((first, rest)) = path.split_first() else { return Ok(()) };
        self.computes |= matches!(rule, Rule::Compute(_));
        let rule = match self.positions.get(first.quoted()).map(|position| &mut self.rules[*position].1) {
            Some(Rule::Inside(inner)) if !rest.is_empty() => return inner.insert(rest, rule),
            Some(_) => {
                return Err(Error::query("a projection cannot name both a field and a path inside it"));
            }
            None if rest.is_empty() => rule,
            None => {
                let mut inner = Self::default();
                inner.insert(rest, rule)?;
                Rule::Inside(inner)
            }
        };
        self.positions.insert(first.quoted().to_vec(), self.rules.len());
        self.rules.push((first.clone(), rule));
        Ok(())
    }
}
