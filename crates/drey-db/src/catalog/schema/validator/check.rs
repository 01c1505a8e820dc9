//! Checks a document against compiled rules.

use std::collections::{HashMap, HashSet};

use drey_query::budget;
use drey_query::compiled::{Comparison, Kind, Number, key, normalize_time};
use serde_json::{Map, Value};

use super::{Node, Rule, Unit, Validator};
use crate::Violation;

/// The most violations that are reported for one document.
const MAX_VIOLATIONS: usize = 100;
const LONG_PATH: usize = 1024;

struct Check<'a> {
    validator: &'a Validator,
    path: Vec<String>,
    found: Vec<Violation>,
    /// The result of each branch for each value. Without this cache, recursive alternatives would repeat endlessly.
    tried: HashMap<(Node, *const Value), Vec<Violation>>,
}

impl Validator {
    /// Returns what is wrong with `document`. Top-level fields that start with `_` need not be declared.
    pub fn check(&self, document: &Value) -> Vec<Violation> {
        let mut check = Check { validator: self, path: Vec::new(), found: Vec::new(), tried: HashMap::new() };
        check.node(0, document);
        check.found
    }
}

impl Check<'_> {
    fn report(&mut self, mut violation: Violation) {
        if self.found.len() >= MAX_VIOLATIONS {
            return;
        }
        // A very long name would be repeated for each fault under it, and several times in the error.
        let length: usize = self.path.iter().map(String::len).sum();
        if length > LONG_PATH && budget::keep(4 * length).is_err() {
            return;
        }
        violation.field = self.path.join(".");
        if !self.found.contains(&violation) {
            self.found.push(violation);
        }
    }

    fn inside(&mut self, name: impl ToString, work: impl FnOnce(&mut Self)) {
        self.path.push(name.to_string());
        work(self);
        self.path.pop();
    }

    /// Returns the violations that `node` finds, without reporting them.
    fn try_node(&mut self, node: Node, value: &Value) -> Vec<Violation> {
        if let Some(known) = self.tried.get(&(node, value)) {
            return known.clone();
        }
        let outer = std::mem::take(&mut self.found);
        self.node(node, value);
        let found = std::mem::replace(&mut self.found, outer);
        if value.is_object() || value.is_array() {
            self.tried.insert((node, value), found.clone());
        }
        found
    }

    fn node(&mut self, node: Node, value: &Value) {
        const NODE_COST: usize = 200;
        // A spent budget fails the write before it is committed.
        if budget::work(NODE_COST).is_err() {
            return;
        }
        for rule in &self.validator.0[node] {
            match (rule, value) {
                (Rule::Items(node), Value::Array(items)) => {
                    items
                        .iter()
                        .enumerate()
                        .for_each(|(n, item)| self.inside(n, |this| this.node(*node, item)));
                }
                (Rule::Required(names), Value::Object(fields)) => {
                    let missing = names.iter().filter(|name| !fields.contains_key(*name));
                    missing.for_each(|name| {
                        self.inside(name, |this| this.report(rule_violation("required", "is required")))
                    });
                }
                (Rule::Fields { named, others }, Value::Object(fields)) => {
                    self.fields(named, *others, fields)
                }
                (Rule::Also(node), _) => self.node(*node, value),
                (Rule::Not(node), _) if self.try_node(*node, value).is_empty() => {
                    self.report(rule_violation("not-allowed", "is not allowed"))
                }
                (Rule::Any { branches, exactly_one }, _) => self.alternatives(branches, *exactly_one, value),
                (Rule::If(test, then, otherwise), _) => {
                    let chosen = if self.try_node(*test, value).is_empty() { then } else { otherwise };
                    chosen.iter().for_each(|node| self.node(*node, value));
                }
                _ => {
                    let Some(violation) = check_rule(rule, value) else { continue };
                    self.report(violation);
                    if matches!(rule, Rule::Type(_)) {
                        break;
                    }
                }
            }
        }
    }

    fn fields(&mut self, named: &HashMap<String, Node>, others: Option<Node>, fields: &Map<String, Value>) {
        for (name, value) in fields {
            let is_reserved = self.path.is_empty() && name.starts_with('_');
            if let Some(node) = named.get(name).copied().or(others.filter(|_| !is_reserved)) {
                self.inside(name, |this| this.node(node, value));
            }
        }
    }

    fn alternatives(&mut self, branches: &[Node], exactly_one: bool, value: &Value) {
        let verdicts: Vec<_> = branches.iter().map(|branch| self.try_node(*branch, value)).collect();
        match verdicts.iter().filter(|verdict| verdict.is_empty()).count() {
            0 => {}
            2.. if exactly_one => {
                return self.report(rule_violation("invalid", "fits more than one of the allowed forms"));
            }
            _ => return,
        }
        // A branch that fails on the value's type or tag is not the one that was meant.
        let here = self.path.join(".");
        let is_meant = |verdict: &&Vec<Violation>| {
            !verdict.iter().any(|violation| {
                violation.message.starts_with(EXACTLY)
                    || (violation.field == here && violation.message.contains(WRONG_TYPE))
            })
        };
        match &verdicts.iter().filter(is_meant).collect::<Vec<_>>()[..] {
            [only] => {
                self.found.extend(only.iter().take(MAX_VIOLATIONS.saturating_sub(self.found.len())).cloned())
            }
            _ => self.report(rule_violation("invalid", "fits none of the allowed forms")),
        }
    }
}

