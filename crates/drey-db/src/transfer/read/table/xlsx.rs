//! The rows of one sheet of a workbook.

use std::io::{self, Seek};
use std::sync::Arc;

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};
use parking_lot::Mutex;

use super::row::{Mark, Row};
use super::xlsx_guard::{Guard, Watch};
use super::{COLUMNS, ROW_BYTES};
use crate::transfer::read::Context;
use crate::transfer::read::detect::Input;
use crate::{Error, ErrorKind, Result};

pub(super) struct Sheet {
    workbook: Xlsx<Guard>,
    name: String,
    watch: Arc<Mutex<Watch>>,
}

/// The guard's refusal, which reaches the workbook's reader as a mere failure to read.
fn too_large(watch: &Mutex<Watch>, context: &Context) -> Option<Error> {
    watch.lock().refusal.take().map(|cause| context.refuse(cause).of_kind(ErrorKind::TooLarge))
}

impl Sheet {
    pub fn open(mut input: Input, context: &Context) -> Result<Self> {
        // An archive is read from its end.
        let copied = tempfile::tempfile()
            .and_then(|mut file| io::copy(&mut input, &mut file).and(file.rewind()).map(|()| file));
        let refused = |error: String| {
            context.refuse(format!(
                "this is a zip archive, but no whole xlsx workbook ({error}); save it as xlsx or CSV"
            ))
        };
        let watch = Arc::<Mutex<Watch>>::default();
        let guard = Guard::new(copied.map_err(context.unreadable())?, watch.clone());
        let opened = Xlsx::new(guard.map_err(|error| refused(error.to_string()))?);
        too_large(&watch, context).map_or(Ok(()), Err)?;
        let mut workbook = opened.map_err(|error| refused(error.to_string()))?;
        watch.lock().reads_sheets = true;
        let mut sheets = workbook.sheets_metadata().to_vec();
        sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
        let listed = |sheets: &[calamine::Sheet]| {
            sheets.iter().map(|it| format!("{:?}", it.name)).collect::<Vec<_>>().join(", ")
        };
        if let Some(wanted) = &context.options.sheet {
            let missing = || context.refuse(format!("it has no sheet {wanted:?}, only {}", listed(&sheets)));
            let name = sheets
                .iter()
                .find(|sheet| sheet.name.to_lowercase() == wanted.to_lowercase())
                .ok_or_else(missing)?
                .name
                .clone();
            return Ok(Self { workbook, name, watch });
        }
        let first = sheets
            .first()
            .map(|sheet| sheet.name.clone())
            .ok_or_else(|| context.refuse("it is no xlsx workbook with a sheet"))?;
        // A cover sheet, with its notes in one column, gives way to a table.
        let mut width = |name: &str| {
            let Ok(mut cells) = workbook.worksheet_cells_reader(name) else { return 2 };
            let filled = std::iter::from_fn(|| cells.next_cell().transpose())
                .filter(|cell| !matches!(cell, Ok(it) if *it.get_value() == DataRef::Empty));
            let mut columns = filled.take(1000).map(|cell| cell.ok().map(|it| it.get_position().1));
            columns
                .next()
                .map_or(0, |first| 1 + usize::from(first.is_none() || columns.any(|other| other != first)))
        };
        let mut ranked: Vec<_> = sheets
            .into_iter()
            .map(|sheet| (width(&sheet.name), sheet))
            .filter(|(width, _)| *width > 0)
            .collect();
        ranked.sort_by_key(|(width, sheet)| (sheet.visible != SheetVisible::Visible, *width == 1));
        let sheets: Vec<_> = ranked.into_iter().map(|(_, sheet)| sheet).collect();
        if let [chosen, others @ ..] = &sheets[..]
            && !others.is_empty()
        {
            context.warn(format!(
                "only the sheet {:?} is read, and not {}; choose with --sheet",
                chosen.name,
                listed(others)
            ));
        }
        Ok(Self { workbook, name: sheets.first().map_or(first, |sheet| sheet.name.clone()), watch })
    }

    pub fn each_row(&mut self, context: &Context, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        // A sheet that was not chosen does not matter.
        self.watch.lock().refusal = None;
        let damaged = |error| {
            too_large(&self.watch, context)
                .unwrap_or_else(|| context.refuse(format!("the sheet {:?} is damaged: {error}", self.name)))
        };
        let (mut cells, mut row) =
            (self.workbook.worksheet_cells_reader(&self.name).map_err(damaged)?, Row::default());
        while let Some(cell) = cells.next_cell_with_formula().map_err(damaged)? {
            let (line, column) = (u64::from(cell.pos.0) + 1, cell.pos.1 as usize);
            let Some((text, mark)) = content(&cell.value) else {
                if cell.formula.is_some() {
                    let cause = format!(
                        "the formula in row {line}, column {} has no stored result; open the workbook and save it again",
                        column + 1
                    );
                    return Err(context.refuse(cause));
                }
                continue;
            };
            if line != row.line {
                visit(std::mem::replace(&mut row, Row::at(line)))?;
            }
            if !(row.len()..COLUMNS).contains(&column) {
                return Err(context.refuse(format!("the cells of row {line} are out of order")));
            }
            if row.text.len() + text.len() > ROW_BYTES {
                let cause = format!("a row may have {ROW_BYTES} bytes, and row {line} has more");
                return Err(context.refuse(cause).of_kind(ErrorKind::TooLarge));
            }
            (row.len()..column).for_each(|_| row.push("", Mark::Plain));
            row.push(&text, mark);
        }
        visit(row)
    }
}

fn content(value: &DataRef<'_>) -> Option<(String, Mark)> {
    Some(match value {
        DataRef::Empty => return None,
        DataRef::Int(int) => (int.to_string(), Mark::Number),
        DataRef::Float(float) if float.fract() == 0.0 && float.abs() < 1e16 => {
            (format!("{float:.0}"), Mark::Number)
        }
        DataRef::Float(float) => (serde_json::Value::from(*float).to_string(), Mark::Number),
        DataRef::String(text) => (text.clone(), Mark::Text),
        DataRef::SharedString(text) => ((*text).to_owned(), Mark::Text),
        DataRef::Bool(truth) => (truth.to_string(), Mark::Plain),
        DataRef::DateTime(time) => (spelled(time), Mark::Plain),
        DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => (text.clone(), Mark::Plain),
        DataRef::Error(error) => (error.to_string(), Mark::Plain),
    })
}

/// A workbook has one type for dates, times of day and durations.
fn spelled(time: &ExcelDateTime) -> String {
    if time.is_duration() || time.as_f64() < 1.0 {
        let (seconds, sign) =
            ((time.as_f64().abs() * 86_400.0).round() as u64, if time.as_f64() < 0.0 { "-" } else { "" });
        return format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    match (hour, minute, second, milli) {
        (0, 0, 0, 0) => date,
        (.., 0) => format!("{date}T{hour:02}:{minute:02}:{second:02}"),
        _ => format!("{date}T{hour:02}:{minute:02}:{second:02}.{milli:03}"),
    }
}
