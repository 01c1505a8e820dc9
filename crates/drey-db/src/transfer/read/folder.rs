//! A folder with a JSON file for each document.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use drey_query::{Document, Id};
use serde_json::Value;

use super::json::Json;
use super::{Context, Origin, Record, Source, code_page, detect, extended_json};
use crate::{Error, ErrorKind, Result};

pub(super) struct Folder {
    /// The files that are still to be read, in reverse order of their names.
    files: Vec<PathBuf>,
    open: Option<Json>,
    /// The second record of the open file, which had to be read to learn whether there is one.
    lookahead: Option<Record>,
    context: Context,
}

impl Folder {
    pub fn open(path: &Path, context: &Context) -> Result<Self> {
        detect::refuse_table_options(context)?;
        let entries = fs::read_dir(path)
            .and_then(|entries| entries.map(|entry| entry.map(|entry| entry.path())).collect());
        let mut entries: Vec<PathBuf> = entries.map_err(context.unreadable())?;
        entries.retain(|entry| !entry.file_name().unwrap_or_default().as_encoded_bytes().starts_with(b"."));
        entries.sort_by(|a, b| b.cmp(a));
        let is_json = |entry: &PathBuf| {
            !entry.is_dir()
                && entry.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
        };
        let (files, others): (Vec<_>, Vec<_>) = entries.into_iter().partition(is_json);
        if let Some(other) = others.last() {
            context.warn(format!(
                "{} not read, being no .json files, such as {}",
                others.len(),
                other.display()
            ));
        }
        context.progress.start(files.len() as u64);
        Ok(Self { files, open: None, lookahead: None, context: context.clone() })
    }

    /// Returns the first record of a file. If it is the only one and has no id, the file's name becomes its id.
    fn begin(&mut self, path: &Path, with_text: bool) -> Result<Option<Record>> {
        let context = Context { name: path.display().to_string().into(), ..self.context.clone() };
        let file = File::open(path).map_err(context.unreadable())?;
        let mut json = Json::new(code_page::to_utf8(Box::new(file), &context)?, context.clone());
        let Some(mut record) = json.record(with_text)?.map(unwrap_envelope) else {
            context.warn("the file holds no document");
            return Ok(None);
        };
        self.lookahead = json.record(with_text)?.map(unwrap_envelope);
        if let (Ok(document), None, Some(stem)) =
            (&mut record.document, &self.lookahead, path.file_stem().and_then(|stem| stem.to_str()))
        {
            let named = Id::from(stem);
            document.fields_mut().entry("_id").or_insert_with(|| named.twin().unwrap_or(named).into());
        }
        self.open = Some(json);
        Ok(Some(record))
    }
}

/// Extracts the document from an envelope `{"Id": ..., "Data": {...}}`.
fn unwrap_envelope(record: Record) -> Record {
    let open = |mut document: Document| {
        let fields = document.fields_mut();
        let (2, Some(id), Some(Value::Object(data))) =
            (fields.len(), fields.get("Id").cloned(), fields.get_mut("Data"))
        else {
            return Ok(document);
        };
        if data.get("_id").is_some_and(|inner_id| *inner_id != id) {
            let message = format!("{}: the `Id` of the envelope is not the `_id` inside it", record.origin);
            return Err(Error::new(ErrorKind::InvalidDocument, message));
        }
        data.insert("_id".to_owned(), id);
        extended_json::unwrap_all(data, b"");
        Ok(std::mem::take(data).into())
    };
    Record { document: record.document.and_then(open), ..record }
}

impl Source for Folder {
    fn record(&mut self, with_text: bool) -> Result<Option<Record>> {
        loop {
            if let Some(record) = self.lookahead.take() {
                return Ok(Some(record));
            } else if let Some(record) = self.open.as_mut().map_or(Ok(None), |json| json.record(with_text))? {
                return Ok(Some(unwrap_envelope(record)));
            }
            let Some(path) = self.files.pop() else { return Ok(None) };
            self.open = None;
            self.context.progress.advance(1);
            match self.begin(&path, with_text) {
                Ok(None) => {}
                Err(error) if with_text && error.kind() == ErrorKind::InvalidDocument => {
                    let origin = Origin {
                        name: path.display().to_string().into(),
                        unit: "line",
                        line: 1,
                        document: None,
                    };
                    let text = fs::read(&path).map_err(|_| error.clone())?;
                    return Ok(Some(Record { document: Err(error), origin, bytes: text.len(), text }));
                }
                other => return other,
            }
        }
    }
}
