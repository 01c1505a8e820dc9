//! Looks for damage, and for documents that break their collection's rules.

use std::collections::BTreeMap;

use drey_query::{Id, RawDocument, field};
use serde::Serialize;
use serde_json::Value;

use crate::base::error::{abridged, display_id};
use crate::catalog::schema::CompiledSchema;
use crate::engine::faults::MAX_FAULTS;
use crate::write::values_at;
use crate::{Collection, Db, OnDelete, Result};

const LINKS_AT_ONCE: usize = 1000;

/// Something that [`Db::check`] found.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// for fault in db.check().await? {
///     eprintln!("{}: {}", fault.collection.as_deref().unwrap_or("the database"), fault.message);
/// }
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// The collection, unless the fault concerns the files or the database as a whole.
    pub collection: Option<String>,
    /// What is wrong.
    pub message: String,
}

impl Db {
    /// Reads everything as of one moment, while writers continue, and returns what is wrong with the engine's
    /// structures, the documents, the indexes, the links and the files. It lists up to 100 faults of a collection.
    pub async fn check(&self) -> Result<Vec<Fault>> {
        let general = |message| Fault { collection: None, message };
        let mut faults: Vec<_> = self.context.shared.engine.check().await?.into_iter().map(general).collect();
        let _pin = crate::files::pin(self).await?;
        let snapshot = self.unchecked().snapshot().await?;
        for name in snapshot.collections_with_prefix("").await? {
            let mut messages = Vec::new();
            let read = Collection::internal(&snapshot, &name).check_documents(&mut messages).await;
            messages.truncate(MAX_FAULTS);
            for outcome in [read.map(|()| Vec::new()), snapshot.engine().check(&name).await] {
                messages.extend(outcome.unwrap_or_else(|error| vec![error.to_string()]));
            }
            messages.dedup();
            faults.extend(
                messages.into_iter().map(|message| Fault { collection: Some(name.clone()), message }),
            );
        }
        let files = crate::files::check(&snapshot).await.unwrap_or_else(|error| vec![error.to_string()]);
        faults.extend(files.into_iter().map(general));
        Ok(faults)
    }

    /// Builds every index again from the documents, a collection at a time, and returns how many there are.
    /// Writers wait meanwhile.
    pub async fn rebuild_indexes(&self) -> Result<u64> {
        let mut rebuilt = 0;
        for name in self.collections_with_prefix("").await? {
            let (tx, definition) = Collection::internal(self, &name).begin_redefine().await?;
            for index in definition.unwrap_or_default().indexes {
                tx.engine().remove_index(&name, index.name()).await?;
                tx.engine().add_index(&name, &index).await?;
                rebuilt += 1;
            }
            tx.commit().await?;
        }
        Ok(rebuilt)
    }
}

/// For the position of each link in the schema: the ids that it holds, each with a document that holds it.
type Targets = BTreeMap<usize, BTreeMap<Id, Id>>;

impl Collection {
    async fn check_documents(&self, faults: &mut Vec<String>) -> Result<()> {
        let declared = self.target.compiled_schema_in(&self.db.context, self.definition().await?.as_ref())?;
        let mut documents = self.all().unordered().raw().stream();
        let mut targets = Targets::new();
        while let Some(document) = documents.next().await.transpose()?.filter(|_| faults.len() < MAX_FAULTS) {
            check_document(&document, declared.as_deref(), &mut targets, faults);
            // A document that the budget had no room for is not damaged.
            drey_query::budget::failure()?;
            if targets.values().any(|ids| ids.len() >= LINKS_AT_ONCE) {
                self.check_targets(declared.as_deref(), std::mem::take(&mut targets), faults).await?;
            }
        }
        self.check_targets(declared.as_deref(), targets, faults).await
    }

    async fn check_targets(
        &self,
        declared: Option<&CompiledSchema>,
        targets: Targets,
        faults: &mut Vec<String>,
    ) -> Result<()> {
        for (link, wanted) in
            targets.into_iter().filter_map(|(link, wanted)| Some((&declared?.links[link], wanted)))
        {
            let found =
                self.db.collection(&link.collection).find(field("_id").is_in(wanted.keys())).ids().await?;
            for (target, holder) in wanted.iter().filter(|(target, _)| found.binary_search(target).is_err()) {
                let holder = display_id(holder);
                let target = display_id(target);
                let path = &link.path;
                let collection = &link.collection;
                faults.push(format!(
                    "document {holder}: `{path}` links to {target} in `{collection}`, which does not exist"
                ));
            }
        }
        Ok(())
    }
}

fn check_document(
    stored: &RawDocument,
    declared: Option<&CompiledSchema>,
    targets: &mut Targets,
    faults: &mut Vec<String>,
) {
    let Some((mut document, id)) =
        stored.parse().ok().and_then(|document| document.id().map(|id| (document, id)))
    else {
        return faults
            .push(format!("this is not a JSON object with an `_id`: {}", abridged(stored.as_str())));
    };
    let Some(declared) = declared else { return };
    for (number, link) in
        declared.links.iter().enumerate().filter(|(_, link)| link.on_delete != OnDelete::Ignore)
    {
        let ids = values_at(link, &mut document).into_iter().filter_map(|value| Id::from_value(&value).ok());
        targets.entry(number).or_default().extend(ids.map(|target| (target, id.clone())));
    }
    let violations = declared.validator.check(&Value::from(document));
    faults.extend(violations.iter().map(|violation| format!("document {}: {violation}", display_id(&id))));
}
