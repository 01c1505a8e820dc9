//! Extracts the terms that a text index stores for a document.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use super::words::{Analyser, words};
use crate::error::{Error, Result};
use crate::json::{Json, Kind};
use crate::path::Path;

/// The highest impact. PostgreSQL stores an impact as a position in a `tsvector`, and this is the largest position.
pub(super) const FULL_IMPACT: u16 = 16_383;
const ALL_PATHS: &str = "$**";
const MAX_WEIGHT: u32 = 1000;

/// How one term occurs in one document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Occurrence {
    /// What the term adds to the score, at least 1. It depends on this document alone.
    pub impact: u16,
    /// Bit N is set if the term occurs at a position that is N modulo 32.
    pub positions: u32,
}

/// The weighted fields and the language of a text index.
#[derive(Clone, Debug)]
pub struct TextFields {
    /// A field without a path means every top-level field that does not start with `_`.
    fields: Vec<(Option<Path>, u32)>,
    pub(super) analyser: Analyser,
}

fn collect<'a>(value: Json<'a>, texts: &mut Vec<Cow<'a, str>>) {
    match value.kind() {
        Kind::Array => value.elements().for_each(|element| collect(element, texts)),
        Kind::Object => {
            // Sorted by name, because engines store keys in different orders.
            let inner: BTreeMap<_, _> = value.fields().map(|(name, field)| (name.quoted(), field)).collect();
            inner.into_values().for_each(|inner| collect(inner, texts));
        }
        _ => texts.extend(value.as_str()),
    }
}

impl TextFields {
    /// Checks the paths, their weights and the language.
    pub fn new<'a>(fields: impl IntoIterator<Item = (&'a str, u32)>, language: &str) -> Result<Self> {
        let field = |(path, weight): (&str, u32)| {
            if !(1..=MAX_WEIGHT).contains(&weight) {
                return Err(Error::query(format!("the weight of `{path}` must be from 1 to {MAX_WEIGHT}")));
            }
            Ok(((path != ALL_PATHS).then(|| Path::parse(path)).transpose()?, weight))
        };
        Ok(Self {
            fields: fields.into_iter().map(field).collect::<Result<_>>()?,
            analyser: Analyser::of(language)?,
        })
    }

    /// Returns the name, the weight and the strings of each field.
    pub(super) fn texts<'a>(&self, document: Json<'a>) -> Vec<(String, u32, Vec<Cow<'a, str>>)> {
        let mut fields = Vec::new();
        for (path, weight) in &self.fields {
            let mut add = |name: String, places: Vec<Json<'a>>| {
                let mut texts = Vec::new();
                places.into_iter().for_each(|place| collect(place, &mut texts));
                fields.push((name, *weight, texts));
            };
            if let Some(path) = path {
                let mut places = Vec::new();
                path.any(document, &mut |place| {
                    places.extend(place);
                    false
                });
                add(path.to_string(), places);
            } else {
                let top_level: BTreeMap<_, _> =
                    document.fields().map(|(name, value)| (name.text(), value)).collect();
                let top_level = top_level.into_iter().filter(|(name, _)| !name.starts_with('_'));
                top_level.for_each(|(name, value)| add(name.into_owned(), vec![value]));
            }
        }
        fields
    }

    /// Returns true only if the two documents are certain to have the same terms.
    pub fn are_alike(&self, one: Json<'_>, other: Json<'_>) -> bool {
        self.texts(one) == self.texts(other)
    }

    /// Returns each term of a document. In a field of `n` words, `k` occurrences count `k / (k + 0.6 + 0.12 √n)` of the
    /// field's share of the weights.
    pub fn terms(&self, document: Json<'_>) -> BTreeMap<String, Occurrence> {
        let mut terms = HashMap::<String, TermCounts>::new();
        let mut position = 0u32;
        let mut lengths = Vec::new();
        for (field, (_, weight, texts)) in self.texts(document).into_iter().enumerate() {
            let start = position;
            for text in texts {
                let words = words(&text);
                for at in 0..words.len() {
                    for term in self.analyser.forms(&text, &words[at..]) {
                        terms.entry(term).or_default().add(field, position);
                    }
                    position += 1;
                }
            }
            lengths.push((f64::from(weight), 0.6 + 0.12 * f64::from(position - start).sqrt()));
        }
        let unit =
            f64::from(FULL_IMPACT) / self.fields.iter().map(|(_, weight)| f64::from(*weight)).sum::<f64>();
        let occurrence = |term_counts: TermCounts| {
            let part = |(field, count): (usize, f64)| lengths[field].0 * count / (count + lengths[field].1);
            let impact = (term_counts.counts.into_iter().map(part).sum::<f64>() * unit) as u16;
            Occurrence { impact: impact.clamp(1, FULL_IMPACT), positions: term_counts.positions }
        };
        terms.into_iter().map(|(term, term_counts)| (term, occurrence(term_counts))).collect()
    }
}

#[derive(Default)]
struct TermCounts {
    /// How often the term is in each field that has it.
    counts: Vec<(usize, f64)>,
    positions: u32,
}

impl TermCounts {
    fn add(&mut self, field: usize, position: u32) {
        self.positions |= 1 << (position % u32::BITS);
        match self.counts.last_mut() {
            Some((last, count)) if *last == field => *count += 1.0,
            _ => self.counts.push((field, 1.0)),
        }
    }
}
