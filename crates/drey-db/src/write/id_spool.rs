//! A list of ids that moves to a temporary file when it is long, as after a delete by filter.

use drey_query::Id;

use crate::base::sorter::Sorter;
use crate::{Error, ErrorKind, Result};

const MEMORY: usize = 1024 * 1024;

#[derive(Default)]
pub(super) struct IdSpool(Option<Box<Sorter>>);

impl IdSpool {
    pub fn push(&mut self, id: &Id) -> Result<()> {
        self.0.get_or_insert_with(|| Box::new(Sorter::new(MEMORY, None))).push_stable(Vec::new(), &id.key())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Returns the ids in the order in which they were pushed, `size` at a time.
    pub fn into_chunks(self, size: usize) -> Result<impl Iterator<Item = Result<Vec<Id>>>> {
        let mut sorted = self.0.map(|sorter| sorter.finish()).transpose()?;
        let mut ids = std::iter::from_fn(move || sorted.as_mut()?.pop().transpose()).map(|record| {
            Id::from_key(&record?.1)
                .ok_or_else(|| Error::new(ErrorKind::Storage, "a temporary file is damaged"))
        });
        Ok(std::iter::from_fn(move || {
            let chunk: Result<Vec<Id>> = ids.by_ref().take(size).collect();
            (!chunk.as_ref().is_ok_and(Vec::is_empty)).then_some(chunk)
        }))
    }
}
