//! A text index. Each row has its terms in a `tsvector`, with a term's impact in the place of its position.
//!
//! `terms_of` names the index that they were made for. A writer that has not heard of the index leaves it NULL,
//! and a search analyses such rows itself, so the index is never stale.

use std::sync::Arc;

use drey_query::RawDocument;
use drey_query::compiled::{Condition, SearchTerm, TextFields, TextSearch};
use futures_util::{StreamExt, stream};
use tokio_postgres::types::Type;

use super::errors::column;
use super::jsonb::document_from_server;
use super::sql::{Statement, literal};
use super::transaction::PgTransaction;
use crate::Result;
use crate::engine::ranked::{Ranking, rank_key};
use crate::engine::{Query, Ranked};

/// A `tsvector` ends at 1 MB. A document with more terms is analysed by each search.
const VECTOR_BYTES: usize = 700_000;
const FILLED_AT_ONCE: usize = 200;

pub(super) struct TextIndex {
    pub id: i64,
    pub name: String,
    pub fields: Arc<TextFields>,
}

fn quoted(term: &str) -> String {
    format!("'{}'", term.replace('\\', "\\\\").replace('\'', "''"))
}

impl TextIndex {
    pub fn vector(&self, document: &RawDocument) -> Option<String> {
        let terms = self.fields.terms(document.json());
        let vector: String = terms
            .iter()
            .map(|(term, occurrence)| format!("{}:{} ", quoted(term), occurrence.impact))
            .collect();
        (vector.len() <= VECTOR_BYTES).then_some(vector)
    }

    pub fn lacks_terms(id: i64) -> String {
        format!("terms_of IS DISTINCT FROM {id}")
    }
}

/// Returns the `tsquery` for the required words, and the expression for a row's score.
fn lookup(search: &TextSearch) -> (String, String) {
    let words: Vec<&SearchTerm> = search.required().iter().flatten().collect();
    let joined = |each: &dyn Fn(&SearchTerm, &str) -> String, inner: &str, outer: &str, around: &str| {
        let word = |word: &&SearchTerm| {
            word.terms.iter().map(|term| each(word, term)).collect::<Vec<_>>().join(inner)
        };
        words.iter().map(|wanted| around.replace('_', &word(wanted))).collect::<Vec<_>>().join(outer)
    };
    let query = joined(&|word, term| quoted(term) + if word.is_prefix { ":*" } else { "" }, "|", "&", "(_)");
    let test = |word: &SearchTerm, term: &str| {
        format!("lexeme {} {}", if word.is_prefix { "^@" } else { "=" }, literal(term))
    };
    let sum = joined(&test, " OR ", " + ", "max(positions[1]::int) FILTER (WHERE _)");
    let terms = if words.iter().any(|word| word.is_prefix) {
        "terms".to_owned()
    } else {
        // Far cheaper than making a row of every term.
        format!(
            "ts_filter(setweight(terms, 'A', ARRAY[{}]), '{{a}}')",
            joined(&|_, term| literal(term), ",", ",", "_")
        )
    };
    (query, format!("(SELECT {sum} FROM unnest({terms}))"))
}

impl PgTransaction {
    /// Computes the terms of the first rows after `after` that lack them, and returns the id of the last.
    pub async fn fill_terms(&self, table: &str, index: &TextIndex, after: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut statement = Statement::default();
        statement.sql = format!(
            "SELECT id, doc::text FROM {table} WHERE id > {} AND {} ORDER BY id LIMIT {FILLED_AT_ONCE}
             FOR NO KEY UPDATE SKIP LOCKED",
            statement.bytes(after),
            TextIndex::lacks_terms(index.id)
        );
        let (last, mut statement, given) = self.with_terms(index, statement).await?;
        statement.sql = format!(
            "UPDATE {table} t SET terms = given.terms::tsvector, terms_of = {} FROM {given}
             WHERE t.id = given.id AND t.id = ANY($1) AND given.terms IS NOT NULL",
            index.id
        );
        self.session.rows(statement).await.map(|_| last)
    }

