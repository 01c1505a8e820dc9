use std::fs::File;
use std::path::Path;

use drey_db::{Db, Schema, transfer};
use serde_json::{Map, Value};

/// What the settings say about the data of collections, as opposed to who may reach it.
#[derive(Clone, Debug, Default)]
pub struct Declarations {
    schemas: Vec<(String, Schema)>,
}

impl Declarations {
    /// Takes its keys out of each `[collections.NAME]`. A schema's file is looked for from `folder`.
    pub(crate) fn take(
        collections: &mut Map<String, Value>,
        folder: &Path,
        faults: &mut Vec<String>,
    ) -> Self {
        let mut declarations = Self::default();
        for (name, table) in collections {
            let Some(given) = table.as_object_mut().and_then(|table| table.shift_remove("schema")) else {
                continue;
            };
            match read_schema(given, folder) {
                Ok(schema) => declarations.schemas.push((name.clone(), schema)),
                Err(cause) => faults.push(format!("[collections.{name}]: {cause}")),
            }
        }
        declarations
    }

    /// Brings the database in line. It writes nothing where that is so already.
    pub async fn apply(&self, db: &Db) -> drey_db::Result<()> {
        for (name, schema) in &self.schemas {
            db.collection(name).set_schema(schema).await?;
        }
        Ok(())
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
