use std::io::Read;
use std::path::Path;

use super::Reader;
use crate::Result;
use crate::transfer::Format;

/// Options that tell a [`Reader`] what it would otherwise detect from the content.
///
/// ```
/// use drey::ImportMode;
/// use drey::prelude::*;
/// use drey::transfer::ReadOptions;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let file = "Sales in May\nitem|price\nTea|2.5\n";
/// let reader = ReadOptions::new().header_line(2).delimiter('|').read("sales.csv", file.as_bytes())?;
/// drey::transfer::import(&db, "sales", reader, ImportMode::Insert).await?;
/// assert_eq!(db.collection("sales").all().first().await?.unwrap()["price"], 2.5);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub(super) format: Option<Format>,
    pub(super) encoding: Option<String>,
    pub(super) delimiter: Option<char>,
    pub(super) sheet: Option<String>,
    pub(super) header_line: Option<u64>,
    pub(super) keeps_text: bool,
    pub(super) types: Vec<(String, ColumnType)>,
    pub(super) decimal: Option<Decimal>,
    pub(super) dates: Option<DateOrder>,
    pub(super) time_zone: Option<String>,
}

/// The type of the cells in a column.
///
/// ```
/// use drey::transfer::{ColumnType, ReadOptions};
///
/// let options = ReadOptions::new().column("zip", ColumnType::Text);
/// let mut reader = options.read("places.csv", "city,zip\nBerlin,10115\n".as_bytes())?;
/// assert_eq!(reader.next().unwrap()?["zip"], "10115");
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ColumnType {
    /// Strings.
    Text,
    /// Numbers, including those with leading zeros or many digits.
    Number,
    /// `true` or `false`, `yes` or `no`, `1` or `0`.
    Boolean,
    /// Dates, with or without a time.
    Date,
    /// JSON values.
    Json,
}

/// The decimal separator. The other character may be used to group digits.
///
/// ```
/// use drey::transfer::{Decimal, ReadOptions};
///
/// let options = ReadOptions::new().decimal(Decimal::Comma);
/// let mut reader = options.read("prices.csv", "item;price\nPiano;1.250,50\n".as_bytes())?;
/// assert_eq!(reader.next().unwrap()?["price"], 1250.5);
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// How to read a date such as `01/02/2024`.
///
/// ```
/// use drey::transfer::{DateOrder, ReadOptions};
///
/// let options = ReadOptions::new().dates(DateOrder::DayFirst);
/// let mut reader = options.read("sales.csv", "item,day\nTea,01/02/2024\n".as_bytes())?;
/// assert_eq!(reader.next().unwrap()?["day"], "2024-02-01");
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// The first of February.
    DayFirst,
    /// The second of January.
    MonthFirst,
}

impl ReadOptions {
    /// Returns the default options, with which everything is detected.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the format of a text file. Both JSON formats are read in the same way.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Sets the encoding, such as `windows-1252` or `shift_jis`. A byte-order mark overrides it.
    pub fn encoding(self, label: &str) -> Self {
        Self { encoding: Some(label.to_owned()), ..self }
    }

    /// Sets the ASCII character that separates the cells of a table.
    pub fn delimiter(self, delimiter: char) -> Self {
        Self { delimiter: Some(delimiter), ..self }
    }

    /// Selects the sheet of a workbook.
    pub fn sheet(self, name: &str) -> Self {
        Self { sheet: Some(name.to_owned()), ..self }
    }

    /// Sets the line, counted from 1, that names the columns. With 0 there is no header, and the names are `column_1`
    /// and so on.
    pub fn header_line(self, line: u64) -> Self {
        Self { header_line: Some(line), ..self }
    }

    /// Keeps every cell as text, unless its column is given a type.
    pub fn no_infer(self) -> Self {
        Self { keeps_text: true, ..self }
    }

    /// Sets the type of a column. A cell that does not fit the type makes its row a bad record.
    pub fn column(mut self, name: &str, kind: ColumnType) -> Self {
        self.types.push((name.to_owned(), kind));
        self
    }

    /// Sets the decimal separator, which decides how `1.234` and `1,234` are read.
    pub fn decimal(self, decimal: Decimal) -> Self {
        Self { decimal: Some(decimal), ..self }
    }

    /// Sets the order of day and month, which decides how `01/02/2024` is read.
    pub fn dates(self, order: DateOrder) -> Self {
        Self { dates: Some(order), ..self }
    }

    /// Sets the time zone of times without an offset: `UTC`, `+01:00`, or a name such as `Europe/Berlin`.
    pub fn time_zone(self, zone: &str) -> Self {
        Self { time_zone: Some(zone.to_owned()), ..self }
    }

    /// Reads the file, or the folder of JSON files, at `path`.
    pub fn open(self, path: impl AsRef<Path>) -> Result<Reader> {
        Reader::of_path(path.as_ref(), self)
    }

    /// Reads `input`, which error messages refer to as `name`. Its start is read immediately.
    pub fn read(self, name: impl Into<String>, input: impl Read + Send + 'static) -> Result<Reader> {
        Reader::of_input(name.into(), input, None, self)
    }
}
