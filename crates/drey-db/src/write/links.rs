//! Enforces links at the end of a write: new links must have a target, and deletes apply to the linking documents.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use drey_query::budget::{Reservation, value_bytes};
use drey_query::{Document, Filter, Id, RawDocument, Update, field};
use futures_util::TryStreamExt;
use serde_json::Value;

use super::id_spool::IdSpool;
use super::{WriteOperation, as_value};
use crate::base::document::id_of;
use crate::base::error::display_id;
use crate::catalog::schema::CompiledSchema;
use crate::engine::Query;
use crate::read::spec::{Deleted, QuerySpec};
use crate::transaction::CollectionRef;
use crate::{Error, ErrorKind, LinkField, OnDelete, Result, RowLock, Violation};

const IDS_AT_ONCE: usize = 1000;

pub(super) struct LinkWork {
    /// The collections that may link to this one.
    referrers: BTreeSet<String>,
    deleted: IdSpool,
    /// For the position of each link in the schema: its new ids, each with the first document to hold it.
    added: BTreeMap<usize, BTreeMap<Id, Option<usize>>>,
    /// The memory of `added`.
    memory: Reservation,
}

/// A link that a write adds, whose target must exist.
#[derive(Clone)]
pub(super) struct NewLink {
    /// The position of the link in the schema.
    number: usize,
    target: Id,
    /// The memory that it takes to remember the target.
    bytes: usize,
}

impl LinkWork {
    pub fn new(referrers: BTreeSet<String>) -> Self {
        Self {
            referrers,
            deleted: IdSpool::default(),
            added: BTreeMap::new(),
            memory: Reservation::default(),
        }
    }

    pub fn note_deleted(&mut self, id: &Id) -> Result<()> {
        if self.referrers.is_empty() { Ok(()) } else { self.deleted.push(id) }
    }

