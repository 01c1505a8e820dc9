use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;

use serde::Serialize;

use super::TextSearch;
use super::words::{Word, words};
use crate::json::Json;

const MAX_WORDS: usize = 32;
const WORDS_BEFORE: usize = 8;
/// Limits the bytes too, because even a few words can be a lot of text.
const MAX_BYTES: usize = 2000;

/// The passage of a document that best shows why it matched a search.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.create_index(Index::text("summary")).await?;
/// books.insert(json!({"summary": "A captain hunts a whale."})).await?;
///
/// let hits = books.search("whales").snippets().all().await?;
/// assert_eq!(hits[0].snippet.as_ref().unwrap().to_html(), "A captain hunts a <mark>whale</mark>.");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Snippet {
    /// The field that the passage is from.
    pub field: String,
    /// Up to 32 words as they are stored, with `…` where text has been cut off.
    pub text: String,
    /// The byte ranges of `text` that match, in order.
    pub matches: Vec<Range<usize>>,
}

impl Snippet {
    /// Splits the text into parts, each with whether it matches. The parts alternate, starting with one that does not
    /// match.
    pub fn parts(&self) -> impl Iterator<Item = (&str, bool)> {
        let inner = self.matches.iter().flat_map(|range| [range.start, range.end]);
        let starts = [0].into_iter().chain(inner.clone());
        let ends = inner.chain([self.text.len()]);
        let parts = starts.zip(ends).map(|(start, end)| self.text.get(start..end).unwrap_or_default());
        parts.zip([false, true].into_iter().cycle())
    }

    /// Returns the text escaped for HTML, with each match in `<mark>`.
    pub fn to_html(&self) -> String {
        let escapes = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
        let marked = |(part, matches): (&str, bool)| {
            let part = escapes.iter().fold(part.to_owned(), |part, (c, escape)| part.replace(*c, escape));
            if matches { format!("<mark>{part}</mark>") } else { part }
        };
        self.parts().map(marked).collect()
    }

    /// Cuts the passage around the word `first` out of `text`. `runs` are the ranges of words that match.
    fn cut(field: &str, text: &str, words: &[Word], runs: &[(Range<usize>, usize)], first: usize) -> Self {
        let from = first.saturating_sub(WORDS_BEFORE).min(words.len().saturating_sub(MAX_WORDS));
        let start = if from == 0 { 0 } else { words[from].range.start };
        let start =
            start.max(text.floor_char_boundary(words[first].range.start.saturating_sub(MAX_BYTES / 2)));
        let end =
            if from + MAX_WORDS >= words.len() { text.len() } else { words[from + MAX_WORDS - 1].range.end };
        let end = end.min(text.floor_char_boundary(start + MAX_BYTES));
        let [before, after] = [start > 0, end < text.len()].map(|is_cut| if is_cut { "…" } else { "" });
        let mut matches: Vec<Range<usize>> = Vec::new();
        for (run, _) in runs {
            let bounds = [words[run.start].range.start, words[run.end - 1].range.end];
            let [from, to] = bounds.map(|at| at.clamp(start, end) - start + before.len());
            match matches.last_mut() {
                Some(last) if from <= last.end => last.end = last.end.max(to),
                _ => matches.extend((from < to).then_some(from..to)),
            }
        }
        Self { field: field.to_owned(), text: [before, &text[start..end], after].concat(), matches }
    }
}

impl TextSearch {
    /// Returns the passage with the most distinct phrases. On a tie, the first in the field with the highest weight
    /// wins.
    pub fn snippet(&self, document: Json<'_>) -> Option<Snippet> {
        let mut best = None;
        for (field, weight, texts) in self.fields.texts(document) {
            for text in &texts {
                let words = words(text);
                let mut runs = Vec::new();
                for (number, phrase) in self.required.iter().enumerate() {
                    runs.extend(self.occurrences(phrase, text, &words).map(|run| (run, number)));
                }
                runs.sort_by_key(|(run, _)| run.start);
                let distinct_phrases = |at: usize| {
                    let near = runs[at..]
                        .iter()
                        .take_while(|(run, _)| run.start < runs[at].0.start + MAX_WORDS - WORDS_BEFORE);
                    near.map(|(_, phrase)| phrase).collect::<BTreeSet<_>>().len()
                };
                let Some((phrases, Reverse(at))) =
                    (0..runs.len()).map(|at| (distinct_phrases(at), Reverse(at))).max()
                else {
                    continue;
                };
                if best.as_ref().is_none_or(|(rank, _)| (phrases, weight) > *rank) {
                    best = Some((
                        (phrases, weight),
                        Snippet::cut(&field, text, &words, &runs, runs[at].0.start),
                    ));
                }
            }
        }
        best.map(|(_, snippet)| snippet)
    }
}
