//! Violations in the client's language.

use axum::http::StatusCode;
use drey_db::Violation;
use serde_json::{Value, json};

use super::{FormState, render};
use crate::{Locale, Problem};

/// Creates a violation whose message comes from the translation of `rule`.
pub(super) fn rule_violation(field: &str, rule: &'static str, limit: impl ToString) -> Violation {
    Violation::new(field, rule).breaking(rule, limit)
}

/// Returns the translation if `text` is the id of a message, and otherwise `text` itself.
pub(super) fn translated(locale: &Locale, text: &str) -> String {
    if locale.has(text) { locale.text(text, ()) } else { text.to_owned() }
}

pub(super) fn message(locale: &Locale, violation: &Violation) -> String {
    match violation
        .rule()
        .map(|(rule, limit)| (format!("form-{rule}"), limit))
        .filter(|(id, _)| locale.has(id))
    {
        Some((id, limit)) => {
            // A number selects the plural form and is formatted for the language. A large one stays text, or it would
            // be rounded.
            let number = limit
                .parse::<f64>()
                .ok()
                .filter(|number| number.abs() < 1e15)
                .and_then(|_| limit.parse().ok());
            locale.text(&id, json!({"limit": number.map_or_else(|| limit.into(), Value::Number)}))
        }
        None => translated(locale, &violation.message),
    }
}

impl FormState {
    pub(super) fn rejection(&mut self, violations: Vec<Violation>) -> Problem {
        let locale = self.visit.locale();
        let messages: Vec<_> = violations.iter().map(|violation| message(&locale, violation)).collect();
        let problem = Problem::invalid(
            violations.iter().zip(&messages).map(|(violation, message)| (&*violation.field, &**message)),
        );
        self.shown(problem, violations)
    }

    pub(super) fn conflict(&mut self) -> Problem {
        let problem = Problem::new(StatusCode::CONFLICT, self.visit.locale().text("form-conflict", ()));
        self.shown(problem, vec![rule_violation("", "conflict", "")])
    }

    pub(super) fn shown(&mut self, problem: Problem, violations: Vec<Violation>) -> Problem {
        self.violations = violations;
        match self.page.clone().filter(|_| self.visit.wants_html()) {
            Some(page) => problem.shown_as(page.with("form", render::view(self))),
            None => problem,
        }
    }
}
