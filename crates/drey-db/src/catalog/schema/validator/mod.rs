//! Compiles the part of JSON Schema 2020-12 that Drey enforces.

mod check;

use std::collections::{HashMap, HashSet};

use drey_query::compiled::{Comparison, Number, Pattern, key};
use serde_json::{Map, Value};

use crate::{Error, ErrorKind, Result};

/// Keywords that do not constrain a value.
const ANNOTATIONS: &str = "$schema $id $comment $defs definitions title description default examples deprecated \
                     readOnly writeOnly index unique search hidden link on_delete aliases expires";
const ROOT_ANNOTATIONS: [&str; 4] = ["indexes", "soft_delete", "history", "language"];
const TYPES: [&str; 7] = ["null", "boolean", "object", "array", "number", "integer", "string"];
const FORMATS: [&str; 5] = ["date-time", "date", "email", "uri", "uuid"];
const DEPTH: usize = 100;

/// `at` is a JSON pointer into the schema.
pub(super) fn bad_schema(at: &str, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidSchema, format!("invalid schema at #{at}: {cause}"))
}

pub(super) fn resolve<'a>(root: &'a Value, reference: &str, at: &str) -> Result<&'a Value> {
    let target = reference.strip_prefix('#').and_then(|pointer| root.pointer(pointer));
    target.ok_or_else(|| {
        bad_schema(
            at,
            format!("{reference:?} does not refer to a part of this schema, such as \"#/$defs/name\""),
        )
    })
}

/// The rules of each subschema. The root is the first.
#[derive(Debug)]
pub(crate) struct Validator(Vec<Vec<Rule>>);

/// The position of a subschema in a [`Validator`].
type Node = usize;

#[derive(Debug)]
enum Rule {
    Never,
    Type(Vec<&'static str>),
    /// The keys of the values, and the values for a message.
    Among(HashSet<Vec<u8>>, String),
    Bound(Comparison, Number, Value),
    MultipleOf(Number, Value),
    Size(Unit, Comparison, u64),
    Pattern(Pattern, String),
    Format(&'static str),
    UniqueItems,
    Items(Node),
    Required(Vec<String>),
    Fields {
        named: HashMap<String, Node>,
        others: Option<Node>,
    },
    Also(Node),
    Not(Node),
    Any {
        branches: Vec<Node>,
        exactly_one: bool,
    },
    If(Node, Option<Node>, Option<Node>),
}

#[derive(Clone, Copy, Debug)]
enum Unit {
    Characters,
    Items,
    Fields,
}

impl Validator {
    pub fn compile(root: &Value) -> Result<Self> {
        if !root.is_object() {
            return Err(bad_schema("", "expected an object"));
        }
        let mut compiler = Compiler { root, nodes: Vec::new(), known: HashMap::new(), depth: 0 };
        compiler.node(root, "")?;
        let validator = Self(compiler.nodes);
        let mut heights = vec![None; validator.0.len()];
        let terminates = (0..validator.0.len()).all(|node| validator.height(node, 0, &mut heights).is_some());
        if terminates {
            Ok(validator)
        } else {
            Err(bad_schema("", "references form a cycle, or nest too deeply, without entering a field"))
        }
    }

    /// Returns how many subschemas in a row apply to the same value, or `None` if there are too many.
    fn height(&self, node: Node, depth: usize, known: &mut [Option<usize>]) -> Option<usize> {
        const MAX_HEIGHT: usize = 16;
        if known[node].is_some() || depth > MAX_HEIGHT {
            return known[node];
        }
        let mut height = 0;
        for rule in &self.0[node] {
            let inner = match rule {
                Rule::Also(inner) | Rule::Not(inner) => vec![*inner],
                Rule::Any { branches, .. } => branches.clone(),
                Rule::If(test, then, otherwise) => {
                    [Some(*test), *then, *otherwise].into_iter().flatten().collect()
                }
                _ => continue,
            };
            for inner in inner {
                height = height.max(1 + self.height(inner, depth + 1, known)?);
            }
        }
        known[node] = Some(height).filter(|height| *height <= MAX_HEIGHT);
        known[node]
    }
}

struct Compiler<'a> {
    root: &'a Value,
    nodes: Vec<Vec<Rule>>,
    known: HashMap<*const Value, Node>,
    depth: usize,
}

impl<'a> Compiler<'a> {
    fn node(&mut self, schema: &'a Value, at: &str) -> Result<Node> {
        let node = self.nodes.len();
        match *self.known.entry(schema).or_insert(node) {
            known if known != node => return Ok(known),
            _ if self.depth >= DEPTH / 2 => {
                return Err(bad_schema(at, format!("a schema may be {} levels deep", DEPTH / 2)));
            }
            _ => self.nodes.push(Vec::new()),
        }
        self.depth += 1;
        self.nodes[node] = match schema {
            Value::Bool(true) => Vec::new(),
            Value::Bool(false) => vec![Rule::Never],
            Value::Object(keywords) => self.rules(keywords, at)?,
            _ => return Err(bad_schema(at, "expected an object, true or false")),
        };
        self.depth -= 1;
        Ok(node)
    }

