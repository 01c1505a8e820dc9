//! Limits the memory that reading a workbook needs.
//!
//! The workbook's reader keeps all shared strings and styles, and reads each cell whole, however large they are once
//! unpacked. So before it gets the first byte of a part of the archive, that part is read once in bounded memory and
//! measured.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use parking_lot::Mutex;
use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use super::MAX_ROW_BYTES;

/// The maximum XML of one cell or shared string. Escapes make the XML longer than its text.
const MAX_CELL_BYTES: u64 = 2 * MAX_ROW_BYTES as u64;
/// The maximum memory of the shared strings, the styles and the shared formulas together.
const MAX_RETAINED_BYTES: usize = 512 * 1024 * 1024;
/// Depth and names are limited because the parser keeps the names of the open elements.
const MAX_DEPTH: usize = 1000;
const MAX_NAME_BYTES: usize = 1000;

/// The state that the guard and the reader of the workbook share.
#[derive(Default)]
pub(super) struct GuardState {
    /// Whether the workbook is open, so that the parts read from now on are sheets, which are not kept in memory.
    pub reads_sheets: bool,
    pub refusal: Option<String>,
}

/// Wraps the file of a workbook, and fails when a part that is too large is read.
pub(super) struct Guard {
    file: BufReader<File>,
    position: u64,
    /// A second handle, which shares its position in the file with the first.
    archive: ZipArchive<File>,
    /// The indexes of the parts that have not been measured yet, by the offset of their data.
    unmeasured: HashMap<u64, Vec<usize>>,
    retained: Retained,
    guard_state: Arc<Mutex<GuardState>>,
}

/// An estimate of the memory that the workbook's reader keeps.
#[derive(Clone, Copy, Default)]
struct Retained {
    bytes: usize,
    /// Each cell format and each sheet gets a copy of text from other tags.
    longest_tag: usize,
}

impl Guard {
    pub fn new(file: File, guard_state: Arc<Mutex<GuardState>>) -> io::Result<Self> {
        let mut archive = ZipArchive::new(file.try_clone()?)?;
        let mut unmeasured = HashMap::<_, Vec<_>>::new();
        for number in 0..archive.len() {
            // A part that cannot be found here cannot be read later either.
            if let Some(start) = archive.by_index_raw(number).ok().and_then(|part| part.data_start()) {
                unmeasured.entry(start).or_default().push(number);
            }
        }
        let mut file = BufReader::new(file);
        file.rewind()?;
        Ok(Self { file, position: 0, archive, unmeasured, retained: Retained::default(), guard_state })
    }

    fn measure(&mut self, number: usize) -> Result<(), String> {
        let is_sheet = self.guard_state.lock().reads_sheets;
        let Ok(part) = self.archive.by_index(number) else { return Ok(()) };
        // A part never unpacks to more than its stated size.
        if is_sheet && part.size() <= MAX_CELL_BYTES {
            return Ok(());
        }
        let xml = BufReader::with_capacity(1 << 16, part);
        let mut of_sheet = self.retained;
        // Sheets are read one at a time.
        measure_xml(xml, is_sheet, if is_sheet { &mut of_sheet } else { &mut self.retained })
    }
}

impl Read for Guard {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if let Some(numbers) = self.unmeasured.remove(&self.position) {
            let measured = numbers.iter().try_for_each(|number| self.measure(*number));
            self.file.seek(SeekFrom::Start(self.position))?;
            if let Err(cause) = measured {
                self.unmeasured.insert(self.position, numbers);
                self.guard_state.lock().refusal = Some(cause.clone());
                return Err(io::Error::other(cause));
            }
        }
        self.file.read(out).inspect(|read| self.position += *read as u64)
    }
}

impl Seek for Guard {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to).inspect(|position| self.position = *position)
    }
}

impl Retained {
    fn add_tag(&mut self, tag: &BytesStart<'_>) {
        self.bytes += match tag.local_name().as_ref() {
            // Their attributes only declare namespaces, or say how to treat whitespace.
            "sst" | "styleSheet" | "workbook" | "theme" | "t" => return,
            "si" => 48,
            "xf" | "sheet" => 512 + 2 * self.longest_tag,
            "font" | "fill" | "border" | "numFmt" | "definedName" | "Relationship" => 256 + tag.len(),
            _ => tag.len(),
        };
        self.longest_tag = self.longest_tag.max(tag.len());
    }
}

