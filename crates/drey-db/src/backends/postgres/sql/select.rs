//! A [`Query`] as SQL: conditions that indexes can serve narrow the rows, and the exact filter decides.

use drey_query::compiled::{Condition, Order, Path};
use drey_query::{Collation, Direction};

use super::filter::SqlWriter;
use super::index::{PgIndex, on_all_paths, within};
use super::{Statement, joined, path_arguments};
use crate::backends::postgres::catalog::Table;
use crate::engine::bounds::{Bound, bounds_of};
use crate::engine::{Hint, KeyRange, Query};

pub(in super::super) struct Select<'a> {
    pub writer: SqlWriter<'a>,
    table: &'a Table,
    query: &'a Query,
    /// The part of the filter that the server evaluates.
    exact: Vec<ServerCondition>,
    /// The part that it cannot evaluate.
    pub rest: Vec<Condition>,
}

struct ServerCondition {
    sql: String,
    /// The path whose bound implies this condition, in a row without arrays.
    proved_by: Option<Path>,
}

pub(super) fn keyword(direction: Direction) -> &'static str {
    if direction == Direction::Ascending { "ASC" } else { "DESC" }
}

/// The expressions that rows are sorted by, ending in `id`.
type Keys = Vec<(String, Direction)>;

fn order_by(keys: &[(String, Direction)]) -> String {
    let keys: Vec<_> = keys.iter().map(|(key, direction)| format!("{key} {}", keyword(*direction))).collect();
    format!("ORDER BY {}", keys.join(", "))
}

fn count(number: u64) -> u64 {
    // PostgreSQL adds the limit to the offset in 64 signed bits.
    number.min(1 << 60)
}

impl<'a> Select<'a> {
    pub fn new(mut writer: SqlWriter<'a>, table: &'a Table, query: &'a Query) -> Self {
        let mut exact = Vec::new();
        let mut rest = Vec::new();
        let everything = KeyRange::all();
        if query.ids != everything {
            let (start, end) =
                (writer.statement.bytes(&query.ids.start), writer.statement.bytes(&query.ids.end));
            exact.push(ServerCondition { sql: format!("id >= {start} AND id < {end}"), proved_by: None });
        }
        for conjunct in query.condition.conjuncts() {
            match writer.attempt(conjunct, "doc") {
                Some(sql) => {
                    let bound = bounds_of(std::slice::from_ref(conjunct)).pop().filter(|bound| bound.exact);
                    exact.push(ServerCondition { sql, proved_by: bound.map(|bound| bound.path) });
                }
                None => rest.push(conjunct.clone()),
            }
        }
        Self { writer, table, query, exact, rest }
    }

