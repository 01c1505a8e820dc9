//! Imports and exports documents in bounded memory. Everything except [`read_json`] needs the feature `formats`.

mod encoding;
#[cfg(feature = "formats")]
mod import;
#[cfg(feature = "formats")]
mod read;
mod text;
mod tree;
mod value;
#[cfg(feature = "formats")]
mod write;

#[cfg(feature = "formats")]
pub use import::import;
#[cfg(feature = "formats")]
pub use read::{ColumnType, DateOrder, Decimal, Progress, ReadOptions, Reader};
pub use value::read_json;
#[cfg(feature = "formats")]
pub use write::{export, export_to_file};

/// The format of a file.
///
/// ```
/// use drey::prelude::*;
/// use drey::transfer::Format;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"title": "Emma", "pages": 474})).await?;
/// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
///
/// let mut csv = Vec::new();
/// drey::transfer::export(books.all().sort("title").fields("title,pages,-_id"), Format::Csv, &mut csv).await?;
/// let text = String::from_utf8_lossy(&csv);
/// assert!(text.contains("title,pages") && text.contains("Emma,474"));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[cfg(feature = "formats")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// One document on each line.
    JsonLines,
    /// One JSON array.
    Json,
    /// A table with commas between its cells. When reading, the separator is detected.
    Csv,
    /// A table with tabs between its cells.
    Tsv,
}
