//! Splits input into commands and words. A word that starts with a bracket is relaxed JSON, and comes out
//! as strict JSON. Numbers are passed on as they were written, so none loses a digit.

use std::collections::HashSet;

use serde_json::{Number, Value};

/// This is deeper than a document may be, and shallow enough for the stack.
const MAX_DEPTH: usize = 128;

#[derive(Debug)]
pub struct SyntaxError {
    offset: usize,
    pub message: String,
    /// If further lines could complete the input, this is the number of brackets that they must close.
    pub unfinished: Option<usize>,
}

impl SyntaxError {
    /// Returns the line and column of the error in `text`, counted from 1.
    pub fn line_and_column(&self, text: &str) -> (usize, usize) {
        let before = &text[..self.offset];
        (
            before.split('\n').count(),
            before.chars().rev().take_while(|character| *character != '\n').count() + 1,
        )
    }
}

type Parsed<T> = Result<T, SyntaxError>;

pub fn commands(text: &str) -> Parsed<Vec<Vec<String>>> {
    let mut scanner = Scanner { text, at: 0, open: Vec::new() };
    let mut commands = Vec::new();
    let mut words = Vec::new();
    loop {
        scanner.skip_blanks(false);
        let start = scanner.at;
        if scanner.eat("\\\n") || scanner.eat("\\\r\n") || (scanner.rest() == "\\" && scanner.eat("\\")) {
            if scanner.rest().is_empty() {
                return Err(SyntaxError {
                    unfinished: Some(0),
                    ..syntax_error(start, "no line follows the `\\`")
                });
            }
        } else if scanner.rest().is_empty() || scanner.eat("\n") || scanner.eat(";") {
            commands.extend(Some(std::mem::take(&mut words)).filter(|words| !words.is_empty()));
            if scanner.rest().is_empty() {
                return Ok(commands);
            }
        } else {
            words.push(scanner.word()?);
        }
    }
}

/// The brackets and the quote that are open at the end of a text, which need not be well-formed.
#[derive(Default)]
pub struct Nesting {
    pub depth: isize,
    pub quote: Option<char>,
}

impl Nesting {
    pub fn after(text: &str) -> Self {
        let mut nesting = Self::default();
        for line in text.split('\n') {
            nesting.quote = None;
            let mut characters = line.chars();
            while let Some(character) = characters.next() {
                match (nesting.quote, character) {
                    (Some(_), '\\') => drop(characters.next()),
                    (Some(quote), _) if quote == character => nesting.quote = None,
                    (None, '"' | '\'') => nesting.quote = Some(character),
                    (None, '{' | '[') => nesting.depth += 1,
                    (None, '}' | ']') => nesting.depth -= 1,
                    (None, '#') => break,
                    _ => {}
                }
            }
        }
        nesting
    }
}

/// Whether a key may have `character` without being in quotes.
pub fn is_bare(character: char) -> bool {
    character.is_alphanumeric() || "_$.-+".contains(character)
}

fn syntax_error(offset: usize, message: impl Into<String>) -> SyntaxError {
    SyntaxError { offset, message: message.into(), unfinished: None }
}

