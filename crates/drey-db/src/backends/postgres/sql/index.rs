//! Implements a Drey index with PostgreSQL's own indexes.
//!
//! A B-tree holds the keys of the *plain* rows: those with no array and no long value in the indexed fields.
//! For any other row its first column is NULL, and a partial GIN index lists that row's shortened keys.
//! Uniqueness is a table of hashed keys, kept by triggers.

use std::sync::OnceLock;

use drey_query::Direction;
use drey_query::compiled::{Comparison, Condition, Path, Test};
use tokio_postgres::types::Type;

use super::{Names, Statement, identifier, joined, literal, path_arguments, path_names, through_objects};
use crate::backends::postgres::text::TextIndex;
use crate::catalog::index::{CompiledIndex, MAX_COMBINATIONS};
use crate::engine::bounds::{Bound, Interval, bounds_of};

/// Further fields are left to the filter.
const COLUMNS: usize = 8;
/// What a B-tree entry has room for beside the longest id.
const ENTRY_BYTES: usize = 1400;
const GIN_KEY_BYTES: usize = 200;
const WHOLE_KEY: usize = 1_000_000_000;

/// A Drey index, with the id from which the names of its PostgreSQL objects are made.
pub(in super::super) struct PgIndex {
    pub id: i64,
    pub compiled: CompiledIndex,
    /// The expressions of the B-tree's columns, cached because every query needs them several times.
    columns: OnceLock<Vec<String>>,
}

/// Returns the name, without the namespace, of one of the objects that an index may own.
pub(in super::super) fn relation(id: i64, suffix: &str) -> String {
    // Triggers fire in the order of their names.
    format!("i{id:08}_{suffix}")
}

pub(in super::super) fn drop_objects(names: &Names, id: i64) -> String {
    let own = |suffix| names.qualified(&relation(id, suffix));
    format!(
        "DROP FUNCTION IF EXISTS {} CASCADE; DROP TABLE IF EXISTS {}; DROP INDEX IF EXISTS {}, {}",
        own("keep"),
        own("keys"),
        own("btree"),
        own("gin")
    )
}

impl PgIndex {
    pub fn new(id: i64, compiled: CompiledIndex) -> Self {
        Self { id, compiled, columns: OnceLock::new() }
    }

    pub fn as_text(&self) -> crate::Result<Option<TextIndex>> {
        let index = &self.compiled.index;
        Ok(index.text_fields()?.map(|fields| TextIndex {
            id: self.id,
            name: index.name().to_owned(),
            fields,
        }))
    }

    pub fn fields(&self) -> &[(Path, Direction)] {
        &self.compiled.fields[..self.compiled.fields.len().min(COLUMNS)]
    }

    /// Returns the expression of a column of the B-tree.
    pub fn column(&self, names: &Names, position: usize) -> &str {
        let all = || (0..self.fields().len()).map(|position| self.column_sql(names, position)).collect();
        &self.columns.get_or_init(all)[position]
    }

    fn column_sql(&self, names: &Names, position: usize) -> String {
        let longest = ENTRY_BYTES / self.fields().len();
        let plain = |(path, _): &(Path, Direction)| match path.segments() {
            only @ [_] => {
                format!("{}({}, {longest})", names.qualified("short_key"), through_objects("doc", only))
            }
            _ => format!("{}(doc, {}, {longest})", names.qualified("plain"), path_names(path)),
        };
        if position > 0 || self.fields().len() == 1 {
            return plain(&self.fields()[position]);
        }
        let others = self.fields()[1..].iter().map(|field| format!("{} IS NOT NULL", plain(field)));
        format!("(CASE WHEN {} THEN {} END)", joined(others, "AND"), plain(&self.fields()[0]))
    }

    /// Returns the expression of each column of the GIN index.
    pub fn gin_columns(&self, names: &Names) -> Vec<String> {
        self.fields().iter().map(|(path, _)| Self::keys(names, path, GIN_KEY_BYTES)).collect()
    }

    fn keys(names: &Names, path: &Path, longest: usize) -> String {
        format!("{}(doc, {}, {longest})", names.qualified("keys"), path_arguments(path))
    }

