//! Compiles a JSON Schema, and reads Drey's own keywords out of it.

use std::collections::HashSet;
use std::time::Duration;

use drey_query::Sort;
use drey_query::compiled::{FieldLocation, TimeFields, parse_duration};
use serde::Deserialize;
use serde_json::Value;

use super::validator::{Validator, bad_schema, resolve};
use crate::base::names::is_valid_name;
use crate::{Index, Result};

/// References can make a small schema describe any number of fields, so their number is limited.
const MAX_FIELDS: usize = 50_000;
/// Marks a derived type that contains itself.
pub(crate) const RECURSIVE: &str = "x-recursive";
const HIDDEN_IN_ITSELF: &str = "a type that contains itself cannot have a hidden field, since no path reaches all of its levels; hide the field that holds the type";

/// What happens to a document when the one that it links to is permanently deleted.
///
/// ```
/// use drey::prelude::*;
/// use drey::{OnDelete, Schema};
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let schema = Schema::new(json!({"properties": {"book": {"link": "books", "on_delete": "cascade"}}}))?;
/// assert_eq!(schema.links()[0].on_delete, OnDelete::Cascade);
/// db.collection("reviews").set_schema(&schema).await?;
/// db.collection("books").insert(json!({"_id": "emma"})).await?;
/// db.collection("reviews").insert(json!({"book": "emma"})).await?;
///
/// db.collection("books").delete("emma").await?;
/// assert_eq!(db.collection("reviews").all().count().await?, 0);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OnDelete {
    /// The delete of the linked document is refused.
    #[default]
    Restrict,
    /// The linking document is deleted too.
    Cascade,
    /// The link becomes null, or is removed from its array.
    Unlink,
    /// Nothing happens, and the link dangles. Such a link is not checked when it is written either.
    Ignore,
}

/// A field that holds the id of another document, or an array of such ids.
///
/// ```
/// use drey::Schema;
/// use drey::prelude::*;
///
/// let schema = Schema::new(json!({"properties": {"author": {"link": "authors"}}}))?;
/// let link = &schema.links()[0];
/// assert_eq!((&*link.path, &*link.collection), ("author", "authors"));
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkField {
    /// The dotted path of the field.
    pub path: String,
    /// The collection that it links to.
    pub collection: String,
    /// What happens to this document when the linked one is deleted.
    pub on_delete: OnDelete,
    pub(crate) place: FieldLocation,
}

