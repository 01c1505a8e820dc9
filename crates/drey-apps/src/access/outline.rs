//! What a caller may do with each collection, for describing the API to them.

use std::collections::BTreeSet;

use drey_db::Schema;
use drey_web::{Identity, Result, Site};

use super::fields::Mask;
use super::rule::Grant;
use super::{Access, Operation, Registry};

pub(crate) struct Outline {
    pub name: String,
    pub schema: Option<Schema>,
    pub operations: Vec<Operation>,
    /// The fields that the caller sees in no document.
    pub hidden: Vec<String>,
    /// The fields that the caller sees in some documents only.
    pub partly_hidden: Vec<String>,
    /// The fields that the caller can never set.
    pub locked: Vec<String>,
}

impl Outline {
    /// Returns the collections that the rules open to `caller`. Hooks and scopes need a request, and so are ignored.
    pub async fn all(site: &Site, caller: Option<&Identity>) -> Result<Vec<Self>> {
        let registry = site.service::<Registry>()?;
        let mut names: BTreeSet<_> = registry.all().into_iter().map(|(name, _)| name).collect();
        if caller.is_some_and(|caller| caller.holds("admin")) {
            names.extend(site.db().collections().await?.into_iter().chain(registry.placed()));
        }
        let mut outlines = Vec::new();
        for name in names {
            let (rules, get_db) = registry.get(&name);
            let is_open = |operation| rules.of(operation).is_open_to(caller);
            let may = |operation: &Operation| {
                is_open(*operation) && (*operation == Operation::Create || is_open(Operation::Read))
            };
            let operations: Vec<_> = Operation::WITH_RULES.into_iter().filter(may).collect();
            if operations.is_empty() {
                continue;
            }
            let schema = get_db.map_or(site.db(), |get_db| get_db(site)).collection(&name).schema().await?;
            let mask = Mask::new(&rules, schema.as_ref(), caller)?;
            let locked =
                rules.writing.iter().filter(|(_, rule)| matches!(rule.grant(caller), Grant::Nothing));
            outlines.push(Self {
                locked: locked.map(|(path, _)| path.clone()).collect(),
                hidden: mask.paths(true),
                partly_hidden: mask.paths(false),
                name,
                schema,
                operations,
            });
        }
        Ok(outlines)
    }
}

impl Access {
    /// Returns the collections that this caller may use.
    pub(crate) async fn outlines(&self) -> Result<Vec<Outline>> {
        let mut outlines = Outline::all(self.visit.site(), self.identity()).await?;
        for outline in &mut outlines {
            match self.collection(&outline.name).await {
                Ok(collection) => outline.operations.retain(|operation| collection.may(*operation)),
                // A hook has turned the caller away.
                Err(refusal) if refusal.status().is_client_error() => outline.operations.clear(),
                Err(failure) => return Err(failure),
            }
        }
        outlines.retain(|outline| !outline.operations.is_empty());
        Ok(outlines)
    }
}