    /// Returns the `CREATE INDEX` statements.
    pub fn create(&self, names: &Names, table: &str, concurrently: bool) -> Vec<String> {
        let create = |suffix| {
            let name = identifier(&names.unqualified(&relation(self.id, suffix)));
            format!("CREATE INDEX {} {name} ON {table}", if concurrently { "CONCURRENTLY" } else { "" })
        };
        if self.compiled.index.is_text() {
            let lacking = TextIndex::lacks_terms(self.id);
            return vec![
                format!("{} USING gin (terms)", create("gin")),
                format!("{} (id) WHERE {lacking}", create("btree")),
            ];
        } else if self.fields().is_empty() {
            return vec![format!("{} USING gin (doc jsonb_path_ops)", create("gin"))];
        }
        let columns = self.fields().iter().enumerate().map(|(position, (_, direction))| {
            format!("({}) {}, ", self.column(names, position), super::select::keyword(*direction))
        });
        let keys = self.gin_columns(names);
        vec![
            format!("{} ({}id)", create("btree"), columns.collect::<String>()),
            format!(
                "{} USING gin ({}) WHERE {} IS NULL",
                create("gin"),
                keys.join(", "),
                self.column(names, 0)
            ),
        ]
    }

    /// Returns a query for `(hash, id)` of each key in `rows` that no other document may have.
    pub fn exclusive_keys(&self, names: &Names, rows: &str) -> String {
        let index = &self.compiled.index;
        let fields = &self.compiled.fields;
        let each = |write: &dyn Fn(usize, &Path) -> String| {
            fields.iter().enumerate().map(|(n, (path, _))| write(n, path)).collect::<Vec<_>>()
        };
        let lists = each(&|n, path| format!("{} AS list{n}", Self::keys(names, path, WHOLE_KEY))).join(", ");
        let mut wanted = Vec::new();
        if index.is_sparse() {
            let places = names.qualified("places");
            let present = |_, path: &Path| {
                format!("EXISTS (SELECT FROM {places}(doc, {}) p WHERE p IS NOT NULL)", path_arguments(path))
            };
            wanted.push(joined(each(&present), "OR"));
        }
        let sizes = each(&|n, _| format!("cardinality(list{n})::numeric"));
        // Too many combinations fail here, as a division by zero, before they are made.
        let guard = format!(
            "1 / ({} <= greatest({MAX_COMBINATIONS}, {}))::int = 1",
            sizes.join(" * "),
            sizes.join(", ")
        );
        let absent = |n, _: &Path| format!("key{n} NOT IN (decode('20', 'hex'), decode('10', 'hex'))");
        format!(
            "SELECT sha256({}) AS hash, id FROM (SELECT id, {lists} FROM {rows} WHERE {} OFFSET 0) lists, {} WHERE {guard} AND {}",
            each(&|n, _| format!("key{n}")).join(" || "),
            joined(wanted, "AND"),
            each(&|n, _| format!("unnest(list{n}) key{n}")).join(", "),
            joined(each(&absent).into_iter().filter(|_| index.has_distinct_nulls()), "AND"),
        )
    }

    /// Creates the table of unique keys, and the triggers that keep it from now on.
    pub fn create_key_table(&self, names: &Names, table: &str) -> String {
        let keys = names.qualified(&relation(self.id, "keys"));
        let keep = names.qualified(&relation(self.id, "keep"));
        let (old, new) = (self.exclusive_keys(names, "old_rows"), self.exclusive_keys(names, "new_rows"));
        let free = |gone: &str| {
            format!("DELETE FROM {keys} k USING ({gone}) gone WHERE k.hash = gone.hash AND k.id = gone.id;")
        };
        // In the order of the hashes, so that two writers do not wait for each other.
        let take = |taken: &str| format!("INSERT INTO {keys} SELECT * FROM ({taken}) taken ORDER BY hash;");
        let body = format!(
            "BEGIN IF TG_OP = 'INSERT' THEN {} ELSIF TG_OP = 'DELETE' THEN {} ELSE {} {} END IF; RETURN NULL; END",
            take(&new),
            free(&old),
            free(&format!("{old} EXCEPT {new}")),
            take(&format!("{new} EXCEPT {old}")),
        );
        let events = [
            ("insert", "NEW TABLE new_rows"),
            ("update", "OLD TABLE old_rows NEW TABLE new_rows"),
            ("delete", "OLD TABLE old_rows"),
        ];
        let triggers = events.map(|(event, rows)| {
            let name = identifier(&names.unqualified(&relation(self.id, event)));
            format!("CREATE TRIGGER {name} AFTER {event} ON {table} REFERENCING {rows} FOR EACH STATEMENT EXECUTE FUNCTION {keep}()")
        });
        // The plan is kept for the session, and one made for an empty table would continue scanning it.
        format!(
            "CREATE TABLE {keys} (hash bytea CONSTRAINT {} PRIMARY KEY, id bytea NOT NULL);
             CREATE FUNCTION {keep}() RETURNS trigger LANGUAGE plpgsql
                 SET enable_hashjoin = off SET enable_mergejoin = off SET enable_seqscan = off AS {}; {}",
            identifier(&self.constraint(names)),
            literal(&body),
            triggers.join("; ")
        )
    }

