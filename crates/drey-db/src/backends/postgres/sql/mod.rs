//! Writes SQL. Values travel as parameters; paths and names, which index expressions hold too, are quoted.

pub(super) mod filter;
pub(super) mod group;
pub(super) mod index;
mod regex;
pub(super) mod select;

use drey_query::compiled::{Path, Segment};
use serde_json::Value;
use tokio_postgres::types::{ToSql, Type};

use super::jsonb;
use crate::base::names::digest;

/// SQL and its parameters. Each method adds a parameter and returns the SQL that stands for it.
#[derive(Default)]
pub(super) struct Statement {
    pub sql: String,
    pub parameters: Vec<(Box<dyn ToSql + Send + Sync>, Type)>,
    /// Whether its best plan is independent of the size of any collection.
    pub has_one_plan: bool,
}

impl Statement {
    pub fn new(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), ..Self::default() }
    }

    pub fn add(&mut self, value: impl ToSql + Send + Sync + 'static, kind: Type) -> String {
        self.parameters.push((Box::new(value), kind));
        format!("${}", self.parameters.len())
    }

    pub fn text(&mut self, text: impl Into<String>) -> String {
        self.add(text.into(), Type::TEXT)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> String {
        self.add(bytes.to_vec(), Type::BYTEA)
    }

    pub fn json(&mut self, value: &Value) -> String {
        self.add(Jsonb::of(&value.to_string()), Type::JSONB)
    }

    /// Returns the lax path to the values at `steps`, or to their elements, that pass `test`.
    fn jsonpath(&mut self, steps: &[Segment], test: &str) -> String {
        let steps: String =
            steps.iter().map(|step| format!(".{}", String::from_utf8_lossy(step.quoted()))).collect();
        self.add(Jsonb(format!("lax ${steps} ? ({test})")), Type::JSONPATH)
    }
}

/// JSON text as a `jsonb` parameter, which the planner sees as a constant. A `jsonpath` is sent in the same way.
#[derive(Debug)]
pub(super) struct Jsonb(String);

impl Jsonb {
    pub fn of(stored: &str) -> Self {
        Self(jsonb::to_server(stored))
    }
}

impl ToSql for Jsonb {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut tokio_postgres::types::private::BytesMut,
    ) -> Result<tokio_postgres::types::IsNull, Box<dyn std::error::Error + Sync + Send>> {
        const VERSION: u8 = 1;
        out.extend_from_slice(&[VERSION]);
        out.extend_from_slice(self.0.as_bytes());
        Ok(tokio_postgres::types::IsNull::No)
    }

    fn accepts(kind: &Type) -> bool {
        matches!(*kind, Type::JSONB | Type::JSONPATH)
    }

    tokio_postgres::types::to_sql_checked!();
}

pub(super) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

pub(super) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Returns the names of a path, as `text[]`.
fn path_names(path: &Path) -> String {
    let names: Vec<_> = path.segments().iter().map(|segment| literal(segment.name())).collect();
    format!("ARRAY[{}]::text[]", names.join(","))
}

/// Returns the two arguments that stand for a path in `places`, `keys` and `sort_key`.
fn path_arguments(path: &Path) -> String {
    let position = |position: Option<usize>| {
        position.map_or(-1, |position| i32::try_from(position).unwrap_or(i32::MAX)).to_string()
    };
    let positions: Vec<_> = path.segments().iter().map(|segment| position(segment.position())).collect();
    format!("{}, '{{{}}}'::int[]", path_names(path), positions.join(","))
}

/// Returns the value at `path` through objects alone, or NULL.
fn through_objects(root: &str, path: &[Segment]) -> String {
    format!(
        "({})",
        path.iter()
            .fold(root.to_owned(), |sql, segment| format!("{sql} -> {}::text", literal(segment.name())))
    )
}

/// Joins conditions with `AND` or `OR`.
fn joined(parts: impl IntoIterator<Item = String>, operator: &str) -> String {
    let parts: Vec<_> = parts.into_iter().collect();
    if parts.is_empty() {
        (operator == "AND").to_string()
    } else {
        format!("({})", parts.join(&format!(" {operator} ")))
    }
}

/// The names of Drey's objects in the server, quoted and with their schema.
#[derive(Clone)]
pub(super) struct Names {
    schema: String,
    namespace: String,
}

impl Names {
    pub fn new(schema: &str, namespace: &str) -> Self {
        Self { schema: identifier(schema), namespace: namespace.to_owned() }
    }

    /// Returns a name as PostgreSQL reports it, without schema or quotes.
    pub fn unqualified(&self, name: &str) -> String {
        format!("{}_{name}", self.namespace)
    }

    /// Returns the quoted name, with its schema, of one of Drey's own tables or functions.
    pub fn qualified(&self, name: &str) -> String {
        format!("{}.{}", self.schema, identifier(&self.unqualified(name)))
    }

    /// Turns each `@name` of a script into `qualified(name)`.
    pub fn expand(&self, script: &str) -> String {
        let mut parts = script.split('@');
        let start = parts.next().unwrap_or_default().to_owned();
        parts.fold(start, |sql, part| {
            let (name, rest) =
                part.split_at(part.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap_or(part.len()));
            sql + &self.qualified(name) + rest
        })
    }

    /// PostgreSQL cuts names at 63 bytes, so a long one ends in a digest.
    pub fn unqualified_table(&self, collection: &str) -> String {
        let name = format!("{}__{collection}", self.namespace);
        if name.len() <= 63 {
            return name;
        }
        format!("{}~{:032x}", &name[..name.floor_char_boundary(30)], digest(collection.as_bytes()))
    }

    pub fn table(&self, collection: &str) -> String {
        format!("{}.{}", self.schema, identifier(&self.unqualified_table(collection)))
    }

    /// Returns the statement that takes an advisory lock for the transaction. Its one boolean says whether it got the
    /// lock.
    pub fn lock(&self, name: &str, wait: bool) -> Statement {
        let wide = digest(format!("{}.{}:{name}", self.schema, self.namespace).as_bytes());
        let key = (wide ^ wide >> 64) as i64;
        Statement::new(if wait {
            format!("SELECT true FROM pg_advisory_xact_lock('{key}'::int8)")
        } else {
            format!("SELECT pg_try_advisory_xact_lock('{key}'::int8)")
        })
    }
}
