//! The import form and its options for reading a file.

use axum::extract::Request;
use drey_db::ImportMode;
use drey_db::transfer::{ColumnType, DateOrder, Decimal, ReadOptions};
use drey_web::forms::Multipart;
use drey_web::{Problem, Result, Visit};
use serde::{Deserialize, Serialize};
use serde_json::Map;

use super::outcome::{bad_request, non_blank};
use super::staged::StagedFile;

const MAX_FIELD_BYTES: usize = 8192;
const MAX_FIELDS: usize = 32;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ImportForm {
    pub collection: String,
    pub token: String,
    pub action: String,
    mode: String,
    no_infer: String,
    encoding: String,
    decimal: String,
    dates: String,
    timezone: String,
    delimiter: String,
    header_line: String,
    sheet: String,
    types: String,
}

fn choice<T: Copy>(visit: &Visit, text: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
    let chosen = |text| choices.iter().find(|(name, _)| *name == text).map(|(_, value)| *value);
    non_blank(text)
        .map(|text| chosen(text).ok_or_else(|| bad_request(visit, "manage-bad-choice")))
        .transpose()
}

impl ImportForm {
    pub async fn read(request: Request) -> Result<(Self, Option<StagedFile>)> {
        let (head, body) = request.into_parts();
        let mut parts = Multipart::new(&head.headers, body)?;
        let mut fields = Map::new();
        let mut file = None;
        while let Some(mut part) = parts.next().await? {
            if let Some(name) = part.file_name().filter(|name| !name.is_empty()) {
                file = Some(StagedFile::receive(name, part).await?);
                continue;
            }
            let name = part.name().to_owned();
            let bytes = part.read_past(MAX_FIELD_BYTES).await?;
            if bytes.len() > MAX_FIELD_BYTES || fields.len() >= MAX_FIELDS {
                let limit = format!("this form takes {MAX_FIELDS} fields of up to {MAX_FIELD_BYTES} bytes");
                return Err(Problem::bad_request(limit));
            }
            let text = String::from_utf8(bytes)
                .map_err(|_| Problem::bad_request(format!("`{name}` is not UTF-8")))?;
            fields.insert(name, text.into());
        }
        Ok((serde_json::from_value(fields.into()).map_err(Problem::internal)?, file))
    }

    pub fn mode(&self, visit: &Visit) -> Result<ImportMode> {
        let modes = [
            ("insert", ImportMode::Insert),
            ("upsert", ImportMode::Upsert),
            ("replace", ImportMode::Replace),
        ];
        Ok(choice(visit, &self.mode, &modes)?.unwrap_or(ImportMode::Insert))
    }

    pub fn options(&self, visit: &Visit) -> Result<ReadOptions> {
        let decimal = choice(visit, &self.decimal, &[("point", Decimal::Point), ("comma", Decimal::Comma)])?;
        let dates =
            choice(visit, &self.dates, &[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)])?;
        let delimiter = choice(visit, &self.delimiter, &[(",", ','), (";", ';'), ("tab", '\t'), ("|", '|')])?;
        let header_line = non_blank(&self.header_line).map(str::parse).transpose();
        let header_line = header_line.map_err(|_| bad_request(visit, "manage-import-bad-line"))?;

        let mut options =
            if self.no_infer.is_empty() { ReadOptions::new() } else { ReadOptions::new().no_infer() };
        options = non_blank(&self.encoding).into_iter().fold(options, ReadOptions::encoding);
        options = decimal.into_iter().fold(options, ReadOptions::decimal);
        options = dates.into_iter().fold(options, ReadOptions::dates);
        options = non_blank(&self.timezone).into_iter().fold(options, ReadOptions::time_zone);
        options = delimiter.into_iter().fold(options, ReadOptions::delimiter);
        options = header_line.into_iter().fold(options, ReadOptions::header_line);
        options = non_blank(&self.sheet).into_iter().fold(options, ReadOptions::sheet);
        self.types.lines().filter_map(non_blank).try_fold(options, |options, line| {
            let (column, kind) =
                column_type(line).ok_or_else(|| bad_request(visit, "manage-import-bad-type"))?;
            Ok(options.column(column, kind))
        })
    }
}

fn column_type(line: &str) -> Option<(&str, ColumnType)> {
    let (column, kind) = line.rsplit_once('=')?;
    let kind = match kind.trim() {
        "text" => ColumnType::Text,
        "number" => ColumnType::Number,
        "boolean" => ColumnType::Boolean,
        "date" => ColumnType::Date,
        "json" => ColumnType::Json,
        _ => return None,
    };
    Some((column.trim(), kind))
}