const EXACTLY: &str = "must be exactly ";
const WRONG_TYPE: &str = ", not ";

fn rule_violation(rule: &'static str, message: impl Into<String>) -> Violation {
    limit_violation(rule, "", message)
}

fn limit_violation(rule: &'static str, limit: impl ToString, message: impl Into<String>) -> Violation {
    Violation::new("", message).breaking(rule, limit)
}

fn check_rule(rule: &Rule, value: &Value) -> Option<Violation> {
    let words = |comparison| match comparison {
        Comparison::Gt => ("above", "more than"),
        Comparison::Lt => ("below", "less than"),
        Comparison::Lte => ("max", "at most"),
        _ => ("min", "at least"),
    };
    match rule {
        Rule::Never => Some(rule_violation("not-allowed", "is not allowed")),
        Rule::Type(types) if !types.iter().any(|name| has_type(value, name)) => {
            let names: Vec<_> = types.iter().map(|name| type_phrase(name)).collect();
            let message = format!("must be {}{WRONG_TYPE}{}", names.join(" or "), Kind::of(value));
            Some(limit_violation("type", types.first()?, message))
        }
        Rule::Among(keys, shown) if !keys.contains(&key::of(value)) => Some(limit_violation(
            "choice",
            shown,
            format!("{}{shown}", if keys.len() == 1 { EXACTLY } else { "must be one of " }),
        )),
        Rule::Bound(comparison, bound, shown) => {
            let (rule, words) = words(*comparison);
            (!comparison.accepts(Number::of(value)?.cmp(bound)))
                .then(|| limit_violation(rule, shown, format!("must be {words} {shown}")))
        }
        Rule::MultipleOf(step, shown) => (!is_multiple(Number::of(value)?, *step))
            .then(|| limit_violation("multiple", shown, format!("must be a multiple of {shown}"))),
        Rule::Size(unit, comparison, bound) => {
            let (size, noun, [least, most]) = match unit {
                Unit::Characters => {
                    (value.as_str()?.chars().count(), "character", ["min-characters", "max-characters"])
                }
                Unit::Items => (value.as_array()?.len(), "item", ["min-items", "max-items"]),
                Unit::Fields => (value.as_object()?.len(), "field", ["min-items", "max-items"]),
            };
            let ((end, words), ending) = (words(*comparison), if *bound == 1 { "" } else { "s" });
            (!comparison.accepts((size as u64).cmp(bound))).then(|| {
                limit_violation(
                    if end == "min" { least } else { most },
                    bound,
                    format!("must have {words} {bound} {noun}{ending}"),
                )
            })
        }
        Rule::Pattern(pattern, source) => (!pattern.is_match(value.as_str()?))
            .then(|| limit_violation("pattern", source, format!("must match {source}"))),
        Rule::Format(format) => expected_format(format, value.as_str()?)
            .map(|what| limit_violation("format", format, format!("must be {what}"))),
        Rule::UniqueItems => {
            let mut seen = HashSet::new();
            (!value.as_array()?.iter().all(|item| seen.insert(key::of(item))))
                .then(|| rule_violation("repeated", "must not repeat an item"))
        }
        _ => None,
    }
}

fn has_type(value: &Value, name: &str) -> bool {
    match value {
        Value::Number(number) => {
            name == "number"
                || (name == "integer" && number.as_f64().is_some_and(|float| float.fract() == 0.0))
        }
        other => type_phrase(name) == Kind::of(other).to_string(),
    }
}

fn type_phrase(name: &str) -> String {
    match name {
        "null" => name.to_owned(),
        "object" | "array" | "integer" => format!("an {name}"),
        _ => format!("a {name}"),
    }
}

fn is_multiple(number: Number, step: Number) -> bool {
    if let (Number::Int(number), Number::Int(step)) = (number, step) {
        return number % step == 0;
    }
    // 19.99 is meant as a multiple of 0.01, though in binary it is not one.
    let steps = number.as_f64() / step.as_f64();
    (steps - steps.round()).abs() <= steps.abs() * 4.0 * f64::EPSILON
}

fn expected_format(format: &str, text: &str) -> Option<&'static str> {
    let is_one_word = !text.contains(|c: char| c.is_whitespace() || c.is_control());
    let (fits, what) = match format {
        "date-time" => (normalize_time(text).is_ok(), "a time with its offset, like 2026-01-02T03:04:05Z"),
        "date" => (text.len() == 10 && normalize_time(text).is_ok(), "a date, like 2026-01-02"),
        "email" => {
            let is_address = |(local, domain): (&str, &str)| {
                !local.is_empty() && !domain.contains('@') && !domain.split('.').any(str::is_empty)
            };
            (is_one_word && text.split_once('@').is_some_and(is_address), "an email address")
        }
        "uri" => {
            let is_scheme = |scheme: &str| {
                scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                    && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
            };
            let has_scheme =
                text.split_once(':').is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.is_empty());
            (is_one_word && has_scheme, "a URL, like https://example.com")
        }
        _ => {
            let groups = text
                .split('-')
                .map(|group| group.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(group.len()));
            (groups.eq([8, 4, 4, 4, 12].map(Some)), "a UUID")
        }
    };
    (!fits).then_some(what)
}
