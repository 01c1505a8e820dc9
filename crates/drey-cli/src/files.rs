//! `drey import` and `drey export`.

use std::cmp::Ordering;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use drey::ImportMode;
use drey::transfer::{self, Reader};
use serde_json::json;

use crate::commands::filter_argument;
use crate::failure::{Failure, Outcome};
use crate::output::{self, Output};
use crate::store::Store;

const WARNINGS_SHOWN: u64 = 10;

#[derive(Args)]
pub struct Import {
    pub collection: String,
    /// A JSON array, JSON Lines, or - for stdin
    pub file: PathBuf,
    /// Never needed: both forms are told by their content
    #[arg(long)]
    pub format: Option<Format>,
    /// What to do when an _id is taken
    #[arg(long, default_value = "insert")]
    pub mode: Mode,
}

#[derive(Args)]
pub struct Export {
    pub collection: String,
    /// Where to write [default: stdout]
    pub file: Option<PathBuf>,
    /// [default: json for a FILE that ends in .json, otherwise jsonl]
    #[arg(long)]
    pub format: Option<Format>,
    /// Only the documents that match
    #[arg(long)]
    pub filter: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// One document on each line
    #[value(alias = "ndjson")]
    Jsonl,
    /// One array
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Mode {
    /// Fail
    Insert,
    /// Set the top-level fields that the file has, and keep the others
    Upsert,
    /// Replace the stored document
    Replace,
}

pub async fn import(command: Import, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    let Import { collection, file, format: _, mode } = command;
    let reader =
        if file == Path::new("-") { Reader::new("stdin", io::stdin())? } else { Reader::open(file)? };
    let mut warnings = 0u64;
    let reader = reader.on_warning(move |warning| {
        warnings += 1;
        match warnings.cmp(&WARNINGS_SHOWN) {
            Ordering::Less => output::note(warning),
            Ordering::Equal => output::note(&format!("{warning} (further warnings are not shown)")),
            Ordering::Greater => {}
        }
    });
    let mode = match mode {
        Mode::Insert => ImportMode::Insert,
        Mode::Upsert => ImportMode::Upsert,
        Mode::Replace => ImportMode::Replace,
    };
    let imported = transfer::import(&store.created().await?, &collection, reader, mode).await?;
    if imported.inserted + imported.updated == 0 {
        output::note("the input holds no documents");
    }
    output.summary(&json!(imported))
}

pub async fn export(command: Export, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    let filter = filter_argument(command.filter.as_deref())?;
    // By its path, a stdout that appends to a file would have that file replaced.
    let file = command.file.filter(|file| !matches!(file.to_str(), Some("-" | "/dev/stdout")));
    let format = export_format(command.format, file.as_deref())?;
    let Some(file) = file else {
        let find = store.existing().await?.collection(&command.collection).find(filter).with_deleted();
        transfer::export(find, format, output).await?;
        return Ok(());
    };
    // Before the database is opened: closing any handle to its file would drop this process's locks on it.
    if is_database(&file) {
        return Err(Failure::new(format!(
            "{} is a database, and the export would replace it",
            file.display()
        )));
    }
    let collection = store.existing().await?.collection(&command.collection);
    if !collection.exists().await? && file.metadata().is_ok_and(|older| older.len() > 0) {
        let (name, file) = (collection.name(), file.display());
        return Err(Failure::new(format!("there is no collection `{name}`, so {file} is left as it is")));
    }
    let count = transfer::export_to_file(collection.find(filter).with_deleted(), format, &file).await?;
    output::note(&format!("wrote {} to {}", output::counted(count, "document"), file.display()));
    Ok(())
}

fn export_format(chosen: Option<Format>, file: Option<&Path>) -> Outcome<transfer::Format> {
    let extension = file.and_then(Path::extension).unwrap_or_default().to_string_lossy().to_lowercase();
    match (chosen, extension.as_str()) {
        (Some(Format::Json), _) | (None, "json") => Ok(transfer::Format::Json),
        (None, "csv" | "tsv" | "xlsx" | "gz" | "zip") => Err(Failure::usage(format!(
            "export does not write .{extension} files; end the name in .json or .jsonl, or give --format"
        ))),
        _ => Ok(transfer::Format::JsonLines),
    }
}

fn is_database(file: &Path) -> bool {
    let mut start = [0; 16];
    file.is_file()
        && File::open(file).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"SQLite format 3\0"
}
