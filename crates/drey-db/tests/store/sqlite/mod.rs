//! What only the SQLite engine promises.

mod builds;
mod file;
mod log;
mod scans;
mod sharing;

use std::path::Path;

use rusqlite::Connection;
use serde_json::Value;

use crate::support::Site;

fn path(site: &Site) -> &Path {
    site.url.strip_prefix("sqlite://").unwrap().as_ref()
}

/// The file as any other program sees it.
pub fn connect(site: &Site) -> Connection {
    let connection = Connection::open(path(site)).unwrap();
    if let Some(key) = site.key() {
        connection.pragma_update(None, "key", key).unwrap();
    }
    connection
}

/// The rows of a query that selects one column of JSON.
pub fn select(site: &Site, sql: &str) -> Value {
    let connection = connect(site);
    let mut statement = connection.prepare(sql).unwrap();
    let rows = statement.query_map([], |row| row.get::<_, String>(0)).unwrap();
    rows.map(|text| serde_json::from_str::<Value>(&text.unwrap()).unwrap()).collect()
}
