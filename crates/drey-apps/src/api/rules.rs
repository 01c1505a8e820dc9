//! The `[collections.NAME]` tables of the settings.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Read,
    Create,
    Update,
    Delete,
}

impl Operation {
    const ALL: [Self; 4] = [Self::Read, Self::Create, Self::Update, Self::Delete];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }

    /// A change shows what the document holds, so it takes the right to read as well.
    pub fn needs_read(self) -> bool {
        self != Self::Create
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Rule {
    Public,
    #[default]
    Admin,
}

/// For each collection, the rule of each [`Operation`].
#[derive(Debug, Default)]
pub(super) struct Rules(BTreeMap<String, [Rule; 4]>);

impl Rules {
    pub fn parse(collections: Map<String, Value>, faults: &mut Vec<String>) -> Self {
        let mut rules = Self::default();
        for (collection, table) in collections {
            let mut refuse = |cause: String| faults.push(format!("[collections.{collection}]: {cause}"));
            let allowed = |c: char| c.is_alphanumeric() || c == '-' || c == '_';
            if collection.is_empty() || collection.starts_with('_') || !collection.chars().all(allowed) {
                refuse("a name holds letters, digits, `-` and `_`, and does not start with `_`".to_owned());
            }
            let Value::Object(table) = table else {
                refuse("expected a table of rules, such as `read = \"public\"`".to_owned());
                continue;
            };
            let mut own = [Rule::default(); 4];
            for (key, value) in table {
                match parse_entry(&key, &value) {
                    Ok((operation, rule)) => own[operation as usize] = rule,
                    Err(cause) => refuse(cause),
                }
            }
            rules.0.insert(collection, own);
        }
        rules
    }

    pub fn get(&self, collection: &str, operation: Operation) -> Rule {
        self.0.get(collection).map(|own| own[operation as usize]).unwrap_or_default()
    }

    /// A line for each collection that is open in some way.
    pub fn describe(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for collection in self.0.keys() {
            let public = |operation: &Operation| self.get(collection, *operation) == Rule::Public;
            let (open, blocked): (Vec<_>, Vec<_>) = Operation::ALL
                .into_iter()
                .filter(public)
                .partition(|operation| !operation.needs_read() || public(&Operation::Read));
            let names = |list: &[Operation]| list.iter().map(|it| it.name()).collect::<Vec<_>>().join(", ");
            if !open.is_empty() {
                lines.push(format!("Anyone can {} /api/{collection}.", names(&open)));
            }
            if !blocked.is_empty() {
                lines.push(format!("To {} /api/{collection}, `read` must be public too.", names(&blocked)));
            }
        }
        lines
    }
}

fn parse_entry(key: &str, value: &Value) -> Result<(Operation, Rule), String> {
    if key == "hidden" {
        return Err("this version cannot hide fields; remove `hidden`, and keep `read` closed".to_owned());
    }
    let Some(operation) = Operation::ALL.into_iter().find(|operation| operation.name() == key) else {
        return Err(format!(
            "unknown key `{key}`; there are `read`, `create`, `update`, `delete`, `schema` and `history`"
        ));
    };
    match value.as_str() {
        Some("public") => Ok((operation, Rule::Public)),
        Some("admin") => Ok((operation, Rule::Admin)),
        _ => Err(format!("`{key}` takes \"public\" or \"admin\" in this version, not {value}")),
    }
}
