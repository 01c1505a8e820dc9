//! What the links of a form lead to, and can lead to.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use drey_db::Id;
use drey_web::Result;
use serde_json::Value;

use crate::ui::admin::desk::Desk;
use crate::ui::admin::list::{FEW, SUGGESTED, suggestions};

/// A form is drawn twice: the first time only to learn what to [fetch](Self::fetch).
#[derive(Default)]
pub(super) struct Links(BTreeMap<String, Linked>);

#[derive(Default)]
pub(super) struct Linked {
    ids: BTreeSet<Id>,
    /// Unless the collection is closed to the caller.
    pub desk: Option<Desk>,
    pub titles: HashMap<Id, String>,
    /// Every document, if there are few.
    pub all: Option<Vec<(Value, String)>>,
    /// What each search finds.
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

    pub async fn fetch(&mut self, desk: &Desk) -> Result<()> {
        for (name, linked) in &mut self.0 {
            let Some(target) = desk.linked(name).await? else { continue };
            linked.titles = target.titles(linked.ids.iter().cloned().collect()).await?;
            let (mut first, are_all) = suggestions(&target, "", FEW).await?;
            first.sort_by_cached_key(|(_, title)| title.to_lowercase());
            linked.all = are_all.then_some(first);
            for (words, found) in &mut linked.found {
                // A search that is refused must not cost what was typed into the form.
                *found = match suggestions(&target, words, SUGGESTED).await {
                    Err(refusal) if refusal.status().is_client_error() => Vec::new(),
                    outcome => outcome?.0,
                };
            }
            linked.desk = Some(target);
        }
        Ok(())
    }
}
