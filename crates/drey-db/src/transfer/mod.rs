//! Documents in and out of files, in bounded memory.
//!
//! ```
//! use drey_db::transfer::{self, Format, Reader};
//! use drey_db::{Db, ImportMode};
//!
//! drey_db::block_on(async {
//!     let db = Db::open("memory:").await?;
//!     let file = r#"[{"_id": 1, "title": "Emma"}, {"_id": 2, "title": "Dracula"}]"#;
//!     let reader = Reader::new("books.json", file.as_bytes())?;
//!     assert_eq!(transfer::import(&db, "books", reader, ImportMode::Insert).await?.inserted, 2);
//!
//!     let mut out = Vec::new();
//!     transfer::export(db.collection("books").all().fields("_id"), Format::JsonLines, &mut out).await?;
//!     assert_eq!(out, b"{\"_id\":1}\n{\"_id\":2}\n");
//!     Ok::<(), drey_db::Error>(())
//! })?;
//! # Ok::<(), drey_db::Error>(())
//! ```

mod encoding;
mod export;
mod extended;
mod import;
mod reader;
mod text;
mod tree;

pub use export::{Format, export, export_to_file};
pub use import::import;
pub use reader::{Reader, read_json};