struct Scanner<'a> {
    text: &'a str,
    at: usize,
    /// The offsets of the open brackets.
    open: Vec<usize>,
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn eat(&mut self, expected: &str) -> bool {
        self.rest().starts_with(expected).then(|| self.at += expected.len()).is_some()
    }

    fn take(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let length = rest.find(|character| !wanted(character)).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    fn skip_blanks(&mut self, across_lines: bool) {
        loop {
            self.take(|character| character.is_whitespace() && (across_lines || character != '\n'));
            if !self.eat("#") {
                return;
            }
            self.take(|character| character != '\n');
        }
    }

    fn expected(&self, what: &str) -> SyntaxError {
        match (self.rest().chars().next(), self.open.last()) {
            (None, Some(&bracket)) => SyntaxError {
                unfinished: Some(self.open.len()),
                ..syntax_error(bracket, "this bracket is never closed")
            },
            (found, _) => syntax_error(self.at, format!("expected {what}, not `{}`", found.unwrap_or(' '))),
        }
    }

    fn word(&mut self) -> Parsed<String> {
        let ends_word = |character: char| character.is_whitespace() || character == ';';
        let mut word = String::new();
        if self.rest().starts_with("--") {
            word += self.take(|character| character != '=' && !ends_word(character));
            word.extend(self.eat("=").then_some('='));
        }
        match self.rest().chars().next() {
            Some('{' | '[') => self.value(&mut word)?,
            Some(quote @ ('"' | '\'')) => word += &self.quoted_word(quote)?,
            _ => word += self.take(|character| !ends_word(character)),
        }
        if self.rest().starts_with(|character| !ends_word(character)) {
            return Err(self.expected("a space or the end of the command"));
        }
        Ok(word)
    }

    /// As in `sh`, a backslash is plain text, except before `"` or `\` in double quotes.
    fn quoted_word(&mut self, quote: char) -> Parsed<String> {
        let start = self.at;
        let mut word = String::new();
        self.at += 1;
        loop {
            word += self.take(|character| character != quote && character != '\\' && character != '\n');
            if quote == '"' && self.eat("\\\"") {
                word.push('"');
            } else if (quote == '"' && self.eat("\\\\")) || self.eat("\\") {
                word.push('\\');
            } else if self.eat(&quote.to_string()) {
                return Ok(word);
            } else {
                return Err(syntax_error(start, "this quote is not closed on its line"));
            }
        }
    }

    fn value(&mut self, json: &mut String) -> Parsed<()> {
        self.skip_blanks(true);
        let start = self.at;
        match self.rest().chars().next() {
            Some('{') => return self.members(json, "{", "}"),
            Some('[') => return self.members(json, "[", "]"),
            Some(quote @ ('"' | '\'')) => *json += &Value::from(self.string(quote)?).to_string(),
            _ => match self.take(is_bare) {
                "" => return Err(self.expected("a value")),
                word if matches!(word, "true" | "false" | "null") || word.parse::<Number>().is_ok() => {
                    *json += word;
                }
                word => {
                    let message = format!("`{word}` is not a JSON value; text needs quotes: '{word}'");
                    return Err(syntax_error(start, message));
                }
            },
        }
        Ok(())
    }

    fn members(&mut self, json: &mut String, open: &str, close: &str) -> Parsed<()> {
        if self.open.len() == MAX_DEPTH {
            return Err(syntax_error(self.at, format!("more than {MAX_DEPTH} levels of brackets")));
        }
        self.open.push(self.at);
        self.at += 1;
        let mut keys = HashSet::new();
        let mut separator = "";
        *json += open;
        self.skip_blanks(true);
        while !self.eat(close) {
            *json += std::mem::replace(&mut separator, ",");
            if open == "{" {
                *json += &format!("{}:", Value::from(self.key(&mut keys)?));
            }
            self.value(json)?;
            self.skip_blanks(true);
            if !self.eat(",") && !self.rest().starts_with(close) {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
            self.skip_blanks(true);
        }
        *json += close;
        self.open.pop();
        Ok(())
    }

    /// Parses a key and its colon.
    fn key(&mut self, earlier: &mut HashSet<String>) -> Parsed<String> {
        let start = self.at;
        let key = match self.rest().chars().next() {
            Some(quote @ ('"' | '\'')) => self.string(quote)?,
            Some(first) if is_bare(first) => self.take(is_bare).to_owned(),
            _ => return Err(self.expected("a key")),
        };
        self.skip_blanks(true);
        if !self.eat(":") {
            return Err(self.expected("`:`"));
        } else if !earlier.insert(key.clone()) {
            return Err(syntax_error(start, format!("the key {} is given twice", Value::from(key))));
        }
        Ok(key)
    }

    fn string(&mut self, quote: char) -> Parsed<String> {
        let start = self.at;
        let mut strict = String::from('"');
        let mut characters =
            self.rest().char_indices().skip(1).take_while(|(_, character)| *character != '\n');
        while let Some((offset, character)) = characters.next() {
            match character {
                _ if character == quote => {
                    self.at += offset + 1;
                    return serde_json::from_str(&(strict + "\"")).map_err(|_| {
                        syntax_error(
                            start,
                            r"this text has a bad escape or a control character; write \\ for a backslash",
                        )
                    });
                }
                '\\' => match characters.next() {
                    Some((_, '\'')) => strict.push('\''),
                    Some((_, escaped)) => strict.extend(['\\', escaped]),
                    None => break,
                },
                '"' => strict += "\\\"",
                '\t' => strict += "\\t",
                _ => strict.push(character),
            }
        }
        Err(syntax_error(start, "this quote is not closed on its line"))
    }
}
