//! Detects the format of a file, and reads its documents.

mod code_page;
mod detect;
mod extended_json;
mod folder;
mod json;
mod options;
mod size;
mod table;

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use options::{ColumnType, DateOrder, Decimal, ReadOptions};
use parking_lot::Mutex;
pub(super) use table::MAX_COLUMNS;

use super::text::unreadable;
use crate::{Document, Error, ErrorKind, Result};

/// Reads the documents in a file or in a folder of JSON files. A file can be JSON in any layout, CSV, TSV or xlsx,
/// either plain or compressed with gzip.
///
/// An error names the input and the line, and ends the iteration.
///
/// ```
/// use drey::transfer::Reader;
///
/// let mut reader = Reader::new("prices.csv", "item;price\nTee;2,50\n".as_bytes())?;
/// assert_eq!(reader.next().unwrap()?["price"], 2.5);
/// # Ok::<(), drey::Error>(())
/// ```
pub struct Reader {
    /// `None` after a failure.
    source: Option<Box<dyn Source>>,
    context: Context,
    warn: Box<dyn FnMut(&str) + Send>,
    rejects: Option<Rejects>,
}

trait Source: Send {
    /// Returns the next record. With `with_text`, it includes the record's text, and reading continues after a
    /// malformed one.
    fn record(&mut self, with_text: bool) -> Result<Option<Record>>;

    /// Returns the header that must precede the text of records, so that they can be read again.
    fn heading(&self) -> Vec<u8> {
        Vec::new()
    }
}

/// A document, or the error that prevents a record from being one.
pub(super) struct Record {
    pub document: Result<Document>,
    pub origin: Origin,
    pub bytes: usize,
    pub text: Vec<u8>,
}

#[derive(Clone)]
pub(super) struct Origin {
    name: Arc<str>,
    /// `line`, or in a workbook `row`.
    unit: &'static str,
    line: u64,
    document: Option<u64>,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} {}", self.name, self.unit, self.line)?;
        self.document.map_or(Ok(()), |number| write!(f, " (document {number})"))
    }
}

/// What the parts of a reader share.
#[derive(Clone)]
struct Context {
    name: Arc<str>,
    options: Arc<ReadOptions>,
    warnings: Arc<Mutex<Vec<String>>>,
    progress: Progress,
}

impl Context {
    fn new(name: String, options: ReadOptions) -> Self {
        Self {
            name: name.into(),
            options: options.into(),
            warnings: Arc::default(),
            progress: Progress::default(),
        }
    }

    fn warn(&self, warning: impl fmt::Display) {
        self.warnings.lock().push(format!("{}: {warning}", self.name));
    }

    fn refuse(&self, cause: impl fmt::Display) -> Error {
        Error::new(ErrorKind::InvalidDocument, format!("cannot read {}: {cause}", self.name))
    }

    fn unreadable(&self) -> impl Fn(io::Error) -> Error {
        |error| unreadable(&self.name, &error)
    }
}

/// The progress of a [`Reader`]. It can be read from another thread.
///
/// ```
/// use drey::ImportMode;
/// use drey::prelude::*;
/// use drey::transfer::ReadOptions;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let reader = ReadOptions::new().read("books.csv", "title,pages\nEmma,474\nPersuasion,249\n".as_bytes())?;
/// let progress = reader.progress();
/// drey::transfer::import(&db, "books", reader, ImportMode::Insert).await?;
/// assert_eq!(progress.documents(), 2);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Counters>);

#[derive(Debug, Default)]
struct Counters {
    documents: AtomicU64,
    done: AtomicU64,
    /// 0 while it is unknown.
    total: AtomicU64,
}

impl Progress {
    /// Returns how many records have been read.
    pub fn documents(&self) -> u64 {
        self.0.documents.load(Relaxed)
    }

    /// Returns the fraction that is done, from 0 to 1, if the size is known. A table is read twice, first to infer its
    /// types.
    pub fn fraction(&self) -> Option<f64> {
        let total = self.0.total.load(Relaxed);
        (total > 0).then(|| (self.0.done.load(Relaxed) as f64 / total as f64).min(1.0))
    }

    /// Another name for [`fraction`](Self::fraction).
    pub fn share(&self) -> Option<f64> {
        self.fraction()
    }

    fn start(&self, total: u64) {
        self.0.done.store(0, Relaxed);
        self.0.total.store(total, Relaxed);
    }

