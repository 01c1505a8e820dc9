use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::Rule;
use super::hooks::Hooks;

/// What a caller does with a collection.
///
/// ```
/// use drey::apps::access::{Access, Operation};
///
/// async fn may_delete_notes(access: Access) -> drey::web::Result<bool> {
///     Ok(access.collection("notes").await?.may(Operation::Delete))
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Reads many documents: a list, a search, a pipeline or a stream. It has the rule of `Read`.
    List,
    /// Reads one document.
    Read,
    /// Creates a document.
    Create,
    /// Changes or replaces a document. That reveals its content, so it needs the right to read it too.
    Update,
    /// Deletes a document, which needs the right to read it too.
    Delete,
}

impl Operation {
    pub(super) const WITH_RULES: [Self; 4] = [Self::Read, Self::Create, Self::Update, Self::Delete];

    /// Returns the name of the operation's rule.
    pub fn name(self) -> &'static str {
        match self {
            Self::List | Self::Read => "read",
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }

    fn slot(self) -> usize {
        (self as usize).saturating_sub(1)
    }
}

/// The rules and hooks of a collection. Whatever no rule opens is for admins only.
///
/// ```
/// use drey::prelude::*;
///
/// let rules = Rules::owner()
///     .read(Rule::owner() | Rule::filter(json!({"published": true})))
///     .write_field("published", Rule::right("editor"));
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Rules {
    operations: [Rule; 4],
    pub(super) reading: BTreeMap<String, Rule>,
    pub(super) writing: BTreeMap<String, Rule>,
    pub(super) hooks: Hooks,
}

impl Rules {
    fn all(rule: &Rule) -> Self {
        Self { operations: std::array::from_fn(|_| rule.clone()), ..Self::default() }
    }

    /// Allows only admins to do anything.
    pub fn admin() -> Self {
        Self::default()
    }

    /// Lets anyone read, and only admins write.
    pub fn read_only() -> Self {
        Self::admin().read(Rule::public())
    }

    /// Lets anyone who is signed in do anything.
    pub fn user() -> Self {
        Self::all(&Rule::user())
    }

    /// Lets anyone do anything.
    pub fn public() -> Self {
        Self::all(&Rule::public())
    }

    /// Lets anyone who is signed in create documents, and read, change and delete only their own.
    pub fn owner() -> Self {
        Self::all(&Rule::owner()).create(Rule::user())
    }

    fn with(mut self, operation: Operation, rule: Rule) -> Self {
        self.operations[operation.slot()] = rule;
        self
    }

    /// Sets who reads.
    pub fn read(self, rule: Rule) -> Self {
        self.with(Operation::Read, rule)
    }

    /// Sets who creates. The new document must meet the rule.
    pub fn create(self, rule: Rule) -> Self {
        self.with(Operation::Create, rule)
    }

    /// Sets who updates. The document must meet the rule before and after.
    pub fn update(self, rule: Rule) -> Self {
        self.with(Operation::Update, rule)
    }

    /// Sets who deletes.
    pub fn delete(self, rule: Rule) -> Self {
        self.with(Operation::Delete, rule)
    }

    /// Sets who sees the field at this dotted path.
    pub fn read_field(mut self, path: impl ToString, rule: Rule) -> Self {
        self.reading.insert(path.to_string(), rule);
        self
    }

    /// Sets who may set or change the field at this dotted path.
    pub fn write_field(mut self, path: impl ToString, rule: Rule) -> Self {
        self.writing.insert(path.to_string(), rule);
        self
    }

    /// Returns the rule of an operation.
    pub fn of(&self, operation: Operation) -> &Rule {
        &self.operations[operation.slot()]
    }

    /// Describes each rule in words, under a name such as `read`, or `read email` for a field.
    #[doc(hidden)]
    pub fn describe(&self) -> Vec<(String, String)> {
        self.each().map(|(name, rule)| (name, rule.to_string())).collect()
    }

    fn each(&self) -> impl Iterator<Item = (String, &Rule)> {
        let fields = [("read", &self.reading), ("write", &self.writing)].into_iter();
        let fields = fields
            .flat_map(|(kind, rules)| rules.iter().map(move |(path, rule)| (format!("{kind} {path}"), rule)));
        Operation::WITH_RULES
            .into_iter()
            .map(|operation| (operation.name().to_owned(), self.of(operation)))
            .chain(fields)
    }

    pub(super) fn faults(&self) -> Vec<String> {
        let is_invalid = |path: &&String| {
            ["_id", "_rev"].contains(&path.as_str())
                || path
                    .split('.')
                    .any(|part| part.is_empty() || part.starts_with('$') || part.parse::<u64>().is_ok())
        };
        let invalid = self.reading.keys().chain(self.writing.keys()).filter(is_invalid);
        let invalid = invalid.map(|path| {
            format!("`{path}` cannot have a rule; name a field of your own, without positions in arrays")
        });
        self.each()
            .filter_map(|(name, rule)| Some(format!("`{name}`: {}", rule.check().err()?)))
            .chain(invalid)
            .collect()
    }

    /// Overrides these rules with a `[collections.NAME]` table.
    pub(super) fn with_settings(mut self, table: &Map<String, Value>, faults: &mut Vec<String>) -> Self {
        for (key, value) in table {
            faults.extend(self.take(key, value).err().map(|cause| format!("`{key}`: {cause}")));
        }
        self
    }

    fn take(&mut self, key: &str, value: &Value) -> Result<(), String> {
        match (Operation::WITH_RULES.into_iter().find(|operation| operation.name() == key), key) {
            (Some(operation), _) => self.operations[operation.slot()] = Rule::parse(value)?,
            (None, "hidden") => {
                let paths: Vec<String> = serde_json::from_value(value.clone()).map_err(|_| "expected a list of fields")?;
                self.reading.extend(paths.into_iter().map(|path| (path, Rule::admin())));
            }
            (None, "fields") => {
                let expected = r#"expected a table such as `fields.email.read = "owner"`, with quotes around a dotted path"#;
                for (path, rules) in value.as_object().ok_or(expected)? {
                    for (kind, rule) in rules.as_object().ok_or(expected)? {
                        let own = match kind.as_str() {
                            "read" => &mut self.reading,
                            "write" => &mut self.writing,
                            _ => return Err(expected.to_owned()),
                        };
                        own.insert(path.clone(), Rule::parse(rule)?);
                    }
                }
            }
            _ => return Err("unknown key; there are `read`, `create`, `update`, `delete`, `hidden`, `fields`, `schema` and `history`".to_owned()),
        }
        Ok(())
    }
}