    /// `position` is that of the linking document in the caller's input.
    pub fn note_new(&mut self, position: Option<usize>, links: Vec<NewLink>) -> Result<()> {
        for NewLink { number, target, bytes } in links {
            if let Entry::Vacant(entry) = self.added.entry(number).or_default().entry(target) {
                self.memory.grow(bytes)?;
                entry.insert(position);
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.deleted.is_empty() && self.added.is_empty()
    }
}

pub(crate) fn values_at(link: &LinkField, document: &mut Document) -> Vec<Value> {
    let mut values = Vec::new();
    as_value(document, |root| {
        link.place.each(root, &mut |found| {
            values.extend_from_slice(found.as_array().map_or(std::slice::from_ref(found), Vec::as_slice))
        });
    });
    values.retain(|value| !value.is_null());
    values
}

fn unlinking(link: &LinkField, ids: &[Id]) -> Update {
    let place = link.place.clone();
    let ids = BTreeSet::from_iter(ids.iter().cloned());
    Update::custom(move |document| {
        let is_gone = |value: &Value| Id::from_value(value).is_ok_and(|id| ids.contains(&id));
        as_value(document, |root| {
            place.each(root, &mut |found| match found {
                Value::Array(elements) => elements.retain(|element| !is_gone(element)),
                single if is_gone(single) => *single = Value::Null,
                _ => {}
            });
        });
    })
}

/// Returns the links that `after` has and `before` had not.
pub(super) fn new_links(
    schema: &CompiledSchema,
    before: Option<&RawDocument>,
    after: &mut Document,
) -> Result<Vec<NewLink>> {
    let mut found = Vec::new();
    for (number, link) in
        schema.links.iter().enumerate().filter(|(_, link)| link.on_delete != OnDelete::Ignore)
    {
        let old: HashSet<_> =
            before.map_or(Ok(Vec::new()), |before| stored_values_at(link, before))?.into_iter().collect();
        for value in values_at(link, after).iter().filter(|value| !old.contains(value)) {
            let not_an_id = |_| {
                Error::invalid([Violation::new(
                    &link.path,
                    format!("must hold an id of `{}`", link.collection),
                )])
            };
            found.push(NewLink {
                number,
                target: Id::from_value(value).map_err(not_an_id)?,
                bytes: value_bytes(value),
            });
        }
    }
    Ok(found)
}

/// Like [`values_at`], but parses only the top-level field that the link lies in.
fn stored_values_at(link: &LinkField, document: &RawDocument) -> Result<Vec<Value>> {
    let first = link.path.split('.').next().unwrap_or_default();
    let mut partial = Document::new();
    if let Some((_, value)) = document.json().fields().find(|(name, _)| name.text() == first) {
        partial.fields_mut().insert(first.to_owned(), value.try_to_value()?);
    }
    Ok(values_at(link, &mut partial))
}

impl WriteOperation {
    /// Works through a queue, since a chain of cascades can be of any length.
    pub(super) async fn enforce_links(&mut self) -> Result<()> {
        self.check_new_links().await?;
        let work = std::mem::replace(&mut self.links, LinkWork::new(BTreeSet::new()));
        let mut queue = VecDeque::from([(self.collection.name().to_owned(), work)]);
        // For a referrer and the position of a link in its schema, that link and the ids that it must not hold.
        let mut restricted = BTreeMap::<(String, usize), (LinkField, IdSpool)>::new();
        while let Some((target, work)) = queue.pop_front() {
            let mut nested_writes = Vec::new();
            for name in work.referrers.iter().filter(|_| !work.deleted.is_empty()) {
                nested_writes.push(self.nested_write(CollectionRef::new(name)).await?);
            }
            for ids in work.deleted.into_chunks(IDS_AT_ONCE)? {
                let ids = ids?;
                for nested in &mut nested_writes {
                    let Some(schema) = nested.enforced_schema().cloned() else { continue };
                    for (number, link) in
                        schema.links.iter().enumerate().filter(|(_, link)| link.collection == target)
                    {
                        match link.on_delete {
                            OnDelete::Restrict => {
                                let entry = restricted.entry((nested.collection.name().to_owned(), number));
                                let (_, spool) = entry.or_insert_with(|| (link.clone(), IdSpool::default()));
                                ids.iter().try_for_each(|id| spool.push(id))?;
                            }
                            OnDelete::Cascade | OnDelete::Unlink => {
                                nested.apply_on_delete(link, &ids).await?
                            }
                            OnDelete::Ignore => {}
                        }
                    }
                }
            }
            for mut nested in nested_writes {
                nested.check_new_links().await?;
                nested.store_file_references().await?;
                queue.push_back((nested.collection.name().to_owned(), nested.links));
            }
        }
        // Restrictions are checked last, because a cascade may have deleted the linking document too.
        for ((name, _), (link, spool)) in restricted {
            let nested = self.nested_write(CollectionRef::new(&name)).await?;
            for ids in spool.into_chunks(IDS_AT_ONCE)? {
                nested.refuse_if_linked(&link, &ids?).await?;
            }
        }
        Ok(())
    }

    /// On PostgreSQL this read locks the targets, so that none is deleted before the commit. Others may still
    /// change them or link to them, or writers of documents that link to each other would deadlock.
    async fn check_new_links(&mut self) -> Result<()> {
        let (added, Some(schema)) = (std::mem::take(&mut self.links.added), self.enforced_schema()) else {
            return Ok(());
        };
        for (number, wanted) in added {
            let link = &schema.links[number];
            let ids = Vec::from_iter(wanted.keys().cloned());
            let targets = CollectionRef::new(&link.collection);
            let find = |filter: Filter| QuerySpec::new(self.context.clone(), targets.clone(), filter);
            let mut dead = Vec::new();
            for ids in ids.chunks(IDS_AT_ONCE) {
                let found = QuerySpec { lock: Some(RowLock::KeepAlive), ..find(field("_id").is_in(ids)) }
                    .ids()
                    .await?;
                dead.extend(ids.iter().filter(|id| found.binary_search(id).is_err()));
            }
            if let Some(id) = dead.into_iter().min_by_key(|id| wanted[*id]) {
                let is_in_trash =
                    QuerySpec { deleted: Deleted::Included, ..find(field("_id").eq(id)) }.exists().await?;
                let state = if is_in_trash { "is in the trash" } else { "does not exist" };
                let message = format!("links to {} in `{}`, which {state}", display_id(id), link.collection);
                return Err(
                    Error::invalid([Violation::new(&link.path, message).breaking("link", "")]).at(wanted[id])
                );
            }
        }
        Ok(())
    }

    /// Returns the query for the documents that link to `ids`. It includes soft-deleted ones, which may be restored.
    fn linking_documents(&self, link: &LinkField, ids: &[Id]) -> Result<Query> {
        let name = Arc::clone(self.collection.checked_name()?);
        Ok(Query::new(name, field(&link.path).is_in(ids).compile()?, self.context.shared.options.sort_memory))
    }

    async fn apply_on_delete(&mut self, link: &LinkField, ids: &[Id]) -> Result<()> {
        let mut batches = self.matches(&self.linking_documents(link, ids)?).await?;
        let unlink = unlinking(link, ids).compile()?;
        while let Some(batch) = batches.try_next().await? {
            for found in batch {
                match self.current(found).await? {
                    Some(before) if link.on_delete == OnDelete::Cascade => self.purge(before).await?,
                    Some(before) => drop(self.edit(&unlink, before).await?),
                    None => {}
                }
            }
        }
        self.flush().await
    }

    async fn refuse_if_linked(&self, link: &LinkField, ids: &[Id]) -> Result<()> {
        let mut query = Query { limit: Some(1), order: None, ..self.linking_documents(link, ids)? };
        if self.definition.expires {
            crate::read::expiry::hide(&mut query.condition, &crate::base::clock::now())?;
        }
        if self.engine.clone().count(query.clone()).await? == 0 {
            return Ok(());
        }
        let first = Query { order: Some(Default::default()), ..query };
        let Some(holder) = self.engine.clone().find(first).try_concat().await?.pop() else { return Ok(()) };
        let held: HashSet<_> = values_at(link, &mut holder.parse()?).into_iter().collect();
        let target = ids
            .iter()
            .find(|id| held.contains(&Value::from((*id).clone())))
            .map(display_id)
            .unwrap_or_default();
        let message = format!(
            "cannot delete {target} of `{}`: `{}` of document {} in `{}` links to it",
            link.collection,
            link.path,
            display_id(&id_of(&holder)?),
            self.collection.name()
        );
        Err(Error::new(ErrorKind::Restricted, message))
    }
}
