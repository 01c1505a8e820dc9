use std::borrow::Cow;

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

/// Which differences between two strings count. The result never depends on the host's locale.
///
/// ```
/// use drey::Collation;
/// use drey::prelude::*;
///
/// let book = Document::from_value(json!({"title": "Émile"}))?;
/// let filter = field("title").eq("emile");
/// assert!(!filter.matches(&book)?);
/// assert!(filter.collate(Collation::IgnoreCaseAndAccents).matches(&book)?);
/// # Ok::<(), drey::Error>(())
/// ```
// The discriminants are stored in cursors, so they must not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Collation {
    /// Strings compare by code point.
    #[default]
    Exact = 0,
    /// `Äpfel` equals `äpfel`, by Unicode case folding.
    IgnoreCase = 1,
    /// `Äpfel` equals `apfel`.
    IgnoreCaseAndAccents = 2,
}

impl Collation {
    /// Returns the form in which `text` is compared.
    ///
    /// ```
    /// # use drey::Collation;
    /// assert_eq!(Collation::IgnoreCaseAndAccents.fold("Crème Brûlée"), "creme brulee");
    /// ```
    pub fn fold(self, text: &str) -> Cow<'_, str> {
        match self {
            Self::Exact => Cow::Borrowed(text),
            _ if text.is_ascii() => Cow::Owned(text.to_ascii_lowercase()),
            Self::IgnoreCase => text.nfd().default_case_fold().nfc().collect(),
            Self::IgnoreCaseAndAccents => {
                text.nfd().default_case_fold().nfd().filter_map(without_accent).nfc().collect()
            }
        }
    }
}

/// Removes only diacritics, because in scripts such as Devanagari the combining marks are vowels.
fn without_accent(c: char) -> Option<char> {
    match c {
        '\u{300}'..='\u{36f}' | '\u{1ab0}'..='\u{1aff}' | '\u{1dc0}'..='\u{1dff}' => None,
        // Letters with a stroke have no decomposition.
        'ø' => Some('o'),
        'ł' => Some('l'),
        'đ' => Some('d'),
        'ħ' => Some('h'),
        other => Some(other),
    }
}
