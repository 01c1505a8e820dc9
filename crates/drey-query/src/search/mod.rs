//! Defines full-text search. Engines only store and look up the terms that this module produces.

mod fields;
mod snippet;
mod words;

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::ops::Range;
use std::sync::Arc;

pub use fields::{Occurrence, TextFields};
pub use snippet::Snippet;
use words::{Analyser, Word, words};

use crate::budget::{self, Purpose};
use crate::error::{Error, Result};
use crate::json::Json;

const MAX_WORDS: usize = 256;
/// The units of work for comparing one word.
const STEMMING_COST: usize = 100;
const QUOTES: [char; 8] = ['"', '“', '”', '„', '«', '»', '「', '」'];

/// The terms that one word of a search matches.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SearchTerm {
    /// Any of these terms matches. They contain only letters, digits and marks.
    pub terms: Vec<String>,
    /// Whether any term that starts with one of `terms` matches too.
    pub is_prefix: bool,
}

impl SearchTerm {
    fn accepts(&self, term: &str) -> bool {
        self.terms.iter().any(|wanted_term| {
            if self.is_prefix { term.starts_with(wanted_term) } else { wanted_term == term }
        })
    }

    /// Returns whether this matches the first of `words`.
    fn matches_first(&self, analyser: Analyser, text: &str, words: &[Word]) -> bool {
        // Stemming is expensive and never changes the first letter of an ASCII word, so compare that first.
        let word = text[words[0].range.clone()].as_bytes();
        if word.is_ascii() && self.terms.iter().all(|term| !term.as_bytes()[0].eq_ignore_ascii_case(&word[0]))
        {
            return false;
        }
        analyser.forms(text, words).iter().any(|form| self.accepts(form))
    }
}

/// A parsed search, ready to run against the fields of a text index.
#[derive(Clone, Debug)]
pub struct TextSearch {
    fields: Arc<TextFields>,
    required: Vec<Vec<SearchTerm>>,
    excluded: Vec<Vec<SearchTerm>>,
}

impl TextSearch {
    /// Parses a search. Any text is valid, unless it has more than 256 words.
    pub fn parse(fields: Arc<TextFields>, text: &str) -> Result<Self> {
        let mut search = Self { fields, required: vec![], excluded: vec![] };
        let mut rest = text.trim();
        let mut count = 0;
        while !rest.is_empty() {
            let excludes = rest.starts_with('-') && !rest.starts_with("--");
            rest = &rest[usize::from(excludes)..];
            let is_quoted = rest.starts_with(QUOTES);
            let (part, tail) = match rest.strip_prefix(QUOTES) {
                Some(inside) => inside.split_once(QUOTES).unwrap_or((inside, "")),
                None => rest.split_at(
                    rest.find(|c: char| c.is_whitespace() || QUOTES.contains(&c)).unwrap_or(rest.len()),
                ),
            };
            let found = words(part);
            count += found.len();
            if count > MAX_WORDS {
                return Err(Error::too_large(format!("a search may have {MAX_WORDS} words")));
            }
            // A script without spaces does not show which characters form a word, so adjacent ones form a phrase.
            let belong_together = |a: &Word, b: &Word| {
                is_quoted
                    || excludes
                    || (a.is_unspaced == b.is_unspaced && (!a.is_unspaced || a.range.end == b.range.start))
            };
            for phrase in found.chunk_by(belong_together) {
                let ends_with_wildcard =
                    tail.starts_with('*') && phrase.last().is_some_and(|last| last.range.end == part.len());
                let phrase = search.phrase(part, phrase, ends_with_wildcard);
                let list = if excludes { &mut search.excluded } else { &mut search.required };
                list.extend((!phrase.is_empty() && !list.contains(&phrase)).then_some(phrase));
            }
            rest = tail.trim_start();
        }
        Ok(search)
    }

    fn phrase(&self, text: &str, words: &[Word], ends_with_wildcard: bool) -> Vec<SearchTerm> {
        let wanted = |at: usize| {
            let after = &text[words[at].range.end..];
            let is_prefix = after.starts_with('*') || (ends_with_wildcard && after.is_empty());
            let mut terms = self.fields.analyser.forms(text, &words[at..]);
            if words[at].is_unspaced {
                terms = Vec::from_iter(terms.pop());
            } else if is_prefix {
                terms.truncate(1);
            }
            (!terms.is_empty()).then_some(SearchTerm { terms, is_prefix })
        };
        (0..words.len()).filter_map(wanted).collect()
    }

    /// Returns the fields that are searched.
    pub fn fields(&self) -> &TextFields {
        &self.fields
    }

    /// Returns the phrases that a hit must contain, most of which are single words. If there are none, nothing matches.
    pub fn required(&self) -> &[Vec<SearchTerm>] {
        &self.required
    }

    /// Returns the sum of the impacts of the required words, if a document with these terms has them all.
    pub fn score(&self, terms: &BTreeMap<String, Occurrence>) -> Option<u32> {
        let impact = |wanted: &SearchTerm| {
            let accepted = wanted.terms.iter().flat_map(|wanted_term| {
                terms
                    .range::<str, _>((Included(&**wanted_term), Unbounded))
                    .take_while(|(term, _)| wanted.accepts(term))
            });
            accepted.map(|(_, occurrence)| u32::from(occurrence.impact)).max()
        };
        self.required.iter().flatten().map(impact).sum()
    }

    /// Converts a [score](Self::score) to a fraction of the highest possible score.
    pub fn normalized_score(&self, score: u32) -> f64 {
        let highest = self.required.iter().flatten().count() as f64 * f64::from(fields::FULL_IMPACT);
        (f64::from(score) / highest * 1e6).round() / 1e6
    }

    /// Returns whether a document with a score may still fail [`confirms`](Self::confirms).
    pub fn needs_confirming(&self) -> bool {
        !self.excluded.is_empty() || self.required.iter().any(|phrase| phrase.len() > 1)
    }

    /// Returns whether a scored document contains each phrase within one string, and nothing that is excluded.
    pub fn confirms(&self, document: Json<'_>) -> bool {
        if !self.needs_confirming() {
            return true;
        }
        let texts = self.fields.texts(document).into_iter().flat_map(|(.., texts)| texts);
        // If the budget is exhausted, the search fails at its next check.
        let texts = texts.take_while(|text| budget::allocate(text.len() * size_of::<Word>() / 2).is_ok());
        let texts: Vec<_> = budget::as_one(Purpose::Row, || texts.map(|text| (words(&text), text)).collect());
        let has = |phrase: &Vec<SearchTerm>| {
            texts.iter().any(|(words, text)| self.occurrences(phrase, text, words).next().is_some())
        };
        self.required.iter().filter(|phrase| phrase.len() > 1).all(has) && !self.excluded.iter().any(has)
    }

    /// Returns each run of `words` that matches `phrase`.
    fn occurrences(
        &self,
        phrase: &[SearchTerm],
        text: &str,
        words: &[Word],
    ) -> impl Iterator<Item = Range<usize>> {
        let runs = (phrase.len()..=words.len()).map(|end| end - phrase.len()..end);
        runs.take_while(|run| budget::work(STEMMING_COST * run.len()).is_ok()).filter(move |run| {
            phrase
                .iter()
                .zip(run.clone())
                .all(|(wanted, at)| wanted.matches_first(self.fields.analyser, text, &words[at..]))
        })
    }
}
