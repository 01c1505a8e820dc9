//! Ranks the rows that have the words of a search from their postings, and then fetches the best.

use drey_query::RawDocument;
use drey_query::compiled::{Occurrence, SearchTerm, TextSearch};

use super::{Row, Tables, text};
use crate::Result;
use crate::engine::{KeyRange, Query, StepLimit};

#[derive(Clone, Copy)]
struct Candidate {
    row: Row,
    score: u32,
    /// The positions that the current phrase may have reached, as in [`Occurrence::positions`].
    positions: u32,
}

pub(super) struct Hits {
    /// The candidates that have not been fetched yet, with the best last.
    waiting: Vec<Candidate>,
    /// The rows of one score, with the lowest id last.
    tied: Vec<(Vec<u8>, Candidate)>,
    wanted: usize,
}

/// Sorts postings by row, and merges those that several terms have for the same row.
fn merge(found: &mut Vec<(Row, Occurrence)>) {
    found.sort_by_key(|(row, _)| *row);
    found.dedup_by(|(row, later), (kept_row, kept)| {
        if row == kept_row {
            *kept = Occurrence {
                impact: kept.impact.max(later.impact),
                positions: kept.positions | later.positions,
            };
        }
        row == kept_row
    });
}

impl Hits {
    /// Ranks the rows, or returns `None` if that would exceed `step_limit`.
    pub fn rank(
        tables: &mut impl Tables,
        query: &Query,
        (index, search): (&str, &TextSearch),
        mut step_limit: Option<StepLimit>,
    ) -> Result<Option<Self>> {
        let mut postings = |wanted: &SearchTerm| {
            let mut found = Vec::new();
            let mut merged = 0;
            for term in &wanted.terms {
                let start = [term.as_bytes(), if wanted.is_prefix { &[] } else { &[0] }].concat();
                tables.blocks(&query.collection, index, &KeyRange::prefixed(&start), &mut |key, block| {
                    found.extend(text::postings(key, block));
                    drey_query::budget::hold(2 * size_of_val(&found[..]))?;
                    drey_query::budget::work(16 * block.len())?;
                    // A short prefix meets each row many times.
                    if found.len() > 2 * merged + 100_000 {
                        merge(&mut found);
                        merged = found.len();
                    }
                    step_limit.iter_mut().for_each(|step_limit| step_limit.read(4 * block.len()));
                    Ok(step_limit.is_none_or(|step_limit| !step_limit.is_spent()))
                })?;
            }
            merge(&mut found);
            Ok::<_, crate::Error>(step_limit.is_none_or(|step_limit| !step_limit.is_spent()).then_some(found))
        };
        let mut candidates: Option<Vec<Candidate>> = None;
        for (place, wanted) in search.required().iter().flat_map(|phrase| phrase.iter().enumerate()) {
            if candidates.as_ref().is_some_and(Vec::is_empty) {
                break;
            }
            let Some(found) = postings(wanted)? else { return Ok(None) };
            let all =
                || found.iter().map(|(row, _)| Candidate { row: *row, score: 0, positions: 0 }).collect();
            let mut rest = found.iter().peekable();
            candidates.get_or_insert_with(all).retain_mut(|candidate| {
                while rest.next_if(|(row, _)| *row < candidate.row).is_some() {}
                let Some((_, here)) = rest.next_if(|(row, _)| *row == candidate.row) else { return false };
                candidate.score += u32::from(here.impact);
                candidate.positions =
                    here.positions & if place == 0 { u32::MAX } else { candidate.positions.rotate_left(1) };
                candidate.positions != 0
            });
        }
        let mut waiting = candidates.unwrap_or_default();
        waiting.sort_unstable_by_key(|candidate| candidate.score);
        let wanted = query.limit.map_or(16, |limit| limit.clamp(1, 1000) as usize);
        Ok(Some(Self { waiting, tied: Vec::new(), wanted }))
    }

    pub fn is_done(&self) -> bool {
        self.waiting.is_empty() && self.tied.is_empty()
    }

    /// Returns the next hits that meet the filter, more of them each time.
    pub fn fetch(
        &mut self,
        tables: &mut impl Tables,
        query: &Query,
        mut step_limit: StepLimit,
    ) -> Result<Vec<(u32, RawDocument)>> {
        let mut hits = Vec::new();
        while hits.len() < self.wanted && !step_limit.is_spent() && !self.is_done() {
            if let Some((_, candidate)) = self.tied.pop() {
                let Some(document) = tables.document_at(&query.collection, candidate.row)? else { continue };
                step_limit.read(document.as_str().len());
                if query.condition.matches(document.json())? {
                    step_limit.emit(document.as_str().len());
                    hits.push((candidate.score, document));
                }
            } else if let Some(best) = self.waiting.last() {
                let tied =
                    self.waiting.split_off(self.waiting.partition_point(|other| other.score < best.score));
                for candidate in &tied {
                    let id =
                        if tied.len() > 1 { tables.id_at(&query.collection, candidate.row)? } else { None };
                    self.tied.push((id.unwrap_or_default(), *candidate));
                }
                self.tied.sort_unstable_by(|a, b| b.0.cmp(&a.0));
            }
        }
        self.wanted = self.wanted.saturating_mul(2);
        Ok(hits)
    }
}
