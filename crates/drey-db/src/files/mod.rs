//! Files that are attached to documents.
//!
//! [`Db::files`](crate::Db::files) stores content and returns an [`Attachment`], which can be put anywhere in a
//! document. The file is removed when the last document that refers to it is permanently deleted.

mod attachment;
mod check;
mod copy;
mod handle;
mod location;
mod new_file;
mod pin;
mod reader;
mod records;
mod references;
mod stores;
mod sweep;
#[cfg(test)]
mod tests;
mod upload;
mod writer;

pub use attachment::AttachmentFields;
pub(crate) use check::check;
pub(crate) use copy::{clear, copy};
pub use handle::{Files, StoredFile};
pub(crate) use location::State;
pub use new_file::NewFile;
pub(crate) use pin::pin;
pub use reader::Reader;
pub use stores::{Sink, Store};
pub(crate) use sweep::sweep;
pub use writer::Writer;

pub use crate::base::attachment::Attachment;
