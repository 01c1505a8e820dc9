use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;

use serde::Serialize;

use super::TextSearch;
use super::words::{Word, words};
use crate::json::Json;

const WORDS: usize = 32;
const WORDS_BEFORE: usize = 8;
/// Few words can still be a lot of text.
const BYTES: usize = 2000;

/// The passage of a document that shows best why it was found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Snippet {
    /// The field that it is from.
    pub field: String,
    /// Up to 32 words as they are stored, with `…` where the text goes on.
    pub text: String,
    /// The bytes of `text` that match, in order.
    pub matches: Vec<Range<usize>>,
}

impl Snippet {
    /// The text in turns: a part that does not match, then one that does, and so on. Each comes with whether it matches.
    pub fn parts(&self) -> impl Iterator<Item = (&str, bool)> {
        let inner = self.matches.iter().flat_map(|range| [range.start, range.end]);
        let (starts, ends) = ([0].into_iter().chain(inner.clone()), inner.chain([self.text.len()]));
        let parts = starts.zip(ends).map(|(start, end)| self.text.get(start..end).unwrap_or_default());
        parts.zip([false, true].into_iter().cycle())
    }

    /// The text escaped for HTML, with each match in `<mark>`.
    pub fn to_html(&self) -> String {
        let escapes = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
        let marked = |(part, matches): (&str, bool)| {
            let part = escapes.iter().fold(part.to_owned(), |part, (c, escape)| part.replace(*c, escape));
            if matches { format!("<mark>{part}</mark>") } else { part }
        };
        self.parts().map(marked).collect()
    }

    /// The passage of `text` around the word `first`, where `runs` of words match.
    fn cut(field: &str, text: &str, words: &[Word], runs: &[(Range<usize>, usize)], first: usize) -> Self {
        let from = first.saturating_sub(WORDS_BEFORE).min(words.len().saturating_sub(WORDS));
        let start = if from == 0 { 0 } else { words[from].range.start };
        let start = start.max(text.floor_char_boundary(words[first].range.start.saturating_sub(BYTES / 2)));
        let end = if from + WORDS >= words.len() { text.len() } else { words[from + WORDS - 1].range.end };
        let end = end.min(text.floor_char_boundary(start + BYTES));
        let [before, after] = [start > 0, end < text.len()].map(|goes_on| if goes_on { "…" } else { "" });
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
    /// The passage with the most of the different phrases, and of those the first in the heaviest field.
    pub fn snippet(&self, document: Json<'_>) -> Option<Snippet> {
        let mut best = None;
        for (field, weight, texts) in self.fields.texts(document) {
            for text in &texts {
                let (words, mut runs) = (words(text), Vec::new());
                for (number, phrase) in self.required.iter().enumerate() {
                    runs.extend(self.places(phrase, text, &words).map(|run| (run, number)));
                }
                runs.sort_by_key(|(run, _)| run.start);
                let variety = |at: usize| {
                    let near = runs[at..]
                        .iter()
                        .take_while(|(run, _)| run.start < runs[at].0.start + WORDS - WORDS_BEFORE);
                    near.map(|(_, phrase)| phrase).collect::<BTreeSet<_>>().len()
                };
                let Some((phrases, Reverse(at))) = (0..runs.len()).map(|at| (variety(at), Reverse(at))).max()
                else {
                    continue;
                };
                if best.as_ref().is_none_or(|(merit, _)| (phrases, weight) > *merit) {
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