    pub fn constraint(&self, names: &Names) -> String {
        names.unqualified(&relation(self.id, "unique"))
    }

    /// Returns the SQL that inserts the keys of `rows`. A key that another document holds makes the id NULL, which
    /// fails.
    pub fn insert_keys(&self, names: &Names, rows: &str) -> String {
        format!(
            "INSERT INTO {} AS k {} ON CONFLICT (hash) DO UPDATE SET id = CASE WHEN k.id = excluded.id THEN k.id END",
            names.qualified(&relation(self.id, "keys")),
            self.exclusive_keys(names, rows)
        )
    }

    /// Returns the bound of each leading field that `bounds` narrow.
    pub fn leading(&self, bounds: &[Bound]) -> Vec<Bound> {
        let on = |(path, _): &(Path, Direction)| {
            bounds.iter().filter(|bound| bound.path == *path).cloned().reduce(|a, b| a.intersect(&b))
        };
        self.fields().iter().map_while(on).collect()
    }

    /// Returns a condition that every matching plain row meets.
    pub fn plain_rows(&self, names: &Names, bounds: &[Bound], statement: &mut Statement) -> String {
        let leading = self.leading(bounds);
        if leading.is_empty() {
            return format!("{} IS NOT NULL", self.column(names, 0));
        }
        joined(
            leading.iter().enumerate().map(|(n, bound)| within(self.column(names, n), bound, statement)),
            "AND",
        )
    }

    /// Returns a condition that every other matching row meets.
    pub fn other_rows(&self, names: &Names, bounds: &[Bound], statement: &mut Statement) -> String {
        let indexed =
            |bound: &&Bound| bound.is_points() && self.fields().iter().any(|(path, _)| *path == bound.path);
        let overlaps = bounds.iter().filter(indexed).take(COLUMNS).map(|bound| {
            let keys = bound
                .intervals
                .iter()
                .filter_map(Interval::key)
                .map(|key| key[..key.len().min(GIN_KEY_BYTES)].to_vec());
            let keys = statement.add(keys.collect::<Vec<_>>(), Type::BYTEA_ARRAY);
            format!("{} && {keys}", Self::keys(names, &bound.path, GIN_KEY_BYTES))
        });
        joined([format!("{} IS NULL", self.column(names, 0))].into_iter().chain(overlaps), "AND")
    }
}

/// Returns the condition that the key in `column` lies in `bound`.
pub(super) fn within(column: &str, bound: &Bound, statement: &mut Statement) -> String {
    match &bound.intervals[..] {
        [only] if bound.is_points() => {
            format!("{column} = {}", statement.bytes(only.key().unwrap_or_default()))
        }
        points if bound.is_points() => {
            let keys: Vec<_> = points.iter().filter_map(Interval::key).map(<[u8]>::to_vec).collect();
            format!("{column} = ANY({})", statement.add(keys, Type::BYTEA_ARRAY))
        }
        intervals => {
            let ranges = intervals.iter().map(|interval| interval.range(&[], Direction::Ascending));
            let sql = |range: crate::engine::KeyRange| {
                format!(
                    "({column} >= {} AND {column} < {})",
                    statement.bytes(&range.start),
                    statement.bytes(&range.end)
                )
            };
            joined(ranges.map(sql), "OR")
        }
    }
}

/// Returns what the index on all paths can find of one conjunct. A lax path matches more than Drey does, never less.
pub(super) fn on_all_paths(conjunct: &Condition, statement: &mut Statement) -> Option<String> {
    let (path, operands) = match conjunct {
        Condition::Field(path, Test::Compare(Comparison::Eq, operand)) => {
            (path, std::slice::from_ref(operand))
        }
        Condition::Field(path, Test::In(set)) if (1..=100).contains(&set.operands().len()) => {
            (path, set.operands())
        }
        _ => return None,
    };
    bounds_of(std::slice::from_ref(conjunct)).iter().find(|bound| bound.suits_all_paths())?;
    let equal = operands
        .iter()
        .map(|operand| format!("@ == {}", super::jsonb::to_server(&operand.value().to_string())));
    let query = equal.collect::<Vec<_>>().join(" || ");
    Some(format!("doc @? {}", statement.jsonpath(path.segments(), &query)))
}