/// A schema that has been checked, with its validator and the values of Drey's own keywords.
#[derive(Debug)]
pub(crate) struct CompiledSchema {
    pub validator: Validator,
    pub indexes: Vec<Index>,
    pub links: Vec<LinkField>,
    pub times: TimeFields,
    pub hidden: Vec<String>,
    pub searched: Vec<(String, u32)>,
    pub soft_delete: bool,
    pub lifetime: Option<Lifetime>,
    /// How long earlier versions are kept. `None` means that they are not, and `Some(None)` means forever.
    pub history: Option<Option<Duration>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct IndexEntry {
    fields: String,
    #[serde(default)]
    unique: bool,
    #[serde(default)]
    sparse: bool,
    name: Option<String>,
}

fn keyword<T: for<'de> Deserialize<'de>>(node: &Value, name: &str, at: &str) -> Result<Option<T>> {
    node.get(name).map(T::deserialize).transpose().map_err(|error| bad_schema(&format!("{at}/{name}"), error))
}

/// Reads a keyword that is `true`, `false` or a duration.
fn flag_or_duration(node: &Value, name: &str, at: &str) -> Result<Option<Option<Duration>>> {
    let bad = |cause: String| bad_schema(&format!("{at}/{name}"), cause);
    match node.get(name) {
        None | Some(Value::Bool(false)) => Ok(None),
        Some(Value::Bool(true)) => Ok(Some(None)),
        Some(Value::String(text)) => {
            parse_duration(text).map(|duration| Some(Some(duration))).map_err(|error| bad(error.to_string()))
        }
        Some(_) => Err(bad("expected true, false or a length of time such as \"30d\"".to_owned())),
    }
}

/// A unique index has a name of its own, so that it can be built beside the plain one that it replaces.
fn declared_index(fields: impl Into<Sort>, unique: bool) -> Index {
    let index = Index::new(fields);
    let name = format!("{}_unique", index.name());
    if unique { index.unique().nulls_distinct().named(name) } else { index }
}

impl CompiledSchema {
    pub fn read(root: &Value) -> Result<Self> {
        let mut reader = Reader {
            root,
            declared: Self {
                validator: Validator::compile(root)?,
                indexes: Vec::new(),
                links: Vec::new(),
                times: TimeFields::default(),
                hidden: Vec::new(),
                searched: Vec::new(),
                lifetime: None,
                history: flag_or_duration(root, "history", "")?,
                soft_delete: keyword(root, "soft_delete", "")?.unwrap_or_default(),
            },
            times: Vec::new(),
            following: Vec::new(),
            recursive: Vec::new(),
            visited: 0,
        };
        reader.visit(root, &FieldLocation::default(), "", Context::default())?;
        let Reader { mut declared, times, .. } = reader;
        for entry in keyword::<Vec<IndexEntry>>(root, "indexes", "")?.unwrap_or_default() {
            let index = declared_index(entry.fields, entry.unique);
            let index = if entry.sparse { index.sparse() } else { index };
            declared.indexes.push(entry.name.into_iter().fold(index, Index::named));
        }
        for link in &declared.links {
            let leads =
                |index: &Index| index.fields().fields().next().is_some_and(|(path, _)| path == link.path);
            if link.path != "_id" && !declared.indexes.iter().any(leads) {
                declared.indexes.push(Index::new(Sort::new().asc(&link.path)));
            }
        }
        let language = keyword::<String>(root, "language", "")?;
        if !declared.searched.is_empty() {
            let text =
                Index::text(declared.searched.iter().fold(Sort::new(), |sort, (path, _)| sort.asc(path)));
            let text = declared.searched.iter().fold(text, |text, (path, weight)| text.weight(path, *weight));
            declared.indexes.push(language.iter().fold(text, |text, language| text.language(language)));
        }
        let mut names = HashSet::new();
        for index in &declared.indexes {
            index.compile().map_err(|error| bad_schema("/indexes", error))?;
            if !names.insert(index.name()) {
                return Err(bad_schema(
                    "/indexes",
                    format!("the index `{}` is declared twice", index.name()),
                ));
            }
        }
        let deleted_at =
            declared.soft_delete.then(|| FieldLocation::default().inner(Some(super::DELETED_AT)));
        declared.times = times.into_iter().chain(deleted_at).collect();
        Ok(declared)
    }
}

struct Reader<'a> {
    root: &'a Value,
    declared: CompiledSchema,
    times: Vec<FieldLocation>,
    /// The references that were followed to reach the current node.
    following: Vec<&'a str>,
    /// The references that lead back to themselves.
    recursive: Vec<&'a str>,
    visited: usize,
}

/// What a field passes on to the description of its elements.
#[derive(Clone, Copy, Default)]
struct Context {
    on_delete: Option<OnDelete>,
    in_array: bool,
    /// The field belongs to an element of an array.
    under_array: bool,
}

fn add<T: PartialEq>(list: &mut Vec<T>, entry: T) {
    if !list.contains(&entry) {
        list.push(entry);
    }
}

impl<'a> Reader<'a> {
    fn visit(
        &mut self,
        node: &'a Value,
        place: &FieldLocation,
        at: &str,
        mut context: Context,
    ) -> Result<()> {
        self.visited += 1;
        if self.visited > MAX_FIELDS || self.following.len() > 50 {
            return Err(bad_schema(
                at,
                format!("a schema may describe at most {MAX_FIELDS} fields, through 50 references"),
            ));
        }
        let links = self.declared.links.len();
        let on_delete = keyword(node, "on_delete", at)?;
        context.on_delete = on_delete.or(context.on_delete);
        self.read_drey_keywords(node, place, at, context)?;
        let hidden = self.declared.hidden.len();
        for (name, field) in node.get("properties").and_then(Value::as_object).into_iter().flatten() {
            self.visit(
                field,
                &place.inner(Some(name)),
                &format!("{at}/properties/{name}"),
                Context { under_array: context.in_array || context.under_array, ..Context::default() },
            )?;
            self.hide_aliases(place, name, field, at)?;
        }
        // Next to `properties`, this keyword applies only to the other fields, which no path can express.
        if let (Some(values), None) = (node.get("additionalProperties"), node.get("properties")) {
            self.visit(
                values,
                &place.inner(None),
                &format!("{at}/additionalProperties"),
                Context { in_array: false, ..context },
            )?;
        }
        if let Some(items) = node.get("items") {
            self.visit(items, place, &format!("{at}/items"), Context { in_array: true, ..context })?;
        }
        for name in ["allOf", "anyOf", "oneOf", "then", "else"] {
            let parts = node
                .get(name)
                .map_or(&[][..], |part| part.as_array().map_or(std::slice::from_ref(part), Vec::as_slice));
            parts.iter().try_for_each(|part| self.visit(part, place, &format!("{at}/{name}"), context))?;
        }
        match node.get("$ref").and_then(Value::as_str) {
            Some(reference) if self.following.contains(&reference) => add(&mut self.recursive, reference),
            Some(reference) => {
                self.following.push(reference);
                self.visit(resolve(self.root, reference, at)?, place, &reference[1..], context)?;
                self.following.pop();
                if self.recursive.contains(&reference) && self.declared.hidden.len() > hidden {
                    return Err(bad_schema(at, HIDDEN_IN_ITSELF));
                }
            }
            None if node[RECURSIVE] == true && self.declared.hidden.len() > hidden => {
                return Err(bad_schema(at, HIDDEN_IN_ITSELF));
            }
            None => {}
        }
        let is_linked =
            self.declared.links.len() > links || self.declared.links.iter().any(|link| link.place == *place);
        if on_delete.is_some() && !is_linked {
            return Err(bad_schema(at, "`on_delete` needs a link"));
        }
        Ok(())
    }

