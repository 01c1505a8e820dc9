//! Replaces the ids of links with the linked documents.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use drey_db::metering::{self, Reservation};
use drey_db::{Documents, Id, RawDocument};
use drey_web::{Problem, Result};
use futures_util::future::BoxFuture;
use serde_json::Value;

use super::Guarded;

const MAX_LEVELS: usize = 3;
const MAX_PATHS: usize = 20;
const MAX_LINKS: usize = 10_000;
const MAX_BYTES: usize = 64 * 1024 * 1024;

fn too_many_links() -> Problem {
    Problem::bad_request(format!(
        "expanded links may add at most {MAX_LINKS} documents and {MAX_BYTES} bytes; ask for fewer"
    ))
}

pub(super) async fn gather(mut found: Documents<RawDocument>) -> Result<Vec<RawDocument>> {
    let mut documents = Vec::new();
    let mut memory = Reservation::default();
    while let Some(document) = found.next().await.transpose()? {
        if memory.bytes() + document.as_str().len() > MAX_BYTES {
            return Err(too_many_links());
        }
        memory.grow(document.as_str().len())?;
        documents.push(document);
    }
    Ok(documents)
}

/// Counts the text of `document` and its tree in `memory`, and parses it.
fn parse_held(document: &RawDocument, memory: &mut Reservation) -> Result<Value> {
    let text = document.as_str().as_bytes();
    metering::work(text.len())?;
    memory.grow(text.len() + metering::tree_bytes(text))?;
    Ok(metering::unmetered(|| document.parse())?.into())
}

fn find_values<'a>(value: &'a mut Value, path: &str, found: &mut Vec<&'a mut Value>) {
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| find_values(item, path, found)),
        value if path.is_empty() => found.push(value),
        value => value.get_mut(name).into_iter().for_each(|inner| find_values(inner, rest, found)),
    }
}

impl Guarded {
    /// Replaces the ids at `paths` by their documents, with one query for each path. A path can continue through a
    /// link, as `author.publisher` does, to three levels. An id stays where the caller may not read its document.
    pub async fn expand(&self, documents: Vec<RawDocument>, paths: &[&str]) -> Result<Vec<RawDocument>> {
        if paths.is_empty() {
            return Ok(documents);
        } else if paths.len() > MAX_PATHS {
            return Err(Problem::bad_request(format!("`expand` may name {MAX_PATHS} links")));
        }
        self.access.in_time(self.expand_level(documents, paths, 1, &mut (0, 0))).await
    }

    /// `spent` counts links and bytes.
    fn expand_level<'a>(
        &'a self,
        documents: Vec<RawDocument>,
        paths: &'a [&str],
        level: usize,
        spent: &'a mut (usize, usize),
    ) -> BoxFuture<'a, Result<Vec<RawDocument>>> {
        Box::pin(async move {
            let links = self.schema().map_or(&[][..], drey_db::Schema::links);
            let mut wanted = BTreeMap::<(&str, &str), Vec<&str>>::new();
            for path in paths {
                let rest = |link: &str| {
                    path.strip_prefix(link)
                        .and_then(|rest| rest.strip_prefix('.').or(rest.is_empty().then_some("")))
                };
                let found = links.iter().find_map(|link| Some((link, rest(&link.path)?)));
                let (link, rest) = found.ok_or_else(|| {
                    Problem::bad_request(format!("`{path}` is not a link of `{}`", self.name()))
                })?;
                if level == MAX_LEVELS && !rest.is_empty() {
                    return Err(Problem::bad_request(format!("`expand` may go {MAX_LEVELS} links deep")));
                }
                wanted
                    .entry((&link.path, &link.collection))
                    .or_default()
                    .extend((!rest.is_empty()).then_some(rest));
            }
            let mut memory = Reservation::default();
            let mut values = documents
                .iter()
                .map(|document| parse_held(document, &mut memory))
                .collect::<Result<Vec<_>>>()?;
            for ((path, collection), deeper) in wanted {
                let mut found = Vec::new();
                values.iter_mut().for_each(|value| find_values(value, path, &mut found));
                spent.0 += found.len();
                if spent.0 > MAX_LINKS {
                    return Err(too_many_links());
                }
                let ids: BTreeSet<_> = found.iter().filter_map(|link| Id::from_value(link).ok()).collect();
                let target = self.access.collection(collection).await?;
                let mut linked = target.get_many(ids.into_iter().collect()).await?;
                if !deeper.is_empty() && target.may(super::Operation::Read) {
                    linked = target.expand_level(linked, &deeper, level + 1, spent).await?;
                }
                let linked: HashMap<_, _> =
                    linked.iter().filter_map(|document| Some((document.id()?, document))).collect();
                for place in found {
                    let Some(document) = Id::from_value(place).ok().and_then(|id| linked.get(&id)) else {
                        continue;
                    };
                    spent.1 += document.as_str().len();
                    if spent.1 > MAX_BYTES {
                        return Err(too_many_links());
                    }
                    *place = parse_held(document, &mut memory)?;
                }
            }
            Ok(values.iter().map(|value| RawDocument::from_stored(value.to_string())).collect())
        })
    }
}
