//! The rows of one sheet of a workbook.

use std::io::{self, Seek};
use std::sync::Arc;

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};
use parking_lot::Mutex;

use super::row::{CellKind, Row};
use super::xlsx_guard::{Guard, GuardState};
use super::{MAX_COLUMNS, MAX_ROW_BYTES};
use crate::transfer::read::Context;
use crate::transfer::read::detect::Input;
use crate::{Error, ErrorKind, Result};

pub(super) struct Sheet {
    workbook: Xlsx<Guard>,
    name: String,
    guard_state: Arc<Mutex<GuardState>>,
}

/// Returns the guard's error, which the workbook's reader sees only as a failure to read.
fn too_large(guard_state: &Mutex<GuardState>, context: &Context) -> Option<Error> {
    guard_state.lock().refusal.take().map(|cause| context.refuse(cause).of_kind(ErrorKind::TooLarge))
}

impl Sheet {
    pub fn open(mut input: Input, context: &Context) -> Result<Self> {
        // A zip archive is read from its end, so the input is copied to a file that can seek.
        let copied = tempfile::tempfile()
            .and_then(|mut file| io::copy(&mut input, &mut file).and(file.rewind()).map(|()| file));
        let refused = |error: String| {
            context.refuse(format!(
                "this is a zip archive, but not a complete xlsx workbook ({error}); save it as xlsx or CSV"
            ))
        };
        let guard_state = Arc::<Mutex<GuardState>>::default();
        let guard = Guard::new(copied.map_err(context.unreadable())?, guard_state.clone());
        let opened = Xlsx::new(guard.map_err(|error| refused(error.to_string()))?);
        too_large(&guard_state, context).map_or(Ok(()), Err)?;
        let mut workbook = opened.map_err(|error| refused(error.to_string()))?;
        guard_state.lock().reads_sheets = true;
        let mut sheets = workbook.sheets_metadata().to_vec();
        sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
        let listed = |sheets: &[calamine::Sheet]| {
            sheets.iter().map(|sheet| format!("{:?}", sheet.name)).collect::<Vec<_>>().join(", ")
        };
        if let Some(wanted) = &context.options.sheet {
            let missing = || context.refuse(format!("it has no sheet {wanted:?}, only {}", listed(&sheets)));
            let name = sheets
                .iter()
                .find(|sheet| sheet.name.to_lowercase() == wanted.to_lowercase())
                .ok_or_else(missing)?
                .name
                .clone();
            return Ok(Self { workbook, name, guard_state });
        }
        let first = sheets
            .first()
            .map(|sheet| sheet.name.clone())
            .ok_or_else(|| context.refuse("it is not an xlsx workbook with a sheet"))?;
        // A sheet with a table is preferred to a cover sheet, which has its notes in one column.
        let mut width = |name: &str| {
            let Ok(mut cells) = workbook.worksheet_cells_reader(name) else { return 2 };
            let filled = std::iter::from_fn(|| cells.next_cell().transpose())
                .filter(|cell| !matches!(cell, Ok(cell) if *cell.get_value() == DataRef::Empty));
            let mut columns = filled.take(1000).map(|cell| cell.ok().map(|cell| cell.get_position().1));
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
        Ok(Self { workbook, name: sheets.first().map_or(first, |sheet| sheet.name.clone()), guard_state })
    }

    pub fn each_row(&mut self, context: &Context, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        // An error from a sheet that was not chosen does not matter.
        self.guard_state.lock().refusal = None;
        let damaged = |error| {
            too_large(&self.guard_state, context)
                .unwrap_or_else(|| context.refuse(format!("the sheet {:?} is damaged: {error}", self.name)))
        };
        let mut cells = self.workbook.worksheet_cells_reader(&self.name).map_err(damaged)?;
        let mut row = Row::default();
        while let Some(cell) = cells.next_cell_with_formula().map_err(damaged)? {
            let line = u64::from(cell.pos.0) + 1;
            let column = cell.pos.1 as usize;
            let Some((text, kind)) = content(&cell.value) else {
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
            if !(row.len()..MAX_COLUMNS).contains(&column) {
                return Err(context.refuse(format!("the cells of row {line} are out of order")));
            }
            if row.text.len() + text.len() > MAX_ROW_BYTES {
                let cause = format!("a row may have {MAX_ROW_BYTES} bytes, and row {line} has more");
                return Err(context.refuse(cause).of_kind(ErrorKind::TooLarge));
            }
            (row.len()..column).for_each(|_| row.push("", CellKind::Plain));
            row.push(&text, kind);
        }
        visit(row)
    }
}

fn content(value: &DataRef<'_>) -> Option<(String, CellKind)> {
    Some(match value {
        DataRef::Empty => return None,
        DataRef::Int(int) => (int.to_string(), CellKind::Number),
        DataRef::Float(float) if float.fract() == 0.0 && float.abs() < 1e16 => {
            (format!("{float:.0}"), CellKind::Number)
        }
        DataRef::Float(float) => (serde_json::Value::from(*float).to_string(), CellKind::Number),
        DataRef::String(text) => (text.clone(), CellKind::Text),
        DataRef::SharedString(text) => ((*text).to_owned(), CellKind::Text),
        DataRef::Bool(truth) => (truth.to_string(), CellKind::Plain),
        DataRef::DateTime(time) => (format_excel_time(time), CellKind::Plain),
        DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => (text.clone(), CellKind::Plain),
        DataRef::Error(error) => (error.to_string(), CellKind::Plain),
    })
}

/// A workbook has one type for dates, times of day and durations.
fn format_excel_time(time: &ExcelDateTime) -> String {
    if time.is_duration() || time.as_f64() < 1.0 {
        let seconds = (time.as_f64().abs() * 86_400.0).round() as u64;
        let sign = if time.as_f64() < 0.0 { "-" } else { "" };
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