    /// Returns whether each row that claims to have the terms of `index` has the right ones.
    pub async fn has_right_terms(&self, table: &str, index: &TextIndex) -> Result<bool> {
        let mut after = Some(Vec::new());
        while let Some(id) = after {
            let mut rows = Statement::default();
            rows.sql = format!(
                "SELECT id, doc::text FROM {table} WHERE id > {} AND terms_of = {} ORDER BY id LIMIT {FILLED_AT_ONCE}",
                rows.bytes(&id),
                index.id
            );
            let (last, mut statement, given) = self.with_terms(index, rows).await?;
            statement.sql = format!(
                "SELECT FROM {table} t, {given}
                 WHERE t.id = given.id AND t.id = ANY($1) AND t.terms IS DISTINCT FROM given.terms::tsvector"
            );
            if !self.session.rows(statement).await?.is_empty() {
                return Ok(false);
            }
            after = last;
        }
        Ok(true)
    }

    /// Analyses the `(id, doc)` that `rows` selects. Returns the last id, and a statement with the relation of their
    /// terms.
    async fn with_terms(
        &self,
        index: &TextIndex,
        rows: Statement,
    ) -> Result<(Option<Vec<u8>>, Statement, String)> {
        let mut ids = Vec::<Vec<u8>>::new();
        let mut vectors = Vec::new();
        let mut statement = Statement::default();
        for row in self.session.rows(rows).await? {
            ids.push(column(&row, 0)?);
            vectors.push(index.vector(&document_from_server(column(&row, 1)?)));
        }
        let last = ids.last().cloned();
        let ids = statement.add(ids, Type::BYTEA_ARRAY);
        let vectors = statement.add(vectors, Type::TEXT_ARRAY);
        Ok((last, statement, format!("unnest({ids}, {vectors}) given (id, terms)")))
    }

    pub async fn start_search(self: Arc<Self>, query: Query, search: Arc<TextSearch>) -> Result<Ranked> {
        let Some(table) = self.table(&query.collection).await? else { return Ok(stream::empty().boxed()) };
        let Some(index) = &table.text else { return Ok(crate::engine::ranked::by_scan(self, query, search)) };
        let mut select = self.select(&table, &query)?;
        let limit =
            query.limit.filter(|_| select.is_complete()).map(|limit| format!("LIMIT {}", limit.min(1 << 60)));
        let (matches, rest, (words, score)) =
            (select.matches(), Condition::all(select.rest.clone()), lookup(&search));
        let mut statement = select.writer.statement;
        statement.sql = format!(
            "SELECT doc::text, score FROM (
                 SELECT doc, id, NULL::int AS score {matches} AND {} UNION ALL
                 (SELECT doc, id, {score} {matches} AND terms_of = {} AND terms @@ {}::tsquery ORDER BY 3 DESC, id {})
             ) hits ORDER BY score DESC NULLS FIRST, id",
            TextIndex::lacks_terms(index.id),
            index.id,
            literal(&words),
            limit.unwrap_or_default()
        );
        let batches = self.rows(statement, false);
        let mut unlisted = Some(Ranking::new(&query));
        Ok(Box::pin(async_stream::try_stream! {
            // The rows without terms come first. Once they are ranked, they are merged into the others.
            let mut others = None;
            let mut next = None;
            for await rows in batches {
                let mut hits = Vec::new();
                for row in rows? {
                    let document = document_from_server(column(&row, 0)?);
                    if !rest.matches(document.json())? {
                        continue;
                    }
                    let Some(score) = column::<Option<i32>>(&row, 1)?.map(i32::unsigned_abs) else {
                        unlisted.iter_mut().try_for_each(|ranking| ranking.offer(&search, &document))?;
                        continue;
                    };
                    if let Some(ranking) = unlisted.take() {
                        next = others.insert(ranking.finish()?).pop()?;
                    }
                    while let (Some((theirs, other)), Some(others)) = (&next, &mut others) {
                        if rank_key(*theirs, other)? > rank_key(score, &document)? {
                            break;
                        }
                        hits.extend(std::mem::replace(&mut next, others.pop()?));
                    }
                    hits.push((score, document));
                }
                yield hits;
            }
            yield Vec::from_iter(next);
            if let Some(others) = unlisted.map(Ranking::finish).transpose()?.or(others) {
                for await hits in others.stream() {
                    yield hits?;
                }
            }
        }))
    }
}
