//! Adds lines to a source file, and leaves the rest of it as it was saved.

use super::Outcome;

const BYTE_ORDER_MARK: &str = "\u{feff}";

pub struct Source<'a> {
    mark: &'a str,
    ending: &'a str,
    /// The lines of the file, each with its line ending.
    lines: Vec<String>,
}

fn declared_module(line: &str) -> Option<&str> {
    line.trim_start_matches("pub ").strip_prefix("mod ")?.trim_end().strip_suffix(';')
}

impl<'a> Source<'a> {
    pub fn new(text: &'a str) -> Self {
        let mark = if text.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK } else { "" };
        let ending = if text.contains("\r\n") { "\r\n" } else { "\n" };
        Self { mark, ending, lines: text[mark.len()..].split_inclusive('\n').map(str::to_owned).collect() }
    }

    /// Inserts a line such as `pub mod post;` into the first group of module declarations, where rustfmt would put it.
    pub fn add_module(mut self, declaration: &str) -> Outcome<Self> {
        let name = declared_module(declaration);
        if self.lines.iter().any(|line| declared_module(line) == name) {
            return Err(format!("has the module `{}` already", name.unwrap_or_default()));
        }
        let Some(first) = self.lines.iter().position(|line| declared_module(line).is_some()) else {
            let is_header = |line: &&String| line.starts_with("//!") || line.starts_with("#![");
            let end = self.lines.iter().rposition(|line| is_header(&line)).map_or(0, |last| last + 1);
            self.insert(end, declaration);
            self.insert(if end == 0 { 1 } else { end }, "");
            return Ok(self);
        };
        let earlier = self.lines[first..]
            .iter()
            .map_while(|line| declared_module(line))
            .take_while(|module| Some(*module) < name);
        let mut at = first + earlier.count();
        // An attribute or a doc comment stays with its module.
        while at > 0 && ["#[", "///"].iter().any(|start| self.lines[at - 1].starts_with(start)) {
            at -= 1;
        }
        self.insert(at, declaration);
        Ok(self)
    }

    /// Inserts `statement` above the marker comment that `drey new` left for this kind of item.
    pub fn add_statement(mut self, kind: &str, statement: &str) -> Outcome<Self> {
        let marker = format!("// `drey generate {kind}` adds its line above this one.");
        let Some(at) = self.lines.iter().position(|line| line.trim() == marker) else {
            return Err(format!(
                "lacks this comment; put it back where `{statement}` belongs:\n    {marker}"
            ));
        };
        let indent: String = self.lines[at].chars().take_while(|letter| letter.is_whitespace()).collect();
        self.insert(at, &format!("{indent}{statement}"));
        Ok(self)
    }

    fn insert(&mut self, at: usize, line: &str) {
        if let Some(unended) = self.lines[..at].last_mut().filter(|previous| !previous.ends_with('\n')) {
            unended.push_str(self.ending);
        }
        self.lines.insert(at, format!("{line}{}", self.ending));
    }

    pub fn text(self) -> String {
        self.mark.to_owned() + &self.lines.concat()
    }
}
