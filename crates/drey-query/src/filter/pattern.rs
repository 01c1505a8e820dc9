use std::sync::Arc;

use regex_syntax::ast::{self, AssertionKind, Ast, ClassPerl, ClassPerlKind, ClassSetItem, Span};
use regex_syntax::hir::{HirKind, Look};

use super::regex_search::Searcher;
use crate::error::{Error, Result, quoted};
use crate::{budget, limits};

/// A compiled `$regex`. It runs in time linear in the text.
#[derive(Clone, Debug)]
pub struct Pattern {
    searcher: Arc<Searcher>,
    prefix: Option<String>,
}

impl Pattern {
    /// Compiles `source`, with the letters of `$options`.
    pub fn new(source: &str, options: &str) -> Result<Self> {
        Self::compile(source, options, false)
    }

    /// Compiles a pattern that does not outlive its query, so that its memory can count against the query's budget.
    pub(super) fn for_query(source: &str, options: &str) -> Result<Self> {
        let pattern = Self::compile(source, options, true)?;
        budget::allocate(pattern.searcher.compiled_bytes())?;
        // Compiling takes far longer than scanning as many bytes.
        budget::work(32 * pattern.searcher.compiled_bytes()).map(|()| pattern)
    }

    fn compile(source: &str, options: &str, counts_caches: bool) -> Result<Self> {
        if source.len() > limits::REGEX_BYTES {
            return Err(Error::too_large(format!(
                "a regular expression may have {} bytes, and this one has {}",
                limits::REGEX_BYTES,
                source.len()
            )));
        }
        if let Some(unknown) = options.chars().find(|option| !"imsxu".contains(*option)) {
            let unknown = quoted(&unknown.to_string());
            return Err(Error::query(format!("unknown option {unknown} in `$options`; use i, m, s or x")));
        }
        let tree = ast::parse::ParserBuilder::new()
            .ignore_whitespace(options.contains('x'))
            .nest_limit(limits::DEPTH as u32)
            .build()
            .parse(source)
            .map_err(|error| invalid(error.kind(), Some(error.span())))?;
        let flags: String = "imsx".chars().filter(|flag| options.contains(*flag)).collect();
        let flags = if flags.is_empty() { flags } else { format!("(?{flags})") };
        let rewritten = flags + &with_ascii_classes(source, &tree);
        let hir = regex_syntax::parse(&rewritten).map_err(|error| match &error {
            regex_syntax::Error::Translate(error) => invalid(error.kind(), None),
            other => invalid(other, None),
        })?;
        let searcher = Arc::new(Searcher::new(rewritten, &hir, counts_caches)?);
        Ok(Self { searcher, prefix: anchored_prefix(hir.kind()) })
    }

    /// Returns the pattern in the syntax of the `regex` crate, with its options inline.
    pub fn as_str(&self) -> &str {
        self.searcher.source()
    }

    /// Returns the text that every matching string starts with, if the pattern has such a prefix.
    pub fn prefix(&self) -> Option<&str> {
        self.prefix.as_deref()
    }

    /// Returns whether the pattern finds a match in `text`. The result is meaningless once the budget is exhausted.
    pub fn is_match(&self, text: &str) -> bool {
        self.searcher.is_match(text).unwrap_or(true)
    }
}

pub(super) fn invalid(cause: impl std::fmt::Display, span: Option<&Span>) -> Error {
    let place = span.map(|span| format!(", at character {}", span.start.column)).unwrap_or_default();
    Error::query(format!("invalid regular expression: {cause}{place}"))
}

fn anchored_prefix(kind: &HirKind) -> Option<String> {
    let HirKind::Concat(parts) = kind else { return None };
    match (parts.first()?.kind(), parts.get(1)?.kind()) {
        (HirKind::Look(Look::Start), HirKind::Literal(text)) => {
            String::from_utf8(text.0.to_vec()).ok().filter(|prefix| !prefix.contains('\0'))
        }
        _ => None,
    }
}

/// In MongoDB, `\d`, `\w`, `\s` and `\b` match only ASCII. In the `regex` crate they cover all of Unicode.
fn with_ascii_classes(source: &str, tree: &Ast) -> String {
    let Ok(edits) = ast::visit(tree, AsciiEdits::default());
    let mut out = String::new();
    let mut copied = 0;
    for (span, replacement) in edits {
        out.push_str(&source[copied..span.start.offset]);
        out.push_str(&replacement);
        copied = span.end.offset;
    }
    out + &source[copied..]
}

#[derive(Default)]
struct AsciiEdits(Vec<(Span, String)>);

impl AsciiEdits {
    fn class(&mut self, class: &ClassPerl) {
        let name = match class.kind {
            ClassPerlKind::Digit => "digit",
            ClassPerlKind::Space => "space",
            ClassPerlKind::Word => "word",
        };
        self.0.push((class.span, format!("[[:{}{name}:]]", if class.negated { "^" } else { "" })));
    }
}

impl ast::Visitor for AsciiEdits {
    type Output = Vec<(Span, String)>;
    type Err = std::convert::Infallible;

    fn finish(self) -> Result<Self::Output, Self::Err> {
        Ok(self.0)
    }

    fn visit_pre(&mut self, node: &Ast) -> Result<(), Self::Err> {
        match node {
            Ast::ClassPerl(class) => self.class(class),
            Ast::Assertion(assertion) => {
                let spelling = match assertion.kind {
                    AssertionKind::WordBoundary => r"(?-u:\b)",
                    AssertionKind::NotWordBoundary => r"(?-u:\B)",
                    // These two are plain characters in MongoDB.
                    AssertionKind::WordBoundaryStartAngle => "<",
                    AssertionKind::WordBoundaryEndAngle => ">",
                    _ => return Ok(()),
                };
                self.0.push((assertion.span, spelling.to_owned()));
            }
            _ => {}
        }
        Ok(())
    }

    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), Self::Err> {
        if let ClassSetItem::Perl(class) = item {
            self.class(class);
        }
        Ok(())
    }
}
