//! Splits text into words, and normalizes each to the forms that are indexed.

use std::ops::Range;

use rust_stemmers::{Algorithm, Stemmer};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::Collation;
use crate::error::{Error, Result, quoted};

/// A longer word is truncated.
const MAX_TERM_BYTES: usize = 64;

const LANGUAGES: [(&str, &str, Algorithm); 18] = [
    ("arabic", "ar", Algorithm::Arabic),
    ("danish", "da", Algorithm::Danish),
    ("dutch", "nl", Algorithm::Dutch),
    ("english", "en", Algorithm::English),
    ("finnish", "fi", Algorithm::Finnish),
    ("french", "fr", Algorithm::French),
    ("german", "de", Algorithm::German),
    ("greek", "el", Algorithm::Greek),
    ("hungarian", "hu", Algorithm::Hungarian),
    ("italian", "it", Algorithm::Italian),
    ("norwegian", "no", Algorithm::Norwegian),
    ("portuguese", "pt", Algorithm::Portuguese),
    ("romanian", "ro", Algorithm::Romanian),
    ("russian", "ru", Algorithm::Russian),
    ("spanish", "es", Algorithm::Spanish),
    ("swedish", "sv", Algorithm::Swedish),
    ("tamil", "ta", Algorithm::Tamil),
    ("turkish", "tr", Algorithm::Turkish),
];

/// One word, or one character of a script that is written without spaces.
#[derive(Clone, Debug)]
pub(super) struct Word {
    pub range: Range<usize>,
    pub is_unspaced: bool,
}

/// Returns whether `c` is Han, kana, Hangul, Thai, Lao, Myanmar or Khmer.
fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{eff}' | '\u{1000}'..='\u{109f}' | '\u{1100}'..='\u{11ff}' | '\u{1780}'..='\u{17ff}'
        | '\u{3000}'..='\u{9fff}' | '\u{ac00}'..='\u{d7ff}' | '\u{f900}'..='\u{faff}' | '\u{ff66}'..='\u{ffdc}'
        | '\u{20000}'..='\u{3ffff}')
}

/// Returns whether `c` belongs to the character before it: a mark, a soft hyphen, a joiner, or part of a Hangul
/// syllable.
fn attaches(c: char) -> bool {
    !c.is_ascii()
        && (is_combining_mark(c)
            || matches!(
                c,
                '\u{ad}' | '\u{200c}' | '\u{200d}' | '\u{1160}'..='\u{11ff}' | '\u{ff9e}' | '\u{ff9f}'
            ))
}

pub(super) fn words(text: &str) -> Vec<Word> {
    let mut words = Vec::new();
    let mut characters = text.char_indices().peekable();
    while let Some((start, first)) = characters.find(|(_, c)| c.is_alphanumeric()) {
        let unspaced = is_unspaced(first);
        let continues_word = |c: char| (!unspaced && c.is_alphanumeric() && !is_unspaced(c)) || attaches(c);
        while characters.next_if(|(_, c)| continues_word(*c)).is_some() {}
        let end = characters.peek().map_or(text.len(), |(at, _)| *at);
        words.push(Word { range: start..end, is_unspaced: unspaced });
    }
    words
}

/// Hebrew and Arabic are mostly written without vowel points, so these are ignored.
fn is_vowel_point(c: char) -> bool {
    matches!(c, '\u{591}'..='\u{5c7}' | '\u{640}' | '\u{64b}'..='\u{65f}' | '\u{670}')
}

fn lowered(word: &str) -> String {
    if word.is_ascii() {
        return word.to_ascii_lowercase();
    }
    let is_kept = |c: &char| (c.is_alphanumeric() || is_combining_mark(*c)) && !is_vowel_point(*c);
    word.nfkc().filter(is_kept).collect::<String>().to_lowercase()
}

fn folded(lowered: &str) -> String {
    let mut term = Collation::IgnoreCaseAndAccents.fold(lowered).into_owned();
    term.truncate(term.floor_char_boundary(MAX_TERM_BYTES));
    term
}

/// How the words of one language are analysed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Analyser(Option<Algorithm>);

impl Analyser {
    pub fn of(language: &str) -> Result<Self> {
        let wanted = language.to_ascii_lowercase();
        match LANGUAGES.iter().find(|(name, code, _)| [*name, *code].contains(&&*wanted)) {
            Some((.., algorithm)) => Ok(Self(Some(*algorithm))),
            None if matches!(&*wanted, "none" | "chinese" | "zh" | "japanese" | "ja" | "korean" | "ko") => {
                Ok(Self(None))
            }
            None => Err(Error::query(format!(
                "there is no stemmer for {}; choose none, {}",
                quoted(language),
                LANGUAGES.map(|(name, ..)| name).join(", ")
            ))),
        }
    }

    /// Returns the folded form of the first of `words`, followed by its stems, or in a script without spaces by its
    /// pair with the next character. The word is stemmed both with its accents, which its language's endings need, and
    /// without them, as someone may type it.
    pub fn forms(self, text: &str, words: &[Word]) -> Vec<String> {
        let word = &words[0];
        let lower = lowered(&text[word.range.clone()]);
        let plain = folded(&lower);
        let others = match (words.get(1), self.0.map(Stemmer::create)) {
            _ if plain.is_empty() => return Vec::new(),
            (Some(next), _) if word.is_unspaced && next.is_unspaced && next.range.start == word.range.end => {
                [Some(folded(&lowered(&text[word.range.start..next.range.end]))), None]
            }
            (_, Some(stemmer)) if !word.is_unspaced && lower.len() <= MAX_TERM_BYTES => {
                [Some(&lower), Some(&plain).filter(|plain| **plain != lower)]
                    .map(|form| form.map(|form| folded(&stemmer.stem(form))))
            }
            _ => [None, None],
        };
        others.into_iter().flatten().fold(vec![plain], |mut forms, other| {
            forms.extend((!other.is_empty() && !forms.contains(&other)).then_some(other));
            forms
        })
    }
}
