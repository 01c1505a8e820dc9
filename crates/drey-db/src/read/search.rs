//! Runs a full-text search.

use std::sync::Arc;

use drey_query::budget::{self};
use drey_query::compiled::{Order, TextSearch};
use drey_query::{Projection, RawDocument};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::cursor;
use super::spec::QuerySpec;
use crate::engine::ranked::{self, Ranking, rank_key};
use crate::engine::{Mode, Query, Ranked};
use crate::transaction::Reader;
use crate::{Error, ErrorKind, Result};

/// A search under way. Its hits are confirmed, in order, and past the cursor.
pub(crate) struct RunningSearch {
    pub search: Arc<TextSearch>,
    pub order: Option<Order>,
    hits: Ranked,
    _reader: Reader,
}

fn key_of(order: Option<&Order>, score: u32, document: &RawDocument) -> Result<Vec<u8>> {
    order.map_or_else(|| rank_key(score, document), |order| Ok(order.key(document.json())))
}

pub(crate) fn cursor_between(
    order: Option<&Order>,
    (score, last): &(u32, RawDocument),
    next: &RawDocument,
) -> Result<String> {
    match order.and_then(|order| cursor::write_short(order, &order.parts(last.json()), next.json())) {
        Some(short) => Ok(short),
        None => Ok(cursor::write_key(&key_of(order, *score, last)?, order)),
    }
}

impl QuerySpec {
    pub async fn start_search(
        &self,
        text: &str,
        blind_to: Option<&Projection>,
    ) -> Result<Option<RunningSearch>> {
        let mut query = QuerySpec { cursor: None, ..self.clone() }.query()?;
        let order = query.order.take().filter(|_| self.sort.fields().next().is_some());
        let short = match (&self.cursor, &order) {
            (Some(cursor), Some(order)) => cursor::read_short(cursor, order)?,
            _ => None,
        };
        let whole = self.cursor.as_deref().filter(|_| short.is_none());
        let mut after = whole.map(|cursor| cursor::read_key(cursor, order.as_ref())).transpose()?;
        let reader = self.context.reader(Mode::Snapshot).await?;
        let Some(definition) = reader.tx.describe(&query.collection).await? else { return Ok(None) };
        let Some(fields) = definition.text_index().map(|index| index.text_fields()).transpose()?.flatten()
        else {
            let message =
                format!("`{}` has no text index; create one on the fields to search", query.collection);
            return Err(Error::new(ErrorKind::InvalidQuery, message));
        };
        let search = Arc::new(TextSearch::parse(fields, text)?);
        let mut query = self.prepare_query_for(Some(&definition), query)?;
        if search.required().is_empty() {
            return Ok(None);
        }
        if let Some((short, order)) = short.zip(order.as_ref()) {
            after = short.position(&reader.tx, &query, order).await?.map(|keys| order.join(&keys));
        }
        query.limit = query.limit.map(|limit| limit.saturating_add(query.skip));
        let ids = std::mem::replace(&mut query.ids, crate::engine::KeyRange::all());
        let projection = blind_to.map(Projection::compile).transpose()?;
        let is_ranked = order.is_none() && projection.is_none();
        let takes_all = is_ranked && after.is_none() && !search.needs_confirming() && ids == query.ids;
        let ranking = (!is_ranked).then(|| Ranking::new(&query));
        let query = Query { skip: 0, limit: query.limit.filter(|_| takes_all), ..query };
        let confirming = search.clone();
        let by = order.clone();
        let keep = move |batch: Vec<(u32, RawDocument)>| {
            let mut kept = Vec::new();
            for (mut score, document) in batch {
                let seen =
                    projection.as_ref().map(|projection| projection.apply(document.json())).transpose()?;
                if let Some(seen) = &seen {
                    ranked::reserve_for_analysis(seen)?;
                    let Some(own) = confirming.score(&confirming.fields().terms(seen.json())) else {
                        continue;
                    };
                    score = own;
                }
                let is_due = takes_all
                    || (document.id().is_some_and(|id| ids.contains(&id.key()))
                        && after < Some(key_of(by.as_ref(), score, &document)?)
                        && confirming.confirms(seen.as_ref().unwrap_or(&document).json()));
                kept.extend(is_due.then_some((score, document)));
            }
            budget::work(0)?;
            Ok(kept)
        };
        let mut hits = reader.tx.clone().search(query, search.clone()).map(move |batch| keep(batch?)).boxed();
        if let Some(mut ranking) = ranking {
            while let Some(batch) = hits.try_next().await? {
                batch.iter().try_for_each(|(score, document)| {
                    ranking.push(key_of(order.as_ref(), *score, document)?, *score, document)
                })?;
            }
            hits = ranking.finish()?.stream();
        }
        Ok(Some(RunningSearch { search, order, hits, _reader: reader }))
    }

    /// Returns the hits of `running` that lie between the skip and the limit.
    pub fn window<'a>(
        &self,
        running: &'a mut RunningSearch,
    ) -> stream::BoxStream<'a, Result<(u32, RawDocument)>> {
        let mut skip = self.skip;
        let hits = (&mut running.hits).map_ok(|batch| stream::iter(batch).map(Ok)).try_flatten();
        let hits = hits.try_skip_while(move |_| {
            std::future::ready(Ok(skip.checked_sub(1).map(|left| skip = left).is_some()))
        });
        hits.take(self.limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)).boxed()
    }
}