    /// Returns the order, if the server can sort by it.
    pub fn order(&self) -> Option<&'a Order> {
        self.query
            .order
            .as_ref()
            .filter(|order| order.collation == Collation::Exact || order.fields.is_empty())
    }

    /// Returns whether the server's rows are the final result.
    pub fn is_complete(&self) -> bool {
        self.rest.is_empty() && self.order() == self.query.order.as_ref()
    }

    fn usable_indexes(&self) -> impl Iterator<Item = &'a PgIndex> + use<'a> {
        let hint = &self.query.hint;
        self.table.indexes.iter().filter(move |index| match hint {
            Hint::Index(name) => name == index.compiled.index.name(),
            other => *other == Hint::None,
        })
    }

    /// Returns conditions that follow from `condition` and that an index can serve.
    fn narrowing(&mut self, condition: &Condition, except: Option<i64>) -> Vec<String> {
        let names = self.writer.names;
        let bounds = bounds_of(condition.conjuncts());
        let mut parts = Vec::new();
        if !self.writer.has_room() || self.query.hint == Hint::Scan {
            return parts;
        }
        let on_id =
            bounds.iter().filter(|bound| bound.path.is("_id")).cloned().reduce(|a, b| a.intersect(&b));
        parts.extend(on_id.map(|bound| within("id", &bound, &mut self.writer.statement)));
        for index in self.usable_indexes().filter(|index| Some(index.id) != except) {
            let statement = &mut self.writer.statement;
            if index.fields().is_empty() {
                parts.extend(
                    condition
                        .conjuncts()
                        .iter()
                        .filter_map(|conjunct| on_all_paths(conjunct, statement))
                        .take(8),
                );
            } else if !index.leading(&bounds).is_empty() {
                let (plain, other) = (
                    index.plain_rows(names, &bounds, statement),
                    index.other_rows(names, &bounds, statement),
                );
                parts.push(format!("({plain} OR {other})"));
            }
        }
        for conjunct in condition.conjuncts() {
            let Condition::Any(branches) = conjunct else { continue };
            let parameters = self.writer.statement.parameters.len();
            let each = branches
                .iter()
                .map(|branch| Some(self.narrowing(branch, None)).filter(|parts| !parts.is_empty()));
            match each.map(|parts| parts.map(|parts| joined(parts, "AND"))).collect::<Option<Vec<_>>>() {
                Some(each) => parts.push(joined(each, "OR")),
                None => self.writer.statement.parameters.truncate(parameters),
            }
        }
        parts
    }

    /// Returns what is left of the filter for a row whose keys lie within `proofs`.
    fn unproved(&self, proofs: &[Bound]) -> Vec<String> {
        let is_open = |condition: &&ServerCondition| {
            !proofs.iter().any(|bound| Some(&bound.path) == condition.proved_by.as_ref())
        };
        self.exact.iter().filter(is_open).map(|condition| condition.sql.clone()).collect()
    }

    fn sort_keys(&self, order: &Order) -> Keys {
        let function = self.writer.names.qualified("sort_key");
        let fields = order.fields.iter().map(|field| {
            let descending = field.direction == Direction::Descending;
            (format!("{function}(doc, {}, {descending})", path_arguments(&field.path)), field.direction)
        });
        fields.chain([("id".to_owned(), order.id)]).collect()
    }

    /// Returns the condition that a row comes after the cursor, if there is one.
    fn after(&mut self, keys: &Keys) -> Option<String> {
        let parts: Vec<_> =
            self.query.after.as_ref()?.iter().map(|part| self.writer.statement.bytes(part)).collect();
        let beyond = |direction: &Direction| if *direction == Direction::Ascending { ">" } else { "<" };
        let (first, direction) = &keys[0];
        if keys.iter().all(|(_, other)| other == direction) {
            let keys: Vec<_> = keys.iter().map(|(key, _)| key.as_str()).collect();
            return Some(format!("({}) {} ({})", keys.join(", "), beyond(direction), parts.join(", ")));
        }
        let exact =
            keys.iter().zip(&parts).rev().fold("false".to_owned(), |later, ((key, direction), part)| {
                format!("({key} {} {part} OR ({key} = {part} AND {later}))", beyond(direction))
            });
        Some(format!("{first} {}= {} AND {exact}", beyond(direction), parts[0]))
    }

    /// Returns `FROM ... WHERE ...` for all matches after the cursor.
    pub fn matches(&mut self) -> String {
        let mut conditions = self.narrowing(&self.query.condition, None);
        conditions.extend(self.unproved(&[]));
        conditions.extend(self.order().and_then(|order| self.after(&self.sort_keys(order))));
        format!("FROM {} WHERE {}", self.table.name, joined(conditions, "AND"))
    }

    /// Like [`matches`](Self::matches), for a query that reads them all and locks none. Where one index serves, its
    /// two kinds of row are read apart: under an `OR` the server would compute the keys of each row again.
    pub fn all_matches(&mut self) -> String {
        let names = self.writer.names;
        let bounds = bounds_of(self.query.condition.conjuncts());
        let serves = |index: &&PgIndex| index.fields().is_empty() || !index.leading(&bounds).is_empty();
        let index = match self.usable_indexes().filter(serves).collect::<Vec<_>>()[..] {
            [only] if !only.fields().is_empty() && self.writer.has_room() => only,
            _ => return self.matches(),
        };
        let mut shared = self.narrowing(&self.query.condition, Some(index.id));
        shared.extend(self.order().and_then(|order| self.after(&self.sort_keys(order))));
        let plain = (index.plain_rows(names, &bounds, &mut self.writer.statement), index.leading(&bounds));
        let other = (index.other_rows(names, &bounds, &mut self.writer.statement), Vec::new());
        let branches = [plain, other].map(|(rows, proofs)| {
            let conditions = [rows].into_iter().chain(shared.iter().cloned()).chain(self.unproved(&proofs));
            format!("SELECT id, doc FROM {} WHERE {}", self.table.name, joined(conditions, "AND"))
        });
        format!("FROM ({}) both_kinds", branches.join(" UNION ALL "))
    }

    /// Returns the index whose B-tree has the most of `order`.
    fn sorting_index(&self, order: &Order, bounds: &[Bound]) -> Option<&'a PgIndex> {
        let served = |index: &PgIndex| {
            let leading = index.leading(bounds);
            let pinned =
                leading.iter().take_while(|bound| bound.is_points() && bound.intervals.len() == 1).count();
            let (held, free) = index.fields().split_at(pinned);
            let next = order.fields.iter().find(|field| held.iter().all(|(path, _)| *path != field.path));
            (next.map(|field| &field.path) == free.first().map(|(path, _)| path)).then_some(leading.len())
        };
        let candidates = self.usable_indexes().filter(|index| !index.fields().is_empty());
        candidates
            .filter_map(|index| Some((served(index)?, index)))
            .max_by_key(|(narrowed, _)| *narrowed)
            .map(|(_, index)| index)
    }

    /// Returns the statement whose one column is the text of each document. `lock` is its locking clause.
    pub fn documents(mut self, lock: &str) -> Statement {
        let mut window = String::new();
        let mut needed = String::new();
        if self.is_complete() {
            if let Some(limit) = self.query.limit {
                window = format!("LIMIT {}", count(limit));
                needed = format!("LIMIT {}", count(limit) + count(self.query.skip));
            }
            window.extend((self.query.skip > 0).then(|| format!(" OFFSET {}", count(self.query.skip))));
        }
        let bounds = bounds_of(self.query.condition.conjuncts());
        // A union cannot lock, and without a limit every match is read anyway.
        let walked = self.order().filter(|_| lock.is_empty() && !needed.is_empty());
        let rows = match walked.and_then(|order| Some((order, self.sorting_index(order, &bounds)?))) {
            Some((order, index)) => self.in_index_order(order, index, &bounds, &needed),
            None => {
                let order = self.order().map(|order| order_by(&self.sort_keys(order))).unwrap_or_default();
                let reads_all = lock.is_empty() && self.query.limit.is_none();
                format!("SELECT doc {} {order}", if reads_all { self.all_matches() } else { self.matches() })
            }
        };
        // Only the rows that are given out are turned into text.
        self.writer.statement.sql = format!("SELECT doc::text FROM ({rows} {window} {lock}) answer");
        self.writer.statement
    }

    /// Returns the first plain rows in the order of the B-tree, merged with the first of the other rows.
    fn in_index_order(&mut self, order: &Order, index: &PgIndex, bounds: &[Bound], needed: &str) -> String {
        let names = self.writer.names;
        let shared = self.narrowing(&self.query.condition, Some(index.id));
        let general = self.sort_keys(order);
        let mut indexed = general.clone();
        for (key, field) in indexed.iter_mut().zip(&order.fields) {
            if let Some(position) = index.fields().iter().position(|(path, _)| *path == field.path) {
                index.column(names, position).clone_into(&mut key.0);
            }
        }
        let plain = index.plain_rows(names, bounds, &mut self.writer.statement);
        let other = index.other_rows(names, bounds, &mut self.writer.statement);
        let branches = [(plain, indexed, index.leading(bounds)), (other, general.clone(), Vec::new())];
        let branches = branches.map(|(rows, keys, proofs)| {
            let conditions = [rows].into_iter().chain(self.after(&keys)).chain(shared.iter().cloned());
            let conditions = conditions.chain(self.unproved(&proofs));
            let columns: String =
                keys.iter().enumerate().map(|(n, (key, _))| format!(", {key} AS k{n}")).collect();
            let table = &self.table.name;
            let conditions = joined(conditions, "AND");
            format!("(SELECT doc{columns} FROM {table} WHERE {conditions} {} {needed})", order_by(&keys))
        });
        let merged: Keys =
            general.iter().enumerate().map(|(n, (_, direction))| (format!("k{n}"), *direction)).collect();
        format!("SELECT doc FROM ({}) both_kinds {}", branches.join(" UNION ALL "), order_by(&merged))
    }
}
