//! The commands `drey import` and `drey export`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use drey_db::ImportMode;
use drey_db::transfer::{self, ColumnType, DateOrder, Decimal, ReadOptions};
use serde_json::json;

use crate::commands::filter_argument;
use crate::failure::{Failure, Outcome};
use crate::output::{self, Output};
use crate::progress;
use crate::store::Store;

/// After this many warnings about single records, only those about a whole column or file are shown.
const MAX_RECORD_WARNINGS: u64 = 10;

#[derive(Args)]
#[command(after_help = "Examples:
  drey import books books.json
  drey import sales sales.csv --dates dmy --type zip=text
  drey import events events.jsonl.gz --skip-bad rejected.jsonl")]
pub struct Import {
    collection: String,
    /// JSON, JSON Lines, CSV, TSV, any of them in gzip, xlsx, a folder of JSON files, or - for stdin
    pub file: PathBuf,
    /// [default: detected from the content]
    #[arg(long)]
    format: Option<SourceFormat>,
    /// What to do when an _id already exists
    #[arg(long, default_value = "insert")]
    mode: Mode,
    /// Skip bad records, and write them to this new file
    #[arg(long, value_name = "FILE")]
    skip_bad: Option<PathBuf>,
    /// Such as windows-1252 or shift_jis [default: detected from the content]
    #[arg(long)]
    encoding: Option<String>,
    #[command(flatten, next_help_heading = "Tables")]
    table: TableOptions,
}

#[derive(Args)]
struct TableOptions {
    /// Keep every cell as text
    #[arg(long)]
    no_infer: bool,
    /// Give a column its type: text, number, boolean, date or json
    #[arg(long = "type", value_name = "COLUMN=TYPE", value_parser = column_type)]
    types: Vec<(String, ColumnType)>,
    /// How to read 1.234 and 1,234
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// How to read 01/02/2024
    #[arg(long, value_parser = ["dmy", "mdy"])]
    dates: Option<String>,
    /// The time zone of times without an offset: UTC, +01:00, Europe/Berlin
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    timezone: Option<String>,
    /// The character between cells, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The line that names the columns, or 0 if there is none
    #[arg(long, value_name = "N")]
    header_line: Option<u64>,
    /// The sheet of a workbook [default: the first with a table]
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
}

#[derive(Args)]
#[command(after_help = r#"Examples:
  drey export books books.csv
  drey export books --filter '{"year":{"$lt":1900}}'"#)]
pub struct Export {
    collection: String,
    /// Where to write [default: stdout]
    file: Option<PathBuf>,
    /// [default: from the extension of FILE, otherwise jsonl]
    #[arg(long)]
    format: Option<Format>,
    /// Only the documents that match
    #[arg(long)]
    filter: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    #[value(alias = "ndjson")]
    Jsonl,
    Json,
    Csv,
    Tsv,
}

#[derive(Clone, Copy, ValueEnum)]
enum SourceFormat {
    #[value(alias = "ndjson")]
    Jsonl,
    Json,
    Csv,
    Tsv,
    Xlsx,
}

#[derive(Clone, Copy, ValueEnum)]
enum Mode {
    /// Fail
    Insert,
    /// Set the top-level fields that the file has, and keep the others
    Upsert,
    /// Replace the stored document
    Replace,
}

fn column_type(text: &str) -> Result<(String, ColumnType), &'static str> {
    let (column, kind) = text.rsplit_once('=').unwrap_or_default();
    let kind = match kind {
        "text" | "string" => ColumnType::Text,
        "number" => ColumnType::Number,
        "boolean" | "bool" => ColumnType::Boolean,
        "date" | "time" => ColumnType::Date,
        "json" => ColumnType::Json,
        _ => {
            return Err("expected a column and one of text, number, boolean, date or json, such as zip=text");
        }
    };
    Ok((column.to_owned(), kind))
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    if matches!(text, "tab" | "\\t") {
        Ok('\t')
    } else {
        text.parse().map_err(|_| "expected one character, or `tab`")
    }
}

impl Import {
    fn options(&self) -> ReadOptions {
        let table = &self.table;
        let format = self.format.and_then(|format| match format {
            SourceFormat::Jsonl | SourceFormat::Json => Some(transfer::Format::Json),
            SourceFormat::Csv => Some(transfer::Format::Csv),
            SourceFormat::Tsv => Some(transfer::Format::Tsv),
            SourceFormat::Xlsx => None,
        });
        let decimal =
            table.decimal.as_ref().map(|mark| if mark == "point" { Decimal::Point } else { Decimal::Comma });
        let dates = table
            .dates
            .as_ref()
            .map(|order| if order == "dmy" { DateOrder::DayFirst } else { DateOrder::MonthFirst });
        let mut options = if table.no_infer { ReadOptions::new().no_infer() } else { ReadOptions::new() };
        options = format.into_iter().fold(options, ReadOptions::format);
        options = self.encoding.as_deref().into_iter().fold(options, ReadOptions::encoding);
        options = decimal.into_iter().fold(options, ReadOptions::decimal);
        options = dates.into_iter().fold(options, ReadOptions::dates);
        options = table.timezone.as_deref().into_iter().fold(options, ReadOptions::time_zone);
        options = table.delimiter.into_iter().fold(options, ReadOptions::delimiter);
        options = table.header_line.into_iter().fold(options, ReadOptions::header_line);
        options = table.sheet.as_deref().into_iter().fold(options, ReadOptions::sheet);
        table.types.iter().fold(options, |options, (column, kind)| options.column(column, *kind))
    }
}

