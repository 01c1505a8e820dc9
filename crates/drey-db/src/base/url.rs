use percent_encoding::percent_decode_str;

use super::error::{Error, ErrorKind, Result};

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidUrl, message)
}

/// A database URL, whose parameters are taken out one by one.
pub(crate) struct Url<'a> {
    /// Lower case. A bare path has the scheme `sqlite`.
    pub scheme: String,
    /// The text between the scheme and the parameters, as written.
    pub location: &'a str,
    parameters: Vec<(String, String)>,
    known: Vec<&'static str>,
}

impl<'a> Url<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let is_scheme =
            |name: &str| name.len() > 1 && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
        let (scheme, rest) = match text.split_once(':') {
            Some(("", "memory:")) => ("memory", ""),
            Some((scheme, rest)) if is_scheme(scheme) => (scheme, rest.strip_prefix("//").unwrap_or(rest)),
            _ => ("sqlite", text),
        };
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let mut parameters: Vec<(String, String)> = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            // The text is not repeated here: it may be the tail of a password with a bare `?` in it.
            let (name, value) = pair
                .split_once('=')
                .ok_or_else(|| invalid("a parameter of the database URL has no value; write NAME=VALUE"))?;
            if parameters.iter().any(|(earlier, _)| *earlier == decode(name)) {
                return Err(invalid("a parameter of the database URL is given twice"));
            }
            parameters.push((decode(name), decode(value)));
        }
        Ok(Self { scheme: scheme.to_ascii_lowercase(), location, parameters, known: Vec::new() })
    }

    pub fn take(&mut self, name: &'static str) -> Option<String> {
        self.known.push(name);
        let position = self.parameters.iter().position(|(given, _)| given == name)?;
        Some(self.parameters.remove(position).1)
    }

    /// Takes a parameter that must be one of `choices`. The first choice is the default.
    pub fn choice<T: Copy>(&mut self, name: &'static str, choices: &[(&str, T)]) -> Result<T> {
        let given = self.take(name);
        let found = choices
            .iter()
            .find(|(word, _)| given.as_ref().is_none_or(|given| given.eq_ignore_ascii_case(word)));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            invalid(format!("`{name}` in the database URL is one of {}", words.join(", ")))
        })
    }

    /// Takes the `namespace` parameter, which is the prefix of Drey's tables.
    pub fn namespace(&mut self) -> Result<String> {
        let name = self.take("namespace").unwrap_or_else(|| "drey".to_owned());
        let is_word =
            |word: &str| !word.is_empty() && word.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9'));
        let reserved = matches!(name.split('_').next(), Some("sqlite" | "pg"));
        if name.len() > 24 || !name.split('_').all(is_word) || reserved {
            return Err(invalid(format!(
                "the namespace {name:?} cannot be used: it takes up to 24 lower-case letters and digits, with \
                 single `_` between them, and does not start with `sqlite` or `pg`"
            )));
        }
        Ok(name)
    }

    /// Fails if any parameter has not been taken.
    pub fn finish(self) -> Result<()> {
        match self.parameters.first() {
            Some((name, _)) if self.known.is_empty() => {
                Err(invalid(format!("unknown parameter {name:?}: a `{}:` URL takes none", self.scheme)))
            }
            Some((name, _)) => Err(invalid(format!(
                "unknown parameter {name:?} in the database URL; use {}",
                self.known.join(", ")
            ))),
            None => Ok(()),
        }
    }
}
