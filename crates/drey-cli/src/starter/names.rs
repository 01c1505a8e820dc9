//! Names that Rust, Cargo and Drey all accept.

use super::Outcome;

const MAX_LENGTH: usize = 40;
const KEYWORDS: &str = "abstract as async await become box break const continue crate do dyn else enum extern \
    false final fn for gen if impl in let loop macro match mod move mut override priv pub ref return self static \
    struct super trait true try type typeof unsafe unsized use virtual where while yield";
/// A crate or module with one of these names would shadow another. Windows reserves the last four for devices.
const RESERVED_NAMES: &str = "alloc core drey jiff proc_macro std tokio aux con nul prn";

/// A name, split into lower-case words.
pub struct Name(Vec<String>);

fn contains_word(words: &str, word: &str) -> bool {
    words.split(' ').any(|listed| listed == word)
}

pub fn is_keyword(word: &str) -> bool {
    contains_word(KEYWORDS, word)
}

impl Name {
    /// Reads `BlogPost`, `blog_post` or `blog-post`. `what` is the thing to be named, with its article.
    pub fn parse(given: &str, what: &str) -> Outcome<Self> {
        let parts: Vec<_> = given.split(['_', '-']).collect();
        let is_plain =
            |part: &&str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if !given.starts_with(|first: char| first.is_ascii_alphabetic()) || !parts.iter().all(is_plain) {
            return Err(format!(
                "{given:?} cannot name {what}: start with a letter, and use only a to z, digits, and `_` or `-` \
                 between words"
            ));
        } else if given.len() > MAX_LENGTH {
            return Err(format!("{given:?} cannot name {what}: a name has at most {MAX_LENGTH} characters"));
        }
        Ok(Self(parts.into_iter().flat_map(words).collect()))
    }

    /// Parses a name that becomes a crate or a module. `taken` lists further names that it must not have.
    pub fn of_module(given: &str, what: &str, taken: &str) -> Outcome<Self> {
        let name = Self::parse(given, what)?;
        match name.snake() {
            own if is_keyword(&own) => Err(format!("{given:?} cannot name {what}: it is a keyword of Rust")),
            own if contains_word(RESERVED_NAMES, &own) || contains_word(taken, &own) => {
                Err(format!("{given:?} cannot name {what}: Rust, Cargo or Drey has that name in use"))
            }
            _ => Ok(name),
        }
    }

    pub fn snake(&self) -> String {
        self.0.join("_")
    }

    pub fn kebab(&self) -> String {
        self.0.join("-")
    }

    pub fn camel(&self) -> String {
        self.0.iter().map(|word| capitalised(word)).collect()
    }

    pub fn title(&self) -> String {
        capitalised(&self.0.join(" "))
    }
}

/// Splits camel case into words. `HTTPLog` has two.
fn words(part: &str) -> Vec<String> {
    let letters = part.as_bytes();
    let mut words = Vec::<String>::new();
    for (at, letter) in letters.iter().enumerate() {
        let starts_word = at > 0
            && letter.is_ascii_uppercase()
            && (!letters[at - 1].is_ascii_uppercase()
                || letters.get(at + 1).is_some_and(u8::is_ascii_lowercase));
        let letter = char::from(letter.to_ascii_lowercase());
        match words.last_mut() {
            Some(word) if !starts_word => word.push(letter),
            _ => words.push(letter.into()),
        }
    }
    words
}

fn capitalised(word: &str) -> String {
    word[..1].to_ascii_uppercase() + &word[1..]
}
