//! Fetches and writes linked documents.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use drey_query::compiled::{Json, Kind};
use drey_query::{Id, field};

use super::support::{AnyLink, Linking, Written};
use super::{Describe, Doc, Model, Path};
use crate::base::error::display_id;
use crate::{Db, Error, ErrorKind, Result};

pub(super) fn dangling(collection: &str, id: &Id) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("a link leads to {} in `{collection}`, which does not exist", display_id(id)),
    )
}

pub(super) fn links_of<'a, M: Model>(
    docs: impl IntoIterator<Item = &'a mut Doc<M>>,
) -> Vec<&'a mut dyn AnyLink> {
    let mut links = Vec::new();
    docs.into_iter().for_each(|doc| doc.links(&mut links));
    links
}

/// Writes the documents that the links of `doc` hold, before `doc` itself is written.
pub(super) async fn write_targets<M: Model>(
    doc: &mut Doc<M>,
    tx: &Db,
    changed_too: bool,
    written: &mut Written,
) -> Result<()> {
    for link in links_of([doc]) {
        link.write(tx, changed_too, written).await?;
    }
    Ok(())
}

pub(super) fn adopt_written<M: Model>(doc: &mut Doc<M>, written: &Written) -> Result<()> {
    if let Some(stored) = written.get(&(M::COLLECTION, doc.id().clone())) {
        doc.adopt(stored.clone())?;
    }
    links_of([doc]).into_iter().try_for_each(|link| link.adopt(written))
}

impl Db {
    /// Fetches the links of `docs`, and their links in turn, `depth` levels deep. Each level needs one query for each
    /// linked collection. A dangling link fails with `NotFound`.
    pub fn fetch_links<'a, M: Model>(
        &'a self,
        docs: impl IntoIterator<Item = &'a mut Doc<M>>,
        depth: usize,
    ) -> impl Future<Output = Result<()>> + Send + 'a {
        let mut level = links_of(docs);
        async move {
            for _ in 0..depth {
                if level.is_empty() {
                    break;
                }
                self.load(&mut level).await?;
                let mut next = Vec::new();
                level.into_iter().for_each(|link| link.inner_links(&mut next));
                level = next;
            }
            Ok(())
        }
    }

    async fn load(&self, links: &mut [&mut dyn AnyLink]) -> Result<()> {
        let mut wanted = BTreeMap::<&str, BTreeSet<Id>>::new();
        for (collection, id) in links.iter().filter(|link| !link.is_loaded()).map(|link| link.target()) {
            wanted.entry(collection).or_default().insert(id.clone());
        }
        for (collection, ids) in wanted {
            let found = self.collection(collection).raw_by_id(&Vec::from_iter(ids), true).await?;
            for link in links.iter_mut().filter(|link| !link.is_loaded() && link.target().0 == collection) {
                let id = link.target().1;
                link.load(found.get(id).ok_or_else(|| dangling(collection, id))?.clone())?;
            }
        }
        Ok(())
    }

    /// Returns, for each of `targets`, the documents whose `link` points to it. This uses a single query.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Author {
    ///     name: String,
    /// }
    ///
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Book {
    ///     title: String,
    ///     author: Link<Author>,
    /// }
    ///
    /// let db = Db::open("memory:").await?;
    /// db.register::<Author>().await?;
    /// db.register::<Book>().await?;
    /// let austen = db.insert(Author { name: "Jane Austen".into() }).await?;
    /// db.insert(Book { title: "Emma".into(), author: Link::from(&austen) }).await?;
    ///
    /// let books_of_each = db.back_links(Book::fields().author(), [&austen]).await?;
    /// assert_eq!(books_of_each[0][0].title, "Emma");
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn back_links<'a, M: Model, T: Model, L: Describe + Linking<Target = T>>(
        &self,
        link: Path<M, L>,
        targets: impl IntoIterator<Item = &'a Doc<T>>,
    ) -> impl Future<Output = Result<Vec<Vec<Doc<M>>>>> + Send {
        let path = link.to_string();
        let ids = Vec::from_iter(targets.into_iter().map(Id::from));
        async move {
            let found = self.collection_of::<M>().find(field(&path).is_in(&ids)).raw().all().await?;
            let path = drey_query::compiled::Path::parse(&path)?;
            let mut positions_by_target = HashMap::<Id, Vec<usize>>::new();
            for (position, document) in found.iter().enumerate() {
                let mut record = |id: Json<'_>| {
                    Id::from_value(&id.to_value())
                        .into_iter()
                        .for_each(|id| positions_by_target.entry(id).or_default().push(position));
                };
                path.any(document.json(), &mut |place| {
                    place.into_iter().for_each(|value| {
                        if value.kind() == Kind::Array {
                            value.elements().for_each(&mut record)
                        } else {
                            record(value)
                        }
                    });
                    false
                });
            }
            positions_by_target.values_mut().for_each(Vec::dedup);
            let linking = |id| {
                positions_by_target
                    .get(id)
                    .into_iter()
                    .flatten()
                    .map(|position| Doc::read(found[*position].clone()))
                    .collect()
            };
            ids.iter().map(linking).collect()
        }
    }
}
