//! Names that Rust, Cargo and Drey all accept.

use super::Outcome;

const LONGEST: usize = 40;
const KEYWORDS: &str = "abstract as async await become box break const continue crate do dyn else enum extern \
    false final fn for gen if impl in let loop macro match mod move mut override priv pub ref return self static \
    struct super trait true try type typeof unsafe unsized use virtual where while yield";
/// A crate or a module of such a name would hide another, and Windows keeps the last four for its devices.
const TAKEN_EVERYWHERE: &str = "alloc core drey jiff proc_macro std tokio aux con nul prn";

/// A name as its words, in small letters.
pub struct Name(Vec<String>);

fn lists(words: &str, word: &str) -> bool {
    words.split(' ').any(|it| it == word)
}

pub fn is_keyword(word: &str) -> bool {
    lists(KEYWORDS, word)
}

impl Name {
    /// Reads `BlogPost`, `blog_post` or `blog-post`. `what` is the thing to be named, with its article.
    pub fn parse(given: &str, what: &str) -> Outcome<Self> {
        let parts: Vec<_> = given.split(['_', '-']).collect();
        let is_plain = |part: &&str| !part.is_empty() && part.bytes().all(|it| it.is_ascii_alphanumeric());
        if !given.starts_with(|it: char| it.is_ascii_alphabetic()) || !parts.iter().all(is_plain) {
            return Err(format!(
                "{given:?} cannot name {what}: start with a letter, and use only a to z, digits, and `_` or `-` \
                 between words"
            ));
        } else if given.len() > LONGEST {
            return Err(format!("{given:?} cannot name {what}: a name has at most {LONGEST} characters"));
        }
        Ok(Self(parts.into_iter().flat_map(words).collect()))
    }

    /// Like `parse`, for what becomes a crate or a module. `taken` has further names that it must not have.
    pub fn of_module(given: &str, what: &str, taken: &str) -> Outcome<Self> {
        let name = Self::parse(given, what)?;
        match name.snake() {
            own if is_keyword(&own) => Err(format!("{given:?} cannot name {what}: it is a keyword of Rust")),
            own if lists(TAKEN_EVERYWHERE, &own) || lists(taken, &own) => {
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

/// `HTTPLog` has two.
fn words(part: &str) -> Vec<String> {
    let (letters, mut words) = (part.as_bytes(), Vec::<String>::new());
    for (at, letter) in letters.iter().enumerate() {
        let follows_a_word = at > 0
            && letter.is_ascii_uppercase()
            && (!letters[at - 1].is_ascii_uppercase()
                || letters.get(at + 1).is_some_and(u8::is_ascii_lowercase));
        let letter = char::from(letter.to_ascii_lowercase());
        match words.last_mut() {
            Some(word) if !follows_a_word => word.push(letter),
            _ => words.push(letter.into()),
        }
    }
    words
}

fn capitalised(word: &str) -> String {
    word[..1].to_ascii_uppercase() + &word[1..]
}