    fn advance(&self, by: u64) {
        self.0.done.fetch_add(by, Relaxed);
    }
}

struct CountingReader<R>(R, Progress);

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).inspect(|read| self.1.advance(*read as u64))
    }
}

/// The output for bad records.
struct Rejects {
    out: Box<dyn Write + Send>,
    count: u64,
}

impl Reader {
    /// Reads `input` with the default options. See [`ReadOptions::read`].
    pub fn new(name: impl Into<String>, input: impl Read + Send + 'static) -> Result<Self> {
        ReadOptions::new().read(name, input)
    }

    /// Opens `path` with the default options. See [`ReadOptions::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        ReadOptions::new().open(path)
    }

    fn of_path(path: &Path, options: ReadOptions) -> Result<Self> {
        let name = path.display().to_string();
        if path.is_dir() {
            let context = Context::new(name, options);
            return Ok(Self::of(Box::new(folder::Folder::open(path, &context)?), context));
        }
        let file = File::open(path).map_err(|error| unreadable(&name, &error))?;
        let size = file.metadata().ok().map(|file| file.len());
        Self::of_input(name, file, size, options)
    }

    fn of_input(
        name: String,
        input: impl Read + Send + 'static,
        size: Option<u64>,
        options: ReadOptions,
    ) -> Result<Self> {
        let context = Context::new(name, options);
        context.progress.start(size.unwrap_or(0));
        Ok(Self::of(
            detect::source(Box::new(CountingReader(input, context.progress.clone())), &context)?,
            context,
        ))
    }

    fn of(source: Box<dyn Source>, context: Context) -> Self {
        Self {
            source: Some(source),
            context,
            warn: Box::new(|warning| tracing::warn!("{warning}")),
            rejects: None,
        }
    }

    /// Calls `warn`, instead of logging through `tracing`, for each guess that was made or declined and each skipped
    /// record.
    pub fn on_warning(self, warn: impl FnMut(&str) + Send + 'static) -> Self {
        Self { warn: Box::new(warn), ..self }
    }

    /// Skips bad records, and writes them to `out` in a form that can be fixed and read again. In an
    /// [import](super::import), a record that the collection rejects also counts as bad.
    pub fn skip_bad(self, out: impl Write + Send + 'static) -> Self {
        Self { rejects: Some(Rejects { out: Box::new(out), count: 0 }), ..self }
    }

    /// Returns a handle that reports the reader's progress.
    pub fn progress(&self) -> Progress {
        self.context.progress.clone()
    }

    pub(super) fn skipped(&self) -> Option<u64> {
        self.rejects.as_ref().map(|rejects| rejects.count)
    }

    pub(super) fn record(&mut self) -> Result<Option<Record>> {
        let Some(source) = &mut self.source else { return Ok(None) };
        let record = source.record(self.rejects.is_some());
        std::mem::take(&mut *self.context.warnings.lock()).iter().for_each(|warning| (self.warn)(warning));
        self.context.progress.0.documents.fetch_add(u64::from(matches!(record, Ok(Some(_)))), Relaxed);
        record.inspect_err(|_| self.source = None)
    }

    /// Writes a bad record to the rejects. Returns its error instead if bad records are not being skipped.
    pub(super) fn reject(&mut self, error: Error, text: &[u8]) -> Result<()> {
        let Some(rejects) = &mut self.rejects else { return Err(error) };
        let heading = self.source.as_ref().filter(|_| rejects.count == 0).map(|source| source.heading());
        let written =
            rejects.out.write_all(&[&heading.unwrap_or_default(), text.trim_ascii_end(), b"\n"].concat());
        written
            .and_then(|()| rejects.out.flush())
            .map_err(|error| Error::from(error).context("cannot keep a bad record"))?;
        rejects.count += 1;
        (self.warn)(&format!("skipped {error}"));
        Ok(())
    }

    fn document(&mut self) -> Result<Option<Document>> {
        while let Some(record) = self.record()? {
            match record.document {
                Ok(document) => return Ok(Some(document)),
                Err(error) => self.reject(error, &record.text).inspect_err(|_| self.source = None)?,
            }
        }
        Ok(None)
    }
}

impl Iterator for Reader {
    type Item = Result<Document>;

    fn next(&mut self) -> Option<Self::Item> {
        self.document().transpose()
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("name", &self.context.name).finish_non_exhaustive()
    }
}
