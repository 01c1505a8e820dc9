//! Violations in the client's language.

use axum::http::StatusCode;
use drey_db::Violation;
use serde_json::{Value, json};

use super::{State, render};
use crate::{Locale, Problem};

/// A violation that has no words but those of its translation.
pub(super) fn broken(field: &str, rule: &'static str, limit: impl ToString) -> Violation {
    Violation::new(field, rule).breaking(rule, limit)
}

/// `text` itself, unless it is the id of a message.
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
            // As a number it chooses the plural, and is written as the language does. A large one would be rounded.
            let number =
                limit.parse::<f64>().ok().filter(|it| it.abs() < 1e15).and_then(|_| limit.parse().ok());
            locale.text(&id, json!({"limit": number.map_or_else(|| limit.into(), Value::Number)}))
        }
        None => translated(locale, &violation.message),
    }
}

impl State {
    pub(super) fn refusal(&mut self, violations: Vec<Violation>) -> Problem {
        let locale = self.visit.locale();
        let messages: Vec<_> = violations.iter().map(|it| message(&locale, it)).collect();
        let problem =
            Problem::invalid(violations.iter().zip(&messages).map(|(it, message)| (&*it.field, &**message)));
        self.shown(problem, violations)
    }

    pub(super) fn conflict(&mut self) -> Problem {
        let problem = Problem::new(StatusCode::CONFLICT, self.visit.locale().text("form-conflict", ()));
        self.shown(problem, vec![broken("", "conflict", "")])
    }

    pub(super) fn shown(&mut self, problem: Problem, violations: Vec<Violation>) -> Problem {
        self.violations = violations;
        match self.page.clone().filter(|_| self.visit.wants_html()) {
            Some(page) => problem.shown_as(page.with("form", render::view(self))),
            None => problem,
        }
    }
}
