use std::fs::File;
use std::path::Path;
use std::time::Duration;

use drey_db::engine::compiled::parse_duration;
use drey_db::{Db, Schema, transfer};
use serde_json::{Map, Value};

/// The settings about the data itself: schemas, history and the change log. Access rules are not among them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Declarations {
    schemas: Vec<(String, Schema)>,
    histories: Vec<(String, History)>,
    changes: Option<Changes>,
}

/// The retention limits of the change log.
#[derive(Clone, Copy, Debug)]
struct Changes {
    time: Duration,
    entries: u64,
    bytes: u64,
}

#[derive(Clone, Copy, Debug)]
enum History {
    Off,
    Kept(Option<Duration>),
}

impl Declarations {
    /// Removes `[changes]`, and `schema` and `history` of each collection, from `sections`. Schema files are relative
    /// to `folder`.
    pub(crate) fn take(sections: &mut Map<String, Value>, folder: &Path, faults: &mut Vec<String>) -> Self {
        let mut declarations = Self::default();
        let changes = sections.shift_remove("changes").map(read_changes).transpose();
        declarations.changes =
            changes.map_err(|cause| faults.push(format!("[changes]: {cause}"))).ok().flatten();
        for (name, table) in
            sections.get_mut("collections").and_then(Value::as_object_mut).into_iter().flatten()
        {
            let mut take = |key| table.as_object_mut()?.shift_remove(key);
            let schema = take("schema");
            let history = take("history");
            let mut refuse = |cause| faults.push(format!("[collections.{name}]: {cause}"));
            let schema = schema.and_then(|given| read_schema(given, folder).map_err(&mut refuse).ok());
            let history = history.and_then(|given| read_history(given).map_err(&mut refuse).ok());
            declarations.schemas.extend(schema.map(|schema| (name.clone(), schema)));
            declarations.histories.extend(history.map(|history| (name.clone(), history)));
        }
        declarations
    }

    /// Applies the declarations to the database. It writes nothing if they already hold.
    pub async fn apply(&self, db: &Db) -> drey_db::Result<()> {
        for (name, schema) in &self.schemas {
            db.collection(name).set_schema(schema).await?;
        }
        for (name, history) in &self.histories {
            match history {
                History::Off => db.collection(name).stop_history().await?,
                History::Kept(None) => db.collection(name).keep_history().await?,
                History::Kept(Some(time)) => db.collection(name).keep_history_for(*time).await?,
            }
        }
        let Some(Changes { time, entries, bytes }) = self.changes else { return Ok(()) };
        db.keep_change_bytes(bytes).await?;
        db.keep_changes(time, entries).await
    }
}

fn read_schema(given: Value, folder: &Path) -> Result<Schema, String> {
    let Value::String(file) = given else {
        return Schema::new(given).map_err(|error| error.to_string());
    };
    let path = folder.join(file);
    let name = path.display().to_string();
    let file = File::open(&path).map_err(|error| format!("cannot read {name}: {error}"))?;
    let json = transfer::read_json(&name, file).map_err(|error| error.to_string())?;
    Schema::new(json).map_err(|error| format!("{name}: {error}"))
}

fn read_duration(key: &str, given: &Value) -> Result<Duration, String> {
    parse_duration(&given.as_str().map_or_else(|| given.to_string(), str::to_owned))
        .map_err(|error| format!("`{key}`: {error}"))
}

fn read_history(given: Value) -> Result<History, String> {
    match given {
        Value::Bool(on) => Ok(if on { History::Kept(None) } else { History::Off }),
        time => read_duration("history", &time).map(|time| History::Kept(Some(time))),
    }
}

fn read_changes(table: Value) -> Result<Changes, String> {
    let mut time = Db::CHANGES_KEPT_FOR;
    let mut entries = Db::CHANGES_KEPT;
    let mut bytes = Db::CHANGE_BYTES_KEPT;
    for (key, value) in table.as_object().into_iter().flatten() {
        match key.as_str() {
            "keep" => time = read_duration(key, value)?,
            "entries" => entries = value.as_u64().ok_or("`entries` takes a whole number")?,
            "bytes" => {
                let size = serde_json::from_value::<super::Size>(value.clone());
                bytes = size.map_err(|cause| format!("`bytes`: {cause}"))?.0;
            }
            _ => return Err(format!("unknown key `{key}`; there are `keep`, `entries` and `bytes`")),
        }
    }
    Ok(Changes { time, entries, bytes })
}