    /// A stored document may still hold a hidden value under an earlier name of its field, or of one around it.
    fn hide_aliases(&mut self, outer: &FieldLocation, name: &str, field: &Value, at: &str) -> Result<()> {
        let Some(own) = outer.inner(Some(name)).path() else { return Ok(()) };
        for alias in field["aliases"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|alias| outer.inner(Some(alias.as_str()?)).path())
        {
            let inside = self.declared.hidden.iter().filter_map(|path| path.strip_prefix(&own));
            let earlier: Vec<_> = inside
                .filter(|rest| rest.is_empty() || rest.starts_with('.'))
                .map(|rest| format!("{alias}{rest}"))
                .collect();
            self.visited += earlier.len();
            if self.visited > MAX_FIELDS {
                return Err(bad_schema(at, format!("a schema may describe at most {MAX_FIELDS} fields")));
            }
            earlier.into_iter().for_each(|path| add(&mut self.declared.hidden, path));
        }
        Ok(())
    }

    fn read_drey_keywords(
        &mut self,
        node: &Value,
        place: &FieldLocation,
        at: &str,
        context: Context,
    ) -> Result<()> {
        let flag = |name| keyword::<bool>(node, name, at).map(Option::unwrap_or_default);
        let path = |name| {
            let cause = format!("`{name}` needs a field that a dotted path reaches, outside any map");
            place.path().ok_or_else(|| bad_schema(at, cause))
        };
        let declared = &mut self.declared;
        if node["format"] == "date-time" {
            add(&mut self.times, place.clone());
        }
        if flag("index")? || flag("unique")? {
            add(&mut declared.indexes, declared_index(Sort::new().asc(path("index")?), flag("unique")?));
        }
        if let Some(after) = flag_or_duration(node, "expires", at)? {
            let lifetime = Lifetime { field: path("expires")?, after: after.unwrap_or_default() };
            if context.in_array || context.under_array || node["format"] != "date-time" {
                return Err(bad_schema(at, "`expires` needs a time (format `date-time`) outside any list"));
            } else if declared.lifetime.replace(lifetime.clone()).is_some_and(|other| other != lifetime) {
                return Err(bad_schema(at, "only one field can have `expires`"));
            }
        }
        if flag("hidden")? {
            add(&mut declared.hidden, path("hidden")?);
        }
        let weight = match node.get("search") {
            Some(Value::Bool(on)) => u32::from(*on),
            _ => keyword(node, "search", at)?.unwrap_or(0),
        };
        if weight > 0 {
            add(&mut declared.searched, (path("search")?, weight));
        }
        if let Some(collection) = keyword::<String>(node, "link", at)? {
            let on_delete = context.on_delete.unwrap_or_default();
            let takes_null = node.get("type").is_none_or(|kind| {
                kind == "null" || kind.as_array().is_some_and(|kinds| kinds.contains(&"null".into()))
            });
            if !is_valid_name(&collection) {
                return Err(bad_schema(at, format!("{collection:?} cannot name a collection")));
            } else if on_delete == OnDelete::Unlink
                && !context.in_array
                && !takes_null
                && node["type"] != "array"
            {
                return Err(bad_schema(at, "to be unlinked, a link must be optional or in a list"));
            }
            add(
                &mut declared.links,
                LinkField { path: path("link")?, collection, on_delete, place: place.clone() },
            );
        }
        Ok(())
    }
}

/// A schema's rule that documents expire a given time after the time in one of their fields.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lifetime {
    pub field: String,
    pub after: Duration,
}
