//! Translates a regular expression into PostgreSQL's syntax, through its parsed form: case folding and
//! classes arrive spelled out, so nothing depends on the server's locale.

use regex_syntax::hir::{Class, Hir, HirKind, Look};

/// PostgreSQL expands repetitions, and gives up on, or crawls through, a large automaton.
const MAX_STATES: usize = 400;
const MAX_REPEATS: u32 = 255;

/// Returns `None` if the server could not be trusted to give the same result in good time.
pub(super) fn translate(pattern: &str) -> Option<String> {
    let mut out = String::new();
    write(&regex_syntax::parse(pattern).ok()?, &mut out).filter(|states| *states <= MAX_STATES).map(|_| out)
}

fn character(c: char, out: &mut String) {
    if c.is_ascii_alphabetic() { out.push(c) } else { out.push_str(&format!("\\U{:08x}", u32::from(c))) }
}

/// Returns roughly how many states the expression needs.
fn write(hir: &Hir, out: &mut String) -> Option<usize> {
    let mut states = 1;
    out.push_str("(?:");
    match hir.kind() {
        HirKind::Empty => {}
        HirKind::Literal(literal) => {
            let text = std::str::from_utf8(&literal.0).ok().filter(|text| !text.contains('\0'))?;
            text.chars().for_each(|c| character(c, out));
            states = text.chars().count();
        }
        HirKind::Class(class) => {
            let class = match class {
                Class::Unicode(class) => class.clone(),
                Class::Bytes(class) => class.to_unicode_class()?,
            };
            class.iter().find(|range| range.end() != '\0')?;
            out.push('[');
            for range in class.iter().filter(|range| range.end() != '\0') {
                character(range.start().max('\u{1}'), out);
                out.push('-');
                character(range.end(), out);
            }
            out.push(']');
            states += class.ranges().len() / 8;
        }
        HirKind::Look(look) => {
            out.push_str(&assertion(*look)?.replace('W', "[0-9A-Z_a-z]"));
            states = if matches!(look, Look::Start | Look::End) { 2 } else { 40 };
        }
        HirKind::Repetition(repetition) => {
            let max = repetition.max.unwrap_or(repetition.min);
            // Assertions inside a loop make the server's compiler blow up.
            if max > MAX_REPEATS || !repetition.sub.properties().look_set().is_empty() {
                return None;
            }
            states = write(&repetition.sub, out)?.checked_mul(max as usize + 1)?;
            let max = repetition.max.map(|max| max.to_string()).unwrap_or_default();
            out.push_str(&format!("{{{},{max}}}", repetition.min));
        }
        HirKind::Capture(capture) => states = write(&capture.sub, out)?,
        HirKind::Concat(parts) | HirKind::Alternation(parts) => {
            for (index, part) in parts.iter().enumerate() {
                if index > 0 && matches!(hir.kind(), HirKind::Alternation(_)) {
                    out.push('|');
                }
                states = states.checked_add(write(part, out)?)?;
            }
        }
    }
    out.push(')');
    Some(states)
}

/// `W` stands for a word character.
fn assertion(look: Look) -> Option<&'static str> {
    Some(match look {
        Look::Start => "^",
        Look::End => "$",
        Look::StartLF => r"(?<![^\n])",
        Look::EndLF => r"(?![^\n])",
        Look::WordAscii => "(?<=W)(?!W)|(?<!W)(?=W)",
        Look::WordAsciiNegate => "(?<=W)(?=W)|(?<!W)(?!W)",
        _ => return None,
    })
}