/// The file for bad records. It is deleted on drop if there were none.
struct BadRecordsFile(PathBuf);

impl Drop for BadRecordsFile {
    fn drop(&mut self) {
        if self.0.metadata().is_ok_and(|file| file.is_file() && file.len() == 0) {
            drop(std::fs::remove_file(&self.0));
        }
    }
}

pub async fn import(command: Import, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    let file = &command.file;
    let options = command.options();
    let mut reader =
        if file == Path::new("-") { options.read("stdin", io::stdin())? } else { options.open(file)? };
    let mut rejects = None;
    if let Some(path) = command.skip_bad {
        let refused =
            |error| Failure::new(format!("cannot create {} for the bad records: {error}", path.display()));
        let out = if path.exists() && !path.is_file() {
            File::options().write(true).open(&path)
        } else {
            File::create_new(&path)
        };
        reader = reader.skip_bad(out.map_err(refused)?);
        rejects = Some(BadRecordsFile(path));
    }
    let (spinner, bar) = progress::for_import(reader.progress());
    let mut about_records = 0;
    let reader = reader.on_warning(move |warning| {
        let is_about_a_record = warning.starts_with("skipped ") || warning.ends_with("its last value counts");
        about_records += u64::from(is_about_a_record);
        if !is_about_a_record || about_records <= MAX_RECORD_WARNINGS {
            let is_last = is_about_a_record && about_records == MAX_RECORD_WARNINGS;
            bar.suspend(|| {
                output::note(&format!(
                    "{warning}{}",
                    if is_last { " (more of these are not shown)" } else { "" }
                ))
            });
        }
    });
    let mode = match command.mode {
        Mode::Insert => ImportMode::Insert,
        Mode::Upsert => ImportMode::Upsert,
        Mode::Replace => ImportMode::Replace,
    };
    let imported = transfer::import(&store.open_or_create().await?, &command.collection, reader, mode).await;
    drop(spinner);
    let imported = imported?;
    if let Some(BadRecordsFile(path)) = rejects.as_ref().filter(|_| imported.skipped > 0) {
        output::note(&format!(
            "wrote {} to {}",
            output::counted(imported.skipped, "bad record"),
            path.display()
        ));
    } else if imported.inserted + imported.updated == 0 {
        output::note("the input holds no documents");
    }
    output.summary(&json!(imported))
}

pub async fn export(command: Export, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    let filter = filter_argument(command.filter.as_deref())?;
    // `/dev/stdout` is not opened by its path, because that would replace a file to which stdout appends.
    let file = command.file.filter(|file| !matches!(file.to_str(), Some("-" | "/dev/stdout")));
    let format = export_format(command.format, file.as_deref())?;
    let Some(file) = file else {
        let find = store.open_or_empty().await?.collection(&command.collection).find(filter).with_deleted();
        transfer::export(find, format, output).await?;
        return Ok(());
    };
    // Check this before the database is opened, since closing any handle to its file would drop this process's locks on
    // it.
    if is_database(&file) {
        return Err(Failure::new(format!(
            "{} is a database, and the export would replace it",
            file.display()
        )));
    }
    let collection = store.open_or_empty().await?.collection(&command.collection);
    if !collection.exists().await? && file.metadata().is_ok_and(|older| older.len() > 0) {
        let name = collection.name();
        let file = file.display();
        return Err(Failure::new(format!("there is no collection `{name}`, so {file} is left as it is")));
    }
    let export = transfer::export_to_file(collection.find(filter).with_deleted(), format, &file);
    let count = progress::with_spinner("exporting", export).await?;
    output::note(&format!("wrote {} to {}", output::counted(count, "document"), file.display()));
    Ok(())
}

fn export_format(chosen: Option<Format>, file: Option<&Path>) -> Outcome<transfer::Format> {
    let extension = file.and_then(Path::extension).unwrap_or_default().to_string_lossy().to_lowercase();
    match (chosen, extension.as_str()) {
        (Some(Format::Json), _) | (None, "json") => Ok(transfer::Format::Json),
        (Some(Format::Csv), _) | (None, "csv") => Ok(transfer::Format::Csv),
        (Some(Format::Tsv), _) | (None, "tsv") => Ok(transfer::Format::Tsv),
        (None, "xlsx" | "gz" | "zip") => Err(Failure::usage(format!(
            "export does not write .{extension} files; end the name in .json, .jsonl or .csv, or give --format"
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