fn measure_xml(xml: impl BufRead, is_sheet: bool, retained: &mut Retained) -> Result<(), String> {
    let cell_too_large =
        || format!("one cell or string of a workbook may have {MAX_CELL_BYTES} bytes of XML");
    let mut xml = quick_xml::Reader::from_reader(xml.take(MAX_CELL_BYTES));
    xml.config_mut().expand_empty_elements = true;
    // Only matching tags show where a cell ends. In the other parts, all text is counted anyway.
    xml.config_mut().check_end_names = is_sheet;
    // The depths of the open cell or string, and of the open formula that other cells share.
    let mut buffer = Vec::new();
    let mut depth = 0;
    let mut cell = None;
    let mut formula = None;
    loop {
        buffer.clear();
        let event = xml.read_event_into(&mut buffer);
        if xml.get_ref().limit() == 0 {
            return Err(cell_too_large());
        }
        let is_retained = !is_sheet || formula.is_some();
        match event {
            Ok(Event::Start(tag)) => {
                depth += 1;
                if depth > MAX_DEPTH || tag.name().as_ref().len() > MAX_NAME_BYTES {
                    return Err(format!(
                        "its XML may have {MAX_DEPTH} levels, and names of {MAX_NAME_BYTES} bytes"
                    ));
                }
                match tag.local_name().as_ref() {
                    "c" | "si" => cell = cell.or(Some(depth)),
                    "f" if is_sheet && tag.contains("ref") => {
                        (formula, retained.bytes) = (formula.or(Some(depth)), retained.bytes + 128);
                    }
                    _ => {}
                }
                if !is_sheet {
                    retained.add_tag(&tag);
                }
            }
            Ok(Event::End(_)) => {
                [cell, formula] = [cell, formula].map(|open| open.filter(|open| *open < depth));
                depth = depth.saturating_sub(1);
            }
            Ok(Event::Eof) => return Ok(()),
            Ok(text) if is_retained => retained.bytes += text.len(),
            Ok(_) => {}
            // The workbook's reader may get past mismatched tags, and read all the rest as one cell.
            Err(_) if is_sheet => {
                let _ = io::copy(xml.get_mut(), &mut io::sink());
                return if xml.get_ref().limit() == 0 { Err(cell_too_large()) } else { Ok(()) };
            }
            // The workbook's reader fails at the same place, and reports why.
            Err(_) => return Ok(()),
        }
        if retained.bytes > MAX_RETAINED_BYTES {
            return Err(format!(
                "the shared strings, styles and formulas of a workbook may take {MAX_RETAINED_BYTES} bytes; save it as CSV"
            ));
        } else if cell.is_none() {
            xml.get_mut().set_limit(MAX_CELL_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(xml: &str, is_sheet: bool, retained_already: usize) -> Result<(), String> {
        measure_xml(xml.as_bytes(), is_sheet, &mut Retained { bytes: retained_already, longest_tag: 0 })
    }

    #[test]
    fn whatever_the_reader_keeps_is_counted() {
        let nearly_full = MAX_RETAINED_BYTES - 100_000;
        let text = "x".repeat(10_000);
        for (start, repeated, times, is_sheet) in [
            ("<sst>".to_owned(), format!("<si><t>{text}</t></si>"), 10, false),
            ("<sst>".to_owned(), "<si/>".to_owned(), 3000, false),
            ("<cellXfs>".to_owned(), "<xf/>".to_owned(), 300, false),
            (format!("<name val='{text}'/>"), "<xf/>".to_owned(), 6, false),
            ("<row>".to_owned(), format!("<c><f t='shared' ref='A1:A2'>{text}</f></c>"), 10, true),
        ] {
            assert_eq!(
                measured(&(start.clone() + &repeated.repeat(times / 2)), is_sheet, nearly_full),
                Ok(())
            );
            let refusal = measured(&(start + &repeated.repeat(times)), is_sheet, nearly_full).unwrap_err();
            assert!(refusal.contains("shared strings, styles"), "{refusal}");
        }
        assert_eq!(measured(&format!("<c><v>{text}</v></c>").repeat(20), true, nearly_full), Ok(()));
        assert!(measured(&"<a>".repeat(2000), true, 0).unwrap_err().contains("levels"));
    }

    #[test]
    fn a_cell_is_measured_as_a_whole() {
        let half = "x".repeat(MAX_CELL_BYTES as usize / 2);
        assert_eq!(measured(&format!("<c><v>{half}</v></c><c><v>{half}</v></c>"), true, 0), Ok(()));
        for between in ["<!-- -->", "<c/>", "</c><c>"] {
            let refusal = measured(&format!("<c><v>{half}{between}{half}</v></c>"), true, 0).unwrap_err();
            assert!(refusal.contains("one cell"), "{refusal}");
        }
    }
}
