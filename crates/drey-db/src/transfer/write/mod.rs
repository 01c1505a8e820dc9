mod csv;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

pub(super) use csv::without_apostrophe;
use tempfile::NamedTempFile;

use super::Format;
use crate::{Error, ErrorKind, Find, Result};

/// Writes the results of `find` to `out`, as UTF-8 and from a single snapshot, and returns the number of documents.
///
/// Each document is one blocking write, so pass a buffered writer.
pub async fn export(find: Find, format: Format, out: impl Write) -> Result<u64> {
    write_documents(find, format, out, "the export").await
}

/// Like [`export`], but writes to a file. The file appears, or replaces an older one, only when it is complete and
/// synced. A device or a named pipe is written in place.
pub async fn export_to_file(find: Find, format: Format, path: impl AsRef<Path>) -> Result<u64> {
    let name = path.as_ref().display().to_string();
    let failed = |error| unwritable(&name, &error);
    let older = fs::metadata(&path).ok();
    if older.as_ref().is_some_and(|older| !older.is_file()) {
        let device = File::options().write(true).open(&path).map_err(failed)?;
        return write_documents(find, format, BufWriter::new(device), &name).await;
    }
    // A symbolic link keeps pointing at the export.
    let path = fs::canonicalize(&path).or_else(|_| std::path::absolute(&path)).map_err(failed)?;
    let folder = path.parent().unwrap_or(&path);
    let draft = draft_in(folder, older.as_ref()).map_err(failed)?;
    let buffered = BufWriter::with_capacity(64 * 1024, draft.as_file());
    let count = write_documents(find, format, buffered, &name).await?;
    draft.as_file().sync_all().map_err(failed)?;
    draft.persist(&path).map_err(|refused| failed(refused.error))?;
    if cfg!(unix) {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)?;
    }
    Ok(count)
}

/// Creates a temporary file with the permissions that the export should have. It is removed unless it is persisted.
fn draft_in(folder: &Path, older: Option<&fs::Metadata>) -> io::Result<NamedTempFile> {
    let create = |path: &Path| File::create_new(path);
    let draft = tempfile::Builder::new().prefix(".drey-export-").make_in(folder, create)?;
    if let Some(older) = older {
        draft.as_file().set_permissions(older.permissions())?;
    }
    Ok(draft)
}

async fn write_documents(find: Find, format: Format, mut out: impl Write, name: &str) -> Result<u64> {
    let (start, separator, end, empty) = match format {
        Format::JsonLines => ("", "\n", "\n", ""),
        Format::Json => ("[\n", ",\n", "\n]\n", "[]\n"),
        Format::Csv => return write_table(find, ",", out, name).await,
        Format::Tsv => return write_table(find, "\t", out, name).await,
    };
    let mut write = |text: &str| out.write_all(text.as_bytes()).map_err(|error| unwritable(name, &error));
    let mut documents = find.raw().stream();
    let mut count = 0;
    while let Some(document) = documents.next().await {
        let document = document?;
        write(if count == 0 { start } else { separator })?;
        write(document.as_str())?;
        count += 1;
    }
    write(if count == 0 { empty } else { end })?;
    out.flush().map_err(|error| unwritable(name, &error))?;
    Ok(count)
}

/// Reads the documents twice, first to find their columns.
async fn write_table(find: Find, delimiter: &str, mut out: impl Write, name: &str) -> Result<u64> {
    let snapshot = find.db().snapshot().await?;
    let find = find.on(&snapshot).raw();
    let mut columns = csv::Columns::default();
    let mut count = 0;
    let mut documents = find.clone().stream();
    while let Some(document) = documents.next().await {
        columns.add(&document?)?;
    }
    let mut write = |text: String| out.write_all(text.as_bytes()).map_err(|error| unwritable(name, &error));
    write(columns.finish_header(delimiter))?;
    let mut documents = find.stream();
    while let Some(document) = documents.next().await {
        write(columns.row(&document?, delimiter)?)?;
        count += 1;
    }
    out.flush().map_err(|error| unwritable(name, &error)).map(|()| count)
}

fn unwritable(name: &str, error: &io::Error) -> Error {
    Error::new(ErrorKind::of_io(error), format!("cannot write {name}: {error}"))
}