    fn rules(&mut self, keywords: &'a Map<String, Value>, at: &str) -> Result<Vec<Rule>> {
        let mut rules = Vec::new();
        let optional = |this: &mut Self, name: &str| {
            keywords.get(name).map(|schema| this.node(schema, &format!("{at}/{name}"))).transpose()
        };
        for (name, value) in keywords {
            let here = format!("{at}/{name}");
            let list = || {
                value
                    .as_array()
                    .filter(|list| !list.is_empty())
                    .ok_or_else(|| bad_schema(&here, "expected a list of schemas"))
            };
            match name.as_str() {
                "items" => rules.push(Rule::Items(self.node(value, &here)?)),
                "not" => rules.push(Rule::Not(self.node(value, &here)?)),
                "if" => rules.push(Rule::If(
                    self.node(value, &here)?,
                    optional(self, "then")?,
                    optional(self, "else")?,
                )),
                "$ref" => {
                    let reference = value.as_str().unwrap_or_default();
                    rules
                        .push(Rule::Also(self.node(resolve(self.root, reference, &here)?, &reference[1..])?));
                }
                "allOf" | "anyOf" | "oneOf" => {
                    let each =
                        list()?.iter().enumerate().map(|(n, part)| self.node(part, &format!("{here}/{n}")));
                    let branches = each.collect::<Result<Vec<_>>>()?;
                    if name == "allOf" {
                        rules.extend(branches.into_iter().map(Rule::Also));
                    } else {
                        rules.push(Rule::Any { branches, exactly_one: name == "oneOf" });
                    }
                }
                "properties" => {
                    let fields = value.as_object().ok_or_else(|| bad_schema(&here, "expected an object"))?;
                    let named = fields.iter().map(|(name, field)| {
                        Ok((name.clone(), self.node(field, &format!("{here}/{name}"))?))
                    });
                    let named = named.collect::<Result<_>>()?;
                    rules.push(Rule::Fields { named, others: optional(self, "additionalProperties")? });
                }
                "additionalProperties" if !keywords.contains_key("properties") => {
                    rules
                        .push(Rule::Fields { named: HashMap::new(), others: Some(self.node(value, &here)?) });
                }
                "additionalProperties" | "then" | "else" => {}
                _ if name.starts_with("x-") || ANNOTATIONS.split_whitespace().any(|note| note == name) => {}
                _ if at.is_empty() && ROOT_ANNOTATIONS.contains(&name.as_str()) => {}
                _ => rules.extend(plain_rule(name, value).map_err(|cause| bad_schema(&here, cause))?),
            }
        }
        // The type is checked first, because nothing else is reported about a value of the wrong type.
        rules.sort_by_key(|rule| !matches!(rule, Rule::Type(_)));
        Ok(rules)
    }
}

/// Compiles a keyword that contains no subschema.
fn plain_rule(name: &str, value: &Value) -> Result<Option<Rule>, String> {
    use Comparison::{Gt, Gte, Lt, Lte};
    let number = || Number::of(value).ok_or("expected a number");
    let bound = |comparison| Ok::<_, String>(Rule::Bound(comparison, number()?, value.clone()));
    let size = |unit, comparison| {
        value.as_u64().map(|size| Rule::Size(unit, comparison, size)).ok_or("expected a whole number")
    };
    let word = |value: &Value, words: &[&'static str]| {
        words
            .iter()
            .copied()
            .find(|word| value == word)
            .ok_or_else(|| format!("expected one of {}, found {value}", words.join(", ")))
    };
    let among = |values: &[Value]| {
        let shown: Vec<_> = values.iter().map(Value::to_string).collect();
        Rule::Among(values.iter().map(key::of).collect(), crate::base::error::abridged(&shown.join(", ")))
    };
    let one_or_more = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    Ok(Some(match name {
        "type" => Rule::Type(one_or_more.iter().map(|name| word(name, &TYPES)).collect::<Result<_, _>>()?),
        "format" => Rule::Format(word(value, &FORMATS)?),
        "enum" => among(value.as_array().ok_or("expected a list")?),
        "const" => among(std::slice::from_ref(value)),
        "minimum" => bound(Gte)?,
        "maximum" => bound(Lte)?,
        "exclusiveMinimum" => bound(Gt)?,
        "exclusiveMaximum" => bound(Lt)?,
        "multipleOf" if number()? > Number::Int(0) => Rule::MultipleOf(number()?, value.clone()),
        "multipleOf" => return Err("expected a number above 0".into()),
        "minLength" => size(Unit::Characters, Gte)?,
        "maxLength" => size(Unit::Characters, Lte)?,
        "minItems" => size(Unit::Items, Gte)?,
        "maxItems" => size(Unit::Items, Lte)?,
        "minProperties" => size(Unit::Fields, Gte)?,
        "maxProperties" => size(Unit::Fields, Lte)?,
        "uniqueItems" => {
            return Ok(value.as_bool().ok_or("expected true or false")?.then_some(Rule::UniqueItems));
        }
        "pattern" => {
            let source = value.as_str().ok_or("expected a string")?;
            Rule::Pattern(Pattern::new(source, "").map_err(|error| error.to_string())?, source.to_owned())
        }
        "required" => {
            Rule::Required(serde_json::from_value(value.clone()).map_err(|_| "expected a list of names")?)
        }
        _ => return Err(format!("Drey does not know the keyword `{name}`, and would not enforce it")),
    }))
}
