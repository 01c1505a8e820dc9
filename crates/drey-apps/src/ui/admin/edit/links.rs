//! The documents that a form's links point to, and those that they can be changed to.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use drey_db::Id;
use drey_web::Result;
use serde_json::Value;

use crate::ui::admin::context::CollectionContext;
use crate::ui::admin::list::{MAX_CHOICES, MAX_SUGGESTIONS, suggestions};

/// A form is rendered twice. The first pass only collects what to [fetch](Self::fetch).
#[derive(Default)]
pub(super) struct Links(BTreeMap<String, Linked>);

#[derive(Default)]
pub(super) struct Linked {
    ids: BTreeSet<Id>,
    /// The linked collection, unless the caller may not read it.
    pub context: Option<CollectionContext>,
    pub titles: HashMap<Id, String>,
    /// All of its documents, if there are only a few.
    pub all: Option<Vec<(Value, String)>>,
    /// The results of each search.
    pub found: BTreeMap<String, Vec<(Value, String)>>,
}

impl Links {
    pub fn to(&mut self, collection: &str, id: Option<&Id>, search: Option<&String>) -> &Linked {
        let linked = self.0.entry(collection.to_owned()).or_default();
        linked.ids.extend(id.cloned());
        if let Some(words) = search {
            linked.found.entry(words.clone()).or_default();
        }
        linked
    }

    pub async fn fetch(&mut self, context: &CollectionContext) -> Result<()> {
        for (name, linked) in &mut self.0 {
            let Some(target) = context.linked(name).await? else { continue };
            linked.titles = target.titles(linked.ids.iter().cloned().collect()).await?;
            let (mut first, are_all) = suggestions(&target, "", MAX_CHOICES).await?;
            first.sort_by_cached_key(|(_, title)| title.to_lowercase());
            linked.all = are_all.then_some(first);
            for (words, found) in &mut linked.found {
                // A rejected search must not lose what was typed into the form.
                *found = match suggestions(&target, words, MAX_SUGGESTIONS).await {
                    Err(refusal) if refusal.status().is_client_error() => Vec::new(),
                    outcome => outcome?.0,
                };
            }
            linked.context = Some(target);
        }
        Ok(())
    }
}
