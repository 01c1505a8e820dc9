//! Prints JSON in colour.

use anstyle::{AnsiColor, Style};
use serde_json::Value;

use super::{FAINT, text};

const KEY: Style = AnsiColor::Blue.on_default().bold();

pub fn compact(value: &Value) -> String {
    render(value, None)
}

pub fn indented(value: &Value) -> String {
    render(value, Some(0))
}

pub fn style_of(value: &Value) -> Style {
    match value {
        Value::Null => FAINT,
        Value::Bool(_) => AnsiColor::Yellow.on_default(),
        Value::Number(_) => AnsiColor::Cyan.on_default(),
        Value::String(_) => AnsiColor::Green.on_default(),
        Value::Array(_) | Value::Object(_) => Style::new(),
    }
}

fn render(value: &Value, level: Option<usize>) -> String {
    let inner = level.map(|level| level + 1);
    match value {
        Value::Array(elements) => {
            enclose('[', elements.iter().map(|element| render(element, inner)), ']', level)
        }
        Value::Object(fields) => {
            let colon = if level.is_some() { ": " } else { ":" };
            let field = |(name, value): (&String, _)| {
                format!("{}{colon}{}", paint(&name.as_str().into(), KEY), render(value, inner))
            };
            enclose('{', fields.iter().map(field), '}', level)
        }
        scalar => paint(scalar, style_of(scalar)),
    }
}

fn paint(scalar: &Value, style: Style) -> String {
    format!("{style}{}{style:#}", text::escape(&scalar.to_string()))
}

fn enclose(open: char, parts: impl Iterator<Item = String>, close: char, level: Option<usize>) -> String {
    let parts: Vec<String> = parts.collect();
    let (inner, outer) = match level.filter(|_| !parts.is_empty()) {
        Some(level) => (format!("\n{}", "  ".repeat(level + 1)), format!("\n{}", "  ".repeat(level))),
        None => Default::default(),
    };
    format!("{open}{inner}{}{outer}{close}", parts.join(&format!(",{inner}")))
}
