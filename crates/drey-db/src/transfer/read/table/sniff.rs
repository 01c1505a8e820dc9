//! Finds the delimiter and the header of a table from its first rows.

use std::collections::BTreeMap;

use super::csv::Csv;
use super::numbers;
use super::row::Row;
use crate::Result;
use crate::transfer::Format;
use crate::transfer::read::Context;

/// If two delimiters fit equally well, the earlier one wins, because it is less likely to be part of the text.
const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];
pub(super) const SAMPLE_ROWS: usize = 200;

/// Returns the most common value, the larger one on a tie, and how often it occurs.
fn mode(values: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    counts.into_iter().max_by_key(|(_, count)| *count).unwrap_or_default()
}

/// Scores how well `delimiter` splits the sample into several columns. Returns `None` if it does not.
fn fit(sample: &str, is_whole: bool, delimiter: u8) -> Option<usize> {
    let mut csv = Csv::new(sample.as_bytes(), delimiter);
    let mut rows = Vec::new();
    while let (Ok(Some(row)), true) = (csv.next(), rows.len() <= SAMPLE_ROWS) {
        rows.extend((row.extent() > 0).then_some(row));
    }
    rows.truncate(if is_whole || rows.len() < 2 { rows.len() } else { rows.len() - 1 });
    let at = header_position(&rows);
    let header = rows.get(at).filter(|header| header.len() > 1)?;
    // A column of numbers with decimal commas is not a title above two columns.
    let is_numeric = at > 0 && header.filled().all(|(_, text)| numbers::looks_numeric(text));
    let fitting = |row: &Row| {
        if row.len() == header.len() { 2 } else { usize::from(row.len() > 1 && row.extent() < header.len()) }
    };
    let points: usize = rows[at..].iter().map(fitting).sum();
    (!is_numeric && (at == 0 || 2 * points > rows.len() + at)).then_some(points)
}

fn best(sample: &str, is_whole: bool) -> Option<u8> {
    let fits = DELIMITERS
        .into_iter()
        .rev()
        .filter_map(|delimiter| Some((fit(sample, is_whole, delimiter)?, delimiter)));
    fits.max_by_key(|(points, _)| *points).map(|(_, delimiter)| delimiter)
}

pub(in super::super) fn has_columns(sample: &str, is_whole: bool) -> bool {
    stated(sample).or_else(|| best(sample, is_whole)).is_some()
}

/// Returns the delimiter from a first line such as `sep=;`, which Excel understands.
fn stated(sample: &str) -> Option<u8> {
    match sample.split(['\r', '\n']).next()?.trim_matches('"').strip_prefix("sep=")?.as_bytes() {
        [delimiter] => Some(*delimiter),
        _ => None,
    }
}

/// Returns the delimiter, or `None` if there is a single column.
pub(in super::super) fn delimiter(sample: &str, is_whole: bool, context: &Context) -> Result<Option<u8>> {
    match context.options.delimiter {
        Some(given) if given.is_ascii() && !"\"\r\n".contains(given) => Ok(Some(given as u8)),
        Some(given) => Err(context.refuse(format!("{given:?} cannot be a delimiter"))),
        None if context.options.format == Some(Format::Tsv) => Ok(Some(b'\t')),
        None => Ok(stated(sample).or_else(|| best(sample, is_whole))),
    }
}

/// Returns the index of the header among `rows`, none of which is blank. The rows above it are titles and notes.
pub(super) fn header_position(rows: &[Row]) -> usize {
    let (width, _) = mode(rows.iter().map(Row::extent).filter(|extent| *extent > 1));
    let is_preamble = |at: usize| {
        let row = &rows[at];
        let first = rows[at].filled().next().map_or("", |(_, text)| text);
        let is_set_off = rows[at..]
            .windows(2)
            .take(10)
            .take_while(|pair| pair[0].extent() < width)
            .any(|pair| pair[1].line > pair[0].line + 1);
        let is_note = first.starts_with('#') || first.contains(':') || is_set_off;
        let is_short =
            2 * row.len() < width && rows.get(at + 1).is_some_and(|next| next.filled().count() == width);
        (at == 0 && row.text.starts_with("sep="))
            || (row.extent() < width && (row.filled().count() == 1 || is_note || is_short))
    };
    (0..rows.len().min(30)).find(|at| !is_preamble(*at)).unwrap_or(0)
}
