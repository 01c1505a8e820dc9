//! The indexes that are being built concurrently with writes.

use rpds::QueueSync;

use super::{MemoryTables, StoredCollection, Tree};
use crate::backends::keyed::Row;
use crate::backends::keyed::build::{Build, BuildTables, Changed, ENTRIES};
use crate::catalog::Definition;
use crate::catalog::Layout;
use crate::{Error, Result};

#[derive(Clone)]
pub(super) struct RunningBuild {
    collection: String,
    /// It holds the unlisted index, and no documents.
    pub unlisted: StoredCollection,
    queued: Tree<Row, Changed>,
    order: QueueSync<Row>,
}

impl MemoryTables {
    /// Queues a row that is about to be written, for each build on its collection.
    pub(super) fn queue_for_builds(&mut self, collection: &str, id: &[u8], row: Row) -> Result<()> {
        for name in self.builds_on(collection) {
            let before = self
                .stored(collection)?
                .documents
                .get(id)
                .map(|(_, document)| (id.to_vec(), document.clone()));
            let building = self.state.builds.get_mut(&name).ok_or_else(Error::ended)?;
            if !building.queued.contains_key(&row) {
                building.queued.insert_mut(row, Changed { row, before });
                building.order.enqueue_mut(row);
            }
        }
        Ok(())
    }

    pub(super) fn discard_builds_on(&mut self, collection: &str) -> Result<()> {
        self.builds_on(collection).iter().try_for_each(|name| self.discard_build(name))
    }

    fn builds_on(&self, collection: &str) -> Vec<String> {
        // An iterator over a tree allocates, and every write comes this way.
        if self.state.builds.is_empty() {
            return Vec::new();
        }
        let builds = self.state.builds.iter().filter(|(_, building)| building.collection == collection);
        builds.map(|(name, _)| name.clone()).collect()
    }

    fn building(&self, build: &Build) -> Result<&RunningBuild> {
        self.state.builds.get(&build.name).ok_or_else(Error::ended)
    }
}

impl BuildTables for MemoryTables {
    fn start_build(&mut self, build: &Build) -> Result<()> {
        let unlisted = StoredCollection {
            layout: Layout::new(Definition::default())?,
            documents: Tree::default(),
            ids: Tree::default(),
            blocks: Tree::default(),
            indexes: Tree::default().insert(ENTRIES.to_owned(), Tree::default()),
        };
        let collection = build.collection.clone();
        let building =
            RunningBuild { collection, unlisted, queued: Tree::default(), order: QueueSync::default() };
        self.state.builds.insert_mut(build.name.clone(), building);
        Ok(())
    }

    fn is_building(&mut self, build: &Build) -> Result<bool> {
        Ok(self.state.builds.contains_key(&build.name))
    }

    /// No build outlives this database's process, so there is no lease.
    fn renew_build(&mut self, _: &Build) -> Result<()> {
        Ok(())
    }

    fn is_queued(&mut self, build: &Build, row: Row) -> Result<bool> {
        Ok(self.building(build)?.queued.contains_key(&row))
    }

    fn queue_length(&mut self, build: &Build) -> Result<u64> {
        Ok(self.building(build)?.queued.size() as u64)
    }

    fn dequeue(&mut self, build: &Build) -> Result<Option<Changed>> {
        let building = self.state.builds.get_mut(&build.name).ok_or_else(Error::ended)?;
        let Some(row) = building.order.peek().copied() else { return Ok(None) };
        let changed = building.queued.get(&row).cloned();
        building.order.dequeue_mut();
        building.queued.remove_mut(&row);
        Ok(changed)
    }

    fn adopt_index(&mut self, build: &Build) -> Result<()> {
        let StoredCollection { blocks, indexes, .. } = self.building(build)?.unlisted.clone();
        let stored = self.stored_mut(&build.collection)?;
        if build.index.is_text() {
            stored.blocks = blocks;
        }
        stored
            .indexes
            .insert_mut(build.index.name().to_owned(), indexes.get(ENTRIES).cloned().unwrap_or_default());
        Ok(())
    }

    fn discard_build(&mut self, name: &str) -> Result<()> {
        self.state.builds.remove_mut(name);
        Ok(())
    }
}
