//! Detects the format of a file from its content.

use std::io::{self, Cursor, Read};

use super::json::Json;
use super::table::{Table, sniff};
use super::{Context, ReadOptions, Source, code_page};
use crate::Result;
use crate::transfer::Format;

const SAMPLE_BYTES: usize = 256 * 1024;

pub(super) type Input = Box<dyn Read + Send>;

/// Replays an error from peeking at the position in the input where it occurred.
struct DelayedError(Option<io::Error>);

impl Read for DelayedError {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}

/// Returns the first bytes, and a reader for the whole input.
fn peek(mut input: Input, bytes: usize) -> (Vec<u8>, Input) {
    let mut head = Vec::new();
    let failure = input.by_ref().take(bytes as u64).read_to_end(&mut head).err();
    (head.clone(), Box::new(Cursor::new(head).chain(DelayedError(failure)).chain(input)))
}

pub(super) fn source(input: Input, context: &Context) -> Result<Box<dyn Source>> {
    let (head, mut input) = peek(input, 4);
    if head.starts_with(b"PK\x03\x04") {
        return Ok(Box::new(Table::of_workbook(input, context)?));
    } else if head.starts_with(b"\x1f\x8b") {
        input = Box::new(flate2::read::MultiGzDecoder::new(input));
    }
    let (sample, text) = peek(code_page::to_utf8(input, context)?, SAMPLE_BYTES);
    let is_whole = sample.len() < SAMPLE_BYTES;
    let sample = String::from_utf8_lossy(&sample);
    let sample = sample.trim_start_matches('\u{feff}');
    let is_table = match context.options.format {
        Some(format) => matches!(format, Format::Csv | Format::Tsv),
        None => is_table(sample, is_whole, context)?,
    };
    if is_table {
        return Ok(Box::new(Table::of_text(text, sniff::delimiter(sample, is_whole, context)?, context)?));
    }
    refuse_table_options(context)?;
    Ok(Box::new(Json::new(text, context.clone())))
}

/// Rejects options for tables, which would otherwise be silently ignored.
pub(super) fn refuse_table_options(context: &Context) -> Result<()> {
    let ReadOptions { delimiter, sheet, header_line, types, decimal, dates, time_zone, .. } =
        &*context.options;
    let given = [
        delimiter.is_some(),
        sheet.is_some(),
        header_line.is_some(),
        !types.is_empty(),
        decimal.is_some(),
        dates.is_some(),
        time_zone.is_some(),
    ];
    if given.contains(&true) {
        Err(context.refuse("it is JSON, and an option for tables was given"))
    } else {
        Ok(())
    }
}

fn opens_json(line: &str) -> bool {
    // Some tools name a column like `[id]`.
    line.starts_with('{') || line.strip_prefix('[').is_some_and(|rest| !rest.starts_with(char::is_alphabetic))
}

/// Almost any text is a valid table of one column, so text that may be damaged JSON is treated as JSON, and rejected.
fn is_table(sample: &str, is_whole: bool, context: &Context) -> Result<bool> {
    let lines: Vec<_> =
        sample.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()).take(20).collect();
    let name = context.name.to_ascii_lowercase();
    let is_named = |extensions: &[&str]| {
        extensions.iter().any(|extension| name.trim_end_matches(".gz").ends_with(extension))
    };
    match lines[..] {
        [] => Ok(false),
        [first, ..] if opens_json(first) && !is_named(&[".csv", ".tsv"]) => Ok(false),
        [first, ..]
            if first.starts_with("{\"") || first.starts_with("[{") || first == "[" || first == "{" =>
        {
            Ok(false)
        }
        [first, ..] if first.starts_with('<') && first.ends_with('>') => {
            Err(context.refuse("this is XML or HTML"))
        }
        _ if is_named(&[".csv", ".tsv"]) => Ok(true),
        _ if lines.iter().any(|line| opens_json(line))
            || lines[0].contains("[{")
            || lines[0].contains("{\"") =>
        {
            Ok(false)
        }
        _ if sniff::has_columns(sample, is_whole) || context.options.delimiter.is_some() => Ok(true),
        _ => Ok(lines.len() > 1 && !is_named(&[".json", ".jsonl", ".ndjson"])),
    }
}
